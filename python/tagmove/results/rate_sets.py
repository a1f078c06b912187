"""Rates as users hand them over: a dict, a maximum, or the draws of a fit."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from tagmove.errors import DataError
from tagmove.results.container import Fit, group
from tagmove.results.maximum import MaximumLikelihood

RateValue: TypeAlias = Any  # a number, a dict by label, or a plain or labelled array
Rates: TypeAlias = Mapping[str, RateValue] | xr.Dataset | MaximumLikelihood
Result: TypeAlias = Fit | Rates


def are_rates(result: Result) -> bool:
    """Whether this is one set of rates, rather than a fit or a maximum."""
    return isinstance(result, dict) or (isinstance(result, xr.Dataset) and "draw" not in result.dims)


def named_rates(rates: Rates, needed: Sequence[str], derived: Sequence[str] = ()) -> dict[str, RateValue]:
    """The rates by name. The model's other result names are let through, so that estimates can be passed whole."""
    given: object = rates.estimates if isinstance(rates, MaximumLikelihood) else rates
    if not isinstance(given, Mapping):
        raise DataError(f"Give the rates as a dict with the keys {', '.join(needed)}, not {type(given).__name__}.")
    unknown = [name for name in given if name not in (*needed, *derived)]
    missing = [name for name in needed if name not in given]
    if unknown or missing:
        fault = f"{unknown[0]!r} is not a rate of this model" if unknown else f"{missing[0]!r} is missing"
        raise DataError(f"{fault}. Give {', '.join(needed)}.")
    return {str(name): given[name] for name in given}


def rate_sets(result: Result, most: int = 200) -> list[Rates]:
    """Rates, the estimates of a maximum, or evenly spaced draws of a fit."""
    if are_rates(result):
        return [result]
    if isinstance(result, MaximumLikelihood):
        return [result.estimates]
    draws = result if isinstance(result, xr.Dataset) else group(result, "posterior")
    size = draws.sizes["chain"] * draws.sizes["draw"]
    positions = np.linspace(0, size - 1, min(most, size)).astype(int)
    chosen = (divmod(position, draws.sizes["draw"]) for position in positions)
    return [draws.isel(chain=chain, draw=draw, drop=True) for chain, draw in chosen]
