"""Stand-ins for what every model now states, in results that lack it.

Those are results saved by earlier releases, the fits of plain exports, and arrays that a user has computed with.
The lists hold the names of those releases, and do not grow.
"""

from collections.abc import Iterable, Mapping

import numpy as np
import xarray as xr

from tagmove.results.totals import M_ARRAY_CAVEAT, CellAxes

_UNBOUNDED = ("_effect", "_deviation")
_POSITIVE = ("_mortality", "catchability", "dispersion", "inflection", "slope", "_variance", "_sd")
_AMOUNTS = ("occupancy", "immigrants", "harvest")
_WHERE_RELEASED = ("release_time", "release_region")
_WHERE_SEEN = ("time", "region", "state")


def scale(name: str) -> str:
    if name.endswith(_UNBOUNDED):
        return "linear"
    return "log" if name.endswith(_POSITIVE) or name in _AMOUNTS else "logit"


def cell_axes(labels: Iterable[str], attrs: Mapping[str, object]) -> CellAxes:
    """For the labels of a result's cells, and the attributes of that result."""
    labels = list(labels)
    classes = [name for name in labels if name not in (*_WHERE_RELEASED, *_WHERE_SEEN)]
    return CellAxes(
        release=(*(name for name in _WHERE_RELEASED if name in labels), *classes),
        encounter=tuple(name for name in _WHERE_SEEN if name in labels),
        caveat=M_ARRAY_CAVEAT if attrs.get("program") == "arnason_schwarz" else "",
    )


def c_hat(predicted: xr.Dataset) -> float:
    """Without the uncertainty of each cell there are no degrees of freedom. This ratio lies nearer 1."""
    observed, replicated = predicted["pearson"].values
    return float(observed.mean() / replicated.mean()) if replicated.any() else np.nan
