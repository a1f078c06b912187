"""Rates with no model: other names, another place variable, and situations of another shape."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import tagmove as tm
from tagmove.rates.design import RateDesign
from tagmove.rates.families import Probability, Shares
from tagmove.rates.parameters import parameters_of
from tagmove.rates.rate import has_default_by
from tagmove.rates.spec import RateSpec, StatedRate
from tagmove.rates.values import RateValues
from tagmove.rates.variables import Situations, Variable
from tests.test_package import imports

REPORTING = RateSpec(name="reporting", family=Probability(), place="region", places=("N", "S"), default_by=())
MIXING = replace(REPORTING, name="mixing", family=Shares(), dims={"region": "origin"})
COHORTS = np.array([10, 10, 20])
SITUATIONS = Situations(
    shape=(3,),
    variables={
        "tag": Variable(np.array([0, 1, 0]), ("plain", "reward")),
        "length": Variable.of(pd.Series([20.0, 40, 50]), np.arange(3), COHORTS),
    },
    weights=COHORTS,
)


def design_of(spec, rate, **changes):
    return RateDesign(StatedRate.of(spec, rate, ["region", "tag", "length"]), replace(SITUATIONS, **changes))


def evaluated(design, **rates):
    """(situation, place, width)"""
    return RateValues.read(design, rates).in_contexts()[design.context[design.case]]


def test_a_default_by_can_be_told_from_the_same_one_given():
    default, given = tm.Rate(), tm.Rate(by=("state",))
    assert default.by == given.by and repr(default.by) == repr(given.by) and repr(default) == repr(given)
    assert not has_default_by(given)
    assert all(map(has_default_by, [default, replace(default, fixed=1), pickle.loads(pickle.dumps(default))]))
    assert design_of(REPORTING, default).grid.axes == {}


def test_fixed_cells_effects_and_durations_combine():
    rate = tm.Rate(by=["tag"], fixed={"reward": 1}, effects="length")
    design = design_of(REPORTING, rate, duration=np.array([1, 1, 2]))
    assert design.baseline == {"length": 40}
    found = evaluated(design, reporting=0.5, reporting_effect=0.1)
    assert_allclose(found[:, 0, 0], [expit(-2), 1, expit(1) ** 2])
    parameters = parameters_of(design)
    assert (parameters.n_baselines, parameters.n_effects) == (1, 1)
    assert all("reporting" in name for name in parameters.arrays)


def test_a_whole_column_term_counts_each_animal():
    design = design_of(REPORTING, tm.Rate(effects="scale(length)"))
    assert_allclose(design.matrix[0], -20 / np.repeat([20, 40, 50], COHORTS).std(ddof=1))


@pytest.mark.parametrize("by", [[], ["region", "tag"]])
def test_closed_places_and_idle_labels_are_zero_whatever_the_rate_varies_by(by):
    spec = replace(REPORTING, closed=np.array([False, True]), inactive={"tag": np.array([False, True])})
    assert_allclose(evaluated(design_of(spec, tm.Rate(by=by)), reporting=0.3)[..., 0], [[0.3, 0], [0, 0], [0.3, 0]])


def test_shares_have_a_row_for_each_place_and_respect_what_is_closed():
    spec = replace(MIXING, closed=np.array([[False, False], [True, False]]), closed_by="barriers")
    design = design_of(spec, tm.Rate(by=["tag"]))
    assert list(design.grid.axes) == ["tag", "origin", "destination"]
    assert_allclose(evaluated(design, mixing=[[0.7, 0.3], [0, 1]])[0], [[0.7, 0.3], [0, 1]])
    assert parameters_of(design).n_baselines == 2
    with pytest.raises(tm.DataError, match="fixed mixing at origin S, destination N is 0.2, but barriers forbids"):
        design_of(spec, tm.Rate(fixed={("S", "N"): 0.2}))


def test_rates_know_no_model():
    names = {name for path in (Path(tm.__file__).parent / "rates").glob("*.py") for name in imports(path)}
    used = {name.split(".")[1] for name in names if name.startswith("tagmove.")}
    assert used <= {"rates", "tables", "arguments", "errors"}
