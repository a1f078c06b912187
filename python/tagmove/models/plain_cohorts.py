"""Releases and recoveries as the plain programs take them."""

import numpy as np
import pandas as pd

from tagmove.data.cohorts import Cohorts
from tagmove.models.cohorts import NEVER

OBSERVATIONS = ("release_time", "release_region", "released", "recovered")


def data(returns: Cohorts) -> dict[str, object]:
    return {
        "n_regions": len(returns.regions),
        "n_times": len(returns.times),
        "n_cohorts": len(returns),
        "release_time": returns.release_step + 1,
        "release_region": returns.release_region + 1,
        "released": returns.released,
        "recovered": returns.recovered,
    }


def fate_entries(returns: Cohorts, fates: pd.DataFrame) -> np.ndarray:
    """Where each of these fates stands, from 1, in the order of cohort, time and region, with never last."""
    time = fates["time"].mask(fates["time"] == NEVER, len(returns.times))
    return np.argsort(np.lexsort([fates["region"], time, fates["cohort"]])) + 1
