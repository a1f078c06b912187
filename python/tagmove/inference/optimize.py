"""Find the highest point of a density, the curvature there, and any rivals to it.

The search is a multistart of L-BFGS. The best end is then made precise by the saddle-free Newton method
(Dauphin et al. 2014, NeurIPS 27), whose Hessian also gives the standard errors.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from tagmove import progress
from tagmove.engines import lbfgs
from tagmove.engines.interface import Density
from tagmove.errors import EngineError
from tagmove.inference import curvature
from tagmove.results.delta_method import LEAST_CURVATURE, has_curvature

_FEW_PARAMETERS = 30  # climbs and Hessians are then so quick that none is spared
_SATURATED = 12.0  # a logit beyond this has almost no gradient, wherever its optimum is

_MOST_NEWTON_STEPS = 100
_MOST_COSTLY_STEPS = 12  # where each is followed by a whole climb
_LINE = np.array([4, 2, 1, 0.5, 0.25, 0.1, 0.03, 0.01, 1e-3, 1e-4])  # the multiples of a step that are tried
_LONGEST_STEP = 2.0  # along any axis; a logit's curvature holds no further
_FLATTEST = 1e-7  # a smaller eigenvalue would give a long step along a ridge, on a slope that is only rounding
# Gains in log density.
_SETTLED = 1e-11  # rounding
_CREEP = 1e-8  # from one step towards a bound
_NEARLY_SETTLED = 1e-6  # estimates are then within a thousandth of a standard error
_CONVERGED = 1e-4  # with more than this left, the search has failed
_DWINDLING = 0.1  # of the last rise: with so little left, the rises are not about to grow
_LEAVING = 0.25  # off a bound, the slope and the negative curvature are equal, so the step is about 1
# A more negative eigenvalue marks a saddle: by itself, and as a share of the largest, for the error of differences.
_SADDLE, _SADDLE_SHARE = -1e-3, -1e-8


@dataclass(frozen=True)
class Mode:
    """A maximum. ``curvature`` holds the eigenvalues of minus the Hessian, ``axes`` its eigenvectors."""

    point: np.ndarray
    value: float
    curvature: np.ndarray
    axes: np.ndarray
    converged: bool
    is_stalled: bool = False  # the likelihood still rises away from some bound, but too gently to follow


def climb(density: Density, starts: np.ndarray, done_before: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Where L-BFGS ends from each start, and the log density there."""
    batches = list(starts[:, None]) if density.is_in_process else [starts]
    doing = f"climbing from starts {done_before + 1} to {done_before + len(starts)}"
    ends = np.vstack(progress.counted(doing, density.map(density.climb, batches), len(batches)))
    values, _ = density.gradient(ends)
    if not done_before and not np.isfinite(values).any():
        raise EngineError(
            "The likelihood is zero or not a number at every starting point. "
            "Look for fixed rates or priors that are far from what the data allow."
        )
    return ends, values


def find_mode(density: Density, starts: np.ndarray) -> Mode:
    """The best of the maxima reached from ``starts``."""
    ends, values = climb(density, starts)
    return refine(density, ends[np.argmax(values)])


def refine(density: Density, end: np.ndarray) -> Mode:
    """The end of a climb, made precise."""
    # L-BFGS can overshoot onto a boundary and stall there. Pull back, and see whether it returns.
    pulled_back = np.clip(end, -_SATURATED, _SATURATED)
    mode = newton(density, _polished(density, pulled_back))
    (reached,), _ = density.gradient(end[None])
    tolerance = 10 * _CREEP if len(end) <= _FEW_PARAMETERS else _CONVERGED
    if mode.value >= reached - tolerance or np.array_equal(pulled_back, end):
        return mode
    return newton(density, _polished(density, end))


def _polished(density: Density, point: np.ndarray) -> np.ndarray:
    """A large model's climbs end roughly, and more of L-BFGS is cheaper there than one more Hessian."""
    if not density.is_in_process or len(point) <= lbfgs.MANY_PARAMETERS:
        return point
    progress.report("refining the maximum")
    return lbfgs.climb_with_scaling(density.gradient, point, first_damping=LEAST_CURVATURE, settled=_CONVERGED)


def newton(density: Density, point: np.ndarray, most_hessians: int | None = None) -> Mode:
    """Where Hessians are costly, each is the preconditioner of a whole climb, and is kept as far as it still holds."""
    climbs = len(point) > _FEW_PARAMETERS and density.is_in_process
    (value,), (gradient,) = density.gradient(point[None])
    rises: list[float] = []
    measured = None
    for remaining in reversed(range(most_hessians or (_MOST_COSTLY_STEPS if climbs else _MOST_NEWTON_STEPS))):
        measured = curvature.measure(density, point, measured if climbs else None)
        eigenvalues = measured.eigenvalues
        axes = measured.axes
        slope = axes.T @ gradient
        # Absolute values make the step go uphill at a saddle.
        stiffness = np.maximum(np.abs(eigenvalues), max(_FLATTEST, measured.error))
        step = slope / stiffness
        gain = slope @ step
        curved = has_curvature(eigenvalues)
        # Towards a bound the rises dwindle without end. Away from one they grow, however small they start.
        is_creeping = len(rises) > 1 and rises[-1] < min(rises[-2], _CREEP) and slope[curved] @ step[curved] < _SETTLED
        negligible = np.clip(measured.error, _NEARLY_SETTLED, _CONVERGED)
        is_leaving_bound = (np.abs(step[eigenvalues < 0]) > _LEAVING).any()
        is_as_good = (
            climbs and not is_leaving_bound and len(rises) > 0 and gain < min(negligible, _DWINDLING * rises[-1])
        )
        if not gain > _SETTLED or is_creeping or is_as_good or not remaining:
            break

        best = _best_along(density, point, axes @ np.clip(step, -_LONGEST_STEP, _LONGEST_STEP))
        if climbs:
            progress.report("refining the maximum")
            best = _preconditioned_climb(density, best, axes, stiffness)
        (higher,), (new_gradient,) = density.gradient(best[None])
        if not higher > value:
            break
        rises.append(higher - value)
        point = best
        value = higher
        gradient = new_gradient
    is_saddle = eigenvalues.min(initial=0) <= _SADDLE + _SADDLE_SHARE * eigenvalues.max(initial=0)
    converged = bool(gain < _CONVERGED and not is_saddle)
    return Mode(point, float(value), eigenvalues, axes, converged, is_stalled=bool(climbs and is_leaving_bound))


def _best_along(density: Density, point: np.ndarray, step: np.ndarray) -> np.ndarray:
    trials = point + _LINE[:, None] * step
    values, gradients = density.gradient(trials)
    return trials[np.argmax(np.where(np.isfinite(gradients).all(axis=1), values, -np.inf))]


def _preconditioned_climb(density: Density, point: np.ndarray, axes: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
    """L-BFGS in units of a standard error along each axis, for at most half the cost of another Hessian."""
    root = np.sqrt(stiffness)
    options = {"maxfun": len(point), "ftol": _SETTLED, "gtol": _CREEP}
    reach = 2 * _LONGEST_STEP * root
    return lbfgs.ascend(density.gradient, point, axes / root, options, reach=reach, is_relative=True).point


RIVAL_MARGIN = 5.0  # in log density: 10 in AIC, past which a model has next to no support
_SAME_HEIGHT = 0.01  # climbs to one maximum end this close in log density
_SAME_ROUGH_HEIGHT = 0.2  # those of a large model stop this far short, where rates run to infinity
_REACH = 4.0  # how far from the guess a start may lie; much further, and a logit has no gradient
_MOST_STARTS = 32  # unless more are asked for
_MOST_RIVALS = 4  # that are followed up; one is enough for a warning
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
        tolerance = _SAME_ROUGH_HEIGHT if self.points.shape[1] > lbfgs.MANY_PARAMETERS else _SAME_HEIGHT
        return int((np.abs(self.values - height) < tolerance).sum())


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
        more, heights = climb(density, waiting[len(values) : len(values) + starts], len(values))
        points = np.vstack([points, more])
        values = np.append(values, heights)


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
        progress.report("testing a rival maximum")
        # A climb can stall on a flat edge. From a true maximum, one that is pulled back returns.
        (again,) = density.climb(starting_points.within_reach(point[None]))
        if not is_far(again[None])[0]:
            continue
        rival = refine(density, again)
        is_new = rival.value > best.value - RIVAL_MARGIN and not _is_among(rival.value, found)
        if rival.converged and not rival.is_stalled and is_new and is_far(rival.point[None])[0]:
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
