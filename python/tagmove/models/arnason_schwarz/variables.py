"""What rates can depend on, laid out over profiles (kinds of animal) and steps."""

import re
from bisect import bisect_right
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from tagmove.data.histories import NOT_SOUGHT, Histories
from tagmove.errors import DataError, some
from tagmove.facade import inside
from tagmove.tables.table import label_key, plain

MAX_PROFILE_STEPS = 20_000_000
MAX_LEVELS = 200
MAX_SAMPLE = 5_000_000
_BUILT_IN = ("state", "time", "elapsed", "since_release")
_RESULT_NAMES = re.compile(
    r"interval|origin|destination|chain|draw|sample|(survival|detection|movement)(_effect|_term)?"
)


@dataclass(frozen=True)
class Variable:
    """Both arrays broadcast to (profile, step)."""

    codes: np.ndarray  # positions in labels
    labels: tuple[Any, ...]
    numbers: np.ndarray | None = None  # its values in a formula, unless it is a class
    reference: float = 0.0  # the number at which baseline rates apply
    starts: tuple[int, ...] = ()  # where each class starts, if the classes pool whole numbers

    def label_of(self, name: str, value: object) -> object:
        """The class that a user's value names, or falls in."""
        keys = [label_key(label) for label in self.labels]
        if label_key(value) in keys:
            return self.labels[keys.index(label_key(value))]
        if self.starts and isinstance(number := plain(value), int) and number >= 0:
            return self.labels[bisect_right(self.starts, number) - 1]
        raise DataError(f"{name}={value!r} is not one of its classes: {some(self.labels, 12)}.")


def combine(columns: Iterable[np.ndarray], shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct combinations of some arrays, and give the flat position of the first of each."""
    key = np.zeros(int(np.prod(shape)), np.int64)
    for column in columns:
        codes, distinct = pd.factorize(np.broadcast_to(column, shape).ravel(), use_na_sentinel=False)
        key = pd.factorize(key * len(distinct) + codes)[0]
    return key.reshape(shape), np.unique(key, return_index=True)[1]


class Variables:
    """Animals with the same values of everything that the model uses share a profile.

    With ``first_release``, formulas read the variables as release 0.1.0 did, for the fits and studies that it saved.
    """

    def __init__(
        self, histories: Histories, used: Collection[str], release_classes: Sequence[int] | None, *, first_release: bool
    ) -> None:
        self._histories, self._classes = histories, _checked_classes(release_classes)
        self.first_release, self.times = first_release, histories.times
        self.individual = [name for name in inside(histories).covariates if name in used]
        for name in used:
            _check_name(histories, name)
        rows, steps = inside(histories).rows, len(histories.times) - 1
        occasion = np.arange(1, steps + 1)
        at_risk = (occasion > rows["first"].to_numpy()[:, None]) & (occasion <= rows["end"].to_numpy()[:, None])
        skipped = inside(histories).codes[:, 1:] == NOT_SOUGHT
        # Occasions on which nobody was looked for are common to all, and need no profiles of their own.
        self.unsampled = skipped.any(axis=0) & ~(at_risk & ~skipped).any(axis=0)
        skipped = (skipped & (occasion > rows["first"].to_numpy()[:, None])) | self.unsampled
        columns = [inside(histories).covariates[name].to_numpy() for name in self.individual]
        columns += [rows["first"].to_numpy()] if "since_release" in used else []
        columns += list(skipped[:, np.ptp(skipped.view(np.int8), axis=0) > 0].T)
        self.profile, self._example = combine(columns, (len(rows),))
        self.shape = (len(self._example), steps)
        if np.prod(self.shape) > MAX_PROFILE_STEPS:
            raise DataError(
                f"{self.shape[0]:,} kinds of animal over {steps:,} steps are above the limit of "
                f"{MAX_PROFILE_STEPS:,}. Round the covariates, or use longer occasions."
            )
        self.skipped = skipped[self._example]

    def get(self, name: str, *, at_end: bool) -> Variable:
        """A variable for each step. Occasions are those that start the steps, or those that end them."""
        histories, steps = self._histories, np.arange(self.shape[1])[None]
        occasions = slice(1, None) if at_end else slice(-1)
        if name == "time":
            return Variable(steps, histories.times[occasions])
        if name == "since_release":
            since = np.maximum(steps - inside(histories).rows["first"].to_numpy()[self._example, None], 0)
            if self._classes is None:
                return Variable(since, tuple(range(since.max() + 1)), since)
            spans = [f"{a}" if b == a + 1 else f"{a}-{b - 1}" for a, b in pairwise(self._classes)]
            codes = np.searchsorted(self._classes, since, side="right") - 1
            labels = (*spans, f"{self._classes[-1]}+")
            return Variable(codes, labels, since if self.first_release else None, starts=tuple(self._classes))
        if name in inside(histories).covariates:
            column, rows = inside(histories).covariates[name], inside(histories).rows
            _check_complete(column, name, "animal", rows["animal"])
            return _variable(column, rows["count"].to_numpy(), self._example[:, None])
        column = (
            pd.Series(np.append(0, np.cumsum(inside(histories).intervals)))
            if name == "elapsed"
            else inside(histories).occasions[name]
        )
        _check_complete(column[occasions], name, "occasion", inside(histories).occasions["time"])
        return _variable(column[occasions], None, steps)

    def sample(self, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
        """Arrays over (profile, step), as a row for each animal, for each occasion, or for each pair of them."""
        shape = np.broadcast_shapes(*(values.shape for values in columns.values()))
        animals = np.bincount(self.profile, inside(self._histories).rows["count"]).astype(np.int64)
        repeats = np.broadcast_to(animals[:, None] if shape[0] > 1 else 1, shape).ravel()
        if repeats.sum() > MAX_SAMPLE:
            raise DataError(
                f"a term that uses a whole column takes at most {MAX_SAMPLE:,} values. Compute it as a covariate"
            )
        return pd.DataFrame(
            {name: np.broadcast_to(values, shape).ravel().repeat(repeats) for name, values in columns.items()}
        )


def known_names(histories: Histories) -> list[str]:
    return [
        *_BUILT_IN,
        *inside(histories).covariates,
        *inside(histories).occasions.columns.drop(["time", "date"], errors="ignore"),
    ]


def _variable(column: pd.Series, weights: np.ndarray | None, places: np.ndarray) -> Variable:
    if isinstance(column.dtype, pd.CategoricalDtype):
        classes = column.cat.remove_unused_categories().cat
        return Variable(classes.codes.to_numpy(int)[places], tuple(map(plain, classes.categories)))
    values = column.to_numpy(float)
    levels, codes = np.unique(values, return_inverse=True)
    reference = 0.0 if set(levels) <= {0, 1} else float(np.average(values, weights=weights))
    return Variable(codes[places], tuple(map(plain, levels)), values[places], reference)


def centre(variable: Variable, *, is_additive: bool) -> float:
    """The number at which baseline rates apply, in a formula."""
    levels = np.array(variable.labels, float)
    # Two values are an indicator, however it is coded. Additive formulas keep the baseline that release 0.1.0 gave.
    if len(levels) == 2 and not is_additive:
        return float(levels[0])
    # Priors are scaled by the values that differ from the centre, so rounding must not decide which those are.
    nearest = levels[np.abs(levels - variable.reference).argmin()]
    is_level = abs(nearest - variable.reference) <= 1e-13 * np.abs(levels).max()
    return float(nearest) if is_level else variable.reference


def _check_name(histories: Histories, name: str) -> None:
    known = known_names(histories)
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
