"""What a rate can depend on, laid out over a model's own array of situations."""

from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from tagmove.errors import DataError, some
from tagmove.tables.table import Label, label_key, plain

MAX_LEVELS = 200
MAX_SAMPLE = 5_000_000
_ROUNDING_OF_TIME = 1e-6  # twelve intervals of 1/12 make a birthday
_ROUNDING_OF_MEAN = 1e-13  # relative


@dataclass(frozen=True)
class Variable:
    """Both arrays have an axis for each axis of the situations, and broadcast to them."""

    codes: np.ndarray  # positions in labels
    labels: tuple[Label, ...]
    numbers: np.ndarray | None = None  # its values in a formula, unless it is a class
    reference: float = 0.0  # the number at which baseline rates apply
    starts: tuple[float, ...] = ()  # where each class starts, if the classes are ranges of a number
    counts_steps: bool = False  # then it may have any number of classes, and formulas keep its reference
    wider: tuple[Label, ...] = ()  # every label that a user might take to be one of its own
    is_discrete: bool = False  # whether ``fixed`` can name its values, though it is a number

    @classmethod
    def of(cls, column: pd.Series, rows: np.ndarray, weights: np.ndarray | None = None) -> "Variable":
        """A class or a measurement. ``rows`` has each situation's position in the column."""
        if isinstance(column.dtype, pd.CategoricalDtype):
            classes = column.cat.remove_unused_categories().cat
            return cls(classes.codes.to_numpy(int)[rows], tuple(map(plain, classes.categories)))
        values = column.to_numpy(float)
        levels, codes = np.unique(values, return_inverse=True)
        reference = 0.0 if set(levels) <= {0, 1} else float(np.average(values, weights=weights))
        return cls(codes[rows], tuple(map(plain, levels)), values[rows], reference)

    @classmethod
    def of_steps(cls, values: np.ndarray, classes: "Classes | None") -> "Variable":
        """A number that advances with time: as it is, or in classes."""
        if classes is not None:
            return classes.variable(values)
        levels, codes = np.unique(values, return_inverse=True)
        return cls(codes.reshape(values.shape), tuple(map(plain, levels)), values, counts_steps=True)

    @property
    def values(self) -> np.ndarray:
        return np.array(self.labels)[self.codes] if self.numbers is None else self.numbers

    def label_of(self, name: str, value: object) -> object:
        """The class that a user's value names, or falls in."""
        keys = [label_key(label) for label in self.labels]
        if label_key(value) in keys:
            return self.labels[keys.index(label_key(value))]
        if self.starts and isinstance(number := plain(value), int) and number >= self.starts[0]:
            return self.labels[bisect_right(self.starts, number) - 1]
        raise DataError(f"{name}={value!r} is not one of its classes: {some(self.labels, 12)}.")

    def centre(self, *, is_additive: bool) -> float:
        """The number at which baseline rates apply, in a formula."""
        if self.counts_steps:
            return self.reference
        levels = np.array(self.labels, float)
        # In a product, two values are an indicator, however it is coded.
        if len(levels) == 2 and not is_additive:
            return float(levels[0])
        # Priors are scaled by the values that differ from the centre, so rounding must not decide which those are.
        nearest = levels[np.abs(levels - self.reference).argmin()]
        is_level = abs(nearest - self.reference) <= _ROUNDING_OF_MEAN * np.abs(levels).max()
        return float(nearest) if is_level else self.reference


@dataclass(frozen=True)
class Classes:
    """Ranges of a number, such as age or time since release, each given by its start."""

    starts: tuple[float, ...]
    range_format: str = "{:g} to {:g}"  # of a label, unless all the starts are whole numbers
    last_format: str = "{}+"

    @classmethod
    def read(cls, option: str, given: Sequence[float] | None, *, from_zero: bool = False) -> "Classes | None":
        if given is None:
            return None
        starts = list(map(plain, given)) if pd.api.types.is_list_like(given) else []
        are_numbers = all(isinstance(start, int | float) and 0 <= start < np.inf for start in starts)
        if not starts or not are_numbers or starts != sorted(set(starts)):
            raise DataError(f"{option}={given!r} must list where each class starts, in rising order, as in [0, 1, 4].")
        if from_zero and starts[0] != 0:
            raise DataError(f"{option}={starts} must start at 0, as in [0, 1, 4].")
        return cls(tuple(starts))

    @property
    def labels(self) -> tuple[str, ...]:
        """Such as "0", "1-3" and "4+"; or "0 to 1.5" and "1.5+"."""
        ranges = list(pairwise(self.starts))
        if all(isinstance(start, int) for start in self.starts):
            return (*(f"{a}" if b == a + 1 else f"{a}-{b - 1}" for a, b in ranges), f"{self.starts[-1]}+")
        return (*(self.range_format.format(a, b) for a, b in ranges), self.last_format.format(self.starts[-1]))

    def check_covers(self, option: str, youngest: float) -> None:
        if youngest < self.starts[0]:
            raise DataError(
                f"{option}={list(self.starts)} has no class for animals aged {youngest:g}. Start the first one there."
            )

    def variable(self, values: np.ndarray) -> Variable:
        codes = np.searchsorted(self.starts, values + _ROUNDING_OF_TIME, side="right") - 1
        return Variable(codes, self.labels, starts=self.starts, counts_steps=True)


@dataclass(frozen=True, kw_only=True)
class Situations:
    """An array, of any shape, of the circumstances in which a model needs one rate. All else broadcasts to it."""

    shape: tuple[int, ...]
    variables: Mapping[str, Variable]  # those that the rate depends on or may be fixed by, bar the place
    weights: np.ndarray  # how many animals each stands for, with a length of 1 along the axes of time
    blocked: np.ndarray | bool = False  # where the rate does not act, whatever its cell
    acts_in: np.ndarray | None = None  # by the second axis and the place, if it acts in only some
    apart: np.ndarray | int = 0  # situations that differ in this share no context
    duration: np.ndarray | float = 1.0  # the units of time for which the rate acts

    def sample(self, names: Sequence[str]) -> pd.DataFrame:
        """Some variables, as a row for each animal, for each occasion, or for each pair of them."""
        columns = {name: self.variables[name].values for name in names}
        shape = np.broadcast_shapes(*(values.shape for values in columns.values()))
        constant_axes = tuple(axis for axis, size in enumerate(shape) if size == 1)
        animals = self.weights.sum(axis=constant_axes, keepdims=True)
        repeats = np.broadcast_to(animals if animals.size > 1 else 1, shape).ravel()
        if repeats.sum() > MAX_SAMPLE:
            raise DataError(
                f"a term that uses a whole column takes at most {MAX_SAMPLE:,} values. Compute it as a covariate"
            )
        return pd.DataFrame(
            {name: np.broadcast_to(values, shape).ravel().repeat(repeats) for name, values in columns.items()}
        )


def group_codes(columns: Iterable[np.ndarray | float], shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct combinations of some arrays, and give the flat position of the first of each."""
    key = np.zeros(int(np.prod(shape)), np.int64)
    for column in columns:
        codes, distinct = pd.factorize(np.broadcast_to(column, shape).ravel(), use_na_sentinel=False)
        key = pd.factorize(key * len(distinct) + codes)[0]
    return key.reshape(shape), np.unique(key, return_index=True)[1]
