"""Survival along a river."""

import numpy as np

from tagmove import telemetry
from tagmove.plot import style
from tagmove.plot.intervals import intervals
from tagmove.plot.style import Drawn, Panels
from tagmove.results.derive import reported, unidentifiable
from tagmove.results.names import cell_names
from tagmove.results.rate_sets import Result
from tagmove.tables.table import Label

_NAME = "cumulative_survival"


def cumulative_survival(result: Result, *, interval: float = 0.95, ax: Panels | None = None, **where: Label) -> Drawn:
    """Draw survival from release to each array, with a series for each release site and class.

    ``result`` is what ``tm.telemetry.cumulative_survival`` takes or returns. ``where`` picks one label of a dim.
    What the data cannot determine is named, and not drawn.
    """
    derived = result if _NAME in reported(result) else telemetry.cumulative_survival(result)
    limits = intervals(derived, _NAME, interval, **where).transpose(..., "array")
    unknown = unidentifiable(derived, _NAME).sel({dim: limits[dim] for dim in where}).transpose(*limits["centre"].dims)
    limits, arrays = limits.where(~unknown), limits["array"].values
    centres, lowers, uppers = (limits[part].values.reshape(-1, len(arrays)) for part in ("centre", "lower", "upper"))
    names = [name[1:-1] for name in cell_names("", limits["centre"], ("array",))]
    shown = np.flatnonzero(~np.isnan(centres).all(axis=1))

    axes = style.panels(ax, 1, 1, (6, 3.2))
    panel, handles = axes.item(), []
    for i, row in enumerate(shown):
        x, look = np.arange(len(arrays)) + 0.4 * (i - (len(shown) - 1) / 2) / len(shown), style.series_style(i)
        panel.vlines(x, lowers[row], uppers[row], color=look["color"], alpha=0.7)
        handles += panel.plot(x, centres[row], **look, markersize=4, linewidth=0.8)
    for position in np.flatnonzero(unknown.values.reshape(-1, len(arrays)).any(axis=0)):
        panel.text(position, 0.03, "not identifiable", rotation=90, ha="center", va="bottom", color="grey")
    style.label_ticks(panel, arrays, 15)
    panel.set(xlabel="array", ylim=(0, 1.02))
    if len(names) > 1:
        style.legend(panel, handles, [names[row] for row in shown], ", ".join(map(str, limits["centre"].dims[:-1])))
    return style.finish(axes, f"Survival from release, with {interval:.0%} intervals", limits.attrs)
