"""The kinds of fish of all the data sets, and what rates can depend on, laid out as (kind, step, detail).

The *detail* is what was noticed, for the rates that can depend on that; or the destination of a move.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from tagmove.data.cohorts import TAGS_RETURNED, Cohorts
from tagmove.data.encounters import Encounters
from tagmove.errors import DataError
from tagmove.models.instantaneous.calendar import STEP_COLUMN, Calendar
from tagmove.models.instantaneous.options import RATES, InstantaneousOptions
from tagmove.models.instantaneous.roles import Role
from tagmove.models.instantaneous.sources import FATES, Source
from tagmove.rates.spec import StatedRate
from tagmove.rates.variables import Situations, Variable, whole_number_classes
from tagmove.tables.table import Label, label_key, plain

MAX_SITUATIONS = 2_000_000
_OF_CALENDAR = ("time", "period", "year", "elapsed")
_BUILT_IN = ("region", *_OF_CALENDAR, "since_release", "data_set")
_DETAILS = {"reporting": ("fate", TAGS_RETURNED), "detection": ("status",), "movement_rate": ("destination",)}
_RESULT_NAMES = re.compile(
    rf"origin|occasion|whole_year|chain|draw|sample|exploitation|catchability|({'|'.join(RATES)})(_\w+)?|.*/.*"
)


def occasion_covariates(data: Cohorts | Encounters) -> list[str]:
    columns = [] if isinstance(data, Cohorts) else data.occasions.columns
    return [name for name in columns if name not in ("time", "date", STEP_COLUMN)]


def timed_names(data: Sequence[Cohorts | Encounters]) -> set[str]:
    """The variables that describe a step, and not a fish."""
    of_fish = {name for each in data if isinstance(each, Encounters) for name in each.covariates}
    return {*_OF_CALENDAR, "season", *(name for each in data for name in occasion_covariates(each))} - of_fish


def known_names(data: Sequence[Cohorts | Encounters], rate: str) -> list[str]:
    names = [*_BUILT_IN, "season", *_DETAILS.get(rate, ())]
    for each in data:
        names += [*(each.classes if isinstance(each, Cohorts) else each.covariates), *occasion_covariates(each)]
    return list(dict.fromkeys(names))


class Kinds:
    """Steps count from each data set's first. Those in which a kind is not at large repeat its nearest that is.

    Attributes
    ----------
    source, first, count, tags
        For each kind: its data set, its first step, its fish, and their tags.
    step, time, length, searched
        For each (kind, step): the step itself, its position in the calendar, its length, and as in `Source`.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        calendar: Calendar,
        options: InstantaneousOptions,
        stated: Mapping[str, StatedRate],
    ) -> None:
        self._of_detection = stated["detection"].by
        self._of_others = {each for name, rate in stated.items() if name != "detection" for each in rate.by}
        n_regions = len(stated["detection"].spec.places)
        self._sources, self._calendar, self._options = sources, calendar, options
        sizes = [len(source.kinds) for source in sources]
        self.offsets = np.cumsum([0, *sizes[:-1]])
        self.source = np.repeat(np.arange(len(sources)), sizes)
        table = pd.concat([source.kinds for source in sources])
        self.first, self.count, self.tags = (table[name].to_numpy() for name in ("first", "count", "tags"))

        n_steps = np.array([len(own.time) for own in calendar.own])
        if (size := len(table) * n_steps.max() * n_regions) > MAX_SITUATIONS:
            raise DataError(
                f"{len(table):,} kinds of fish, {n_steps.max():,} steps and {n_regions} regions make {size:,} "
                f"combinations; the limit is {MAX_SITUATIONS:,}. Pool some classes, or use longer steps."
            )
        self.step = np.clip(np.arange(n_steps.max()), self.first[:, None], n_steps[self.source, None] - 1)
        self._flat = self.step + np.cumsum([0, *n_steps[:-1]])[self.source, None]  # among all the data sets' steps
        self.time = np.concatenate([own.time for own in calendar.own])[self._flat]
        self.length = np.concatenate([own.lengths for own in calendar.own])[self._flat]
        own_steps = np.split(self.step, self.offsets[1:])
        self.searched = np.concatenate(
            [np.take_along_axis(each.searched, at[:, :, None], 1) for each, at in zip(sources, own_steps, strict=True)]
        )

    def under(self, role: Role) -> np.ndarray:
        """Whether the rate acts on each kind."""
        return {"fish": self.tags >= 0, "tags": self.tags > 0, "transmitters": self.tags == 0}[role.acts_on]

    def situations(self, role: Role, stated: StatedRate, used: Collection[str]) -> Situations:
        """Every kind that the rate acts on, in every step. ``used`` are the variables of all the rates."""
        name, rows = role.spec.name, np.flatnonzero(self.under(role))
        known = known_names([source.data for source in self._sources], name)
        variables = {}
        for variable in stated.variables:
            if variable not in known:
                raise DataError(
                    f"{name} depends on {variable!r}, which these data lack. Choose from: {', '.join(known)}."
                )
            if variable != "region":
                variables[variable] = self._for_rate(variable, role, rows)
        if stated.rate.fixed is not None:  # cells can also be fixed by time, and by any class that is at hand
            offered = [each for each in known if each in ("time", "group", "fate", *used) and each != "region"]
            for variable in (each for each in offered if each not in variables):
                try:
                    found = self._for_rate(variable, role, rows)
                except DataError:
                    continue
                if found.numbers is None or variable == "age":
                    variables[variable] = found
        details = {"reporting": 4, "detection": 2, "movement_rate": len(role.spec.places)}.get(name, 1)
        return Situations(
            shape=(len(rows), 1 if role.at_release else self.step.shape[1], details),
            variables=variables,
            weights=self.count[rows, None, None],
            blocked=~self.searched[rows] if name == "detection" else False,
        )

    def variable(self, name: str) -> Variable:
        """Over (kind, step). Its code is -1 in a data set that lacks it."""
        calendar, options = self._calendar, self._options
        if name == "time":
            return Variable(self.time, calendar.times, counts_steps=True)
        if name == "data_set":
            return Variable(self.source[:, None], tuple(range(1, len(self._sources) + 1)))
        if name == "since_release":
            return _in_classes(np.round(self._since_release(), 9), options.since_release)
        if any(name in source.traits for source in self._sources):
            return self._trait(name)
        if any(name in occasion_covariates(source.data) for source in self._sources):
            return self._of_occasions(name, at_end=False)
        if name == "period":
            if options.periods is None:
                raise DataError("A rate varies by period. Give each one's first time: periods={'early': 1991, ...}.")
            return Variable(calendar.period_of(list(options.periods.values()))[self.time], tuple(options.periods))
        if name == "elapsed":
            return Variable.of(pd.Series(calendar.elapsed), self.time)
        year = self._year(name)
        if name == "year":
            return Variable.of(pd.Series(year), self.time)
        within_year, season = np.unique(np.round(np.asarray(calendar.years) - year, 6), return_inverse=True)
        return Variable(season[self.time], tuple(range(1, len(within_year) + 1)))

    def _for_rate(self, name: str, role: Role, rows: np.ndarray) -> Variable:
        rate = role.spec.name
        if name in _DETAILS.get(rate, ()):
            return self._detail(name, role, rows)
        is_of_occasions = any(name in occasion_covariates(source.data) for source in self._sources)
        if rate == "detection" and (name == "time" or is_of_occasions):
            variable = self._of_occasions(name, at_end=True)
        else:
            variable = self.variable(name)

        def taken(values: np.ndarray) -> np.ndarray:
            return values[rows, : 1 if role.at_release else None, None]

        if (lacking := (taken(variable.codes) < 0).any(axis=(1, 2))).any():
            where = f"data set {self.source[rows[lacking.argmax()]] + 1}" if len(self._sources) > 1 else "the data"
            raise DataError(f"{rate} depends on {name}, which is missing for some of {where}. Fill it in there.")
        numbers = None if variable.numbers is None else taken(variable.numbers)
        return replace(variable, codes=taken(variable.codes), numbers=numbers)

    def _detail(self, name: str, role: Role, rows: np.ndarray) -> Variable:
        observation = np.arange(4)[None, None]
        if name == "fate":
            return Variable(observation % 2, FATES)
        if name == TAGS_RETURNED:
            return Variable(np.minimum(observation // 2, self.tags[rows, None, None] - 1), (1, 2))
        labels = ("alive", "dead") if name == "status" else role.spec.places
        return Variable(np.arange(len(labels))[None, None], labels)

    def _since_release(self) -> np.ndarray:
        lengths = np.concatenate([own.lengths for own in self._calendar.own])
        began = (np.cumsum(lengths) - lengths)[self._flat]
        return began - began[:, :1]

    def _year(self, name: str) -> np.ndarray:
        if (year := self._calendar.year) is None:
            raise DataError(
                f"A rate varies by {name}, but the times do not show how long a year is. Give steps_per_year."
            )
        return year

    def _trait(self, name: str) -> Variable:
        if name in _BUILT_IN or _RESULT_NAMES.fullmatch(name):
            raise DataError(f"The name {name!r} has another meaning here. Rename the covariate.")
        column = _joined([source.traits.get(name) for source in self._sources], np.bincount(self.source))
        if name != "age" or column.dtype == "category":
            return _with_gaps(column, np.arange(len(column))[:, None], self.count)
        year = self._year("age")[self.time]
        age = column.to_numpy()[:, None] + year - year[:, :1]  # all fish have their birthday as the year turns
        starts = self._options.ages
        if starts is not None and np.nanmin(age) < starts[0]:
            raise DataError(f"ages={list(starts)} must start at the youngest age, which is {np.nanmin(age):g}.")
        variable = _in_classes(np.where(np.isnan(age), np.nanmin(age), age), starts)
        youngest = float(np.nanmin(age))
        return replace(variable, codes=np.where(np.isnan(age), -1, variable.codes), reference=youngest)

    def _of_occasions(self, name: str, *, at_end: bool) -> Variable:
        """A covariate of the occasions that start the steps, or that end them."""
        if name != "time" and ((name in _BUILT_IN and name != "year") or _RESULT_NAMES.fullmatch(name)):
            raise DataError(f"The name {name!r} has another meaning here. Rename that column of the occasions.")
        columns = [
            source.data.occasions.get(name) if isinstance(source.data, Encounters) else None for source in self._sources
        ]
        if name == "time":
            columns = [None if each is None else pd.Series(pd.Categorical(each, each)) for each in columns]
        n_steps = [len(own.time) for own in self._calendar.own]
        column = _joined(columns, [size + 1 for size in n_steps])
        starts = np.setdiff1d(np.arange(len(column)), np.cumsum(np.add(n_steps, 1)) - 1)
        # A class that both detection and another rate vary by is one dim of the results, with all its labels.
        if name != "time" and name in self._of_detection and name in self._of_others:
            return _with_gaps(column, (starts + at_end)[self._flat], None)
        return replace(_with_gaps(column.iloc[starts + at_end], self._flat, None), counts_steps=name == "time")


def _joined(columns: Sequence[pd.Series | None], sizes: Collection[int]) -> pd.Series:
    """One column from those of several data sets, with gaps for any that lack it. Classes match in any spelling."""
    parts = [[None] * size if column is None else column.tolist() for column, size in zip(columns, sizes, strict=True)]
    values = pd.Series([value for part in parts for value in part], dtype=object)
    present = [column for column in columns if column is not None]
    if all(column.dtype != "category" for column in present):
        return values.astype(float)
    spelled: dict[str, Label] = {}
    for column in present:
        for label in column.astype("category").cat.categories:
            spelled.setdefault(label_key(label), plain(label))
    return pd.Series(pd.Categorical(values.map(lambda v: spelled[label_key(v)], "ignore"), list(spelled.values())))


def _with_gaps(column: pd.Series, rows: np.ndarray, weights: np.ndarray | None) -> Variable:
    known = column.notna().to_numpy()
    if not known.any():
        return Variable(np.full(rows.shape, -1), ())
    position = np.maximum(np.cumsum(known) - 1, 0)
    variable = Variable.of(column[known], position[rows], None if weights is None else weights[known])
    return replace(variable, codes=np.where(known[rows], variable.codes, -1))


def _in_classes(values: np.ndarray, starts: Sequence[float] | None) -> Variable:
    """Numbers as they are, or in the classes that begin at ``starts``."""
    if starts is None:
        levels, codes = np.unique(values, return_inverse=True)
        return Variable(codes.reshape(values.shape), tuple(map(plain, levels)), values, counts_steps=True)
    if all(isinstance(start, int) for start in starts):
        labels = whole_number_classes(starts)
    else:
        labels = (*(f"{a:.3g}-{b:.3g}" for a, b in pairwise(starts)), f"{starts[-1]:.3g}+")
    return Variable(np.searchsorted(starts, values + 1e-6, side="right") - 1, labels, counts_steps=True)
