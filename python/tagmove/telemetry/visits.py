"""Presence, visits and passage directions, from detections sorted by array, fish and time."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tagmove.tables.runs import changes
from tagmove.tables.threads import in_slices, looked_up
from tagmove.telemetry.network import INNER, OUTER, UNPAIRED, Network
from tagmove.telemetry.screening import Screened

DIRECTIONS = ("inward", "outward", "none")
_REASONS = ("", "not a gate", "no partner line", "both lines at once", "same line")


@dataclass(frozen=True, eq=False)
class Pings:
    """The detections that still count, in order of array, fish and time."""

    rows: np.ndarray  # among all the detections
    pair: np.ndarray  # numbers the array and the fish: array * n_fish + fish, in the narrowest type that holds it
    time: np.ndarray
    station: np.ndarray

    @classmethod
    def of(cls, screened: Screened, network: Network) -> "Pings":
        n_fish = len(screened.fish.animals)
        array = network.array.astype(np.int32)
        unused = len(network.arrays) * n_fish

        def pair_of(animal: np.ndarray, station: np.ndarray, fate: np.ndarray) -> np.ndarray:
            return np.where(fate == 0, array.take(station) * n_fish + animal, unused).astype(np.min_scalar_type(unused))

        rows, pair = _grouped(in_slices(pair_of, screened.animal, screened.station, screened.fate), unused)
        time = looked_up(screened.time, rows)
        if ((pair[1:] == pair[:-1]) & (time[1:] < time[:-1])).any():  # a fish heard under two names
            order = np.lexsort((time, pair))
            rows = rows[order]
            time = time[order]
        narrow = np.min_scalar_type(len(network.stations))
        return cls(rows, pair, time, in_slices(lambda own: screened.station.take(own).astype(narrow), rows))

    def where(self, chosen: np.ndarray) -> "Pings":
        if chosen.all():
            return self
        return Pings(self.rows[chosen], self.pair[chosen], self.time[chosen], self.station[chosen])


def _grouped(pair: np.ndarray, unused: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows in a stable order of their pairs, and those pairs. A fish stays a while, so whole runs are sorted."""
    starts = np.flatnonzero(changes(pair))
    sizes = np.diff(starts, append=len(pair))
    pairs = pair[starts]
    order = np.argsort(pairs, kind="stable")[: np.count_nonzero(pairs != unused)]
    starts = starts[order]
    sizes = sizes[order]
    pairs = pairs[order]
    moved_by = starts - (np.cumsum(sizes) - sizes)
    rows = np.arange(sizes.sum(), dtype=np.int32)
    rows += np.repeat(moved_by.astype(np.int32), sizes)
    return rows, np.repeat(pairs, sizes)


def _followed(pair: np.ndarray, time: np.ndarray, span: np.timedelta64, steps: int) -> np.ndarray:
    """For all but the last few, whether the detection ``steps`` on is of the same pair and at most ``span`` later."""
    end = max(len(time) - steps, 0)
    is_soon = in_slices(lambda earlier, later: later - earlier <= span, time[:end], time[steps:])
    return is_soon & (pair[:end] == pair[steps:])


def is_present(
    pair: np.ndarray, time: np.ndarray, window: np.timedelta64, needed: int, pings: np.ndarray | int = 1
) -> np.ndarray:
    """Whether each detection is one of ``needed`` by the same fish and array (``pair``) within ``window``.

    A row that sums up several ``pings`` counts as that many.
    """
    if isinstance(pings, np.ndarray):
        repeats = np.minimum(pings, needed)
        return is_present(pair.repeat(repeats), time.repeat(repeats), window, needed)[np.cumsum(repeats) - 1]
    present = np.zeros(len(time), bool)
    opens = _followed(pair, time, window, needed - 1)
    for k in range(needed):
        present[k : k + len(opens)] |= opens
    return present


def split_visits(pair: np.ndarray, time: np.ndarray, silence: np.timedelta64) -> np.ndarray:
    """The position of each visit's first detection."""
    return np.flatnonzero(np.append(True, ~_followed(pair, time, silence, 1))[: len(time)])


def end_lines(
    starts: np.ndarray, pings: Pings, network: Network, coincidence: np.timedelta64
) -> tuple[np.ndarray, np.ndarray]:
    """The lines that heard each visit's first detection, and those that heard its last."""
    if not len(starts):
        return np.zeros(0, np.int8), np.zeros(0, np.int8)
    # Besides the ends themselves, only a detection that coincides with a neighbour can coincide with an end.
    is_seam = _followed(pings.pair, pings.time, coincidence, 1)
    is_seam[starts[1:] - 1] = True
    rows = np.flatnonzero(np.append(True, is_seam) | np.append(is_seam, True))
    starts = np.searchsorted(rows, starts)
    time = pings.time[rows]
    line = network.line[pings.station[rows]]
    sizes = np.diff(starts, append=len(time))
    first = np.bitwise_or.reduceat(line * (time <= np.repeat(time[starts] + coincidence, sizes)), starts)
    last = np.bitwise_or.reduceat(line * (time >= np.repeat(time[starts + sizes - 1] - coincidence, sizes)), starts)
    return first, last


def directions(first: np.ndarray, last: np.ndarray, at_gate: np.ndarray) -> tuple[pd.Categorical, pd.Categorical]:
    """Each visit's direction, from its `end_lines`, and the reason if it has none."""
    both = INNER | OUTER
    faults = [~at_gate, (first | last) & UNPAIRED > 0, (first == both) | (last == both), first == last]
    reason = np.select(faults, range(1, len(_REASONS)), 0)
    direction = np.where(reason > 0, 2, first == INNER)
    return pd.Categorical.from_codes(direction, DIRECTIONS), pd.Categorical.from_codes(reason, _REASONS)
