"""Find the highest point of a density, the curvature there, and any rivals to it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from tagmove.engines.interface import Density
from tagmove.errors import EngineError
from tagmove.results.delta_method import has_curvature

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
        curved = has_curvature(eigenvalues)
        # Towards a bound the rises dwindle without end. Away from one they grow, however small they start.
        is_creeping = len(rises) > 1 and rises[-1] < min(rises[-2], _CREEP) and slope[curved] @ step[curved] < _SETTLED
        if not gain > _SETTLED or is_creeping or not remaining:
            break
        trials = point + _LINE[:, None] * (axes @ np.clip(step, -2, 2))
        values, gradients = density.gradient(trials)
        chosen = np.argmax(np.where(np.isfinite(gradients).all(axis=1), values, -np.inf))
        if not values[chosen] > value:
            break
        rises.append(values[chosen] - value)
        point = trials[chosen]
        value = values[chosen]
        gradient = gradients[chosen]
    downhill = eigenvalues.min(initial=0) > -1e-3 - 1e-8 * eigenvalues.max(initial=0)
    return Mode(point, float(value), eigenvalues, axes, bool(gain < 1e-4 and downhill))


RIVAL_MARGIN = 5.0  # in log density: 10 in AIC, past which a model has next to no support
_SAME_HEIGHT = 0.01
_REACH = 4.0  # how far from the guess a start may lie; much further, and a logit has no gradient
_FEW_PARAMETERS = 30  # climbs are then so quick that every round is run
_MOST_STARTS = 32  # unless more are asked for
_MOST_RIVALS = 4
_MOST_HALVINGS = 20


@dataclass(frozen=True)
class StartingPoints:
    """Where to look: a plausible ``guess``, and a function that gives some points drawn from the prior."""

    guess: np.ndarray
    from_prior: Callable[[int, np.random.Generator], np.ndarray]

    def points(self, number: int, rng: np.random.Generator) -> np.ndarray:
        """Draws from the prior, taking turns with a wide scatter, since a narrow prior would hide other maxima."""
        points = self.guess + 1.5 * rng.logistic(size=(number, len(self.guess)))
        points[::2] = self.from_prior(len(points[::2]), rng)
        return self.within_reach(points)

    def within_reach(self, points: np.ndarray) -> np.ndarray:
        return np.clip(points, self.guess - _REACH, self.guess + _REACH)


@dataclass(frozen=True)
class Optima:
    """Where the climbs ended, highest first."""

    points: np.ndarray
    values: np.ndarray

    def count_at(self, height: float) -> int:
        return int((np.abs(self.values - height) < _SAME_HEIGHT).sum())


def multistart(
    density: Density, starting_points: StartingPoints, first: np.ndarray, starts: int, rng: np.random.Generator
) -> Optima:
    """Climb from ``first`` and other points, ``starts`` in all, and then in further rounds while that is in doubt."""
    most = max(starts, min(4 * starts, _MOST_STARTS))
    others = back_off_until_finite(density, starting_points.points(most - 1, rng), first)
    waiting = np.vstack([first, others])
    points, values = climb(density, waiting[:starts])
    while True:
        order = np.argsort(-values, kind="stable")
        ends = Optima(points[order], values[order])
        is_settled = len(first) > _FEW_PARAMETERS and ends.count_at(ends.values[0]) >= max(2, len(values) // 4)
        if is_settled or len(values) == most:
            return ends
        more = density.climb(waiting[len(values) : len(values) + starts])
        points = np.vstack([points, more])
        values = np.append(values, density.gradient(more)[0])


def rivals(
    density: Density,
    starting_points: StartingPoints,
    ends: Optima,
    best: Mode,
    is_far: Callable[[np.ndarray], np.ndarray],
) -> Iterator[Mode]:
    """The other maxima that are nearly as high as ``best``. ``is_far`` says which points lie apart from it."""
    close = ends.points[ends.values > best.value - RIVAL_MARGIN]
    if len(close) < 2:
        return
    heights = ends.values[: len(close)]
    tried: list[float] = []
    found: list[float] = []
    for point, height, far in zip(close, heights, is_far(close), strict=True):
        if not far or _is_among(height, tried) or len(tried) == _MOST_RIVALS:
            continue
        tried.append(height)
        # A climb can stall on a flat edge. From a true maximum, one that is pulled back returns.
        (again,) = density.climb(starting_points.within_reach(point[None]))
        if not is_far(again[None])[0]:
            continue
        rival = refine(density, again)
        is_new = rival.value > best.value - RIVAL_MARGIN and not _is_among(rival.value, found)
        if rival.converged and is_new and is_far(rival.point[None])[0]:
            found.append(rival.value)
            yield rival


def _is_among(height: float, heights: list[float]) -> bool:
    return any(abs(height - other) < _SAME_HEIGHT for other in heights)


def back_off_until_finite(density: Density, points: np.ndarray, towards: np.ndarray) -> np.ndarray:
    """The points, each moved half way ``towards`` a safe one until the density and its gradient are finite there."""
    points, towards = points.copy(), np.broadcast_to(towards, points.shape)
    pending = np.arange(len(points))
    for _ in range(_MOST_HALVINGS):
        if not len(pending):
            break
        values, gradients = density.gradient(points[pending])
        pending = pending[~(np.isfinite(values) & np.isfinite(gradients).all(axis=1))]
        points[pending] = (points[pending] + towards[pending]) / 2
    return points
