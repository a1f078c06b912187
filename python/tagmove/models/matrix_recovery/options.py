"""The arguments of `MatrixRecovery`."""

from collections.abc import Sequence
from dataclasses import dataclass

from tagmove.arguments import check_choice
from tagmove.models.movement import Moves
from tagmove.tables.table import Label

TRANSITIONS = ("full", "constant_emigration", "constant")  # each is a special case of the one before
_RECOVERIES = ("full", "diagonal", "origin_independent")


@dataclass(frozen=True, kw_only=True)
class MatrixOptions:
    transition: str = "full"
    recovery: str = "full"
    moves: Moves | None = None
    must_leave: Sequence[Label] = ()
    impossible: str = "error"

    def __post_init__(self) -> None:
        check_choice("transition", self.transition, TRANSITIONS)
        check_choice("recovery", self.recovery, _RECOVERIES)

    @property
    def is_full(self) -> bool:
        return self.transition == self.recovery == "full"
