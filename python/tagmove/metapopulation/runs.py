"""Checked settings, crossed into a batch of runs that is worked through in blocks."""

import os
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse

from tagmove.arguments import check_choice, whole
from tagmove.errors import DataError
from tagmove.metapopulation.dynamics import Block
from tagmove.metapopulation.space import kernel_matrix

Values: TypeAlias = ArrayLike | dict[Hashable, float] | pd.Series | xr.DataArray  # a dict or Series is by site

MAX_SITES = 5000
MAX_NUMBERS = 500_000_000
_BLOCK_NUMBERS = 24_000  # a block's arrays then stay in the processor's cache
_DEFAULTS: dict[str, Any] = {
    "recruitment": "ricker",
    "productivity": 0.5,
    "density_dependence": 0.01,
    "survival": 0.7,
    "lag": 3,
    "recruit_kernel": (1, 2, 3, 2, 1),
    "adult_kernel": (0.1, 0.8, 0.1),
    "movement": None,
    "grid": None,
    "harvest": "printed",
}


def within(name: str, value: object, low: float, high: float) -> float:
    if not isinstance(value, Real) or not low <= float(value) <= high:
        raise DataError(f"{name}={value!r} must be a number from {low:g} to {high:g}.")
    return float(value)


def as_array(name: str, value: Values, dims: tuple[str, ...], low: float, high: float) -> xr.DataArray:
    """A labelled array as it is, a dict by site, or a plain array over the last of ``dims``."""
    try:
        if isinstance(value, dict | pd.Series):
            value = pd.Series(value).rename_axis("site").to_xarray()
        if isinstance(value, xr.DataArray):
            array = value
        else:
            array = xr.DataArray(value, dims=dims[len(dims) - np.asarray(value).ndim :])
        array = array.astype(float).rename({"region": "site"} if "region" in array.dims else {})
    except (TypeError, ValueError):
        raise DataError(f"{name} must be numbers, over at most these axes: {', '.join(dims)}.") from None
    if not array.size or not ((array >= low) & (array <= high)).all():
        raise DataError(f"{name} must hold numbers from {low:g} to {high:g}.")
    return array


class Runs:
    """Every combination of the inputs' dims, other than ``site``, ``year`` and those of a movement matrix."""

    def __init__(self, habitat: Values, options: dict[str, Any], **inputs: xr.DataArray) -> None:
        for name in options:
            check_choice("option", name, list(_DEFAULTS))
        if options.get("movement") is not None and "adult_kernel" in options:
            raise DataError("movement takes the place of adult_kernel. Give only one of them.")
        self.options = options = _DEFAULTS | options
        check_choice("recruitment", options["recruitment"], ("ricker", "beverton_holt"))
        check_choice("harvest", options["harvest"], ("printed", "adults", "all"))
        self.lag = whole("lag", options["lag"], 1, 100)
        self.productivity = within("productivity", options["productivity"], 0, 1e6)
        self.density_dependence = within("density_dependence", options["density_dependence"], 1e-15, 1e15)
        self.habitat = as_array("habitat", habitat, ("habitat", "site"), -50, 50)
        if "site" not in self.habitat.dims or self.habitat.sizes["site"] > MAX_SITES:
            raise DataError(f"habitat needs a quality for each site, of at most {MAX_SITES:,}.")
        arrays = {"survival": as_array("survival", options["survival"], ("site",), 0, 1), **inputs}
        if options["movement"] is not None:
            arrays["movement"] = self._movement(options["movement"])
        self.sites = self.habitat.get_index("site")
        self.arrays = {"habitat": self.habitat, **{name: self._by_site(name, array) for name, array in arrays.items()}}
        self._kernels()

        self.sizes: dict[str, int] = {}
        self.coords = {"site": self.sites}
        for name, array in self.arrays.items():
            for dim in (str(dim) for dim in array.dims if dim not in ("site", "origin", "destination", "year")):
                labels = array.get_index(dim)
                differs = dim in array.coords and not self.coords.setdefault(dim, labels).equals(labels)
                if self.sizes.setdefault(dim, len(labels)) != len(labels) or differs:
                    raise DataError(f"{name} differs from the other inputs along {dim}. Give them the same labels.")
        self.count = int(np.prod(list(self.sizes.values()), dtype=float))

    def _movement(self, given: Values) -> xr.DataArray:
        movement = as_array("movement", given, ("origin", "destination"), 0, 1)
        size = self.habitat.sizes["site"]
        if (movement.sizes.get("origin"), movement.sizes.get("destination")) != (size, size):
            raise DataError(f"movement needs the dims origin and destination, with each of the {size} sites.")
        if (abs(movement.sum("destination") - 1) > 2e-3).any():
            raise DataError("Each row of movement must sum to 1. Give deaths as survival=.")
        if "site" not in self.habitat.coords and "origin" in movement.coords:
            self.habitat = self.habitat.assign_coords(site=movement["origin"].values)
        return movement / movement.sum("destination")

    def _by_site(self, name: str, array: xr.DataArray) -> xr.DataArray:
        if name != "movement" and "origin" in array.dims:  # as in a fit's survival
            array = array.rename(origin="site")
        for dim in {"site", "origin", "destination"} & set(array.dims):
            labelled = dim in array.coords and "site" in self.habitat.coords
            if array.sizes[dim] != len(self.sites) or (labelled and set(array.get_index(dim)) != set(self.sites)):
                raise DataError(f"{name} must have the same {len(self.sites)} sites as habitat.")
            array = array.sel({dim: self.sites.to_numpy()}) if labelled else array
        return array

    def _kernels(self) -> None:
        grid = self.options["grid"]
        size = len(self.sites)
        if grid is not None and not (
            np.shape(grid) == (2,) and np.prod([whole("grid", n, 1, size) for n in grid]) == size
        ):
            raise DataError(f"grid={grid!r} must be the (rows, columns) that hold the {size} sites.")
        self.shape = (size,) if grid is None else tuple(grid)
        self._recruits, self._adults = (
            sparse.csr_array(kernel_matrix(self.options[name], name, self.shape).T)
            for name in ("recruit_kernel", "adult_kernel")
        )

    def check_size(self, years: int, kept: int) -> None:
        """Refuse a batch whose results would not fit in memory, or that would run for days."""
        cells = self.count * len(self.sites)
        if cells * kept > MAX_NUMBERS or cells * years > 2000 * MAX_NUMBERS:
            raise DataError(
                f"{self.count:,} runs of {len(self.sites):,} sites and {years:,} years are too many. Split them up."
            )

    def take(self, name: str, runs: np.ndarray, own: tuple[str, ...] = ("site",)) -> np.ndarray:
        """An input for some runs, with the runs last; of length 1 along whatever it does not vary over."""
        array = self.arrays[name]
        batch = [dim for dim in self.sizes if dim in array.dims]
        values = array.expand_dims([dim for dim in own if dim not in array.dims]).transpose(*own, *batch).values
        if not batch:
            return values[..., None]
        places = dict(zip(self.sizes, np.unravel_index(runs, list(self.sizes.values())), strict=True))
        index: tuple[Any, ...] = (..., *(places[dim] for dim in batch))
        return np.ascontiguousarray(values[index])

    def full(self, name: str, runs: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self.take(name, runs), (len(self.sites), len(runs))).copy()

    def block(self, runs: np.ndarray) -> Block:
        adults = self._adults
        if "movement" in self.arrays:
            matrices = self.take("movement", runs, ("origin", "destination"))
            adults = np.moveaxis(np.broadcast_to(matrices, (*matrices.shape[:2], len(runs))), -1, 0)
        return Block(
            potential=self.productivity * np.exp(self.full("habitat", runs)),
            density_dependence=self.density_dependence,
            ricker=self.options["recruitment"] == "ricker",
            lag=self.lag,
            harvest=self.options["harvest"],
            survival=self.take("survival", runs),
            adults=adults,
            recruits=self._recruits,
            window=(self._recruits > 0).astype(float),
        )

    def each_block(self, work: Callable[[np.ndarray], None]) -> None:
        """NumPy and SciPy release the interpreter's lock, so threads use every core."""
        blocks = np.array_split(
            np.arange(self.count), min(-(-self.count * len(self.sites) // _BLOCK_NUMBERS), self.count)
        )
        pool = ThreadPoolExecutor(os.cpu_count())
        try:
            list(pool.map(work, blocks))
        finally:
            pool.shutdown(cancel_futures=True)

    def label(self, values: np.ndarray, own: tuple[str, ...]) -> xr.DataArray:
        """From (run, ...) to the batch's dims, then ``own``."""
        dims = (*self.sizes, *own)
        coords = {dim: labels for dim, labels in self.coords.items() if dim in dims}
        return xr.DataArray(values.reshape((*self.sizes.values(), *values.shape[1:])), coords, dims)
