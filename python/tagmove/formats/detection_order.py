"""Put millions of detections in order of animal and time, and find those that are there twice."""

from collections.abc import Iterator

import numpy as np

from tagmove.tables.threads import SLICE_ROWS, in_threads

# One 64-bit key holds a time in microseconds, within 285 years of 1970, and the last byte of an animal's code.
_TIME_BITS = 54
_ANIMALS_PER_KEY = 256


def ordered_once(animal: np.ndarray, time: np.ndarray, *places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows in order of animal and time, and their times. Of those that also share their places, the first stays.

    Animals and places are codes, and times are in microseconds.
    """
    order, ticks = np.argsort(animal, kind="stable"), time.view(np.int64)

    def by_time(batch: slice) -> tuple[np.ndarray, np.ndarray]:
        rows = order[batch]
        own_ticks = ticks.take(rows)
        key = np.left_shift(animal.take(rows).astype(np.uint8), _TIME_BITS, dtype=np.int64) + own_ticks
        ranked = np.argsort(key, kind="stable")  # quick, as each receiver's detections are in order already
        key = key.take(ranked)
        suspects = tied(key)
        moment = np.cumsum(changes(key[suspects]))
        again = repeats(moment, *(codes[rows[ranked[suspects]]] for codes in places))
        ranked = np.delete(ranked, suspects[again])
        return rows.take(ranked), own_ticks.take(ranked)

    ordered_ticks, end = np.empty_like(ticks), 0
    for rows, own_ticks in in_threads(by_time, _batches(animal, order)):
        start, end = end, end + len(rows)  # never past this batch, so the later ones are untouched
        order[start:end], ordered_ticks[start:end] = rows, own_ticks
    return order[:end], ordered_ticks[:end].view(time.dtype)


def _batches(animal: np.ndarray, order: np.ndarray) -> Iterator[slice]:
    """Stretches of ``order`` that hold whole animals, few enough for one key. Many short sorts beat one long one."""
    firsts = np.union1d(np.arange(0, int(animal.max(initial=0)) + 1, _ANIMALS_PER_KEY), animal[order[::SLICE_ROWS]])
    edges = np.searchsorted(animal, firsts.astype(animal.dtype), sorter=order)
    return map(slice, edges, [*edges[1:], len(order)])


def changes(*columns: np.ndarray) -> np.ndarray:
    """Which rows differ from the row before in any column. The first row does."""
    differs = np.zeros(len(columns[0]), bool)
    differs[:1] = True
    for column in columns:
        differs[1:] |= column[1:] != column[:-1]
    return differs


def tied(values: np.ndarray) -> np.ndarray:
    """The positions of the values that equal a neighbour."""
    same = ~changes(values)
    return np.flatnonzero(same | np.roll(same, -1))


def repeats(moment: np.ndarray, *labels: np.ndarray) -> np.ndarray:
    """Which rows repeat an earlier one's moment and labels. Moments are sorted numbers, and labels codes from -1."""
    key = moment.astype(np.int64)
    for codes in labels:
        width = int(codes.max(initial=0)) + 2
        if int(key.max(initial=0)) * width > 2**62:
            key = np.unique(key, return_inverse=True)[1]
        key = key * width + codes
    order = np.argsort(key, kind="stable")  # quick, as the keys are nearly in order
    again = np.zeros(len(key), bool)
    again[order] = ~changes(key[order])
    return again
