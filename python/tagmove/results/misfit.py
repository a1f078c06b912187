"""How far the counts lie from what a fit or a maximum expects."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from tagmove.facade import inside
from tagmove.results import container, overdispersion, unstated
from tagmove.results.container import Fit
from tagmove.results.maximum import MaximumLikelihood
from tagmove.results.totals import CellAxes, compare_totals

WELL_FILLED = 2  # the least expected count at which Pearson's statistic is stable
VALUES = ["observed", "expected", "lower", "upper", "residual"]
_FEWEST_DEGREES = 1
_LEAST_SHARE_FREE = 0.1  # of the cells. With fewer degrees of freedom, c-hat is mostly the error in counting them


def attrs_of(result: Fit | MaximumLikelihood) -> Mapping[str, object]:
    return result.attrs if isinstance(result, MaximumLikelihood) else container.group(result, "posterior").attrs


@dataclass(frozen=True)
class Misfit:
    """``predicted`` is for independent animals. ``factor`` is the overdispersion that the result allows for."""

    predicted: xr.Dataset
    factor: float
    axes: CellAxes

    @classmethod
    def of(cls, result: Fit | MaximumLikelihood) -> "Misfit":
        attrs = attrs_of(result)
        if isinstance(result, MaximumLikelihood):
            predicted = inside(result).model.predictive_check()
            factor = result.overdispersion
        else:
            predicted = container.group(result, "predictive_check")
            factor = overdispersion.of(attrs)
        if "axes" in predicted.attrs:
            return cls(predicted, factor, CellAxes.from_text(predicted.attrs["axes"]))
        return cls(predicted, factor, unstated.cell_axes(map(str, predicted["observed"].coords), attrs))

    @property
    def cells(self) -> pd.DataFrame:
        """Each cell's labels, counts, and Freeman-Tukey residual, scaled to the variance that is allowed."""
        table = self.predicted[VALUES[:-1]].to_dataframe().reset_index(drop=True)
        observed = table["observed"]
        expected = table["expected"]
        for limit in ("lower", "upper"):
            table[limit] = np.maximum(expected + np.sqrt(self.factor) * (table[limit] - expected), 0)
        inflation = self.factor * np.maximum(self.predicted["variance"].values / np.maximum(expected, 1e-300), 1)
        table["residual"] = (np.sqrt(observed) + np.sqrt(observed + 1) - np.sqrt(4 * expected + 1)) / np.sqrt(inflation)
        return table[[*self.axes.release, *self.axes.encounter, *VALUES]]

    def totals(self, level: float) -> pd.DataFrame:
        counts = self.cells.drop(columns=VALUES[2:])
        return compare_totals(counts.assign(variance=self.factor * self.predicted["variance"].values), self.axes, level)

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
        if "uncertainty" not in self.predicted:
            return unstated.c_hat(self.predicted)
        filled = self.predicted.isel(cell=(self.predicted["expected"] >= WELL_FILLED).values)
        variance = np.maximum(filled["variance"].values, 1e-9)
        statistic = ((filled["observed"].values - filled["expected"].values) ** 2 / variance).sum()
        cells = (filled["variance"].values > 1e-9).sum()
        degrees = cells - (filled["uncertainty"].values / variance).sum() / self.factor
        return float(statistic / degrees) if degrees >= max(_FEWEST_DEGREES, _LEAST_SHARE_FREE * cells) else np.nan
