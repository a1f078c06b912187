"""Movement matrices."""

from typing import Any

import numpy as np

from tagmove.errors import DataError
from tagmove.plot import style
from tagmove.plot.intervals import intervals
from tagmove.results.names import cell_names


def movement(result: Any, *, name: str = "movement", interval: float = 0.95, ax: Any = None) -> Any:
    """Draw a matrix of rates with their intervals: origins in rows, destinations in columns.

    Parameters
    ----------
    result
        From ``fit``, ``load`` or ``maximize``, or a Dataset of derived draws.
    name
        Any probability with the dims ``origin`` and ``destination``.
    interval
        The probability inside the intervals.
    ax
        An array of axes with one for each origin and destination.
    """
    limits = intervals(result, name, interval)
    if not {"origin", "destination"} <= set(limits.dims):
        raise DataError(f"{name} is not a matrix of origins by destinations.")
    limits = limits.transpose("origin", "destination", ...)
    origins, destinations = limits["origin"].values, limits["destination"].values
    others = [str(dim) for dim in limits["centre"].dims[2:]]
    ticks = [label[1:-1] for label in cell_names("", limits["centre"][0, 0])]
    side = 2.6 if len(origins) <= 3 else 1.5
    axes = style.panels(ax, len(origins), len(destinations), (side, 0.75 * side), sharex=True, sharey=True)
    for (i, j), panel in np.ndenumerate(axes):
        centre, lower, upper = (limits[part].values[i, j].ravel() for part in ("centre", "lower", "upper"))
        colour = style.COLOURS[0 if i == j else 1]
        panel.vlines(range(len(centre)), lower, upper, color=colour, linewidth=2)
        panel.plot(centre, "o", color=colour, markersize=4)
        panel.set_ylim(-0.04, 1.04)
        panel.grid(axis="y", alpha=0.3)
        style.label_ticks(panel, ticks, 8 if side > 2 else 4)
        if i == 0:
            panel.set_title(f"to {style.text(destinations[j])}", fontsize="medium")
        if j == 0:
            panel.set_ylabel(f"from {style.text(origins[i])}")
        if i == len(origins) - 1:
            panel.set_xlabel(style.text(", ".join(others)))
    return style.finish(axes, f"{name.replace('_', ' ').capitalize()}, with {interval:.0%} intervals", limits.attrs)
