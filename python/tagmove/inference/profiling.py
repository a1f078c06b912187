"""Profile the likelihood away from each bound that an estimate lies on or near, where a standard error misleads."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import xarray as xr
from scipy.linalg import null_space

from tagmove import progress
from tagmove.engines import lbfgs
from tagmove.engines.interface import Density
from tagmove.inference.definition import Target
from tagmove.inference.optimize import Mode
from tagmove.results import delta_method
from tagmove.results.delta_method import ProfilePaths, is_near_bound, is_nearer_upper_bound, scale_of
from tagmove.results.maximum import DeltaMethod

Path: TypeAlias = list[tuple[np.ndarray, float]]  # points and their deviances

_MOST_PATHS = 100  # off bounds; each takes some hundred gradients. Further estimates get no limits
_MOST_NEAR_PATHS = 25  # with more estimates near a bound, all keep Wald's limits
_MOST_STEPS = 60  # along one path
_SAME_DIRECTION = 0.999  # a cosine
# One step may add this much deviance, and this share of what there is, so that a straight line between points is good.
_FIRST_RISE, _FURTHER_RISE = 0.4, 0.35
_OVERSHOT = 3.0  # times the deviance allowed: a step that promises no better is not worth adjusting
_LEVEL = 0.01  # a slope, for each standard error
_FAR_ENOUGH = 11.0  # in deviance: a 99.9% interval
_REACH = 8.0  # a parameter further than this from its guess has too little slope to measure


def profiled(
    target: Target, density: Density, labeller: Density, peak: Mode, delta: DeltaMethod
) -> tuple[DeltaMethod, list[np.ndarray]]:
    """`delta` with its profiles, and the point at which each path ends.

    Other estimates that are on a bound stay there, so these are the limits of one estimate at a time.
    ``labeller`` is for `Target.at`, and need have no animals.
    """
    curved = delta_method.has_curvature(peak.curvature)
    is_on_bound = not curved.all() and any(np.any(each.boundary) for each in delta.by_name.values())
    standard = peak.axes[:, curved] / np.sqrt(peak.curvature[curved])  # one standard error along each axis
    off_bounds = _inward(target, labeller, peak, peak.axes[:, ~curved], delta.by_name) if is_on_bound else []
    off_near_bounds = _away_from_near_bounds(delta)

    def off_bound(away: np.ndarray) -> Path:
        return list(_walk(density, peak, away, standard))

    def off_near_bound(away: np.ndarray) -> Path:
        return list(_walk(density, peak, standard @ away, standard @ null_space(away[None])))

    on = progress.counted("profiling from bounds", density.map(off_bound, off_bounds), len(off_bounds))
    near = progress.counted("profiling near bounds", density.map(off_near_bound, off_near_bounds), len(off_near_bounds))
    found = replace(delta, profiles=_gathered(target, labeller, on), near_profiles=_gathered(target, labeller, near))
    return found, [path[-1][0] for path in on + near]


def _gathered(target: Target, density: Density, paths: list[Path]) -> ProfilePaths | None:
    if not paths:
        return None
    points, deviances = zip(*(step for path in paths for step in path), strict=True)
    path = np.repeat(np.arange(len(paths)), [len(each) for each in paths])
    return ProfilePaths(target.at(density, np.array(points)), path, np.array(deviances))


def _away_from_near_bounds(delta: DeltaMethod) -> list[np.ndarray]:
    """Each distinct direction, among the curved axes, that takes an estimate from a near bound. None if too many do."""
    found: list[np.ndarray] = []
    for name, each in delta.by_name.items():
        scale = scale_of(delta.perturbed[name])
        near = is_near_bound(each.estimate, each.se, scale)
        steps = delta_method.standard_steps(delta.perturbed[name].values, delta.curvature)
        steps = np.where(is_nearer_upper_bound(each.estimate, scale), -steps, steps)
        for step in steps[:, near].T:
            direction = step / np.linalg.norm(step)
            if all(direction @ other < _SAME_DIRECTION for other in found):
                found.append(direction)
            if len(found) > _MOST_NEAR_PATHS:
                return []
    return found


def _inward(
    target: Target, density: Density, peak: Mode, flat: np.ndarray, by_name: dict[str, delta_method.Estimates]
) -> list[np.ndarray]:
    """For each estimate on a bound, the flat direction that takes it off quickest; each distinct one once."""
    guess = target.starting_points.guess
    pulled_back = np.clip(peak.point, guess - _REACH, guess + _REACH)
    values: xr.Dataset = target.at(density, delta_method.difference_points(pulled_back, flat.T))
    found: list[np.ndarray] = []
    for name, each in by_name.items():
        on_bound = values[name].values[:, each.boundary]
        bound = np.asarray(each.nearest_bound)[each.boundary]
        away = np.where(np.isinf(bound), -on_bound, np.abs(on_bound - bound))
        for slopes in delta_method.finite_differences(away).reshape(flat.shape[1], -1).T:
            if (length := np.linalg.norm(slopes)) > 0:
                direction = flat @ slopes / length
                if len(found) < _MOST_PATHS and all(direction @ other < _SAME_DIRECTION for other in found):
                    found.append(direction)
    return found


def _walk(
    density: Density, peak: Mode, direction: np.ndarray, adjustable: np.ndarray
) -> Iterator[tuple[np.ndarray, float]]:
    """Points along a direction and their deviances, in steps small enough to interpolate between."""
    distance = 0.0
    adjustment = np.zeros(adjustable.shape[1])
    deviance = 0.0
    step = 2.0
    yield peak.point, deviance
    for _ in range(_MOST_STEPS):
        origin = peak.point + (distance + step) * direction
        allowed = _FIRST_RISE + _FURTHER_RISE * deviance
        hopeless = peak.value - _OVERSHOT * (deviance + allowed) / 2
        adjusted, value = _best_adjustment(density, origin, adjustable, adjustment, hopeless)
        reached = 2 * (peak.value - value)
        if not reached - deviance < allowed:
            step /= 2
            continue
        distance = distance + step
        adjustment = adjusted
        if reached - deviance < allowed / 4:
            step *= 1.5
        if reached > deviance:
            deviance = reached
            yield origin + adjustable @ adjustment, deviance
        if deviance > _FAR_ENOUGH:
            return


def _best_adjustment(
    density: Density, origin: np.ndarray, adjustable: np.ndarray, start: np.ndarray, hopeless: float
) -> tuple[np.ndarray, float]:
    """Maximise over the columns of ``adjustable``. Each is a standard error long, so the slope is Newton's step."""
    (value,), (gradient,) = density.gradient((origin + adjustable @ start)[None])
    slope = gradient @ adjustable
    if not np.isfinite(value) or not np.isfinite(slope).all():
        return start, -np.inf
    if np.abs(slope).max(initial=0) < _LEVEL or value + slope @ slope < hopeless:  # twice the gain that Newton expects
        return start, value
    options = {"gtol": _LEVEL, "ftol": 0, "maxfun": 40}
    first_step = start + slope / max(np.linalg.norm(slope), 1)
    found = lbfgs.ascend(density.gradient, origin, adjustable, options, first_step=first_step)
    if not found.value > value:  # the step was too long for a likelihood that is far from quadratic
        found = lbfgs.ascend(density.gradient, origin, adjustable, options, first_step=start)
    return found.step, found.value
