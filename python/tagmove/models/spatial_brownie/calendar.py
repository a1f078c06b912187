"""Where the time steps fall in the year, and which of them are followed by movement."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tagmove.arguments import whole
from tagmove.errors import DataError
from tagmove.models.spatial_brownie.options import Schedule
from tagmove.tables.table import Label, plain, uniform_labels
from tagmove.tables.times import as_period


@dataclass(frozen=True)
class Seasons:
    steps_per_year: int
    year: np.ndarray
    season: np.ndarray  # from 0

    @classmethod
    def of(cls, times: tuple[Label, ...], steps_per_year: int | None, first_season: int) -> "Seasons":
        periods = [as_period(time) for time in times]
        steps = np.arange(len(times))
        if periods[0] is not None:
            each = 12 if periods[0].freqstr == "M" else 4
            if periods != [periods[0] + int(step) for step in steps] or steps_per_year not in (None, each):
                raise DataError(
                    f"The times are months or quarters, so they must be consecutive, with {each} steps a year."
                )
            position = periods[0].ordinal + steps
            return cls(each, 1970 + position // each, position % each)
        numbered = not isinstance(times[0], str)
        if numbered and (np.diff(times) != 1).any():
            raise DataError("The model needs equal time steps. List every one in times=[...].")
        are_years = numbered and times[0] >= 1800 and times[-1] <= 2200
        if steps_per_year is None and not are_years:
            raise DataError(f"Say how long a step such as {times[0]!r} is: steps_per_year=1, 4 or 12.")
        each = whole("steps_per_year", steps_per_year or 1, 1, 366)
        position = whole("first_season", first_season, 1, each) - 1 + steps
        return cls(each, (times[0] if numbered and each == 1 else 1) + position // each, position % each)

    @property
    def unit(self) -> str:
        return {1: "per year", 4: "per quarter", 12: "per month"}.get(self.steps_per_year, "per step")

    def periods(self, schedule: Schedule) -> tuple[tuple[Label, ...], np.ndarray]:
        """The names of the movement matrices, and the one that follows each step; -1 for none."""
        if schedule is None:
            return ("all",), np.zeros(len(self.season), int)
        if isinstance(schedule, Mapping):
            for season in schedule:
                if not isinstance(plain(season), int) or plain(season) > self.steps_per_year:
                    raise DataError(
                        f"The keys of schedule are seasons, from 1 to {self.steps_per_year}, not {season!r}. "
                        f"For movement that differs between times, give a list by step: {len(self.season)} names "
                        "of matrices, with None for no movement."
                    )
                whole("A season of the schedule", season, 1, self.steps_per_year)
            named = [schedule.get(season + 1) for season in self.season.tolist()]
            order = list(schedule.values())
        elif pd.api.types.is_list_like(schedule) and len(schedule) in (len(self.season) - 1, len(self.season)):
            named = order = [*schedule, None][: len(self.season)]
        else:
            raise DataError(
                "schedule must be a dict from seasons to the name of the matrix that follows them, such as "
                f"{{5: 'May', 10: 'winter'}}, or a list of {len(self.season)} such names, with None for no movement."
            )
        names = [name for name in dict.fromkeys(map(plain, order)) if name is not None]
        return uniform_labels(names), np.array([-1 if plain(n) is None else names.index(plain(n)) for n in named])
