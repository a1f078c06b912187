"""A model's parameters, each described once."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import xarray as xr

Outputs: TypeAlias = Mapping[str, np.ndarray]  # Stan's variables, with the leading axis ``sample``
Quantities: TypeAlias = dict[str, xr.DataArray]  # under the names and labels of the results, likewise
PriorDraw: TypeAlias = Callable[[np.random.Generator, tuple[int, int]], np.ndarray]  # of the shape (draw, size)


def standard_logistic(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    """The logits of uniform probabilities."""
    return rng.logistic(size=shape)


def _nothing(outputs: Outputs) -> Quantities:
    return {}


@dataclass(frozen=True, kw_only=True)
class Block:
    """One vector in the ``parameters`` block of a Stan program."""

    name: str
    size: int
    start: float | np.ndarray = 0.0  # a plausible value, from which the search for the mode sets out
    prior: PriorDraw = standard_logistic  # shares no code with the program's density, so calibration tests both
    labels: Callable[[Outputs], Quantities] = _nothing  # the reported quantities that it stands for
