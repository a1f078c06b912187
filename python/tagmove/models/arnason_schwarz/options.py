"""The user's options, and the states and moves that they describe."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tagmove.arguments import check_choice
from tagmove.data.state_codes import MAX_STATES
from tagmove.errors import DataError, some
from tagmove.models.movement import Moves, allowed_moves
from tagmove.rates.rate import Rate
from tagmove.rates.variables import Classes
from tagmove.tables.table import Label, check_labels, label_key

RATES = ("survival", "detection", "movement", "recovery", "fidelity", "transience", "identification", "initial_state")


@dataclass(frozen=True, kw_only=True)
class MultistateOptions:
    survival: Rate | None = None
    detection: Rate | None = None
    movement: Rate | None = None
    recovery: Rate | None = None
    fidelity: Rate | None = None
    transience: Rate | None = None
    identification: Rate | None = None
    initial_state: Rate | None = None
    states: Sequence[Label] | None = None
    unobservable: Sequence[Label] = ()
    moves: Moves | None = None
    since_release: Sequence[int] | None = None
    age_at_release: str | float | None = None
    age: Sequence[float] | None = None
    carry_forward: bool = False
    impossible: str = "error"

    def __post_init__(self) -> None:
        for name, rate in self.rates.items():
            if not isinstance(rate, Rate | None):
                raise DataError(f"{name} must be a tm.Rate, such as tm.Rate(by=['time']) or tm.Rate(fixed=1).")
        check_choice("carry_forward", self.carry_forward, (False, True))
        if self.age is not None and self.age_at_release is None:
            raise DataError("age gives the classes of age, which needs age_at_release: a covariate, or one number.")

    @property
    def release_classes(self) -> Classes | None:
        classes = Classes.read("since_release", self.since_release, from_zero=True)
        if classes and not all(isinstance(start, int) for start in classes.starts):
            raise DataError(f"since_release={self.since_release!r} must list whole numbers of steps, as in [0, 1, 4].")
        return classes

    @property
    def rates(self) -> dict[str, Rate | None]:
        return {name: getattr(self, name) for name in RATES}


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
