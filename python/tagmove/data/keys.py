"""Age-length keys: aged fish, counted by length class and age."""

import copy
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tagmove.errors import DataError, some, warn
from tagmove.tables import unused
from tagmove.tables.reading import COUNT, Layout, Source, check_columns, read_table
from tagmove.tables.table import Table, check_labels, label_key, plain, uniform_labels

MAX_AGES = 100
MAX_CLASSES = 300
_AGE_HEADER = re.compile(r"(?:a|age|x)?[ _.-]*(\d{1,3})(?:\+|[ _.]*plus|\.)?", re.IGNORECASE)  # R reads 6+ as X6.
_KEY = Layout(
    "age-length key",
    {
        "length": (
            "len",
            "length class",
            "sl",
            "tl",
            "fl",
            "total length",
            "fork length",
            "standard length",
            "length mm",
            "length cm",
        )
    },
    {"age": ("age class", "age years"), "count": COUNT},
    keep_others=True,
)


class AgeLengthKey:
    """Aged fish, counted by length class and age.

    Parameters
    ----------
    samples
        A table with ``length, age`` and optionally ``count``; or one with ``length`` and a column of
        counts for each age, headed like ``3``, ``A3`` or ``age 6+``. Ages are rounded down to whole years.
    bins
        The lower edge of each length class, which is also its name. The last class is open above. Without
        bins each distinct length is a class, and tagged fish must have those same lengths.
    plus_group
        Older fish count as this age. By default, the oldest in the table.
    columns
        Your headers for ours.
    ignore
        Headers of columns to leave unused. Others that look like counts of aged fish draw a warning.
    simulated
        Marks every result from this key as simulated.

    Attributes
    ----------
    lengths, ages : tuple
    """

    def __init__(
        self,
        samples: Source,
        *,
        bins: Sequence[float] | None = None,
        plus_group: int | None = None,
        columns: Mapping[str, str] | None = None,
        ignore: Sequence[str] = (),
        simulated: bool = False,
    ) -> None:
        columns, ignore = check_columns(columns, _KEY), unused.check_ignore(ignore)
        table = read_table(samples, _KEY.ignoring(ignore), columns)
        unused.check_headers([table], columns, ignore)
        if not len(table):
            raise DataError(f"{table.name} has no rows.")
        if "age" in table:
            table = _aged_only(table)
            rows, age = np.arange(len(table)), np.floor(table.numbers("age", low=0, high=300)).astype(int)
            counts = table.counts("count") if "count" in table else np.ones(len(table), int)
        else:
            rows, age, counts = _from_wide(table)
        if not counts.any():
            raise DataError(f"{table.name} holds no aged fish.")
        self._unused = _unused_columns(table)
        self.simulated, self._binned = bool(simulated), bins is not None
        self.lengths, length = _length_classes(table, bins)
        oldest = int(age.max()) if plus_group is None else plain(plus_group)
        if not isinstance(oldest, int) or not age.min() <= oldest < age.min() + MAX_AGES:
            raise DataError(
                f"The ages run from {age.min()} to {oldest!r}. Give a whole plus_group, for at most {MAX_AGES}."
            )
        self.ages = tuple(range(age.min(), oldest + 1))
        self._counts = np.zeros((len(self.lengths), len(self.ages)), np.int64)
        np.add.at(self._counts, (length[rows], np.minimum(age, oldest) - age.min()), counts)

    @property
    def counts(self) -> pd.DataFrame:
        """Aged fish, with a row for each length class and a column for each age."""
        return pd.DataFrame(self._counts.copy(), pd.Index(self.lengths, name="length"), pd.Index(self.ages, name="age"))

    def __repr__(self) -> str:
        return (
            f"AgeLengthKey{' (simulated)' if self.simulated else ''}: {self._counts.sum():,} aged fish, "
            f"ages {self.ages[0]} to {self.ages[-1]}+{unused.printed(self._unused, 0)}\n"
            f"{self.counts.to_string(max_rows=20, max_cols=20)}"
        )

    def _classify(self, lengths: Sequence[Any]) -> list[Any]:
        """The class of each tagged length. Without bins, a length that the key lacks is a class of its own."""
        if not self._binned:
            known = {label_key(length): length for length in self.lengths}
            return [known.get(label_key(length), length) for length in lengths]
        if odd := [length for length in lengths if isinstance(length, str) or length < self.lengths[0]]:
            raise DataError(
                f"The key's bins, from {self.lengths[0]}, do not hold the tagged lengths {some(odd)}. "
                "Check the units, or start the bins lower."
            )
        return [self.lengths[i] for i in np.searchsorted(self.lengths, lengths, side="right") - 1]

    def _with(self, counts: np.ndarray) -> "AgeLengthKey":
        result = copy.copy(self)
        result._counts, result.simulated = counts, True
        return result


def _aged_only(table: Table) -> Table:
    aged = table.filled("age")
    if not aged.all():
        warn(f"{table.name}: {(~aged).sum():,} rows have no age, and play no part in the key.")
    return table.take(aged)


def _unused_columns(table: Table) -> tuple[str, ...]:
    """Their headers, with a warning for any that may hold aged fish."""
    if "age" in table:
        others = [name for name in table.frame if name not in _KEY.names]
        suspects = [name for name in others if "count" not in table and unused.holds_counts(name, table.frame[name])]
        problem = "so each row is one fish. If it counts them, give columns={{'count': {name!r}}}"
    else:
        others = [name for name in table.frame if name != "length" and not _AGE_HEADER.fullmatch(name)]
        suspects = [name for name in others if re.search(r"\d|(?i:older|plus|yoy)", name) and table.is_numeric(name)]
        problem = "since its header is not one age. If it counts aged fish, head it like 6 or 6+"
    for name in suspects:
        warn(f"{table.name}: the column {name!r} is not used, {problem.format(name=name)}; if not, ignore=[{name!r}].")
    return tuple(table.without(others).unused)


def _from_wide(table: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    ages = {name: int(match[1]) for name in table.frame if (match := _AGE_HEADER.fullmatch(name))}
    if len(ages) < 2 or max(ages.values()) - min(ages.values()) >= MAX_AGES:
        raise DataError(f"{table.name} needs an 'age' column, or a column of counts for each age such as A1, A2.")
    filled = table.frame[list(ages)].map(
        lambda cell: 0 if plain(cell) is None else cell
    )  # a printed key leaves zeros blank
    table = replace(table, frame=table.frame.assign(**filled))
    counts = np.concatenate([table.counts(name) for name in ages])
    return np.tile(np.arange(len(table)), len(ages)), np.repeat(list(ages.values()), len(table)), counts


def _length_classes(table: Table, bins: Sequence[float] | None) -> tuple[tuple[Any, ...], np.ndarray]:
    if bins is not None:
        labels = check_labels(bins, "bins")
        if isinstance(labels[0], str) or list(labels) != sorted(labels):
            raise DataError("bins must be increasing numbers: the lower edge of each length class.")
        positions = np.searchsorted(labels, table.numbers("length", low=0), side="right") - 1
        table.refuse(positions < 0, "length", f"is below the first bin, {labels[0]}. Start the bins lower.")
    elif table.is_numeric("length"):
        values, positions = np.unique(table.numbers("length", low=0), return_inverse=True)
        labels = uniform_labels([plain(value) for value in values])
    else:
        positions, labels = table.labels("length")
    if len(labels) > MAX_CLASSES:
        raise DataError(
            f"{table.name} has {len(labels):,} length classes; the limit is {MAX_CLASSES}. Give wider bins."
        )
    return labels, positions
