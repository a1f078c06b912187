"""Dates of release and recovery as time steps, with what the steps alone would lose."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tagmove.arguments import check_choice
from tagmove.errors import DataError, warn
from tagmove.tables.dates import Moment, read_date
from tagmove.tables.table import Label, label_key
from tagmove.tables.times import as_period

_MONTHS_IN = {"year": 12, "quarter": 3, "month": 1}
_LONGEST_DELAY = {"year": 2, "quarter": 1, "month": 1}  # in months, that models without dates pass in silence
_NOON = 0.5  # of a day: the time at which a fish is taken to be released
_LEAST_MISSED = 0.05  # the share of a step's recoveries whose loss is worth a warning
_FEWEST_RECOVERIES = 10  # that show when in a step tags come back
_CHANCE = 0.05  # of that warning, where the records are whole


@dataclass(frozen=True, kw_only=True)
class Steps:
    """How dates are binned."""

    step: str
    first_month: int
    end: pd.Timestamp | None  # the last day of the records

    @classmethod
    def read(cls, step: str | None, first_month: int, end: Moment | None) -> "Steps | None":
        check_choice("step", step, (None, *_MONTHS_IN))
        check_choice("first_month", first_month, range(1, 13) if step == "year" else [1])
        if step is None and end is not None:
            raise DataError(
                "end= is for tables with dates, so give step='year', 'quarter' or 'month' too. If the times are "
                "steps already, list them all in times=, and give the model their lengths in intervals=."
            )
        last_day = None if end is None else read_date(end, "end")
        return None if step is None else cls(step=step, first_month=first_month, end=last_day)

    def numbers(self, days: np.ndarray) -> np.ndarray:
        """The step of each day, counted from 1970."""
        months = days.astype("datetime64[M]").astype(np.int64) - (self.first_month - 1)
        return months // _MONTHS_IN[self.step]

    def labels(self, days: np.ndarray) -> pd.Categorical:
        """Such as 2021, 2021Q2 or 2021-04."""
        codes, numbers = pd.factorize(self.numbers(days))
        return pd.Categorical.from_codes(codes, pd.Index([self._label(each) for each in numbers.tolist()], object))

    def share_passed(self, days: np.ndarray, time_of_day: float) -> np.ndarray:
        """The share of its step that has passed by some time of each day."""
        number = self.numbers(days)
        start = self._first_day(number)
        return ((days - start).astype(int) + time_of_day) / (self._first_day(number + 1) - start).astype(int)

    def is_past_end(self, days: np.ndarray) -> np.ndarray:
        return np.zeros(len(days), bool) if self.end is None else days > self._last_day

    @property
    def share_searched(self) -> float:
        """Of the last step."""
        return 1.0 if self.end is None else float(self.share_passed(self._last_day, 1)[0])

    def until_end(self, times: Sequence[Label], *, are_listed: bool) -> tuple[Label, ...]:
        """The steps that the tables span, and any more up to the end. Those that the user listed must stop there."""
        if self.end is None:
            return tuple(times)
        (number,) = self.numbers(self._last_day).tolist()
        last = self._label(number)
        if are_listed and label_key(as_period(times[-1]) or times[-1]) != label_key(last):
            raise DataError(
                f"end={self.end:%Y-%m-%d} falls in {last}, but times stops at {times[-1]}. Make them agree."
            )
        later: list[Label] = []
        while not are_listed and self._label(number - len(later)) != times[-1]:
            later.append(self._label(number - len(later)))
        return (*times, *reversed(later))

    @property
    def _last_day(self) -> np.ndarray:
        return np.array([self.end], "datetime64[D]")

    def _first_day(self, numbers: np.ndarray) -> np.ndarray:
        months = numbers * _MONTHS_IN[self.step] + self.first_month - 1
        return months.astype("datetime64[M]").astype("datetime64[D]")

    def _label(self, number: int) -> Label:
        return 1970 + number if self.step == "year" else str(pd.Period(ordinal=number, freq=self.step[0].upper()))


@dataclass(frozen=True, eq=False)
class Dates:
    """When in their step the fish were released, and when the records end."""

    steps: Steps
    delays: pd.DataFrame  # ``cohort, delay, count``: so many were released once this share of the step had passed

    @classmethod
    def of_fish(cls, steps: Steps, released: np.ndarray) -> "Dates":
        """Each fish is a cohort by itself."""
        delay = steps.share_passed(released, _NOON)
        return cls(steps, pd.DataFrame({"cohort": np.arange(len(delay)), "delay": delay, "count": 1}))

    def regrouped(self, new_cohort: np.ndarray) -> "Dates":
        """For other cohorts, given the one that each of these joins; -1 for none."""
        delays = self.delays.assign(cohort=new_cohort[self.delays["cohort"]])
        delays = delays[delays["cohort"] >= 0]
        return replace(self, delays=delays.groupby(["cohort", "delay"], as_index=False)["count"].sum())

    def warn_if_needed(self) -> None:
        """For a model or file that has whole steps alone."""
        self._warn_of_late_releases()
        steps = self.steps
        if steps.share_searched < 1:
            warn(
                f"The records end on {steps.end:%Y-%m-%d}, but the last {steps.step} counts as searched to its end, "
                "which raises the estimate of M. tm.InstantaneousRates uses the date. Otherwise give the last day of "
                f"the {steps.step} before as end=."
            )

    def _warn_of_late_releases(self) -> None:
        """A fish that is exposed to the whole of its first step, and was tagged late in it, seems to live longer."""
        step = self.steps.step
        length = _MONTHS_IN[step]
        months = self.steps.first_month + length * self.delays["delay"].to_numpy()

        def delay(first_month: int) -> float:
            return float(np.average((months - first_month) % length, weights=self.delays["count"]))

        if delay(self.steps.first_month) <= _LONGEST_DELAY[step]:
            return
        best = min(range(1, 13), key=delay)
        remedy = "Give step='month'"
        if step == "year" and delay(best) <= _LONGEST_DELAY[step]:
            remedy = f"Start the year with the tagging, by first_month={best}, or give step='month'"
        warn(
            f"The fish were released {delay(self.steps.first_month):.1f} months into their {step} on average, but "
            "count as at large from its start, which lowers the estimates of F and M. "
            f"{remedy}; or use tm.InstantaneousRates, which follows each fish from its date. "
            f"To keep these steps, write each {step} in place of the dates."
        )


def warn_if_cut_short(steps: Steps, released: np.ndarray, recovered: np.ndarray) -> None:
    """Warn if recoveries stop early in the last step, and went on for longer in the others."""
    if len(recovered) < _FEWEST_RECOVERIES:
        return
    latest = np.append(released, recovered).max(keepdims=True)
    is_last = steps.numbers(recovered) == steps.numbers(latest)
    if is_last.any():
        latest = recovered.max(keepdims=True)
    reached = steps.share_passed(latest, 1)[0]
    earlier = steps.share_passed(recovered[~is_last], _NOON)
    missed = (earlier > reached).mean() if len(earlier) else 1 - reached
    if missed >= _LEAST_MISSED and (1 - missed) ** max(is_last.sum(), 1) < _CHANCE:
        warn(
            f"The last {steps.step} looks only partly searched: no tag came back after {recovered.max()}. It counts "
            "as searched to its end, which raises the estimate of M. Give the last day of the records, as in "
            f"end='{latest[0]}'; or, if the whole {steps.step} was searched, its last day."
        )
