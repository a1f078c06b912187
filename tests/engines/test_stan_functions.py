import re

import numpy as np
import pytest
import stanli
from numpy.testing import assert_allclose

from tagmove.models.movement import logit_roots
from tagmove.paths import bundled


def function(name, topic):
    source = (bundled("stan") / "functions" / f"{topic}.stanfunctions").read_text()
    return stanli.Function(name, stan_code=f"functions {{\n{source}\n}} model {{}}")


def test_probability_rows():
    rows = function("probability_rows", "movement")(logits=np.log([3.0, 1, 2]), slots=[2, 1, 3, 4, 5, 2], n_columns=3)
    assert_allclose(rows, [[0.25, 0, 0.75], [0.25, 0.5, 0.25]])


def test_possible_cells():
    assert function("possible_cells", "movement")(slots=[2, 1, 3, 1]).tolist() == [1, 3]


def test_root_logits_have_an_inverse_and_the_stated_jacobian():
    roots, logits = np.array([-2.0, 0.05, 1, 5]), function("root_logits", "movement")
    assert logits(roots=roots)[-1] == pytest.approx(0, abs=1e-12)
    assert_allclose(logit_roots(logits(roots=roots)), roots)
    slopes = (logits(roots=roots + 1e-6) - logits(roots=roots - 1e-6)) / 2e-6
    stated = function("root_logits_log_jacobian", "movement")(roots=roots, logits=logits(roots=roots))
    assert stated + 4 * np.log(0.8) == pytest.approx(np.log(slopes).sum())


def test_baranov_catch():
    assert_allclose(function("baranov_catch", "mortality")(fishing=[np.log(2), 0], total=[np.log(4), 1]), [0.375, 0])


def test_no_loop_of_a_tuned_program_takes_a_size_as_its_limit():
    """stanli would copy the array on every turn, which makes loading quadratic in the outcomes."""
    files = [*bundled("stan").glob("*.stan"), *(bundled("stan") / "functions").iterdir()]
    loops = [line for file in files for line in file.read_text().splitlines() if line.lstrip().startswith("for (")]
    assert len(loops) > 30 and [line for line in loops if re.search(r"\b(size|rows|cols)\(", line)] == []
