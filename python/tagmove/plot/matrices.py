"""Movement matrices."""

import numpy as np
import xarray as xr

from tagmove.errors import DataError
from tagmove.plot import style
from tagmove.plot.intervals import intervals
from tagmove.plot.style import Drawn, Panels
from tagmove.results.container import groups
from tagmove.results.maximum import MaximumLikelihood
from tagmove.results.names import cell_names
from tagmove.results.rate_sets import Result
from tagmove.tables.table import Label


def movement(
    result: Result, *, name: str = "movement", interval: float = 0.95, prior: bool = True, ax: Panels | None = None
) -> Drawn:
    """Draw a matrix of rates with their intervals: origins in rows, destinations in columns.

    Parameters
    ----------
    result
        From ``fit``, ``load`` or ``maximize``, or a Dataset of derived draws.
    name
        Any probability with the dims ``origin`` and ``destination``.
    interval
        The probability inside the intervals.
    prior
        Shade the prior's interval behind each estimate, if the result is a fit.
    ax
        An array of axes with one for each origin and destination.
    """
    limits = intervals(result, name, interval)
    if not {"origin", "destination"} <= set(limits.dims):
        raise DataError(f"{name} is not a matrix of origins by destinations.")
    limits = limits.transpose("origin", "destination", ...)
    behind = None
    if prior and not isinstance(result, MaximumLikelihood | xr.Dataset) and name in groups(result).get("prior", ()):
        behind = intervals(groups(result)["prior"], name, interval).transpose("origin", "destination", ...)
    origins, destinations = limits["origin"].values, limits["destination"].values
    others = [str(dim) for dim in limits["centre"].dims[2:]]
    ticks = [label[1:-1] for label in cell_names("", limits["centre"][0, 0])]
    side = 2.6 if len(origins) <= 3 else 1.5
    axes = style.panels(ax, len(origins), len(destinations), (side, 0.75 * side), sharex=True, sharey=True)
    for (i, j), panel in np.ndenumerate(axes):
        centre, lower, upper = (limits[part].values[i, j].ravel() for part in ("centre", "lower", "upper"))
        colour = style.COLOURS[0 if i == j else 1]
        if behind is not None:
            low, high = (behind[part].values[i, j].ravel() for part in ("lower", "upper"))
            panel.bar(range(len(centre)), high - low, 0.6, low, color="0.9")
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
    title = f"{style.words(name)}, with {interval:.0%} intervals{'' if behind is None else '; prior in grey'}"
    return style.finish(axes, title, limits.attrs)


def flows(
    result: Result, *, name: str = "movement", least: float = 0.02, ax: Panels | None = None, **where: Label
) -> Drawn:
    """Draw regions on a circle, with the share that stays in each and arrows as wide as the shares that move.

    Moves under ``least`` are not drawn. ``where`` picks one matrix, as in ``period="May"``; other dims are averaged.
    """
    centre = intervals(result, name, 0.5, **where)
    if not {"origin", "destination"} <= set(centre.dims):
        raise DataError(f"{name} is not a matrix of origins by destinations.")
    others = [str(dim) for dim in centre["centre"].dims if dim not in ("origin", "destination")]
    shares, regions = centre["centre"].mean(others).transpose("origin", "destination").values, centre["origin"].values
    axes = style.panels(ax, 1, 1, (6, 6) if len(regions) > 5 else (4.6, 4.6))
    panel, angles = axes.item(), np.pi - 2 * np.pi * np.arange(len(regions)) / len(regions)
    places = np.column_stack([np.cos(angles), np.sin(angles)])
    for i, region in enumerate(regions):
        box = {"boxstyle": "round,pad=0.4", "facecolor": "white", "edgecolor": style.series_style(i)["color"], "lw": 2}
        label = f"{style.text(region)}\n{shares[i, i]:.0%} stay"
        panel.text(*places[i], label, ha="center", va="center", bbox=box, zorder=4)
    for i, j in np.argwhere((shares >= least) & ~np.eye(len(regions), dtype=bool)):
        colour, step = style.series_style(i)["color"], places[j] - places[i]
        arrow = {"arrowstyle": "-|>", "connectionstyle": "arc3,rad=0.2", "lw": 0.5 + 9 * shares[i, j], "color": colour}
        arrow |= {"shrinkA": 30, "shrinkB": 36, "mutation_scale": 16, "joinstyle": "miter"}
        panel.annotate("", places[j], places[i], arrowprops=arrow)
        if len(regions) <= 5 or shares[i, j] >= 0.1:
            middle = places[i] + step / 2 + 0.1 * np.array([step[1], -step[0]])
            panel.text(
                *middle,
                f"{shares[i, j]:.0%}",
                ha="center",
                va="center",
                size="small",
                backgroundcolor="white",
                zorder=5,
            )
    panel.set(xlim=(-1.35, 1.35), ylim=(-1.25, 1.25), aspect="equal")
    panel.set_axis_off()
    parts = [style.words(name), *map(str, where.values()), *(f"mean over {dim}" for dim in others)]
    return style.finish(axes, ", ".join(parts), centre.attrs)
