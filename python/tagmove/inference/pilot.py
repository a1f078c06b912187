"""Learn a dense metric from a short run. The Hessian at the mode is a poor stand-in where a posterior is skewed."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from tagmove.engines.interface import Density, Problem, Sampling
from tagmove.inference.launch import FEWEST_FOR_DENSE, MOST_FOR_HESSIAN, Launch

MOST_DRAWS = 150  # of each chain
_WARMUP = 50
_TARGET_ACCEPT = 0.8
_TOWARDS_POINTS = 0.75  # 0 would take the gradients alone, and 1 the points
_WIDER = 1.8  # standard deviations


def piloted(density: Density, launched: Launch, draws: int, seed: int) -> Launch:
    """The launch with its chains where a pilot run left them, and with the metric that the run suggests."""
    if not FEWEST_FOR_DENSE <= density.problem.size <= MOST_FOR_HESSIAN or draws < _WARMUP:
        return launched
    first = launched.inverse_metric if launched.inverse_metric.ndim == 2 else np.diag(launched.inverse_metric)
    run = Sampling(
        starts=launched.starts,
        inverse_metric=first,
        draws=min(draws, MOST_DRAWS),
        warmup=_WARMUP,
        target_accept=_TARGET_ACCEPT,
        seed=seed,
        progress=False,
    )
    points = density.problem.join(density.sample(run).variables)
    _, gradients = density.gradient(points.reshape(-1, points.shape[-1]))
    if not np.isfinite(gradients).all():
        return launched
    # Each chain is centred by itself, since chains may sit in different modes.
    centred = (points - points.mean(axis=1, keepdims=True)).reshape(gradients.shape)
    return replace(launched, starts=points[:, -1], inverse_metric=_inverse_metric(centred, gradients, first))


def widened(launched: Launch, problem: Problem, blocks: Collection[str]) -> Launch:
    """The launch with a dense metric that overstates the spread of some blocks.

    A trajectory ends when most parameters turn back, which is too soon for a few with long tails.
    """
    if launched.inverse_metric.ndim == 1:
        return launched
    scale = problem.join(
        {name: np.full(size, _WIDER if name in blocks else 1) for name, size in problem.parameters.items()}
    )
    return replace(launched, inverse_metric=launched.inverse_metric * np.outer(scale, scale))


def _inverse_metric(points: np.ndarray, gradients: np.ndarray, first: np.ndarray) -> np.ndarray:
    """A compromise between the covariance of the points and the inverse of that of the gradients.

    For a normal posterior the two agree. Otherwise the first suits the long tails, which set the effective
    sample size, and the second the tight corners, which set the step size. Both shrink towards ``first``.
    """
    root = np.linalg.cholesky(first)
    n, size = points.shape
    shrinkage = size / (10 * n + size)

    def covariance(values: np.ndarray) -> np.ndarray:
        return (1 - shrinkage) * values.T @ values / n + shrinkage * np.eye(size)

    wide, stiffness = covariance(np.linalg.solve(root, points.T).T), covariance(gradients @ root)
    half, inverse_half = _power(stiffness, 0.5), _power(stiffness, -0.5)
    blended = root @ inverse_half @ _power(half @ wide @ half, _TOWARDS_POINTS) @ inverse_half @ root.T
    return (blended + blended.T) / 2


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    return axes * values**exponent @ axes.T
