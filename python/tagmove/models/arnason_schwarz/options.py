"""The user's options, and what each of the model's rates is."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tagmove.errors import DataError
from tagmove.models.arnason_schwarz.states import Moves, States
from tagmove.rates.kinds import Probability, Shares
from tagmove.rates.rate import Rate
from tagmove.rates.spec import RateSpec
from tagmove.tables.table import Label


@dataclass(frozen=True, kw_only=True)
class Options:
    survival: Rate | None = None
    detection: Rate | None = None
    movement: Rate | None = None
    states: Sequence[Label] | None = None
    unobservable: Sequence[Label] = ()
    moves: Moves | None = None
    since_release: Sequence[int] | None = None
    impossible: str = "error"

    def __post_init__(self) -> None:
        for name, rate in self.rates.items():
            if not isinstance(rate, Rate | None):
                raise DataError(f"{name} must be a tm.Rate, such as tm.Rate(by=['time']) or tm.Rate(fixed=1).")

    @property
    def rates(self) -> dict[str, Rate | None]:
        return {"survival": self.survival, "detection": self.detection, "movement": self.movement}


@dataclass(frozen=True, kw_only=True)
class Role:
    """The part that a rate plays in a step."""

    spec: RateSpec
    start: float  # a plausible logit
    on_sighting: bool = False  # it acts on the occasion that ends the step, and only if the animal was looked for
    per_unit_time: bool = False  # rather than per step


def roles(states: States, intervals: np.ndarray, unsampled: np.ndarray) -> list[Role]:
    """The starts say that animals last for a good part of the study, and mostly stay where they are."""
    survival = RateSpec(
        name="survival",
        kind=Probability(),
        place="state",
        places=states.labels,
        default_by=("state",),
        dims={"time": "interval"},
    )
    detection = RateSpec(
        name="detection",
        kind=Probability(),
        place="state",
        places=states.labels,
        default_by=("state",),
        closed=states.unobservable,
        idle={"time": unsampled},
    )
    movement = RateSpec(
        name="movement",
        kind=Shares(),
        place="state",
        places=states.labels,
        default_by=("state",),
        dims={"time": "interval", "state": "origin"},
        closed=states.forbidden,
        closed_by="moves",
    )
    lifetime = max(intervals.sum() / 3, 1)
    return [
        Role(spec=survival, start=np.log(lifetime), per_unit_time=True),
        Role(spec=detection, start=-0.5, on_sighting=True),
        Role(spec=movement, start=-1.5),
    ]
