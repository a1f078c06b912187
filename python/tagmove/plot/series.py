"""Series of estimates, with the marks that every figure gives to those that are not ordinary."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from tagmove.plot import style
from tagmove.plot.places import is_ordered, places_of
from tagmove.results.maximum import BOUNDARY, FIXED, NOT_IDENTIFIABLE

_GAP = 1.5  # a step this many times the usual one breaks the line
_MARKS: dict[str, tuple[str, dict[str, Any]]] = {
    FIXED: ("fixed", {"marker": "x", "linestyle": ""}),
    BOUNDARY: ("on or near a bound", {"marker": "o", "markerfacecolor": "white", "linestyle": ""}),
    NOT_IDENTIFIABLE: ("not identifiable", {"linestyle": ":"}),
}


@dataclass(frozen=True)
class Series:
    centre: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    note: np.ndarray

    @classmethod
    def of(cls, limits: xr.Dataset) -> "Series":
        return cls(*(limits[part].values.ravel() for part in ("centre", "lower", "upper", "note")))

    @property
    def is_empty(self) -> bool:
        return bool(np.isnan(self.centre).all() and not (self.note == NOT_IDENTIFIABLE).any())


def varying(limits: xr.Dataset, dims: Sequence[str]) -> list[str]:
    """A study's only region or state needs no name."""
    return [dim for dim in dims if limits.sizes[dim] > 1]


def split(limits: xr.Dataset, dims: Sequence[str]) -> Iterator[tuple[str, xr.Dataset]]:
    """Each combination of the labels of some dims: its name, and its part of ``limits``."""
    telling = varying(limits, dims)
    for cell in product(*(range(limits.sizes[dim]) for dim in dims)):
        chosen = dict(zip(dims, cell, strict=True))
        yield (
            ", ".join(str(limits.get_index(dim)[i]) for dim, i in chosen.items() if dim in telling),
            limits.isel(chosen),
        )


def x_axis(panel: Axes, limits: xr.Dataset, dims: Sequence[str], most: int) -> tuple[np.ndarray, bool]:
    """Label the axis with the cells of some dims. Returns their places, and whether a line may join them."""
    cells = list(product(*(limits.get_index(dim) for dim in dims)))
    labels = [", ".join(f"{each:.10g}" if isinstance(each, float) else str(each) for each in cell) for cell in cells]
    joined = len(dims) == 1 and is_ordered(dims[0], limits.get_index(dims[0]))
    places = places_of(dims[0], limits.get_index(dims[0])) if joined else np.arange(len(cells), dtype=float)
    style.label_ticks(panel, labels, most, places, named=not joined)
    panel.set_xlabel(style.text(", ".join(dims)))
    return places, joined


def dodged(places: np.ndarray, i: int, n_series: int) -> np.ndarray:
    """Series stand side by side, within half a step."""
    return places + min(0.15, 0.5 / n_series) * (i - (n_series - 1) / 2)


@dataclass
class Painter:
    """Draws series, and keeps what the figure's legend must explain."""

    key: dict[str, Artist] = field(default_factory=dict)
    notes: set[str] = field(default_factory=set)

    def points(
        self, panel: Axes, x: np.ndarray, series: Series, look: Mapping[str, Any], name: str = "", joined: bool = False
    ) -> None:
        is_plain = series.note == ""
        is_known = series.note != NOT_IDENTIFIABLE
        size = 4.5 if len(x) <= 15 else 3.2
        panel.plot(x, series.centre, **look, markersize=size, linestyle="", markevery=list(is_plain), zorder=3)
        panel.vlines(
            x[is_known], series.lower[is_known], series.upper[is_known], color=look["color"], alpha=0.7, lw=1.2
        )
        if joined and len(x) > 1:
            gaps = np.flatnonzero(np.diff(x) > _GAP * np.quantile(np.diff(x), 0.5, method="lower")) + 1
            line = (np.insert(each, gaps, np.nan) for each in (x, np.where(is_known, series.centre, np.nan)))
            panel.plot(*line, color=look["color"], linewidth=0.8)
        self._marks(panel, x, series, look, size)
        if name:
            self.key[name] = Line2D([], [], **look, markersize=4.5, linewidth=0.8 * joined)

    def band(self, panel: Axes, x: np.ndarray, series: Series, look: Mapping[str, Any], name: str = "") -> None:
        known = np.where(series.note == NOT_IDENTIFIABLE, np.nan, 1)
        panel.plot(x, known * series.centre, color=look["color"])
        panel.fill_between(x, known * series.lower, known * series.upper, color=look["color"], alpha=0.2, linewidth=0)
        self._marks(panel, x, series, look, 3.5)
        if name:
            self.key[name] = Line2D([], [], color=look["color"])

    def steps(self, panel: Axes, x: np.ndarray, series: Series, look: Mapping[str, Any], name: str) -> None:
        """A band that is level across each step."""
        known = series.note != NOT_IDENTIFIABLE
        panel.hlines(series.centre[known], x[known] - 0.5, x[known] + 0.5, color=look["color"])
        height = (series.upper - series.lower)[known]
        panel.bar(x[known], height, 1, series.lower[known], color=look["color"], alpha=0.2, linewidth=0)
        panel.use_sticky_edges = False
        self._marks(panel, x + 0.2, series, look, 3.5)
        self.key[name] = Line2D([], [], color=look["color"])

    def legend(self, axes: np.ndarray, title: str = "") -> None:
        marks = [
            (label, Line2D([], [], color="0.3", **look)) for note, (label, look) in _MARKS.items() if note in self.notes
        ]
        entries = [*self.key.items(), *marks]
        style.legend(
            axes, [handle for _, handle in entries], [label for label, _ in entries], title if self.key else ""
        )

    def _marks(self, panel: Axes, x: np.ndarray, series: Series, look: Mapping[str, Any], size: float) -> None:
        colour = look["color"]
        self.notes |= set(series.note)
        for note, marker in ((FIXED, "x"), (BOUNDARY, look["marker"])):
            if (chosen := series.note == note).any():
                hollow: dict[str, Any] = {
                    "marker": marker,
                    "markerfacecolor": "white",
                    "markersize": size + 1,
                    "linestyle": "",
                }
                panel.plot(x[chosen], series.centre[chosen], color=colour, clip_on=False, zorder=4, **hollow)
        # A posterior that rests on its prior keeps its interval. A maximum has none, so its line spans the panel.
        unknown = series.note == NOT_IDENTIFIABLE
        has_value = ~np.isnan(series.centre)
        if (chosen := unknown & has_value).any():
            panel.vlines(x[chosen], series.lower[chosen], series.upper[chosen], color=colour, linestyle=":")
            panel.plot(x[chosen], series.centre[chosen], "_", color=colour, markersize=size + 1)
        for place in x[unknown & ~has_value]:
            panel.axvline(place, color=colour, linestyle=":", linewidth=1.2, alpha=1 if len(x) <= 15 else 0.4)
