"""Checks of the simple arguments that many functions take."""

import secrets
from collections.abc import Collection, Sequence
from numbers import Integral, Real

import numpy as np
import pandas as pd

from tagmove.errors import DataError

MAX_SEED = 2**32 - 1


def whole(name: str, value: object, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise DataError(f"{name}={value!r} must be a whole number from {low:,} to {high:,}.")
    return int(value)


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise DataError(f"{name}={value!r} is not known. Choose from {', '.join(map(repr, choices))}.")


def number(name: str, value: object, *, zero: bool = False) -> float:
    """A finite positive number, or also 0."""
    if isinstance(value, Real) and not isinstance(value, bool):
        found = float(value)
        if 0 < found < np.inf or (zero and found == 0):
            return found
    raise DataError(f"{name}={value!r} must be a positive number{' or 0' if zero else ''}.")


def pair(name: str, value: object, *, zero: bool = False) -> tuple[float, float]:
    if not pd.api.types.is_list_like(value) or not isinstance(value, Collection) or len(value) != 2:
        raise DataError(f"{name}={value!r} must be two numbers.")
    first, second = value
    return number(name, first, zero=zero), number(name, second)


def bounds(name: str, value: object, *, zero: bool = False) -> tuple[float, float]:
    low, high = pair(name, value, zero=zero)
    if low >= high:
        raise DataError(f"{name}={value!r} must be a lower and then a higher bound.")
    return low, high


def check_interval(interval: object) -> float:
    """The probability inside an interval."""
    if not isinstance(interval, Real) or not 0 < float(interval) < 1:
        raise DataError(f"interval={interval!r} must be a probability, such as 0.95.")
    return float(interval)


def settled_seed(seed: int | None) -> int:
    return secrets.randbelow(2**31) if seed is None else whole("seed", seed, 0, MAX_SEED)


def generator(seed: int | None) -> np.random.Generator:
    return np.random.default_rng(settled_seed(seed))
