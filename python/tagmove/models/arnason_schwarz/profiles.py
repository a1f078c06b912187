"""What the rates can depend on, laid out over profiles (kinds of animal) and occasions."""

import re
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from tagmove.data.encounters import Encounters
from tagmove.errors import DataError
from tagmove.models.arnason_schwarz import ages
from tagmove.models.arnason_schwarz.options import MultistateOptions
from tagmove.models.arnason_schwarz.roles import Role, Timing
from tagmove.models.histories import after_release, not_sought, unsampled_steps
from tagmove.rates.design import RateDesign
from tagmove.rates.spec import StatedRate
from tagmove.rates.variables import MAX_LEVELS, Situations, Variable, group_codes
from tagmove.tables.table import plain

MAX_PROFILE_STEPS = 20_000_000
_BUILT_IN = ("state", "time", "elapsed", "since_release")
_RESULT_DIMS = ("interval", "chain", "draw", "sample")


class Profiles:
    """Animals with the same values of everything that the model uses share a profile.

    With ``first_release``, formulas read the variables as release 0.1.0 did, for the fits and studies that it saved.

    Attributes
    ----------
    of_row
        The profile of each row of the histories.
    after_sighting
        With a trap response each profile has a twin, this much further on, for the step after a sighting; else 0.
    """

    def __init__(
        self,
        encounters: Encounters,
        used: Collection[str],
        options: MultistateOptions,
        roles: Mapping[str, Role],
        *,
        first_release: bool,
    ) -> None:
        self._encounters, self._used, self._options, self._first_release = encounters, used, options, first_release
        self._release_classes = ages.release_classes(options.since_release)
        self._computed, self._known = computed(encounters, options), known_names(encounters, options)
        for name in used:
            _check_name(name, self._known, roles)
        source = options.age_at_release
        self._release_ages = np.zeros(0) if source is None else ages.ages_at_release(encounters, source)

        # Occasions on which nobody was looked for are common to all, and need no profiles of their own.
        self._unsampled = unsampled_steps(encounters)
        skipped = (not_sought(encounters) & after_release(encounters)) | self._unsampled
        differs = skipped.any(axis=0) & ~skipped.all(axis=0)
        traits = self._traits(by_release="transience" in roles)
        self.of_row, example = group_codes([*traits, *skipped[:, differs].T], encounters.first.shape)
        self.after_sighting = len(example) if self._uses("seen_before") else 0
        self._example = np.tile(example, 2) if self.after_sighting else example
        self._skipped = skipped[self._example]
        self._animals = np.bincount(self.of_row, encounters.count, len(self._example)).astype(np.int64)[:, None]

        self.shape = (len(self._example), len(encounters.intervals))
        if np.prod(self.shape) > MAX_PROFILE_STEPS:
            raise DataError(
                f"{self.shape[0]:,} kinds of animal over {self.shape[1]:,} steps are above the limit of "
                f"{MAX_PROFILE_STEPS:,}. Round the covariates, or use longer occasions."
            )

    def design(self, role: Role, stated: StatedRate) -> RateDesign:
        try:
            return RateDesign(stated, self._situations(role, stated), first_release=self._first_release)
        except DataError:
            if not (stated.formula and self._unsampled.any()):
                raise
        # The formula may fail only where nobody looked, as log(effort) does at 0.
        return RateDesign(
            stated, self._situations(role, stated, skip_unsampled=True), first_release=self._first_release
        )

    def _situations(self, role: Role, stated: StatedRate, *, skip_unsampled: bool = False) -> Situations:
        """Every profile on each of the occasions that one rate takes."""
        variables = self._classes(stated, role)
        for name in stated.variables:
            if name != "state" and name not in variables:
                variables[name] = self._variable(name, role, skip_unsampled=skip_unsampled)
        blocked: np.ndarray | bool = False
        if role.needs_search:
            blocked = self._skipped
        elif role.at_release and role.timing is Timing.INTERVAL:
            blocked = ~self._met(role)
        return Situations(
            shape=(self.shape[0], self._occasions(role).size),
            variables=variables,
            weights=self._animals,
            blocked=blocked,
            duration=self._encounters.intervals[None] if role.per_unit_time else 1.0,
        )

    def _uses(self, name: str) -> bool:
        return name in self._used and name in self._computed

    def _traits(self, *, by_release: bool) -> list[np.ndarray]:
        """What sets the rows of the histories apart, for this model."""
        encounters, own = self._encounters, set(self._used) - self._computed
        traits = [column.to_numpy() for name, column in encounters.covariates.items() if name in own]
        traits += [column for name, values in encounters.varying.items() if name in own for column in values.T]
        if by_release or "since_release" in own or self._uses("age") or self._uses("cohort"):
            traits.append(encounters.first)
        return [*traits, self._release_ages] if self._uses("age") else traits

    def _classes(self, stated: StatedRate, role: Role) -> dict[str, Variable]:
        """What cells can be fixed by: time, any class that the model uses, and any class of occasions."""
        classes = {"time": self._variable("time", role)}
        for name in self._known:
            is_offered = stated.rate.fixed is not None and self._can_fix_by(name, role)
            if name not in ("state", "time") and (name in stated.variables or is_offered):
                variable = self._variable(name, role)
                if (variable.numbers is None or name == "seen_before") and len(variable.labels) <= MAX_LEVELS:
                    classes[name] = variable
        return classes

    def _can_fix_by(self, name: str, role: Role) -> bool:
        if name not in occasion_covariates(self._encounters):
            return name in self._used
        column = self._encounters.occasions[name]
        needed = column[role.timing.occasions] if name in self._used else column
        return bool(column.dtype == "category" and needed.notna().all())

    def _occasions(self, role: Role) -> np.ndarray:
        return np.arange(len(self._encounters.times))[None, role.timing.occasions]

    def _met(self, role: Role) -> np.ndarray:
        """Where an animal can meet the rate. It means that only if profiles differ by release."""
        since = self._occasions(role) - self._encounters.first[self._example, None]
        return since == 0 if role.at_release else since >= (role.timing is Timing.SIGHTING)

    def _variable(self, name: str, role: Role, *, skip_unsampled: bool = False) -> Variable:
        encounters, occasions = self._encounters, self._occasions(role)
        columns = np.arange(occasions.size)[None]
        if name == "time":
            return Variable(columns, encounters.times[role.timing.occasions], counts_steps=True, wider=encounters.times)
        if name == "since_release":
            steps = np.maximum(columns - encounters.first[self._example, None], 0)
            return ages.since_release(steps, self._release_classes, first_release=self._first_release)
        if name in self._computed:
            return {"age": self._age, "cohort": self._cohort, "seen_before": self._seen_before}[name](role)
        if name in encounters.covariates:
            column = encounters.covariates[name]
            _check_complete(column, name, "animal", encounters.rows["animal"])
            return Variable.of(column, self._example[:, None], encounters.count)
        if name in encounters.varying:
            return self._changing(name, role)
        return Variable.of(self._by_occasion(name, role, skip_unsampled=skip_unsampled), columns)

    def _by_occasion(self, name: str, role: Role, *, skip_unsampled: bool) -> pd.Series:
        encounters = self._encounters
        column = (pd.Series(_elapsed(encounters)) if name == "elapsed" else encounters.occasions[name])[
            role.timing.occasions
        ]
        if role.timing is not Timing.INTERVAL and column.notna().any():  # no value is needed where nobody looked
            is_unsampled = np.append(False, self._unsampled)[role.timing.occasions]
            if role.timing is Timing.OCCASION:
                is_unsampled &= ~np.isin(column.index, encounters.first)
            column = column.mask(is_unsampled) if skip_unsampled else column
            filler = column.dropna().iloc[0] if column.dtype == "category" else column.mean()
            column = column.mask(column.isna() & is_unsampled, filler) if column.isna().any() else column
        _check_complete(column, name, "occasion", encounters.occasions["time"])
        return column

    def _changing(self, name: str, role: Role) -> Variable:
        """Its baseline is the mean over the animals and the occasions from their release on."""
        encounters, occasions = self._encounters, self._occasions(role)
        # Where a new value comes only with a sighting, detection would be predicted from its own outcome.
        is_lagged = role.needs_search and encounters.missing[name].follow_capture
        values = encounters.varying[name][self._example, (Timing.INTERVAL if is_lagged else role.timing).occasions]
        weights = np.zeros(values.shape)
        np.add.at(weights, self.of_row, encounters.count[:, None] * (occasions >= encounters.first[:, None]))
        return Variable.of(pd.Series(values.ravel()), np.arange(values.size).reshape(values.shape), weights.ravel())

    def _age(self, role: Role) -> Variable:
        elapsed, first = _elapsed(self._encounters), self._encounters.first[self._example, None]
        at_large = elapsed[self._occasions(role)] - elapsed[first]
        return ages.age(self._release_ages[self._example, None] + at_large, self._met(role), self._options.age)

    def _cohort(self, role: Role) -> Variable:
        first = self._encounters.first[self._example]
        cohorts = np.unique(first[self._met(role).any(axis=1)])  # those of the last occasion meet no step
        codes = np.minimum(np.searchsorted(cohorts, first), len(cohorts) - 1)
        return Variable(codes[:, None], tuple(self._encounters.times[at] for at in cohorts), counts_steps=True)

    def _seen_before(self, role: Role) -> Variable:
        seen = (np.arange(self.shape[0]) >= self.after_sighting).astype(int)[:, None]
        return Variable(seen, (0, 1), seen, counts_steps=True)


def occasion_covariates(encounters: Encounters) -> list[str]:
    return list(encounters.occasions.columns.drop(["time", "date"], errors="ignore"))


def computed(encounters: Encounters, options: MultistateOptions) -> set[str]:
    """The variables that the model works out itself, unless the user has a covariate of that name."""
    names = {"cohort", "seen_before"} - set(_covariates(encounters))
    return names if options.age_at_release is None else names | {"age"}


def known_names(encounters: Encounters, options: MultistateOptions) -> list[str]:
    """With ``age_at_release="age"``, that name stands for the age as it advances."""
    given = [name for name in _covariates(encounters) if not name == options.age_at_release == "age"]
    return [*_BUILT_IN, *given, *sorted(computed(encounters, options))]


def _covariates(encounters: Encounters) -> list[str]:
    return [*encounters.covariates, *occasion_covariates(encounters), *encounters.varying]


def _elapsed(encounters: Encounters) -> np.ndarray:
    return np.append(0, np.cumsum(encounters.intervals))


def _check_name(name: str, known: list[str], roles: Mapping[str, Role]) -> None:
    if name not in known:
        advice = " For age, give age_at_release: a covariate, or one number." if name == "age" else ""
        raise DataError(
            f"A rate depends on {name!r}, which these histories lack. Choose from: {', '.join(known)}.{advice}"
        )
    reported = [role.spec for role in roles.values() if not role.spec.is_trivial]  # one state has no origin
    dims = {*_RESULT_DIMS, *(dim for spec in reported for dim in spec.dims.values())}
    dims |= {"destination"} if any(spec.is_row for spec in reported) else set()
    is_result = re.fullmatch(rf"({'|'.join(roles)})(_effect|_term|_sd|_deviation)?", name)
    if known.count(name) > 1 or name in dims or is_result:
        raise DataError(f"The name {name!r} has two meanings here. Rename the covariate.")


def _check_complete(column: pd.Series, name: str, kind: str, labels: pd.Series) -> None:
    if (missing := column.isna()).any():
        raise DataError(
            f"{name} is missing for {kind} {plain(labels[missing.idxmax()])!r} and {missing.sum() - 1:,} more. "
            "Fill it in, or leave the covariate out of the model."
        )
