"""Between labelled results, with any dims of draws, and arrays with one flat axis of them."""

import numpy as np
import xarray as xr

from tagmove.rates.design import RateDesign
from tagmove.rates.grid import shape_of
from tagmove.rates.values import RateValues
from tagmove.results.container import SAMPLE_DIMS
from tagmove.tables.grids import Axes, labelled


def flat_values(design: RateDesign, rates: xr.Dataset) -> RateValues:
    return RateValues.from_result(design, rates, _leading(rates))


def labelled_like(rates: xr.Dataset, values: np.ndarray, axes: Axes) -> xr.DataArray:
    """Values with one flat leading axis, given the leading dims of ``rates``."""
    every_axis = {dim: rates.get_index(dim) for dim in _leading(rates)} | dict(axes)
    return labelled(values.reshape(shape_of(every_axis)), every_axis).drop_vars("sample", errors="ignore")


def _leading(rates: xr.Dataset) -> list[str]:
    return [dim for dim in (*SAMPLE_DIMS, "sample") if dim in rates.dims]
