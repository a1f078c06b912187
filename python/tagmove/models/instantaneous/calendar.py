"""One line of time steps for all the data sets, and its years."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from tagmove.data.cohorts import Cohorts
from tagmove.data.encounters import Encounters
from tagmove.errors import DataError, some, warn
from tagmove.models.instantaneous.options import InstantaneousOptions
from tagmove.tables.table import Label, label_key, plain

STEP_COLUMN = "step"  # in a table of occasions: the time step in which the interval that starts there lies
EVEN = 1.11  # lengths within this ratio count as equal, as months do
_WHOLE_YEAR = 0.03  # the share of a year by which steps may miss it, as 52 weeks or leap days do
_YEAR_DIGITS = 6  # times in years that agree so far are equal
_LOOSELY_EVEN = 1.5  # as EVEN, for searches, which seldom fall on the first day of a step


@dataclass(frozen=True, eq=False)
class OwnSteps:
    """The steps of one data set."""

    time: np.ndarray  # positions in the calendar
    lengths: np.ndarray
    last_share: float  # of the last step, up to the end of the records

    @property
    def recorded(self) -> np.ndarray:
        """The lengths, with the last cut short."""
        return np.append(self.lengths[:-1], self.lengths[-1] * self.last_share)


class Calendar:
    """Attributes
    ----------
    times, lengths
        Each step's label, and its length in the unit of the rates.
    recorded
        The length of each step that some data set covers. It is less where the records end within a step.
    own
        The steps of each data set.
    per_year, years
        The units of time in a year, and the time in years at which each step starts; None if unknown.
    """

    def __init__(self, data: Sequence[Cohorts | Encounters], options: InstantaneousOptions) -> None:
        labels = [_step_labels(each) for each in data]
        self.times = _merged(labels)
        position = {label_key(time): i for i, time in enumerate(self.times)}
        placed = [np.array([position[label_key(time)] for time in own]) for own in labels]

        of_returns = [time for time, each in zip(placed, data, strict=True) if isinstance(each, Cohorts)]
        self.lengths = np.full(len(self.times), np.nan)
        if of_returns:
            steps = np.unique(np.concatenate(of_returns))
            self.lengths[steps] = _given_lengths(options.intervals, len(steps))
        elif options.intervals is not None:
            raise DataError("intervals is for tag returns. Histories have their own: tm.Histories(intervals=...).")
        self.own = []
        for time, each in zip(placed, data, strict=True):
            if isinstance(each, Encounters):
                self._fit_in(each, time)
                self.own.append(OwnSteps(time, each.intervals, 1))
            else:
                self.own.append(
                    OwnSteps(time, self.lengths[time], each.dates.steps.share_searched if each.dates else 1)
                )
        covered = np.zeros(len(self.times))
        for own in self.own:
            np.maximum.at(covered, own.time, own.recorded / own.lengths)
        self.recorded = covered * self.lengths
        self.per_year, self.years = self._years(options.steps_per_year)
        if options.intervals is None and of_returns:
            self._warn_about_units(of_returns, placed)

    @property
    def elapsed(self) -> np.ndarray:
        return np.cumsum(self.lengths) - self.lengths

    @property
    def year(self) -> np.ndarray | None:
        return None if self.years is None else np.floor(self.years + 10.0**-_YEAR_DIGITS).astype(int)

    @property
    def season(self) -> np.ndarray:
        """Each step's place in its year, from 0. The times must show the years."""
        within_year = np.asarray(self.years) - np.asarray(self.year)
        return np.unique(np.round(within_year, _YEAR_DIGITS), return_inverse=True)[1]

    @property
    def unit(self) -> str:
        names: dict[float | None, str] = {1: "per year", 4: "per quarter", 12: "per month"}
        other = "per step" if all((own.lengths == 1).all() for own in self.own) else "per unit of time"
        return names.get(self.per_year, other)

    def whole_years(self) -> dict[int, np.ndarray]:
        """The steps of each year that the study covers."""
        year = self.year
        if year is None or self.per_year is None:
            return {}
        steps = {int(each): np.flatnonzero(year == each) for each in np.unique(year)}
        return {
            each: at for each, at in steps.items() if abs(self.recorded[at].sum() / self.per_year - 1) < _WHOLE_YEAR
        }

    def period_of(self, firsts: Sequence[Label]) -> np.ndarray:
        """For each step, the position of its period."""
        keys = [label_key(time) for time in self.times]
        if unknown := [first for first in firsts if label_key(first) not in keys]:
            raise DataError(f"periods has the time {unknown[0]!r}, which starts no step: {some(self.times)}.")
        starts = [keys.index(label_key(first)) for first in firsts]
        if starts[0] != 0 or any(a >= b for a, b in pairwise(starts)):
            raise DataError(f"periods must give each period's first time in order, from {self.times[0]!r}.")
        return np.searchsorted(starts, np.arange(len(keys)), side="right") - 1

    def _fit_in(self, histories: Encounters, time: np.ndarray) -> None:
        """Check that the histories measure time as the other data do, and take the lengths of steps that are new."""
        covered = np.bincount(time, histories.intervals, len(self.times))
        ratio = np.where(covered > 0, covered / self.lengths, np.nan)
        may_be_short = np.zeros(len(ratio), bool)
        if STEP_COLUMN in histories.occasions:  # searches may start and stop within a step
            may_be_short[time[[0, -1]]] = True
        slack = _LOOSELY_EVEN if STEP_COLUMN in histories.occasions else EVEN
        if (wrong := (ratio > slack) | ((ratio < 1 / slack) & ~may_be_short)).any():
            at = wrong.argmax()
            raise DataError(
                f"The step {self.times[at]!r} lasts {covered[at]:.4g} in the histories and {self.lengths[at]:.4g} in "
                "the other data. Give both in one unit, with intervals= of the histories or of the model. If several "
                f"searches fall in one step, name that step in a {STEP_COLUMN!r} column of their occasions."
            )
        self.lengths = np.where(np.isnan(self.lengths) & (covered > 0), covered, self.lengths)

    def _years(self, per_year: float | None) -> tuple[float | None, np.ndarray | None]:
        dated = _in_years(self.times)
        if per_year is None and dated is not None and len(dated) > 1:
            per_year = float(np.median(self.lengths[:-1] / np.diff(dated)))
            if abs(round(per_year) / per_year - 1) < _WHOLE_YEAR:
                per_year = round(per_year)
        if per_year is None:
            return None, None
        return per_year, 1 + self.elapsed / per_year if dated is None else dated

    def _warn_about_units(self, of_returns: Sequence[np.ndarray], placed: Sequence[np.ndarray]) -> None:
        remedy = "Give the length of each step of the tag returns with intervals=, or intervals=1 to confirm it."
        numbers = np.array(self.times, float) if not isinstance(self.times[0], str) else _in_years(self.times)
        for time in of_returns if numbers is not None else ():
            spacing = np.diff(np.asarray(numbers)[time])
            if len(spacing) and spacing.max() > EVEN * spacing.min():
                warn(f"The times are unevenly spaced, but every step is taken to last as long. {remedy}")
                return
        if any(not np.isin(time, placed[0]).any() for time in placed):
            warn(
                "Some of the data sets share no time step, so nothing shows that they measure time in one unit. "
                f"Label their times alike, if they ran together. {remedy}"
            )


def _step_labels(data: Cohorts | Encounters) -> list[Label]:
    if isinstance(data, Cohorts):
        return list(data.times)
    if STEP_COLUMN not in data.occasions:
        return list(data.times[:-1])
    column = data.occasions[STEP_COLUMN][:-1]
    if column.isna().any():
        raise DataError(f"The {STEP_COLUMN!r} column of the occasions has a gap. Name the step of every interval.")
    return [plain(label) for label in column]


def _merged(labels: Sequence[Sequence[Label]]) -> tuple[Label, ...]:
    """All the labels in order. Each data set must have an unbroken run of them."""
    runs = [[key for key, before in zip(keys, [None, *keys], strict=False) if key != before] for keys in _keys(labels)]
    spelled = {label_key(label): label for own in reversed(labels) for label in own}
    order = max(runs, key=len)
    if len(order) != len(spelled):
        sortable = _in_years(list(spelled.values())) is not None or not any(
            isinstance(t, str) for t in spelled.values()
        )
        is_one_type = len({isinstance(time, str) for time in spelled.values()}) == 1
        order = sorted(spelled, key=lambda key: spelled[key]) if sortable and is_one_type else []
    for run in runs:
        first = order.index(run[0]) if run[0] in order else 0
        if order[first : first + len(run)] != run:
            listed = "; ".join(some(own, 4) for own in labels)
            raise DataError(
                f"The time steps of the data sets do not line up ({listed}). Label them alike. If searches are more "
                f"frequent than the steps, name each one's step in a {STEP_COLUMN!r} column of the occasions."
            )
    return tuple(spelled[key] for key in order)


def _keys(labels: Sequence[Sequence[Label]]) -> list[list[str]]:
    return [[label_key(label) for label in own] for own in labels]


def _given_lengths(intervals: float | Sequence[float] | None, size: int) -> np.ndarray:
    try:
        lengths = np.broadcast_to(np.array(1 if intervals is None else intervals, float), size)
    except (TypeError, ValueError):
        lengths = np.zeros(1)
    if not (np.isfinite(lengths) & (lengths > 0)).all():
        raise DataError(f"intervals must be one positive number, or one for each of the {size} steps of the returns.")
    return lengths


def _in_years(times: Sequence[Label]) -> np.ndarray | None:
    """The times as years with decimals, if they are years, quarters, months or dates."""
    years = []
    for time in times:
        if not isinstance(time, str):
            years.append(float(time) if 1800 <= time <= 2200 else np.nan)
        elif match := re.fullmatch(r"(\d{4})Q([1-4])", time):
            years.append(int(match[1]) + (int(match[2]) - 1) / 4)
        elif match := re.fullmatch(r"(\d{4})-(0[1-9]|1[0-2])", time):
            years.append(int(match[1]) + (int(match[2]) - 1) / 12)
        elif re.match(r"\d{4}-\d\d-\d\d", time) and pd.notna(date := pd.to_datetime(time, errors="coerce")):
            years.append(date.year + (date.day_of_year - 1 + date.hour / 24) / (365 + date.is_leap_year))
        else:
            return None
    return None if np.isnan(years).any() or len(set(years)) < len(years) else np.array(years)
