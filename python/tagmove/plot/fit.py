"""How well models fit."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from tagmove.errors import DataError
from tagmove.plot import style
from tagmove.plot.style import Drawn, Panels
from tagmove.results.container import Fit
from tagmove.results.criteria import compare
from tagmove.results.marks import data_kind
from tagmove.results.maximum import MaximumLikelihood
from tagmove.results.misfit import Misfit, attrs_of

_CRITERIA = {"loo": "LOO ± 1 SE", "waic": "WAIC", "dic": "DIC", "qaicc": "QAICc", "aicc": "AICc", "aic": "AIC"}


def recoveries(fit: Fit | MaximumLikelihood, *, ax: Panels | None = None) -> Drawn:
    """Draw each cell's observed count against the expected, with its 95% predictive interval, on square-root axes."""
    cells, axes = Misfit.of(fit).cells, style.panels(ax, 1, 1, (4.5, 4.2))
    panel, top = axes.item(), 1.05 * cells[["observed", "expected", "upper"]].to_numpy().max()
    panel.vlines(cells["expected"], cells["lower"], cells["upper"], color="0.85")
    panel.plot([0, top], [0, top], color="black", linewidth=0.8)
    panel.plot(cells["expected"], cells["observed"], "o", color=style.COLOURS[0], markersize=3, alpha=0.6)
    root = (lambda x: np.sign(x) * np.sqrt(np.abs(x)), lambda x: x * np.abs(x))
    panel.set_xscale("function", functions=root)
    panel.set_yscale("function", functions=root)
    ticks = sorted({float(f"{value:.1g}") for value in np.round(np.linspace(0, np.sqrt(top), 6) ** 2)})
    panel.set(xticks=ticks, yticks=ticks, xlim=(0, top), ylim=(0, top), xlabel="Expected", ylabel="Observed")
    return style.finish(axes, "Counts by cell", attrs_of(fit))


def residuals(fit: Fit | MaximumLikelihood, *, by: str = "time", ax: Panels | None = None) -> Drawn:
    """Draw each cell's Freeman-Tukey residual against one of its labels, such as ``"time"`` or ``"region"``."""
    cells, axes = Misfit.of(fit).cells, style.panels(ax, 1, 1, (6, 3.2))
    if by not in cells.columns[:-5]:
        raise DataError(f"by={by!r} is not a label of the cells. Choose from {', '.join(cells.columns[:-5])}.")
    codes, labels = pd.factorize(cells[by], sort=cells[by].astype(str).str.match(r"-?\d").all())
    panel, jitter = axes.item(), np.random.default_rng(0).uniform(-0.25, 0.25, len(cells))
    panel.axhspan(-2, 2, color="0.92")
    panel.axhline(0, color="black", linewidth=0.8)
    panel.plot(codes + jitter, cells["residual"], "o", color=style.COLOURS[0], markersize=3, alpha=0.6)
    style.label_ticks(panel, labels, 12)
    panel.set(xlabel=style.text(style.words(by)), ylabel="Freeman-Tukey residual")
    return style.finish(axes, "Residuals", attrs_of(fit))


def comparison(table: pd.DataFrame | Mapping[str, Fit], *, ax: Panels | None = None) -> Drawn:
    """Draw each model's distance from the best, from the table of ``tm.compare`` or a dict of fits or maxima."""
    table = table if isinstance(table, pd.DataFrame) else compare(table)
    criteria = {name: label for name, label in _CRITERIA.items() if f"delta_{name}" in table}
    if not criteria:
        raise DataError("Give the table of tm.compare, or a dict of fits.")
    axes, rows = style.panels(ax, 1, 1, (6, 0.45 * len(table) + 0.8)), np.arange(len(table))
    panel, handles = axes.item(), []
    panel.axvline(0, color="0.7", linewidth=0.8)
    if "delta_se" in table:
        panel.errorbar(table["delta_loo"], rows - 0.18, xerr=table["delta_se"], fmt="none", color=style.COLOURS[0])
    for i, name in enumerate(criteria):
        handles += panel.plot(table[f"delta_{name}"], rows + 0.18 * (i - 1), linestyle="", **style.series_style(i))
    style.label_rows(panel, table.index)
    style.legend(panel, handles, list(criteria.values()))
    panel.set_xlabel("Deviance above the best")
    return style.finish(axes, "Model comparison", {"data": data_kind(bool(table.columns.name))})
