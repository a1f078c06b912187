"""What all figures share: colours, panels, and labels kept as plain text."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from tagmove.errors import DataError
from tagmove.results.marks import SIMULATED_DATA, is_simulated

Panels: TypeAlias = Axes | Sequence[Axes] | Sequence[Sequence[Axes]] | np.ndarray  # to draw on
Drawn: TypeAlias = Any  # one Axes, or an array of them where the data need several panels, as from plt.subplots

# Okabe & Ito's palette, which is safe for colour-blind readers. Markers tell later series apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^v"


def series_style(i: int) -> dict[str, Any]:
    return {"color": COLOURS[i % len(COLOURS)], "marker": MARKERS[i % len(MARKERS)]}


def text(label: object) -> str:
    """A label that matplotlib will show as typed, and not as maths."""
    return str(label).replace("$", r"\$")


def words(name: object) -> str:
    return str(name).replace("_", " ").capitalize()


def legend(ax: Axes, handles: Sequence[Artist], labels: Iterable[object], title: str = "") -> None:
    """Beside the panel. Labels are set afterwards, since matplotlib hides any that start with an underscore."""
    box = ax.legend(
        handles, ["x"] * len(handles), title=text(title), loc="upper left", bbox_to_anchor=(1, 1), frameon=False
    )
    for entry, label in zip(box.get_texts(), labels, strict=True):
        entry.set_text(text(label))


def label_rows(ax: Axes, labels: Sequence[object] | np.ndarray, most: int = 30) -> None:
    """Name the positions 0, 1, ... of the y axis, from the top."""
    shown = range(0, len(labels), -(-len(labels) // most))
    ax.set_yticks(list(shown), [text(labels[i]) for i in shown])
    ax.set_ylim(len(labels) - 0.5, -0.5)


def panels(
    ax: Panels | None, rows: int, columns: int, size: tuple[float, float], *, sharex: bool = False, sharey: bool = False
) -> np.ndarray:
    """The user's axes as a (rows, columns) array, or new ones with each panel of ``size`` inches."""
    if ax is None:
        figsize = max(size[0] * columns + 1, 5), max(size[1] * rows + 0.8, 3.2)
        return plt.subplots(
            rows, columns, figsize=figsize, squeeze=False, layout="constrained", sharex=sharex, sharey=sharey
        )[1]
    given = np.array(ax, object).ravel()
    if given.size != rows * columns or not all(isinstance(item, Axes) for item in given):
        raise DataError(f"This figure needs {rows} by {columns} matplotlib axes, and ax holds {given.size}.")
    return given.reshape(rows, columns)


def label_ticks(ax: Axes, labels: Sequence[object] | np.ndarray, most: int = 8) -> None:
    """Name the positions 0, 1, ... of the x axis, thinned and turned so that they stay legible."""
    shown = range(0, len(labels), -(-len(labels) // most))
    names = [text(labels[i]) for i in shown]
    turned: dict[str, Any] = (
        {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if sum(map(len, names)) > 3.5 * most else {}
    )
    ax.set_xticks(list(shown), names, **turned)
    ax.set_xlim(-0.5, len(labels) - 0.5)


def finish(axes: np.ndarray, title: str, attrs: Mapping[str, object] | Mapping[Hashable, object]) -> Drawn:
    """Tidy the panels, say if the data are simulated, and return the axes as matplotlib would."""
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    title = text(title) + (f" ({SIMULATED_DATA})" if is_simulated(attrs) else "")
    figure = axes.flat[0].figure
    if axes.size == 1:
        axes.flat[0].set_title(title)
    elif set(figure.axes) <= set(axes.flat):
        figure.suptitle(title)
    else:  # the figure has other panels, so its title is not ours to set
        axes.flat[0].set_title(f"{title}\n{axes.flat[0].get_title()}")
    return axes.item() if axes.size == 1 else axes
