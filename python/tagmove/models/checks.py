"""Checks of the options that every model takes."""

import secrets
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tagmove.errors import DataError, check_choice, warn, whole
from tagmove.results.maximum import MaximumLikelihood

MAX_SEED = 2**32 - 1


def number(name: str, value: Any, *, zero: bool = False) -> float:
    """A finite positive number, or also 0."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not (0 < float(value) < np.inf or (zero and value == 0))
    ):
        raise DataError(f"{name}={value!r} must be a positive number{' or 0' if zero else ''}.")
    return float(value)


def pair(name: str, value: Any, *, zero: bool = False) -> tuple[float, float]:
    if not pd.api.types.is_list_like(value) or len(value) != 2:
        raise DataError(f"{name}={value!r} must be two numbers.")
    first, second = value
    return number(name, first, zero=zero), number(name, second)


def bounds(name: str, value: Any, *, zero: bool = False) -> tuple[float, float]:
    low, high = pair(name, value, zero=zero)
    if low >= high:
        raise DataError(f"{name}={value!r} must be a lower and then a higher bound.")
    return low, high


def sampling(
    chains: Any = 4, draws: Any = 1000, warmup: Any = None, target_accept: Any = None
) -> tuple[int, int, int | None, float | None]:
    if target_accept is not None and not (isinstance(target_accept, Real) and 0 < float(target_accept) < 1):
        raise DataError(f"target_accept={target_accept!r} must lie between 0 and 1.")
    warmup = None if warmup is None else whole("warmup", warmup, 1, 10**7)
    target = None if target_accept is None else float(target_accept)
    return whole("chains", chains, 1, 256), whole("draws", draws, 1, 10**7), warmup, target


def settled_seed(seed: int | None) -> int:
    return secrets.randbelow(2**31) if seed is None else whole("seed", seed, 0, MAX_SEED)


def generator(seed: int | None) -> np.random.Generator:
    return np.random.default_rng(settled_seed(seed))


def are_rates(result: Any) -> bool:
    """Whether this is one set of rates, rather than a fit or a maximum."""
    return isinstance(result, dict) or (isinstance(result, xr.Dataset) and "draw" not in result.dims)


def named_rates(rates: Any, needed: Sequence[str], derived: Sequence[str] = ()) -> dict[str, Any]:
    """The rates by name. The model's other result names are let through, so that estimates can be passed whole."""
    if isinstance(rates, MaximumLikelihood):
        rates = rates.estimates
    if not isinstance(rates, Mapping | xr.Dataset):
        raise DataError(f"Give the rates as a dict with the keys {', '.join(needed)}, not {type(rates).__name__}.")
    unknown = [name for name in rates if name not in (*needed, *derived)]
    missing = [name for name in needed if name not in rates]
    if unknown or missing:
        fault = f"{unknown[0]!r} is not a rate of this model" if unknown else f"{missing[0]!r} is missing"
        raise DataError(f"{fault}. Give {', '.join(needed)}.")
    return {str(name): rates[name] for name in rates}


def settle_impossible(observations: pd.DataFrame, choice: str, reason: str, advice: str = "") -> None:
    """Refuse observations that a model cannot produce, unless the user asked to leave them out.

    ``advice`` gives a likely cause and its remedy, in sentences.
    """
    check_choice("impossible", choice, ("error", "drop"))
    if observations.empty:
        return
    total = f"{observations['count'].sum():,} animals"
    if choice == "drop":
        warn(f"Left out {total} that the model gives probability zero; model.left_out lists them. {advice}".strip())
        return
    more = f"\n... and {len(observations) - 20:,} more rows" if len(observations) > 20 else ""
    remedy = f"{advice} If the records are wrong, correct them" if advice else "Correct the data, change the model,"
    raise DataError(
        f"The model gives probability zero to {total}: {reason}. {remedy} "
        f'or leave them out with impossible="drop".\n{observations.head(20).to_string(index=False)}{more}'
    )
