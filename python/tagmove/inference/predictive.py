"""Recoveries or resightings by cell: expected, and drawn again, at many sets of rates."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from tagmove.arguments import whole
from tagmove.errors import DataError, warn
from tagmove.results.container import SAMPLE_DIMS, Fit, assemble, group, groups
from tagmove.results.flags import SIMULATED
from tagmove.results.maximum import MaximumLikelihood
from tagmove.results.misfit import WELL_FILLED
from tagmove.results.outcomes import storable
from tagmove.results.rate_sets import Rates, Result, rate_sets
from tagmove.results.totals import CellAxes, describe, gross_misfits

MAX_NUMBERS = 200_000_000
_CHECK_NUMBERS = 2_500_000
# Those of each (group, fate); and the dispersion, or None if the counts are multinomial.
CellProbabilities: TypeAlias = tuple[np.ndarray, float | None]


@dataclass(frozen=True)
class Cells:
    """Groups of released animals, and the cells in which their fates are counted."""

    table: pd.DataFrame  # each cell's labels and observed ``count``
    size: np.ndarray  # animals in each group
    index: np.ndarray  # (group, fate): its row of ``table``, or -1
    probabilities: Callable[[Rates], CellProbabilities]
    axes: CellAxes

    def draw(self, rate_sets: Sequence[Rates], rng: np.random.Generator) -> np.ndarray:
        """Expected counts, their variances, and new counts: each (draw, cell)."""
        return self.draw_at(map(self.probabilities, rate_sets), rng)

    def draw_at(self, probability_sets: Iterable[CellProbabilities], rng: np.random.Generator) -> np.ndarray:
        return np.stack([self._drawn(*probabilities, rng) for probabilities in probability_sets], axis=1)

    def _drawn(self, probabilities: np.ndarray, dispersion: float | None, rng: np.random.Generator) -> np.ndarray:
        listed = self.index >= 0
        probabilities = np.clip(probabilities, 0, 1) * listed
        mean = (self.size[:, None] * probabilities)[listed]
        if dispersion is None:
            fates = np.column_stack([probabilities, np.maximum(1 - probabilities.sum(axis=1), 0)])
            new = rng.multinomial(self.size, fates / fates.sum(axis=1, keepdims=True))[:, :-1][listed]
            variance = mean * (1 - probabilities[listed])
        else:
            new = rng.poisson(mean if np.isinf(dispersion) else rng.gamma(dispersion, mean / dispersion))
            variance = mean + mean**2 / dispersion
        return np.array([self.by_cell(part) for part in (mean, variance, new)])

    def by_cell(self, listed_values: np.ndarray) -> np.ndarray:
        return np.bincount(self.index[self.index >= 0], listed_values, len(self.table))

    @property
    def replicates(self) -> int:
        """How many to draw for a check; fewer for a large design."""
        return int(np.clip(_CHECK_NUMBERS // max(self.index.size, 1), 40, 200))

    def warn_of_gross_misfit(self, mean: np.ndarray, variance: np.ndarray, overdispersion: float) -> None:
        """A total that is wildly off is usually a fault in the data, and must not wait for ``tm.check``."""
        if self.table.empty:
            return
        counts = self.table.rename(columns={"count": "observed"}).assign(expected=mean, variance=variance)
        if len(missed := gross_misfits(counts, self.axes, overdispersion)):
            warn(
                f"The model misses some totals by far: {describe(missed)}. The estimates are not to be trusted. "
                "Where nobody looked, list the occasion in unsampled=, or fix reporting at 0. Otherwise look for "
                "missing or mistyped rows, check the rates that you gave as known, or let a rate vary there. "
                "tm.check lists every total."
            )

    def labelled(self, **variables: tuple[str | tuple[str, ...], np.ndarray]) -> xr.Dataset:
        labels = {name: ("cell", storable(column)) for name, column in self.table.drop(columns="count").items()}
        return xr.Dataset({"observed": ("cell", self.table["count"].to_numpy()), **variables}, labels)

    def summary(self, drawn: np.ndarray) -> xr.Dataset:
        """What ``tm.check`` and the figures need. Discrepancies are for the observed and the replicated counts."""
        mean, variance, new = drawn
        counts = (self.table["count"].to_numpy()[None], new)
        filled = mean.mean(axis=0) >= WELL_FILLED
        tukey = [((np.sqrt(each) - np.sqrt(mean)) ** 2).sum(axis=1) for each in counts]
        pearson = [((each - mean) ** 2 / np.maximum(variance, 1e-9))[:, filled].sum(axis=1) for each in counts]
        lower, upper = np.quantile(new, [0.025, 0.975], axis=0)
        summary = self.labelled(
            expected=("cell", mean.mean(axis=0)),
            variance=("cell", variance.mean(axis=0)),
            uncertainty=("cell", mean.var(axis=0)),
            lower=("cell", lower),
            upper=("cell", upper),
            freeman_tukey=(("counts", "replicate"), np.array(tukey)),
            pearson=(("counts", "replicate"), np.array(pearson)),
        )
        return summary.assign_coords(counts=["observed", "replicated"]).assign_attrs(axes=self.axes.to_text())


CELL_COUNT = "cell_count"


def require_fit(result: Result) -> Fit:
    if isinstance(result, MaximumLikelihood | xr.Dataset | dict):
        raise DataError(
            "ArviZ's predictive plots need the whole result of model.fit(). "
            "For a maximum, rates or bare draws, use model.predictive."
        )
    return result


def add_replicates(fit: Fit, current: Fit, cells: Cells, draws: int, rng: np.random.Generator) -> Fit:
    """A copy of ``fit`` with counts drawn at the rates of ``current``, which is the same fit in today's terms."""
    draws = whole("draws", draws, 1, MAX_NUMBERS // (3 * max(len(cells.table), 1)))
    posterior = group(current, "posterior")
    chains, length = (posterior.sizes[dim] for dim in SAMPLE_DIMS)
    each = int(np.clip(draws // chains, 1, length))
    used = posterior.isel(draw=np.linspace(0, length - 1, each).astype(int))
    _, _, new = cells.draw(rate_sets(used, chains * each), rng)

    counts = cells.labelled(**{CELL_COUNT: ((*SAMPLE_DIMS, "cell"), new.astype(np.int64).reshape(chains, each, -1))})
    counts = counts.assign_coords({"cell": np.arange(len(cells.table))} | {dim: used[dim] for dim in SAMPLE_DIMS})
    # ArviZ looks for a replicate of every observed variable, so the table of outcomes becomes coordinates.
    observed = group(fit, "observed_data").drop_dims("cell", errors="ignore")
    observed = observed.set_coords(list(observed)).assign({CELL_COUNT: counts["observed"].reset_coords(drop=True)})
    replicated = counts[[CELL_COUNT]].assign_attrs(data=SIMULATED)
    return assemble(groups(fit) | {"observed_data": observed, "posterior_predictive": replicated}, fit.attrs)
