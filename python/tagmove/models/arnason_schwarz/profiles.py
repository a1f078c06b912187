"""What the rates can depend on, laid out over profiles (kinds of animal) and steps."""

import re
from collections.abc import Collection, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from tagmove.data.encounters import Encounters
from tagmove.data.state_codes import NOT_SOUGHT
from tagmove.errors import DataError
from tagmove.models.arnason_schwarz.options import Role
from tagmove.rates.spec import StatedRate
from tagmove.rates.variables import MAX_LEVELS, Situations, Variable, combine
from tagmove.tables.table import plain

MAX_PROFILE_STEPS = 20_000_000
_BUILT_IN = ("state", "time", "elapsed", "since_release")
_RESULT_NAMES = re.compile(
    r"interval|origin|destination|chain|draw|sample|(survival|detection|movement)(_effect|_term|_sd|_deviation)?"
)


class Profiles:
    """Animals with the same values of everything that the model uses share a profile.

    With ``first_release``, formulas read the variables as release 0.1.0 did, for the fits and studies that it saved.
    """

    def __init__(
        self,
        encounters: Encounters,
        used: Collection[str],
        release_classes: Sequence[int] | None,
        *,
        first_release: bool,
    ) -> None:
        self._encounters, self._used, self._first_release = encounters, used, first_release
        self._release_classes = _checked_classes(release_classes)
        for name in used:
            _check_name(encounters, name)

        # Occasions on which nobody was looked for are common to all, and need no profiles of their own.
        skipped = (_not_sought(encounters) & _after_release(encounters)) | unsampled_steps(encounters)
        differs = skipped.any(axis=0) & ~skipped.all(axis=0)
        traits = [column.to_numpy() for name, column in encounters.covariates.items() if name in used]
        if "since_release" in used:
            traits.append(encounters.first)
        self.of_row, self._example = combine([*traits, *skipped[:, differs].T], encounters.first.shape)
        self._skipped = skipped[self._example]

        self.shape = (len(self._example), len(encounters.intervals))
        if np.prod(self.shape) > MAX_PROFILE_STEPS:
            raise DataError(
                f"{self.shape[0]:,} kinds of animal over {self.shape[1]:,} steps are above the limit of "
                f"{MAX_PROFILE_STEPS:,}. Round the covariates, or use longer occasions."
            )

    def situations(self, role: Role, stated: StatedRate) -> Situations:
        """Every profile in every step, as one rate meets it."""
        variables = self._classes(stated, at_end=role.on_sighting)
        for name in stated.variables:
            if name != "state" and name not in variables:
                variables[name] = self._variable(name, at_end=role.on_sighting)
        animals = np.bincount(self.of_row, self._encounters.count).astype(np.int64)
        return Situations(
            shape=self.shape,
            variables=variables,
            weights=animals[:, None],
            blocked=self._skipped if role.on_sighting else False,
            duration=self._encounters.intervals[None] if role.per_unit_time else 1.0,
        )

    def _classes(self, stated: StatedRate, *, at_end: bool) -> dict[str, Variable]:
        """What cells can be fixed by: time, any class that the model uses, and any class of occasions."""
        classes = {}
        for name in known_names(self._encounters):
            is_offered = stated.rate.fixed is not None and _is_season(self._encounters, name)
            if name != "state" and (name == "time" or name in self._used or is_offered):
                variable = self._variable(name, at_end=at_end)
                if name == "time" or (variable.numbers is None and len(variable.labels) <= MAX_LEVELS):
                    classes[name] = variable
        return classes

    def _variable(self, name: str, *, at_end: bool) -> Variable:
        """Occasions are those that start the steps, or those that end them."""
        encounters, steps = self._encounters, np.arange(self.shape[1])[None]
        occasions = slice(1, None) if at_end else slice(-1)
        if name == "time":
            return Variable(steps, encounters.times[occasions], counts_steps=True, wider=encounters.times)
        if name == "since_release":
            return self._since_release(steps)
        if name in encounters.covariates:
            column = encounters.covariates[name]
            _check_complete(column, name, "animal", encounters.rows["animal"])
            return Variable.of(column, self._example[:, None], encounters.count)
        elapsed = pd.Series(np.append(0, np.cumsum(encounters.intervals)))
        column = elapsed if name == "elapsed" else encounters.occasions[name]
        _check_complete(column[occasions], name, "occasion", encounters.occasions["time"])
        return Variable.of(column[occasions], steps)

    def _since_release(self, steps: np.ndarray) -> Variable:
        since, starts = np.maximum(steps - self._encounters.first[self._example, None], 0), self._release_classes
        if starts is None:
            return Variable(since, tuple(range(since.max() + 1)), since, counts_steps=True)
        spans = [f"{a}" if b == a + 1 else f"{a}-{b - 1}" for a, b in pairwise(starts)]
        return Variable(
            codes=np.searchsorted(starts, since, side="right") - 1,
            labels=(*spans, f"{starts[-1]}+"),
            numbers=since if self._first_release else None,
            starts=tuple(starts),
            counts_steps=True,
        )


def unsampled_steps(encounters: Encounters) -> np.ndarray:
    """Whether each step ends in an occasion on which no animal at large was looked for."""
    followed = np.arange(1, len(encounters.times)) <= encounters.end[:, None]
    not_sought = _not_sought(encounters)
    sought = _after_release(encounters) & followed & ~not_sought
    return not_sought.any(axis=0) & ~sought.any(axis=0)


def occasion_covariates(encounters: Encounters) -> list[str]:
    return list(encounters.occasions.columns.drop(["time", "date"], errors="ignore"))


def known_names(encounters: Encounters) -> list[str]:
    return [*_BUILT_IN, *encounters.covariates, *occasion_covariates(encounters)]


def _not_sought(encounters: Encounters) -> np.ndarray:
    return encounters.codes[:, 1:] == NOT_SOUGHT


def _after_release(encounters: Encounters) -> np.ndarray:
    return np.arange(1, len(encounters.times)) > encounters.first[:, None]


def _is_season(encounters: Encounters, name: str) -> bool:
    occasions = encounters.occasions
    return name in occasions and occasions[name].dtype == "category" and occasions[name].notna().all()


def _check_name(encounters: Encounters, name: str) -> None:
    known = known_names(encounters)
    if name not in known:
        raise DataError(f"A rate depends on {name!r}, which these histories lack. Choose from: {', '.join(known)}.")
    if known.count(name) > 1 or _RESULT_NAMES.fullmatch(name):
        raise DataError(f"The name {name!r} has two meanings here. Rename the covariate.")


def _check_complete(column: pd.Series, name: str, kind: str, labels: pd.Series) -> None:
    if (missing := column.isna()).any():
        raise DataError(
            f"{name} is missing for {kind} {plain(labels[missing.idxmax()])!r} and {missing.sum() - 1:,} more. "
            "Fill it in, or leave the covariate out of the model."
        )


def _checked_classes(classes: Sequence[int] | None) -> list[int] | None:
    if classes is None:
        return None
    starts = list(map(plain, classes)) if pd.api.types.is_list_like(classes) else []
    if not starts or not all(isinstance(n, int) for n in starts) or starts[0] != 0 or starts != sorted(set(starts)):
        raise DataError(f"since_release={classes!r} must list the step at which each class starts, from 0: [0, 1, 4].")
    return starts
