import numpy as np
import stanli
from numpy.testing import assert_allclose

from tagmove._files import bundled


def function(name, topic):
    source = (bundled("stan") / "functions" / f"{topic}.stanfunctions").read_text()
    return stanli.Function(name, stan_code=f"functions {{\n{source}\n}} model {{}}")


def test_probability_rows():
    rows = function("probability_rows", "movement")(logits=np.log([3.0, 1, 2]), slots=[2, 1, 3, 4, 5, 2], n_columns=3)
    assert_allclose(rows, [[0.25, 0, 0.75], [0.25, 0.5, 0.25]])


def test_possible_cells():
    assert function("possible_cells", "movement")(slots=[2, 1, 3, 1]).tolist() == [1, 3]
