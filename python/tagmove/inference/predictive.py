"""Recoveries or resightings by cell: expected, and drawn again, at many sets of rates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tagmove.results.outcomes import storable

MAX_NUMBERS = 200_000_000
_WELL_FILLED = 2  # the least expected count at which Pearson's statistic is stable


@dataclass(frozen=True)
class Cells:
    """Groups of released animals, and the cells in which their fates are counted."""

    table: pd.DataFrame  # each cell's labels and observed ``count``
    size: np.ndarray  # animals in each group
    index: np.ndarray  # (group, fate): its row of ``table``, or -1
    # At given rates: each (group, fate)'s chance; and the counts' dispersion, or None if multinomial.
    chances: Callable[[Any], tuple[np.ndarray, float | None]]

    def draw(self, rate_sets: Sequence[Any], rng: np.random.Generator) -> np.ndarray:
        """Expected counts, their variances, and new counts: each (draw, cell)."""
        listed, size = self.index >= 0, self.size[:, None]
        values = np.empty((3, len(rate_sets), len(self.table)))
        for i, rates in enumerate(rate_sets):
            chances, dispersion = self.chances(rates)
            chances = np.clip(chances, 0, 1) * listed
            mean = size * chances
            if dispersion is None:
                fates = np.column_stack([chances, np.maximum(1 - chances.sum(axis=1), 0)])
                new = rng.multinomial(self.size, fates / fates.sum(axis=1, keepdims=True))[:, :-1][listed]
                mean, variance = mean[listed], (mean * (1 - chances))[listed]
            else:
                mean = mean[listed]
                new = rng.poisson(mean if np.isinf(dispersion) else rng.gamma(dispersion, mean / dispersion))
                variance = mean + mean**2 / dispersion
            values[:, i] = [np.bincount(self.index[listed], part, len(self.table)) for part in (mean, variance, new)]
        return values

    def labelled(self, **variables: tuple[Any, np.ndarray]) -> xr.Dataset:
        labels = {name: ("cell", storable(column)) for name, column in self.table.drop(columns="count").items()}
        return xr.Dataset({"observed": ("cell", self.table["count"].to_numpy()), **variables}, labels)

    def summary(self, rate_sets: Sequence[Any], rng: np.random.Generator) -> xr.Dataset:
        """What ``tm.check`` and the figures need. Discrepancies are for the observed and the replicated counts."""
        mean, variance, new = self.draw(rate_sets, rng)
        counts, filled = (self.table["count"].to_numpy()[None], new), mean.mean(axis=0) >= _WELL_FILLED
        tukey = [((np.sqrt(each) - np.sqrt(mean)) ** 2).sum(axis=1) for each in counts]
        pearson = [((each - mean) ** 2 / np.maximum(variance, 1e-9))[:, filled].sum(axis=1) for each in counts]
        lower, upper = np.quantile(new, [0.025, 0.975], axis=0)
        return self.labelled(
            expected=("cell", mean.mean(axis=0)),
            variance=("cell", variance.mean(axis=0)),
            lower=("cell", lower),
            upper=("cell", upper),
            freeman_tukey=(("counts", "replicate"), np.array(tukey)),
            pearson=(("counts", "replicate"), np.array(pearson)),
        ).assign_coords(counts=["observed", "replicated"])
