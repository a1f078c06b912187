import numpy as np

from tagmove import engines
from tagmove.engines.interface import Problem
from tagmove.inference.launch import Launch
from tagmove.inference.pilot import piloted


def test_a_pilot_learns_a_covariance_from_a_poor_first_metric():
    size = 20
    covariance = 0.8 ** abs(np.subtract.outer(range(size), range(size))) * np.outer(*[np.geomspace(0.5, 2, size)] * 2)
    source = "data { matrix[20, 20] P; } parameters { vector[20] x; } model { target += -0.5 * dot_product(x, P * x); }"
    density = engines.start(Problem(source, {"P": np.linalg.inv(covariance)}, {"x": size}), "embedded")
    first = Launch(np.zeros((4, size)), np.ones(size), modes=np.zeros((1, size)), shares=np.ones(1))
    learnt = piloted(density, first, draws=150, seed=1)
    assert np.linalg.cond(covariance) > 100
    ratios = np.linalg.eigvals(np.linalg.solve(learnt.inverse_metric, covariance)).real
    assert ratios.max() / ratios.min() < 2 and learnt.starts.std() > 0.5
