"""Presence, visits and passage directions, from detections sorted by array, fish and time."""

import numpy as np
import pandas as pd

from tagmove.telemetry.network import INNER, OUTER, UNPAIRED

DIRECTIONS = ("inward", "outward", "none")
_REASONS = ("", "not a gate", "no partner line", "both lines at once", "same line")


def is_present(pair: np.ndarray, time: np.ndarray, window: np.timedelta64, needed: int) -> np.ndarray:
    """Whether each detection is one of ``needed`` by the same fish and array (``pair``) within ``window``."""
    present = np.zeros(len(time), bool)
    if (n := len(time) - needed + 1) > 0:
        opens = (pair[needed - 1 :] == pair[:n]) & (time[needed - 1 :] - time[:n] <= window)
        for k in range(needed):
            present[k : k + n] |= opens
    return present


def split_visits(pair: np.ndarray, time: np.ndarray, silence: np.timedelta64) -> np.ndarray:
    """The position of each visit's first detection."""
    return np.flatnonzero(np.append(True, (np.diff(pair) != 0) | (np.diff(time) > silence))[: len(time)])


def end_lines(
    starts: np.ndarray, time: np.ndarray, line: np.ndarray, coincidence: np.timedelta64
) -> tuple[np.ndarray, np.ndarray]:
    """The lines that heard each visit's first detection, and those that heard its last."""
    if not len(starts):
        return np.zeros(0, np.int8), np.zeros(0, np.int8)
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
