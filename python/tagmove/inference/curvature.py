"""Minus the Hessian of a log density, by central differences of its gradient."""

from dataclasses import dataclass

import numpy as np

from tagmove import progress
from tagmove.engines.interface import Density
from tagmove.results.delta_method import LEAST_CURVATURE

_STEP = 1e-4
_LONGEST_STEP = 1e-2  # at which the differences are still good to five digits
_NOISE_STEP = 1e-8  # over which a gradient is a straight line, but for rounding
_MOST_NOISE = 1e-4  # more is not rounding, and must not be allowed to hide a saddle
_MARGIN = 10  # times its error, for an eigenvalue to count. That error is itself known only roughly
_DIRECTIONS_AT_ONCE = 32
WEAK = 0.5  # less is not even the information of one recovery. Such axes run to bounds, or lie along ridges
_STILL_HOLDS = 1e-3  # the most that the curvature along other axes may have changed, as a share


@dataclass(frozen=True)
class Curvature:
    eigenvalues: np.ndarray
    axes: np.ndarray  # the eigenvectors, as columns
    error: float  # from rounding. Any eigenvalue that was smaller is given as 0


def measure(density: Density, point: np.ndarray, nearby: Curvature | None = None) -> Curvature:
    """All zero where it cannot be computed. Of the curvature at a ``nearby`` point, what still holds is kept."""
    size = len(point)
    noise = _rounding_error(density, point)
    step = float(np.clip(noise / LEAST_CURVATURE, _STEP, _LONGEST_STEP))
    if nearby is not None and _holds_on_strong_axes(density, point, nearby, step):
        basis = nearby.axes
        is_weak = nearby.eigenvalues < WEAK
        hessian = np.diag(nearby.eigenvalues)
        hessian[is_weak] = _products(density, point, basis.T[is_weak], step) @ basis
        hessian[np.ix_(~is_weak, is_weak)] = hessian[np.ix_(is_weak, ~is_weak)].T
    else:
        basis = None
        hessian = _products(density, point, np.eye(size), step)
    if not np.isfinite(hessian).all():
        return Curvature(np.zeros(size), np.eye(size), 0)
    eigenvalues, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    error = _MARGIN * noise / step
    if error > LEAST_CURVATURE:
        eigenvalues = np.where(np.abs(eigenvalues) < error, 0, eigenvalues)
    return Curvature(eigenvalues, axes if basis is None else basis @ axes, error)


def _rounding_error(density: Density, point: np.ndarray) -> float:
    """The length of that in the gradient, from second differences: Moré & Wild (2012), ACM TOMS 38:24.

    It is large where a rate has run towards infinity, and the differences then need a longer step.
    """
    direction = _NOISE_STEP * np.random.default_rng(0).normal(size=len(point))
    _, gradients = density.gradient(point + np.arange(-3, 4)[:, None] * direction)
    second = np.linalg.norm(np.diff(gradients, 2, axis=0), axis=1)
    noise = np.median(second) / np.sqrt(1 + 2**2 + 1)  # the median, since a kink could lie between two points
    return float(noise) if noise < _MOST_NOISE else 0.0


def _holds_on_strong_axes(density: Density, point: np.ndarray, nearby: Curvature, step: float) -> bool:
    """Tested along one direction, which is a standard error long on each of those axes.

    Where rounding has forced a long step, the test is only as fine as that step.
    """
    is_strong = nearby.eigenvalues >= WEAK
    if not is_strong.any():
        return False
    standard = nearby.axes[:, is_strong] / np.sqrt(nearby.eigenvalues[is_strong])
    signs = np.random.default_rng(0).choice([-1, 1], is_strong.sum())
    direction = standard @ signs
    longest = np.abs(direction).max()
    (product,) = _products(density, point, direction[None] / longest, step)
    return bool(np.abs(longest * product @ standard - signs).max() < max(_STILL_HOLDS, step))


def _products(density: Density, point: np.ndarray, directions: np.ndarray, step: float) -> np.ndarray:
    """Minus the Hessian times each row."""

    def differences(some: np.ndarray) -> np.ndarray:
        below, above = np.split(density.gradient(np.concatenate([point - step * some, point + step * some]))[1], 2)
        return (below - above) / (2 * step)

    at_once = _DIRECTIONS_AT_ONCE if density.is_in_process else len(point)
    batches = [directions[first : first + at_once] for first in range(0, len(directions), at_once)]
    parts = progress.counted("measuring the curvature", density.map(differences, batches), len(batches))
    return np.vstack([np.zeros((0, len(point))), *parts])
