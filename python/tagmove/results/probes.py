"""The delta method and identifiability, for any function of a model's rates.

A model is evaluated at a few well-chosen points. Any quantity computed from the rates at those
points, along the dim ``sample``, can then be differentiated by taking differences.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

GROUP = "identifiability"  # of a fit: its quantities at the points of `Structure`
STEP = 1e-5
_NEGLIGIBLE = 1e-3  # as a share of a quantity's usual size


def around(centre: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The centre, then a step along each row of ``directions``, then a step against each."""
    return np.concatenate([centre[None], centre + STEP * directions, centre - STEP * directions])


def slopes(values: np.ndarray) -> np.ndarray:
    """Derivatives along each direction, from the values at the points of `around`."""
    forward, backward = np.split(values[1:], 2)
    return (forward - backward) / (2 * STEP)


@dataclass(frozen=True)
class Structure:
    """A quantity's behaviour at an ordinary point of the parameter space."""

    size: np.ndarray
    fixed: np.ndarray  # no parameter moves it
    unidentifiable: np.ndarray  # it moves while the probability of every outcome stays the same

    POINTS = 7  # `around` one arbitrary direction and two that leave all outcomes alone

    @classmethod
    def of(cls, values: np.ndarray) -> "Structure":
        size, slope = np.abs(values[0]), np.abs(slopes(values))
        fixed = ~(slope[0] > 1e-10 * size)
        return cls(size, fixed, ~fixed & (slope[1:].max(axis=0) > 1e-6 * size + 1e-4 * slope[0]))


def unidentifiable(probes: xr.Dataset) -> xr.Dataset:
    """Which quantities no amount of such data could determine, from the points of `Structure`."""
    return probes.map(lambda a: a.isel(sample=0).copy(data=Structure.of(a.values).unidentifiable))


@dataclass(frozen=True, kw_only=True)
class Assessment:
    estimate: np.ndarray
    se: np.ndarray
    fixed: np.ndarray
    boundary: np.ndarray
    unidentifiable: np.ndarray
    nearest_bound: np.ndarray


def is_firm(curvature: np.ndarray) -> np.ndarray:
    """Along which axes the likelihood is not flat."""
    return curvature > 1e-4 + 1e-10 * curvature.max(initial=0)


def standard_steps(values: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """How far a quantity moves with one standard error along each firm axis. ``values`` are as in `assess`."""
    firm = is_firm(curvature)
    return (slopes(values[Structure.POINTS :])[firm].T / np.sqrt(curvature[firm])).T


def assess(values: np.ndarray, curvature: np.ndarray, bounds: Sequence[float] = ()) -> Assessment:
    """Estimates, standard errors and flags.

    ``values`` holds the points of `Structure`, then those `around` the maximum along the axes of
    the information matrix, whose eigenvalues are ``curvature``. The likelihood is flat along some
    axes, for two reasons: on a ridge the estimates move freely, and towards a boundary they move
    only in proportion to their tiny distance from it.
    """
    structure, local = Structure.of(values[: Structure.POINTS]), values[Structure.POINTS :]
    estimate, slope = local[0], slopes(local)
    se = np.sqrt((standard_steps(values, curvature) ** 2).sum(axis=0))
    slack = np.sqrt((slope[~is_firm(curvature)] ** 2).sum(axis=0))
    limits = np.array([0, 1, *bounds])
    nearest_bound = limits[np.abs(np.subtract.outer(estimate, limits)).argmin(axis=-1)]
    distance = np.abs(estimate - nearest_bound)
    free = ~structure.fixed & ~structure.unidentifiable
    near = distance < _NEGLIGIBLE * structure.size
    boundary = free & near & ((slack > 0.1 * distance) | (distance < 1e-10 * structure.size))
    loose = structure.unidentifiable | (free & (slack > _NEGLIGIBLE * np.maximum(structure.size, np.abs(estimate))))
    boundary &= ~loose
    se = np.where(boundary | loose, np.nan, np.where(structure.fixed, 0 * estimate, se))
    return Assessment(
        estimate=estimate,
        se=se,
        fixed=structure.fixed,
        boundary=boundary,
        unidentifiable=loose,
        nearest_bound=nearest_bound,
    )
