"""The states of a model, and the graph of moves between them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tagmove.data.state_codes import MAX_STATES
from tagmove.errors import DataError, some
from tagmove.models.movement import Moves, allowed_moves
from tagmove.tables.table import Label, check_labels, label_key

DEAD = "dead"


@dataclass(frozen=True)
class States:
    labels: tuple[Label, ...]
    unobservable: np.ndarray
    forbidden: np.ndarray  # (origin, destination)
    of_histories: np.ndarray  # where each state of the data stands in labels

    @classmethod
    def of(
        cls,
        recorded: Sequence[Label],
        states: Sequence[Label] | None,
        unobservable: Sequence[Label],
        moves: Moves | None,
    ) -> "States":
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
                "Death is built into the model, so no state can be called 'dead'. "
                "For animals found dead, read the histories with dead='dead', or with their own code."
            )

        def position(label: Label, source: str) -> int:
            if label_key(label) not in keys:
                raise DataError(
                    f"{source} has the state {label!r}, which is not one of {some(labels, 20)}. "
                    "Correct it, or list it in unobservable=[...] or states=[...]."
                )
            return keys.index(label_key(label))

        allowed = allowed_moves(moves, labels)
        unseen = np.isin(np.arange(len(labels)), [position(label, "unobservable") for label in hidden])
        return cls(labels, unseen, ~allowed, np.array([position(label, "histories") for label in recorded]))
