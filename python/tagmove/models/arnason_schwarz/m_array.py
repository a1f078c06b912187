"""The m-array as cells: where and when the animals of each release were next seen."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from tagmove.inference.predictive import Cells
from tagmove.models.arnason_schwarz.chain import Steps
from tagmove.models.arnason_schwarz.structure import Structure
from tagmove.results.rate_sets import Rates

MOST_LAGS = 8  # later resightings are few, and count as "not yet seen"


def cells(structure: Structure, steps_at: Callable[[Rates], Steps]) -> Cells:
    gaps, size = structure.gaps, len(structure.states.labels)
    lags = min(structure.timelines.shape[1], MOST_LAGS)
    followed = np.minimum(structure.tracks.end[gaps["row"]] - gaps["start"], lags)
    keys = ["profile", "start", "from", "followed"]
    groups = gaps.assign(followed=followed).groupby(keys, as_index=False)["count"].sum()
    profile, start, origin, span = (groups[name].to_numpy() for name in keys)

    def first_seen(seen: np.ndarray, missed: np.ndarray) -> np.ndarray:
        belief, found = np.eye(size + 1)[origin][:, None], np.zeros((len(groups), lags, size))
        for lag in range(lags):
            rows = np.flatnonzero(lag < span)
            regimes = structure.timelines[profile[rows], start[rows] + lag]
            found[rows, lag] = (belief[rows] @ seen[regimes])[:, 0, :size]
            belief[rows] = belief[rows] @ missed[regimes]
        return found.reshape(len(groups), -1)

    def chances(rates: Rates) -> tuple[np.ndarray, None]:
        steps = steps_at(rates)
        return first_seen(steps.seen, steps.missed), None

    possible = first_seen(1.0 * (structure.interior.seen > 0), 1.0 * (structure.interior.missed > 0)) > 0
    shape = len(structure.encounters.times), size, lags, size
    codes = (start * size + origin)[:, None] * lags * size + np.arange(lags * size)
    listed = np.unique(codes[possible])
    seen = gaps[(gaps["to"] >= 0) & (gaps["stop"] - gaps["start"] <= lags)]
    observed = np.ravel_multi_index((seen["start"], seen["from"], seen["stop"] - seen["start"] - 1, seen["to"]), shape)
    time, state, lag, to = np.unravel_index(listed, shape)
    times, states = pd.Index(structure.encounters.times), pd.Index(structure.states.labels)
    table = pd.DataFrame(
        {
            "release_time": times[time],
            "release_state": states[state],
            "time": times[time + lag + 1],
            "state": states[to],
            "count": np.bincount(np.searchsorted(listed, observed), seen["count"], len(listed)).astype(np.int64),
        }
    )
    return Cells(table, groups["count"].to_numpy(), np.where(possible, np.searchsorted(listed, codes), -1), chances)
