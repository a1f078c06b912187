"""The user's options."""

from collections.abc import Sequence
from dataclasses import dataclass

from tagmove.arguments import check_choice
from tagmove.errors import DataError
from tagmove.models.movement import Moves
from tagmove.rates.rate import Rate
from tagmove.tables.table import Label

RATES = ("survival", "detection", "movement", "recovery", "fidelity", "transience", "identification", "initial_state")


@dataclass(frozen=True, kw_only=True)
class Options:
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
    def rates(self) -> dict[str, Rate | None]:
        return {name: getattr(self, name) for name in RATES}
