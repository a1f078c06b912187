"""Runs of equal neighbours in sorted arrays."""

import numpy as np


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
