"""The Python side of ``probability_rows`` in ``stan/functions/movement.stanfunctions``."""

import numpy as np

_TINY = 1e-40  # stands for zero, which has no logit


def row_slots(possible: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Slots for (row, column) cells, given which are possible and each row's reference column."""
    slots = np.ones(possible.shape, int)
    slots[np.arange(len(slots)), reference] = 2
    free = possible & (slots == 1)
    slots[free] = 3 + np.arange(free.sum())
    return slots


def n_logits(slots: np.ndarray) -> int:
    return int((slots > 2).sum())


def row_logits(weights: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """The logits that give rows in proportion to ``weights``."""
    logs = np.log(np.maximum(weights, _TINY))
    return (logs - logs[slots == 2][:, None])[slots > 2]


def log_odds(part: np.ndarray, rest: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(part, _TINY)) - np.log(np.maximum(rest, _TINY))
