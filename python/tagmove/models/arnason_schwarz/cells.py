"""The m-array as cells: where and when the animals of each release were next seen."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from tagmove.data.state_codes import MISSED
from tagmove.inference.predictive import Cells
from tagmove.models.arnason_schwarz.hmm import Steps, filtered, viable_states
from tagmove.models.arnason_schwarz.structure import RELEASE, Structure
from tagmove.rates.variables import combine
from tagmove.results.rate_sets import Rates

MOST_LAGS = 8  # later resightings are few, and count as "not yet seen"


class _Releases:
    """Groups of animals that have the same chances of each next encounter."""

    def __init__(self, structure: Structure, lags: int) -> None:
        self._structure, self._lags, gaps = structure, lags, structure.gaps
        # A removal or a recovery ends a history early, but the animal could have been seen until its last occasion.
        followed = np.minimum(structure.encounters.last[gaps["row"]] - gaps["start"], lags)
        keyed = gaps.assign(followed=followed, past=self._pasts())
        self.groups = keyed.groupby([*RELEASE, "followed", "past"], as_index=False).agg(
            {"count": "sum", "row": "first"}
        )
        self._is_uncertain = self.groups["past"].to_numpy() >= 0
        uncertain = self.groups[self._is_uncertain]
        self._so_far = replace(structure.tracks.take(uncertain["row"].to_numpy()), end=uncertain["start"].to_numpy())
        self._viable = viable_states(self._so_far, structure.interior)

    def _pasts(self) -> np.ndarray:
        """After an uncertain sighting the state depends on the history so far, so each such history gets a number."""
        gaps, codes = self._structure.gaps, self._structure.tracks.codes
        is_uncertain = gaps["from"].to_numpy() >= self._structure.hidden.size
        row, start = (gaps[name].to_numpy()[is_uncertain] for name in ("row", "start"))
        so_far = np.where(np.arange(codes.shape[1]) <= start[:, None], codes[row], MISSED)
        pasts = np.full(len(gaps), -1)
        pasts[is_uncertain] = combine(so_far.T, row.shape)[0]
        return pasts

    def next_encounters(self, steps: Steps) -> np.ndarray:
        """(group, lag and code): the chance of being next met then, and recorded so."""
        structure, hidden = self._structure, self._structure.hidden
        profile, start, origin, span = (self.groups[name].to_numpy() for name in (*RELEASE, "followed"))
        belief = 1.0 * (origin[:, None] == np.arange(hidden.size))
        if self._is_uncertain.any():
            so_far = self._so_far
            belief[self._is_uncertain] = filtered(so_far, steps, self._viable)[0][
                so_far.end, np.arange(len(so_far.end))
            ]
        codes = hidden.sighting_codes
        told_as, vague_as = np.arange(hidden.size)[:, None] == codes, hidden.vague_code[:, None] == codes
        chances = np.zeros((len(belief), self._lags, len(codes)))
        for lag in range(self._lags):
            rows = np.flatnonzero(lag < span)
            regimes = structure.timelines[profile[rows] + structure.after_sighting * (lag == 0), start[rows] + lag]
            ahead = (belief[rows, None] @ steps.transition[regimes])[:, 0]
            seen = ahead * steps.detection[regimes]
            told = seen * steps.identification[regimes]
            chances[rows, lag], belief[rows] = told @ told_as + (seen - told) @ vague_as, ahead - seen
        return chances.reshape(len(belief), -1)


def cells(structure: Structure, steps_at: Callable[[Rates], Steps]) -> Cells:
    gaps, encounters, codes = structure.gaps, structure.encounters, pd.Index(structure.hidden.sighting_codes)
    size, lags = len(codes), min(structure.timelines.shape[1], MOST_LAGS)
    releases = _Releases(structure, lags)
    groups = releases.groups

    def chances(rates: Rates) -> tuple[np.ndarray, None]:
        return releases.next_encounters(steps_at(rates)), None

    possible = releases.next_encounters(structure.interior) > 0
    shape = len(encounters.times), size, lags, size
    release = groups["start"].to_numpy() * size + codes.get_indexer(groups["from"])
    numbers = release[:, None] * lags * size + np.arange(lags * size)
    listed = np.unique(numbers[possible])
    seen = gaps[(gaps["to"] >= 0) & (gaps["stop"] - gaps["start"] <= lags)]
    observed = np.ravel_multi_index(
        (
            seen["start"],
            codes.get_indexer(seen["from"]),
            seen["stop"] - seen["start"] - 1,
            codes.get_indexer(seen["to"]),
        ),
        shape,
    )
    time, state, lag, to = np.unravel_index(listed, shape)
    times = pd.Index(encounters.times)
    labels = pd.Index([*structure.states.labels, *encounters.uncertain, "found dead"][:size])
    table = pd.DataFrame(
        {
            "release_time": times[time],
            "release_state": labels[state],
            "time": times[time + lag + 1],
            "state": labels[to],
            "count": np.bincount(np.searchsorted(listed, observed), seen["count"], len(listed)).astype(np.int64),
        }
    )
    return Cells(table, groups["count"].to_numpy(), np.where(possible, np.searchsorted(listed, numbers), -1), chances)
