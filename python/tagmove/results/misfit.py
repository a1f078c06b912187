"""How far the counts lie from what a fit or a maximum expects."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from tagmove.facade import inside
from tagmove.results import container, overdispersion
from tagmove.results.container import Fit
from tagmove.results.maximum import MaximumLikelihood
from tagmove.results.totals import compare_totals

WELL_FILLED = 2  # the least expected count at which Pearson's statistic is stable
VALUES = ["observed", "expected", "lower", "upper", "residual"]
_LABEL_ORDER = ["release_time", "release_region", "release_state", "time", "region", "state"]
_FEWEST_DEGREES = 1


def attrs_of(result: Fit | MaximumLikelihood) -> Mapping[str, object]:
    return result.attrs if isinstance(result, MaximumLikelihood) else container.group(result, "posterior").attrs


@dataclass(frozen=True)
class Misfit:
    """``predicted`` is for independent animals. ``factor`` is the overdispersion that the result allows for."""

    predicted: xr.Dataset
    factor: float

    @classmethod
    def of(cls, result: Fit | MaximumLikelihood) -> "Misfit":
        if isinstance(result, MaximumLikelihood):
            return cls(inside(result).model.predictive_check(), result.overdispersion)
        return cls(container.group(result, "predictive_check"), overdispersion.of(attrs_of(result)))

    @property
    def cells(self) -> pd.DataFrame:
        """Each cell's labels, counts, and Freeman-Tukey residual, scaled to the variance that is allowed."""
        table = self.predicted[VALUES[:-1]].to_dataframe().reset_index(drop=True)
        observed, expected = table["observed"], table["expected"]
        for limit in ("lower", "upper"):
            table[limit] = np.maximum(expected + np.sqrt(self.factor) * (table[limit] - expected), 0)
        inflation = self.factor * np.maximum(self.predicted["variance"].values / np.maximum(expected, 1e-300), 1)
        table["residual"] = (np.sqrt(observed) + np.sqrt(observed + 1) - np.sqrt(4 * expected + 1)) / np.sqrt(inflation)
        labels = table.columns.drop(VALUES)
        return table[[*sorted(labels, key=lambda n: _LABEL_ORDER.index(n) if n in _LABEL_ORDER else 2), *VALUES]]

    def totals(self, level: float) -> pd.DataFrame:
        counts = self.cells.drop(columns=VALUES[2:])
        return compare_totals(counts.assign(variance=self.factor * self.predicted["variance"].values), level)

    def p_value(self, discrepancy: str) -> float:
        """The share of replicated data sets that lie further from the expected counts than the data."""
        observed, replicated = self.predicted[discrepancy].values
        return float((self.factor * replicated >= observed).mean())

    @property
    def replicates(self) -> int:
        return self.predicted.sizes["replicate"]

    @property
    def c_hat(self) -> float:
        """Pearson's statistic over its degrees of freedom: the cells, less what the parameters take up of them."""
        if "uncertainty" not in self.predicted:  # saved by release 0.1.0; this ratio lies nearer 1
            observed, replicated = self.predicted["pearson"].values
            return float(observed.mean() / replicated.mean()) if replicated.any() else np.nan
        filled = self.predicted.isel(cell=(self.predicted["expected"] >= WELL_FILLED).values)
        variance = np.maximum(filled["variance"].values, 1e-9)
        statistic = ((filled["observed"].values - filled["expected"].values) ** 2 / variance).sum()
        cells = (filled["variance"].values > 1e-9).sum()
        degrees = cells - (filled["uncertainty"].values / variance).sum() / self.factor
        return float(statistic / degrees) if degrees >= max(_FEWEST_DEGREES, 0.1 * cells) else np.nan
