"""The user's options."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import TypeAlias

import pandas as pd

from tagmove.arguments import check_choice, number
from tagmove.errors import DataError
from tagmove.rates.rate import Rate
from tagmove.tables.grids import Grid
from tagmove.tables.table import Label, plain

Stated: TypeAlias = Rate | float | None  # a number is known; None leaves the rate to the model
TIMINGS = ("after", "before", "continuous")  # in the order of the Stan program's codes
RATES = (
    "natural_mortality",
    "fishing_mortality",
    "release_rate",
    "hooking_mortality",
    "reporting",
    "shedding",
    "tag_retention",
    "tag_survival",
    "detection",
    "movement",
)


@dataclass(frozen=True, kw_only=True)
class InstantaneousOptions:
    natural_mortality: Stated = None
    fishing_mortality: Stated = None
    release_rate: Stated = None
    hooking_mortality: Stated = None
    reporting: Stated = None
    shedding: Stated = None
    tag_retention: Stated = None
    tag_survival: Stated = None
    detection: Stated = None
    movement: Stated = None
    movement_timing: str = "continuous"
    missed_carcass: str = "stays"
    effort: Grid = None
    periods: Mapping[Label, Label] | None = None
    since_release: Sequence[float] | None = None
    ages: Sequence[float] | None = None
    intervals: float | Sequence[float] | None = None
    steps_per_year: float | None = None
    shared_level: bool = True

    def __post_init__(self) -> None:
        for name in RATES:
            rate = getattr(self, name)
            if isinstance(rate, bool) or not isinstance(rate, Rate | Real | None):
                raise DataError(
                    f"{name} must be a number or a tm.Rate, such as tm.Rate(by=['time']). "
                    "Give several known values as tm.Rate(by=[...], fixed=...)."
                )
        check_choice("movement_timing", self.movement_timing, TIMINGS)
        check_choice("missed_carcass", self.missed_carcass, ("stays", "lost"))
        check_choice("shared_level", self.shared_level, (True, False))
        if self.steps_per_year is not None:
            number("steps_per_year", self.steps_per_year)
        if self.periods is not None and not (isinstance(self.periods, Mapping) and self.periods):
            raise DataError("periods must give each period's first time, as in {'early': 1991, 'late': 2000}.")
        for name in ("since_release", "ages"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, _class_starts(name, getattr(self, name)))
        if self.since_release and self.since_release[0] != 0:
            raise DataError(f"since_release={list(self.since_release)} must start at 0, as in [0, 1].")

    def stated(self, name: str) -> Stated:
        return getattr(self, name)


def _class_starts(name: str, given: Sequence[float]) -> tuple[float, ...]:
    starts = [plain(number(name, start, zero=True)) for start in given] if pd.api.types.is_list_like(given) else []
    if not starts or any(a >= b for a, b in pairwise(starts)):
        raise DataError(f"{name}={given!r} must list where each class starts, in rising order, as in [0, 1].")
    return tuple(starts)
