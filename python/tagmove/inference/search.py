"""Climb from many widely spread points, to find the best maximum and any rivals."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from tagmove.engines.interface import Density
from tagmove.inference import mode

CLOSE = 5.0  # in log density: 10 in AIC, past which a model has next to no support
_SAME_HEIGHT = 0.01
_REACH = 4.0  # how far from the guess a start may lie; much further, and a logit has no gradient
_FEW_PARAMETERS = 30  # climbs are then so quick that every round is run
_MOST_STARTS = 32  # unless more are asked for
_MOST_RIVALS = 4


@dataclass(frozen=True)
class Spread:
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
class Ends:
    """Where the climbs ended, highest first."""

    points: np.ndarray
    values: np.ndarray

    def count_at(self, height: float) -> int:
        return int((np.abs(self.values - height) < _SAME_HEIGHT).sum())


def explore(density: Density, spread: Spread, first: np.ndarray, starts: int, rng: np.random.Generator) -> Ends:
    """Climb from ``first`` and other points, ``starts`` in all, and then in further rounds while that is in doubt."""
    most = max(starts, min(4 * starts, _MOST_STARTS))
    others = _possible(density, spread.points(most - 1, rng), first)
    waiting = np.vstack([first, others])
    points, values = mode.climb(density, waiting[:starts])
    while True:
        order = np.argsort(-values, kind="stable")
        ends = Ends(points[order], values[order])
        is_settled = len(first) > _FEW_PARAMETERS and ends.count_at(ends.values[0]) >= max(2, len(values) // 4)
        if is_settled or len(values) == most:
            return ends
        more = density.climb(waiting[len(values) : len(values) + starts])
        points, values = np.vstack([points, more]), np.append(values, density.gradient(more)[0])


def rivals(
    density: Density, spread: Spread, ends: Ends, best: mode.Mode, is_far: Callable[[np.ndarray], np.ndarray]
) -> Iterator[mode.Mode]:
    """The other maxima that are nearly as high as ``best``. ``is_far`` says which points lie apart from it."""
    close = ends.points[ends.values > best.value - CLOSE]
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
        (again,) = density.climb(spread.within_reach(point[None]))
        if not is_far(again[None])[0]:
            continue
        rival = mode.refine(density, again)
        is_new = rival.value > best.value - CLOSE and not _is_among(rival.value, found)
        if rival.converged and is_new and is_far(rival.point[None])[0]:
            found.append(rival.value)
            yield rival


def _is_among(height: float, heights: list[float]) -> bool:
    return any(abs(height - other) < _SAME_HEIGHT for other in heights)


def _possible(density: Density, points: np.ndarray, towards: np.ndarray) -> np.ndarray:
    """The points, each drawn in until the density and its gradient are finite there."""
    for _ in range(5 if len(points) else 0):
        values, gradients = density.gradient(points)
        failed = ~(np.isfinite(values) & np.isfinite(gradients).all(axis=1))
        if not failed.any():
            break
        points[failed] = (points[failed] + towards) / 2
    return points
