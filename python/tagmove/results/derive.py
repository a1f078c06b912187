"""Carry a fit's uncertainty, and that of outside estimates, into derived quantities."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from tagmove.facade import inside
from tagmove.results import container, probes
from tagmove.results.container import SAMPLE_DIMS
from tagmove.results.maximum import MaximumLikelihood
from tagmove.results.rate_sets import Result

Derived: TypeAlias = Any  # a MaximumLikelihood for a maximum, and otherwise a Dataset


@dataclass(frozen=True)
class Outside:
    """Independent estimates from other studies: log-normal if positive, beta if probabilities.

    The arrays have only the dims along which separate estimates were made, so one estimate that
    serves for every year has one error that every year shares.
    """

    mean: xr.DataArray
    se: xr.DataArray
    probability: bool = False

    def draw(self, sizes: Mapping[str, int], rng: np.random.Generator) -> xr.DataArray:
        template = self.mean.expand_dims(dict(sizes))
        mean, se = self.mean.values, self.se.values
        known = se == 0
        centre, spread = np.where(known, 0.5, mean), np.where(known, 0.1, se)
        if self.probability:
            weight = centre * (1 - centre) / spread**2 - 1
            values = rng.beta(centre * weight, (1 - centre) * weight, template.shape)
        else:
            variance = np.log1p((spread / centre) ** 2)
            values = rng.lognormal(np.log(centre) - variance / 2, np.sqrt(variance), template.shape)
        return template.copy(data=np.where(known, mean, values))


def derive(
    result: Result,
    function: Callable[..., xr.Dataset],
    outside: Mapping[str, Outside] | None = None,
    rng: np.random.Generator | None = None,
) -> Derived:
    """Apply ``function(rates, **outside)`` to each draw of a fit, or to a maximum by the delta method."""
    outside = outside or {}
    means = {name: estimate.mean for name, estimate in outside.items()}
    if isinstance(result, xr.Dataset) and "draw" not in result.dims:
        return function(result, **means)
    if not isinstance(result, MaximumLikelihood):
        posterior = result if isinstance(result, xr.Dataset) else container.group(result, "posterior")
        sizes, rng = {dim: posterior.sizes[dim] for dim in SAMPLE_DIMS}, rng or np.random.default_rng()
        derived = function(posterior, **{name: estimate.draw(sizes, rng) for name, estimate in outside.items()})
        return derived.transpose(*SAMPLE_DIMS, ...).assign_attrs(data=posterior.attrs.get("data", "observed"))

    return _by_delta_method(result, lambda rates: function(rates, **means), _variance_from(outside, result, function))


def _variance_from(
    outside: Mapping[str, Outside], result: MaximumLikelihood, function: Callable[..., xr.Dataset]
) -> dict[str, xr.DataArray]:
    """What the errors of the outside estimates add to the variance of each derived quantity."""
    means = {name: estimate.mean for name, estimate in outside.items()}
    variance: dict[str, xr.DataArray] = {}
    for name, estimate in outside.items():
        errors = np.diag(estimate.se.values.ravel())
        points = probes.around(estimate.mean.values.ravel(), errors).reshape(-1, *estimate.mean.shape)
        shifted = estimate.mean.expand_dims(sample=len(points)).copy(data=points)
        values = function(result.estimates, **{**means, name: shifted})
        values = values.broadcast_like(shifted["sample"]).transpose("sample", ...).drop_vars("sample", errors="ignore")
        for quantity, array in values.items():
            part = array.isel(sample=0).copy(data=(probes.slopes(array.values) ** 2).sum(axis=0))
            variance[str(quantity)] = variance.get(str(quantity), 0) + part
    return variance


def _by_delta_method(
    result: MaximumLikelihood, function: Callable[[xr.Dataset], xr.Dataset], added: Mapping[str, xr.DataArray]
) -> MaximumLikelihood:
    """The same maximum, expressed in functions of its rates."""
    derived = function(inside(result).probed).transpose("sample", ...)
    variance = {name: array.transpose(*derived[name].dims[1:]).values for name, array in added.items()}
    surface = replace(inside(result), probed=derived, outside_variance=variance)
    rivals = tuple(_by_delta_method(rival, function, added) for rival in result.rivals)
    return replace(result, rivals=rivals, _inside=surface)
