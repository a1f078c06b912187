"""Confidence limits that stay inside a quantity's range."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.special import expit, logit, ndtri

_UNBOUNDED = ("_effect", "_deviation")
_POSITIVE = ("_mortality", "catchability", "dispersion", "inflection", "slope", "_variance", "_sd")
_AMOUNTS = ("occupancy", "immigrants", "harvest")


def scale_of(array: xr.DataArray) -> str:
    """``"logit"``, ``"log"`` or ``"linear"``: the array's ``scale`` attribute, or else what its name implies."""
    name = str(array.name)
    if "scale" in array.attrs:
        return array.attrs["scale"]
    if name.endswith(_UNBOUNDED):
        return "linear"
    return "log" if name.endswith(_POSITIVE) or name in _AMOUNTS else "logit"


def wald(estimate: np.ndarray, se: np.ndarray, scale: str, interval: float) -> np.ndarray:
    """The lower and upper limits of an interval that is symmetric on the given scale."""
    half = np.multiply.outer([-1, 1], ndtri((1 + interval) / 2) * se)
    with np.errstate(all="ignore"):
        if scale == "logit":
            limits = expit(logit(estimate) + half / (estimate * (1 - estimate)))
        elif scale == "log":
            limits = estimate * np.exp(half / estimate)
        else:
            limits = estimate + half
    return np.where(se == 0, estimate, limits)


def is_near_bound(estimate: np.ndarray, se: np.ndarray, scale: str) -> np.ndarray:
    """Whether a bound is within one standard error, where Wald's limits can span the whole range."""
    room = {"logit": np.minimum(estimate, 1 - estimate), "log": estimate}.get(scale, np.inf)
    return np.asarray((room >= 0) & (room < se))


def is_nearer_upper_bound(estimate: np.ndarray, scale: str) -> np.ndarray:
    """Only a probability has an upper bound."""
    return (scale == "logit") & (estimate > 0.5)


@dataclass(frozen=True)
class Profiles:
    """Paths that lead away from a maximum's bounds, with the other parameters at their best."""

    values: xr.Dataset  # every quantity at each point, along ``sample``
    path: np.ndarray  # of each point
    deviance: np.ndarray  # twice the fall in log-likelihood; it rises along each path, from 0

    def limits(self, name: str, estimate: np.ndarray, interval: float) -> np.ndarray:
        """The least and greatest values that the paths reach within the likelihood-ratio limit."""
        limit, values = ndtri((1 + interval) / 2) ** 2, self.values[name].values
        reached = [estimate]
        for path in np.unique(self.path):
            along, deviance = values[self.path == path], self.deviance[self.path == path]
            past = int(np.searchsorted(deviance, limit))
            if past == len(deviance):
                reached.append(along[-1])
            else:
                share = (limit - deviance[past - 1]) / (deviance[past] - deviance[past - 1])
                reached.append(along[past - 1] + share * (along[past] - along[past - 1]))
        return np.array([np.min(reached, axis=0), np.max(reached, axis=0)])
