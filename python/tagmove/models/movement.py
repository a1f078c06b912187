"""Allowed moves, and the Python side of ``probability_rows`` in ``stan/functions/movement.stanfunctions``."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from tagmove.errors import DataError, some
from tagmove.tables.table import Label, label_key

Moves: TypeAlias = Mapping[Label, Sequence[Label]] | Sequence[tuple[Label, Label]]
_TINY = 1e-40  # stands for zero, which has no logit


def allowed_moves(moves: object, labels: Sequence[Label]) -> np.ndarray:
    """(origin, destination) from a dict of lists or a list of pairs; all if None. Staying is always allowed."""
    allowed = np.eye(len(labels), dtype=bool) | (moves is None)
    keys = [label_key(label) for label in labels]
    for pair in _pairs(moves):
        for label in pair:
            if label_key(label) not in keys:
                raise DataError(
                    f"moves has {label!r}, which is not one of {some(labels, 20)}. Correct it, or add it to those."
                )
        allowed[keys.index(label_key(pair[0])), keys.index(label_key(pair[1]))] = True
    return allowed


def _pairs(moves: object) -> list[tuple[Label, Label]]:
    if moves is None:
        return []
    if isinstance(moves, Mapping):
        listed = {origin: ends if pd.api.types.is_list_like(ends) else [ends] for origin, ends in moves.items()}
        return [(origin, end) for origin, ends in listed.items() for end in (origin, *ends)]
    if isinstance(moves, list | tuple | set) and all(isinstance(pair, tuple) and len(pair) == 2 for pair in moves):
        return list(moves)
    raise DataError(
        "moves must be a dict such as {'A': ['B'], 'B': ['A', 'C']}, or a list of (origin, destination) tuples."
    )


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


def logit_roots(logits: np.ndarray) -> np.ndarray:
    """The inverse of the Stan function ``root_logits``."""
    softplus = 50 * np.exp(logits / 4)
    return (softplus + np.log(-np.expm1(-softplus))) / 10


def log_odds(part: np.ndarray, rest: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(part, _TINY)) - np.log(np.maximum(rest, _TINY))
