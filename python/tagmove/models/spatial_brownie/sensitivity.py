"""The headline estimates of several fits, beside those of the one called ``"base"``."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from tagmove.results.container import SAMPLE_DIMS, Fit, group, recorded


@dataclass(frozen=True, eq=False)
class Headline:
    """Posterior means, which are all that is kept of each fit."""

    rates: dict[str, float]
    movement: xr.DataArray
    warnings: str

    @classmethod
    def of(cls, fit: Fit, steps_per_year: int) -> "Headline":
        means = group(fit, "posterior").mean(SAMPLE_DIMS)
        catchability = means.get("catchability", xr.DataArray(np.nan)).values
        rates = {
            "yearly_natural_mortality": float(means["natural_mortality"].mean()) * steps_per_year,
            "catchability": float(catchability[catchability != 0].mean()),
            "yearly_fishing_mortality": float(means["yearly_fishing_mortality"].mean()),
        }
        return cls(rates, means.get("movement", xr.DataArray(0.0)), " ".join(recorded(fit, "convergence")))

    def beside(self, base: "Headline") -> dict[str, float | str]:
        row: dict[str, float | str] = {}
        for name, value in self.rates.items():
            row[name] = value
            row[f"{name}_change"] = 100 * (value / base.rates[name] - 1)
        gap = abs(self.movement - base.movement)
        return row | {"movement_change": float(gap.max()) if gap.size else np.nan, "warnings": self.warnings}


def table(headlines: dict[str, Headline]) -> pd.DataFrame:
    rows = {name: headline.beside(headlines["base"]) for name, headline in headlines.items()}
    return pd.DataFrame.from_dict(rows, orient="index")
