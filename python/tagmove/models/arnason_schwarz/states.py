"""The states of a model, and the graph of moves between them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tagmove.data.histories import MAX_STATES
from tagmove.data.table import check_labels, label_key
from tagmove.errors import DataError, some

DEAD = "dead"


@dataclass(frozen=True)
class States:
    labels: tuple[Any, ...]
    unobservable: np.ndarray
    forbidden: np.ndarray  # (origin, destination)
    of_histories: np.ndarray  # where each state of the data stands in labels

    @classmethod
    def of(cls, recorded: Sequence[Any], states: Any, unobservable: Any, moves: Any) -> "States":
        hidden = check_labels(unobservable, "unobservable") if len(unobservable) else ()
        if states is None:
            known = {label_key(label) for label in recorded}
            states = [*recorded, *(label for label in hidden if label_key(label) not in known)]
        labels = check_labels(states, "states")
        if len(labels) > MAX_STATES:
            raise DataError(f"{len(labels):,} states are over the limit of {MAX_STATES}.")
        keys = [label_key(label) for label in labels]
        if DEAD in keys:
            raise DataError(
                "Death is built into the model, so no state can be called 'dead'. Dead recoveries are not modelled."
            )

        def position(label: Any, source: str) -> int:
            if label_key(label) not in keys:
                raise DataError(
                    f"{source} has the state {label!r}, which is not one of {some(labels, 20)}. "
                    "Correct it, or list it in unobservable=[...] or states=[...]."
                )
            return keys.index(label_key(label))

        allowed = np.eye(len(labels), dtype=bool) | (moves is None)
        for origin, destination in _pairs(moves):
            allowed[position(origin, "moves"), position(destination, "moves")] = True
        unseen = np.isin(np.arange(len(labels)), [position(label, "unobservable") for label in hidden])
        return cls(labels, unseen, ~allowed, np.array([position(label, "histories") for label in recorded]))


def _pairs(moves: Any) -> list[tuple[Any, Any]]:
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
