"""Find the highest point of a density precisely, and the curvature there."""

from dataclasses import dataclass

import numpy as np

from tagmove.engines.interface import Density
from tagmove.errors import EngineError
from tagmove.results.probes import is_firm

_STEP = 1e-4  # of the central differences that give the Hessian
_LINE = np.array([4, 2, 1, 0.5, 0.25, 0.1, 0.03, 0.01, 1e-3, 1e-4])
_SETTLED, _CREEP = 1e-11, 1e-8  # gains in log density
_SATURATED = 12.0  # a logit beyond this has almost no gradient, wherever its optimum is


@dataclass(frozen=True)
class Mode:
    """A maximum. ``curvature`` holds the eigenvalues of minus the Hessian, ``axes`` its eigenvectors."""

    point: np.ndarray
    value: float
    curvature: np.ndarray
    axes: np.ndarray
    converged: bool


def climb(density: Density, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where L-BFGS ends from each start, and the log density there."""
    ends = density.climb(starts)
    values, _ = density.gradient(ends)
    if not np.isfinite(values).any():
        raise EngineError(
            "The likelihood is zero or not a number at every starting point. "
            "Look for fixed rates or priors that are far from what the data allow."
        )
    return ends, values


def curvature(density: Density, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and eigenvectors of minus the Hessian; all zero where it cannot be computed."""
    steps = _STEP * np.eye(len(point))
    _, gradients = density.gradient(np.concatenate([point - steps, point + steps]))
    hessian = (gradients[: len(point)] - gradients[len(point) :]) / (2 * _STEP)
    if not np.isfinite(hessian).all():
        return np.zeros(len(point)), np.eye(len(point))
    return np.linalg.eigh((hessian + hessian.T) / 2)


def find_mode(density: Density, starts: np.ndarray) -> Mode:
    """The best of the maxima reached from ``starts``."""
    ends, values = climb(density, starts)
    return refine(density, ends[np.argmax(values)])


def refine(density: Density, end: np.ndarray) -> Mode:
    """The end of a climb, made precise by Newton's method."""
    # L-BFGS can overshoot onto a boundary and stall there. Pull back, and see whether it returns.
    mode = _newton(density, np.clip(end, -_SATURATED, _SATURATED))
    (reached,), _ = density.gradient(end[None])
    return mode if mode.value >= reached - 1e-7 else _newton(density, end)


def _newton(density: Density, point: np.ndarray) -> Mode:
    (value,), (gradient,) = density.gradient(point[None])
    rises: list[float] = []
    for remaining in reversed(range(100)):
        eigenvalues, axes = curvature(density, point)
        slope = axes.T @ gradient
        # Absolute values make the step go uphill at a saddle; the floor keeps it short on a ridge.
        step = slope / np.maximum(np.abs(eigenvalues), 1e-7)
        gain = slope @ step
        firm = is_firm(eigenvalues)
        # Towards a bound the rises dwindle without end. Away from one they grow, however small they start.
        is_creeping = len(rises) > 1 and rises[-1] < min(rises[-2], _CREEP) and slope[firm] @ step[firm] < _SETTLED
        if not gain > _SETTLED or is_creeping or not remaining:
            break
        trials = point + _LINE[:, None] * (axes @ np.clip(step, -2, 2))
        values, gradients = density.gradient(trials)
        chosen = np.argmax(np.where(np.isfinite(gradients).all(axis=1), values, -np.inf))
        if not values[chosen] > value:
            break
        rises.append(values[chosen] - value)
        point, value, gradient = trials[chosen], values[chosen], gradients[chosen]
    downhill = eigenvalues.min(initial=0) > -1e-3 - 1e-8 * eigenvalues.max(initial=0)
    return Mode(point, float(value), eigenvalues, axes, bool(gain < 1e-4 and downhill))
