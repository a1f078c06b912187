"""What the two models of tag returns with instantaneous rates do with their arguments."""

from dataclasses import fields

import pandas as pd
import pytest

import tagmove as tm
from tagmove.facade import inside

MODELS = [(tm.SpatialBrownie, {"mixing": 1}), (tm.AgeStructured, {"age_length_key": {2: 1, 3: 1}})]


@pytest.mark.parametrize(("kind", "options"), MODELS)
def test_the_options_have_the_defaults_of_the_signature(kind, options):
    model = kind(tm.datasets.erie_perch(), reporting=0.5, **options)
    defaults = {field.name: field.default for field in fields(inside(model).options)}
    assert list(defaults.items()) == list(kind.__init__.__kwdefaults__.items())


@pytest.mark.parametrize(("kind", "options"), MODELS)
def test_what_a_table_has_to_spare_is_named(kind, options):
    table = pd.DataFrame({"time": range(2009, 2017), "reporting": 0.5, "scanner": "hand"})
    spare = repr(kind(tm.datasets.erie_perch(), reporting=table, **options))
    assert "scanner, time 2016 in the table of reporting is not used" in spare
    assert "not used" not in repr(kind(tm.datasets.erie_perch(), reporting=table.iloc[:-1, :2], **options))
