"""Rates by time, age and region."""

import numpy as np
import xarray as xr

from tagmove.arguments import check_choice
from tagmove.plot import style
from tagmove.plot.intervals import intervals
from tagmove.plot.style import Drawn, Panels
from tagmove.results.container import group
from tagmove.results.derive import derive
from tagmove.results.names import cell_names
from tagmove.results.rate_sets import Result
from tagmove.tables.table import Label

_MOST_TOGETHER = 4  # more series than this get a panel each


def rate(result: Result, name: str, *, interval: float = 0.95, ax: Panels | None = None, **where: Label) -> Drawn:
    """Draw any rate with its intervals, with a series for each region or state.

    ``where`` picks one label of a dim, as in ``age=3``. Over four series take a panel each, in rows of three.
    """
    limits = intervals(result, name, interval, **where)
    dims = [str(dim) for dim in limits["centre"].dims]
    by = next((dim for dim in ("region", "state", "origin") if dim in dims and len(dims) > 1), "")
    limits = limits.transpose(by, ...) if by else limits.expand_dims("series")
    series, others = limits.get_index(by or "series"), [dim for dim in dims if dim != by]
    ticks = [label[1:-1] for label in cell_names("", limits["centre"][0])]
    apart = len(series) > _MOST_TOGETHER
    shape = (-(-len(series) // 3), 3) if apart else (1, 1)
    axes = style.panels(ax, *shape, (3, 1.9) if apart else (6, 3.2), sharey=True)
    handles = []
    for i, label in enumerate(series):
        panel = axes.flat[i * apart]
        centre, lower, upper = (limits[part].values[i].ravel() for part in ("centre", "lower", "upper"))
        x, look = np.arange(len(centre)) + (0 if apart else 0.15 * (i - (len(series) - 1) / 2)), style.series_style(i)
        panel.vlines(x, lower, upper, color=look["color"], alpha=0.7)
        joined = others in (["time"], ["year"], ["age"], ["interval"], ["month"])
        handles += panel.plot(x, centre, **look, markersize=4, linewidth=0.8 * joined)
        style.label_ticks(panel, ticks, 4 if apart else 12)
        panel.set(xlabel=style.text(", ".join(others)), title=style.text(label) if apart else "")
    for panel in axes[:, 0]:
        panel.set_ylabel(limits.attrs.get("units", ""))
    if np.nanmin(limits["lower"].fillna(0)) >= 0:
        axes.flat[0].set_ylim(bottom=0)
    for panel in axes.flat[len(series) :]:
        panel.set_axis_off()
    if by and not apart:
        style.legend(axes.item(), handles, series, by)
    title = ", ".join([style.words(name), *(f"{dim} {label}" for dim, label in where.items())])
    return style.finish(axes, f"{title}, with {interval:.0%} intervals", limits.attrs)


def mortality(
    result: Result, *, name: str | None = None, interval: float = 0.95, ax: Panels | None = None, **where: Label
) -> Drawn:
    """Draw fishing mortality by time and region; or, for a model with none, the share that dies in a step."""
    known = getattr(result, "estimates", result)
    known = known if isinstance(known, xr.Dataset) else group(result, "posterior")
    name = name or next((each for each in ("fishing_mortality", "mortality") if each in known), None)
    if name is not None:
        return rate(result, name, interval=interval, ax=ax, **where)
    check_choice("name", "survival", list(known))
    died = derive(result, lambda rates: (1 - rates["survival"]).to_dataset(name="mortality"))
    return rate(died, "mortality", interval=interval, ax=ax, **where)


def selectivity(result: Result, *, interval: float = 0.95, ax: Panels | None = None) -> Drawn:
    """Draw selectivity by age."""
    return rate(result, "selectivity", interval=interval, ax=ax)
