import numpy as np

from tagmove import engines
from tagmove.engines.interface import Problem
from tagmove.inference.initialize import Initialization, adapt_in_pilot_run, widen_metric


def test_a_pilot_learns_a_covariance_from_a_poor_first_metric():
    size = 20
    covariance = 0.8 ** abs(np.subtract.outer(range(size), range(size))) * np.outer(*[np.geomspace(0.5, 2, size)] * 2)
    source = "data { matrix[20, 20] P; } parameters { vector[20] x; } model { target += -0.5 * dot_product(x, P * x); }"
    density = engines.start(Problem(source, {"P": np.linalg.inv(covariance)}, {"x": size}), "embedded")
    first = Initialization(np.zeros((4, size)), np.ones(size), modes=np.zeros((1, size)), shares=np.ones(1))
    learnt = adapt_in_pilot_run(density, first, draws=150, seed=1)
    assert np.linalg.cond(covariance) > 100
    ratios = np.linalg.eigvals(np.linalg.solve(learnt.inverse_metric, covariance)).real
    assert ratios.max() / ratios.min() < 2 and learnt.starts.std() > 0.5


def test_widening_scales_the_named_blocks_and_keeps_their_correlations():
    problem = Problem("parameters { vector[1] a; vector[0] none; vector[1] b; }", {}, {"b": 1, "none": 0, "a": 1})
    first = Initialization(np.zeros((4, 2)), np.array([[1.0, 1], [1, 4]]), modes=np.zeros((1, 2)), shares=np.ones(1))
    metric = widen_metric(first, problem, ["b", "none"]).inverse_metric
    assert metric[0, 0] == 1 and metric[1, 1] > 4
    np.testing.assert_allclose(metric / np.sqrt(np.outer(*[np.diag(metric)] * 2)), [[1, 0.5], [0.5, 1]])
    np.testing.assert_array_equal(widen_metric(first, problem, []).inverse_metric, first.inverse_metric)
