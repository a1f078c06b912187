"""Survival along a river."""

from tagmove import telemetry
from tagmove.plot import style
from tagmove.plot.intervals import caption, dims_of, intervals
from tagmove.plot.series import Painter, Series, dodged, split, varying, x_axis
from tagmove.plot.style import Drawn, Panels
from tagmove.results.derive import reported
from tagmove.results.rate_sets import Result
from tagmove.tables.table import Label

_NAME = "cumulative_survival"


def cumulative_survival(result: Result, *, interval: float = 0.95, ax: Panels | None = None, **where: Label) -> Drawn:
    """Draw survival from release to each array, with a series for each release site and class.

    ``result`` is what ``tm.telemetry.cumulative_survival`` takes or returns. ``where`` picks one label of a dim.
    """
    derived = result if _NAME in reported(result) else telemetry.cumulative_survival(result)
    limits = intervals(derived, _NAME, interval, **where).assign_attrs(
        at_baseline="survival_effect" in reported(result)
    )
    cohorts = [dim for dim in dims_of(limits) if dim != "array"]
    released = [(name, series) for name, part in split(limits, cohorts) if not (series := Series.of(part)).is_empty]

    axes = style.panels(ax, 1, 1, (6, 3.2))
    painter = Painter()
    panel = axes.item()
    places, _ = x_axis(panel, limits, [dim for dim in dims_of(limits) if dim == "array"], 15)
    for i, (name, series) in enumerate(released):
        painter.points(panel, dodged(places, i, len(released)), series, style.series_style(i), name, joined=True)
    panel.set_ylim(0, 1.02)
    painter.legend(axes, ", ".join(varying(limits, cohorts)))
    return style.finish(axes, caption("Survival from release", limits, where, interval), limits.attrs)
