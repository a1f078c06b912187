"""One report on whether a fit can be trusted."""

import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from tagmove.errors import some
from tagmove.results import container
from tagmove.results.container import SAMPLE_DIMS, Fit
from tagmove.results.criteria import score
from tagmove.results.names import cell_names
from tagmove.results.summary import convergence_problems
from tagmove.results.totals import compare_totals, describe

P_LIMIT = 0.025  # for the cells together, and again for the totals together
DISPERSION_LIMIT = 1.2
OVERLAP_LIMIT = 0.35  # Gimenez, Morgan & Brooks (2009)
_EDGE, _PRESSING = 0.02, 0.15  # of the prior's mass beside a bound, and of the posterior's there
_BINS = 20


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Report:
    """The result of `check`. Print it.

    Attributes
    ----------
    problems : list of str
        A sentence for each thing that needs attention.
    p_value : float
        The share of replicated data sets whose Freeman-Tukey discrepancy is above the real one's.
    overdispersion : float
        Pearson's statistic over that of replicated data; NaN if no cell expects two animals.
    cells : DataFrame
        Observed and expected counts with their ``residual``, worst first.
    totals : DataFrame
        Sums of cells ``by`` time, region or state, cohort and time at liberty, least likely first: the ``label``,
        ``observed``, ``expected``, ``p_value``, and whether it is a ``misfit`` given how many were tested.
    parameters : DataFrame
        ``overlap`` with the prior, ``contraction``, ``weak``, and the ``bound`` that each presses on, if any.
    """

    p_value: float
    overdispersion: float
    cells: pd.DataFrame
    totals: pd.DataFrame
    parameters: pd.DataFrame
    _title: str
    _sections: dict[str, tuple[list[str], str]]  # problems, and what to say if there are none

    @property
    def problems(self) -> list[str]:
        return [problem for problems, _ in self._sections.values() for problem in problems]

    def __repr__(self) -> str:
        lines = [self._title]
        for name, (problems, otherwise) in self._sections.items():
            lines.append(f"\n{name}: {'PROBLEM' if problems else 'ok'}")
            lines += [textwrap.indent(textwrap.fill(text, 100), "  ") for text in problems or [otherwise]]
        return "\n".join(lines)


def check(fit: Fit) -> Report:
    """Check convergence, fit, overdispersion, influential observations, and what rests on the priors."""
    posterior, predicted = container.group(fit, "posterior"), container.group(fit, "predictive_check")
    cells, parameters = residuals(fit), _parameters(posterior, container.group(fit, "prior"))
    counts = cells.drop(columns=["lower", "upper", "residual"]).assign(variance=predicted["variance"].values)
    totals = compare_totals(counts, P_LIMIT)
    cells = cells.iloc[np.argsort(-cells["residual"].abs().to_numpy(), kind="stable")].reset_index(drop=True)
    observed, replicated = predicted["freeman_tukey"].values
    p_value = float((replicated >= observed).mean())
    fits = (
        f"{p_value:.0%} of {len(observed)} data sets drawn from the fit have a larger Freeman-Tukey discrepancy "
        f"than the data. The worst cells are {'; '.join(_describe(cells[i : i + 1]) for i in cells.index[:3])}."
    )
    misfits = [f"The model fits badly: {fits}"] if p_value < P_LIMIT else []
    for by, rows in totals[totals["misfit"]].groupby("by", sort=False):
        misfits.append(f"The model misses totals by {by}: {describe(rows)}.")
    fits += f" None of {len(totals):,} totals is out of line; the furthest is {describe(totals[:1])}."
    observed, replicated = predicted["pearson"].values
    ratio = float(observed.mean() / replicated.mean()) if replicated.any() else np.nan
    spread = f"Counts vary {ratio:.2f} times as much as the model allows."
    is_wide = ratio > DISPERSION_LIMIT and (replicated >= observed).mean() < P_LIMIT
    scores = score(fit, smooth=True)
    pareto = scores.criterion("loo").warning

    ridge = [name for name in container.recorded(fit, "unidentifiable") or () if name in parameters.index]
    weak = parameters[parameters["weak"]].drop(index=ridge, errors="ignore").sort_values("overlap", ascending=False)
    pressed = parameters[parameters["bound"] != ""]
    on_prior = [f"The data cannot separate {some(ridge, 12)}, however many animals are tagged."] if ridge else []
    for name in posterior:
        if names := [cell for cell in weak.index if cell.partition("[")[0] == name]:
            overlap = weak["overlap"][names].max()
            on_prior.append(f"The data only weakly inform {some(names)} (overlap with the prior up to {overlap:.0%}).")
    sections = {
        "Convergence": (convergence_problems(fit), "No divergences; R-hat and effective sample sizes are in range."),
        "Fit": (misfits, fits),
        "Overdispersion": (
            [f"The data are overdispersed, so intervals are too narrow. {spread}"] if is_wide else [],
            "No cell expects enough animals to tell." if np.isnan(ratio) else spread,
        ),
        "Influential observations": (
            [pareto] if pareto else [],
            f"The largest Pareto k is {scores.pareto_k.max():.2f}.",
        ),
        "Information": (on_prior, "Every quantity has moved well away from its prior."),
        "Prior bounds": (
            [
                f"{some(list(names))} presses on the {side} bound of its prior. Check that the bound is meant."
                for side, names in pressed.groupby("bound").groups.items()
            ],
            "No estimate presses on a bound.",
        ),
    }
    return Report(
        p_value=p_value,
        overdispersion=ratio,
        cells=cells,
        totals=totals,
        parameters=parameters,
        _title=f"Check of {posterior.attrs['model']}, {posterior.attrs['data']} data",
        _sections=sections,
    )


def residuals(fit: Fit) -> pd.DataFrame:
    """Each cell's labels, counts, and Freeman-Tukey residual, scaled to the model's own variance."""
    predicted = container.group(fit, "predictive_check")
    table = predicted[["observed", "expected", "lower", "upper"]].to_dataframe().reset_index(drop=True)
    observed, expected = table["observed"], table["expected"]
    inflation = np.maximum(predicted["variance"].values / np.maximum(expected, 1e-300), 1)
    table["residual"] = (np.sqrt(observed) + np.sqrt(observed + 1) - np.sqrt(4 * expected + 1)) / np.sqrt(inflation)
    values = ["observed", "expected", "lower", "upper", "residual"]
    order = ["release_time", "release_region", "release_state", "time", "region", "state"]
    labels = sorted(table.columns.drop(values), key=lambda name: order.index(name) if name in order else 2)
    return table[[*labels, *values]]


def _describe(cell: pd.DataFrame) -> str:
    labels = [f"{name.replace('_', ' ')} {cell[name].iloc[0]}" for name in cell.columns[:-5]]
    return f"{', '.join(labels)} ({cell['observed'].iloc[0]:,} seen, {cell['expected'].iloc[0]:,.1f} expected)"


def _parameters(posterior: xr.Dataset, prior: xr.Dataset) -> pd.DataFrame:
    """Each posterior on the scale that makes its prior uniform, where overlap and contraction need no units."""
    rows = {}
    for name, array in posterior.items():
        after, before = (
            each.transpose(*SAMPLE_DIMS, ...).values.reshape(each.sizes["chain"] * each.sizes["draw"], -1).T
            for each in (array, prior[name])
        )
        for cell, draws, reference in zip(cell_names(name, array, SAMPLE_DIMS), after, before, strict=True):
            if not np.ptp(reference) > 1e-14 * np.abs(reference).max():
                continue
            ranks = (np.searchsorted(np.sort(reference), draws) + 0.5) / (len(reference) + 1)
            overlap = np.minimum(np.histogram(ranks, _BINS, (0, 1))[0] / len(ranks), 1 / _BINS).sum()
            contraction, bound = 1 - 12 * ranks.var(), ""
            if "prior_bounds" in array.attrs:
                (low, high), shares = array.attrs["prior_bounds"], _shares(draws, array)
                if low > 0 and (shares < _EDGE).mean() > _PRESSING:  # 0 is a limit of nature, not of the prior
                    bound = "lower"
                elif high < np.inf and (shares > 1 - _EDGE).mean() > _PRESSING:
                    bound = "upper"
            rows[cell] = overlap, contraction, overlap > OVERLAP_LIMIT, bound
    columns = ["overlap", "contraction", "weak", "bound"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="parameter"), columns)


def _shares(draws: np.ndarray, array: xr.DataArray) -> np.ndarray:
    """How far each draw lies between the bounds, on the scale on which the prior is uniform."""
    scale = np.log if array.attrs.get("prior_scale") == "log" else np.asarray
    low, high = scale(array.attrs["prior_bounds"])
    return (scale(draws) - low) / (high - low)
