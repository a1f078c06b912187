"""Tell the options that a user chose from those left at their defaults, and say when a default matters."""

import numpy as np
import xarray as xr

from tagmove.errors import some, warn
from tagmove.results.container import SAMPLE_DIMS, Fit
from tagmove.results.derive import reported
from tagmove.results.flags import flagged_names
from tagmove.results.maximum import MaximumLikelihood

_NEAR = 2  # standard deviations; a flat posterior has its mean 1.7 from each bound
_ON_BOUND = 1e-3  # of the distance between the bounds


class Default:
    """Marks a default, so that the same value can be told from it when a user gives that."""


class Number(Default, float):
    pass


class Bounds(Default, tuple[float, float]):
    pass


class Prior(Default, tuple[float, float]):
    remedy = ""  # what to do if it moves an estimate, unless the usual advice will serve


def origin(value: object) -> str:
    return " (the default)" if isinstance(value, Default) else ""


def warn_about_bounds(result: Fit | MaximumLikelihood, name: str, bounds: object, source: str) -> None:
    """Warn if default bounds cut off the posterior of a rate, or hold its maximum."""
    if not isinstance(bounds, Bounds):
        return
    rate = reported(result)[name]
    scale = np.log if rate.attrs.get("prior_scale") == "log" else np.positive
    values = rate.copy(data=scale(rate.values))
    (low, high) = scale(np.array(bounds))
    if isinstance(result, MaximumLikelihood):
        centre = values
        reach = xr.DataArray(_ON_BOUND * (high - low))
    else:
        centre = values.mean(SAMPLE_DIMS)
        reach = _NEAR * values.std(SAMPLE_DIMS)
    held = high - centre < reach
    if bounds[0] > 0:  # 0 is a limit of nature, not of the prior
        held |= centre - low < reach
    if names := flagged_names(xr.Dataset({name: held})):
        warn(
            f"The default {name}_bounds=({bounds[0]:.3g}, {bounds[1]:.3g}), {source}, limit {some(names)}. "
            f"Give {name}_bounds that suit your fish, or these same ones to confirm them."
        )
