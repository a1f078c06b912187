"""Estimates with intervals, from any kind of result."""

import numpy as np
import xarray as xr

from tagmove.arguments import check_choice, check_interval
from tagmove.facade import inside
from tagmove.results import container
from tagmove.results.container import SAMPLE_DIMS
from tagmove.results.maximum import MaximumLikelihood
from tagmove.results.rate_sets import Result
from tagmove.tables.table import Label


def intervals(result: Result, name: str, interval: float, /, **where: Label) -> xr.Dataset:
    """``centre``, ``lower`` and ``upper``: posterior quantiles, or the confidence limits of a maximum."""
    limits = _limits(result, name, interval)
    for dim, label in where.items():
        check_choice("dim", dim, list(limits.dims))
        check_choice(dim, str(label), labels := list(map(str, limits.get_index(dim))))
        limits = limits.isel({dim: labels.index(str(label))})
    return limits


def _limits(result: Result, name: str, interval: float) -> xr.Dataset:
    check_interval(interval)
    if isinstance(result, MaximumLikelihood):
        check_choice("name", name, list(result.estimates))
        centre = result.estimates[name].where(~inside(result).part("unidentifiable")[name])
        lower, upper = (centre.copy(data=np.array(limit)) for limit in inside(result).limits(name, interval))
        return xr.Dataset({"centre": centre, "lower": lower, "upper": upper}, attrs=result.attrs | centre.attrs)
    draws = result if isinstance(result, xr.Dataset) else container.group(result, "posterior")
    check_choice("name", name, list(draws))
    quantiles = draws[name].quantile([0.5, (1 - interval) / 2, (1 + interval) / 2], SAMPLE_DIMS, skipna=False)
    return (
        quantiles.assign_coords(quantile=["centre", "lower", "upper"])
        .to_dataset("quantile")
        .assign_attrs(draws.attrs | draws[name].attrs)
    )
