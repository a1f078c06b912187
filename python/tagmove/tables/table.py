"""A user's table with known columns, whose cells can be checked and blamed by row."""

import datetime
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NoReturn, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tagmove.errors import DataError, some
from tagmove.tables import whole_columns
from tagmove.tables.numbers import decimal_marks, parse_number
from tagmove.tables.runs import changes

Label: TypeAlias = Any  # the user's name for a time, place or class: a number or text
ColumnName: TypeAlias = str | int  # ours, or a position where the headers are themselves data

MAX_COUNT = 10**9
_NEEDS_VALUE = "needs a value. Fill it in, or remove the row."
_YES = ("1", "true", "yes", "y", "t")
_NO = ("0", "false", "no", "n", "f")


def plain(value: object) -> Label:
    """A cell as a built-in value: text trimmed, whole numbers as int, None where empty."""
    if isinstance(value, np.generic):
        value = pd.Timestamp(value) if isinstance(value, np.datetime64) else value.item()
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value).strip().strip("\u200b\ufeff") or None
    if value is None or (pd.api.types.is_scalar(value) and pd.isna(value)):
        return None
    return int(value) if isinstance(value, float) and value.is_integer() else value


def label_key(label: object) -> str:
    """What two labels share if they differ only by type, letter case or spaces."""
    return " ".join(str(plain(label)).split()).casefold()


def check_labels(labels: Iterable[Label], name: str) -> tuple[Label, ...]:
    """A user's list of labels, each present and different from the others."""
    if isinstance(labels, str | set) or not pd.api.types.is_list_like(labels):
        raise DataError(f"{name} must be a list of labels, not {labels!r}.")
    cleaned = tuple(plain(label) for label in labels)
    if not cleaned or None in cleaned:
        raise DataError(f"{name} is empty or holds an empty label. List every label once.")
    keys = pd.Index([label_key(label) for label in cleaned])
    if keys.has_duplicates:
        raise DataError(f"{name} lists {cleaned[keys.duplicated().argmax()]!r} twice. List every label once.")
    return uniform_labels(cleaned)


def uniform_labels(labels: Sequence[Label]) -> tuple[Label, ...]:
    """Labels of one type, as coordinates need: all numbers, or else all text."""
    numeric = all(isinstance(label, int | float) for label in labels)
    return tuple(label if numeric else str(label) for label in labels)


@dataclass(frozen=True)
class Table:
    """``frame`` has our column names, and as its index the row numbers that the user sees."""

    name: str
    frame: pd.DataFrame
    headers: dict[Any, str]  # our column names to the user's
    from_file: bool = False
    decimal: str | None = None  # given by the user
    day_first: bool | None = None  # likewise
    usual_decimal: str | None = "."  # assumed where nothing in the table settles it
    unused: Mapping[str, pd.Series] = field(default_factory=dict)  # the other columns, whole, by the user's headers
    assumed: tuple[str, ...] = ()  # columns that the user left out, and that hold a default

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, column: ColumnName) -> bool:
        return column in self.frame

    def take(self, rows: np.ndarray) -> "Table":
        keeps_all = isinstance(rows, np.ndarray) and rows.dtype == bool and len(rows) == len(self) and rows.all()
        return replace(self, frame=self.frame.copy(deep=False) if keeps_all else self.frame.iloc[rows])

    def without(self, columns: Sequence[str]) -> "Table":
        """The table with some columns set aside as unused."""
        unused = {**self.unused, **{self.headers[name]: self.frame[name] for name in columns}}
        return replace(self, frame=self.frame.drop(columns=list(columns)), unused=unused)

    def place(self, row: int) -> str:
        return f"{self.name}, row {self.frame.index[row]}"

    def cell(self, row: int, column: ColumnName) -> Label:
        return plain(self.frame[column].iloc[row])

    def fail(self, row: int, column: ColumnName, problem: str, *, others: int = 0) -> NoReturn:
        value = self.cell(row, column)
        value = str(value).removesuffix(" 00:00:00") if isinstance(value, datetime.date) else value
        shown = "the empty cell" if value is None else repr(value)[:60]
        more = f" ({others:,} more rows have the same fault.)" if others else ""
        raise DataError(f"{self.place(row)}, column {self.headers[column]!r}: {shown} {problem}{more}")

    def refuse(self, bad: ArrayLike, column: ColumnName, problem: str) -> None:
        """Fail at the first row where ``bad`` is true, if there is one."""
        if np.any(bad):
            self.fail(int(np.argmax(bad)), column, problem, others=int(np.sum(bad)) - 1)

    def refuse_cells(self, codes: np.ndarray, bad: np.ndarray, column: ColumnName, problem: str) -> None:
        """As `refuse`, where ``bad`` is about the distinct cells to which ``codes`` point."""
        if bad.any():
            self.refuse(bad[codes], column, problem)

    def distinct(self, column: ColumnName, *, required: bool = True) -> tuple[np.ndarray, list[Label]]:
        """Each row's position in the column's distinct cells, and those cells; None for an empty one."""
        codes, uniques = self._factorized(column)
        cells = _plain_cells(uniques)
        if required and None in cells:
            self.refuse(np.array([cell is None for cell in cells])[codes], column, _NEEDS_VALUE)
        return codes, cells

    def _factorized(self, column: ColumnName) -> tuple[np.ndarray, pd.Index]:
        try:
            codes, uniques = pd.factorize(self.frame[column])
            if codes.min(initial=0) < 0:  # giving missing cells a code is slower, so only when there are some
                codes, uniques = pd.factorize(self.frame[column], use_na_sentinel=False)
        except (TypeError, NotImplementedError):
            raise DataError(f"{self.name}, column {self.headers[column]!r}: put one value in each cell.") from None
        return codes, uniques

    def labels(self, column: ColumnName) -> tuple[np.ndarray, tuple[Label, ...]]:
        """Each row's position in the column's labels, and those labels in order of first appearance.

        Spellings that differ by case or spaces are refused: they may be one label or two.
        """
        positions, labels = self.label_array(column)
        return positions, tuple(labels.tolist())

    def identifiers(self, column: ColumnName, owner: str) -> np.ndarray:
        """The label of each row, which no other row may share."""
        positions, labels = self.label_array(column)
        if len(labels) < len(positions):
            self.refuse(pd.Index(positions).duplicated(), column, f"has two rows. Give each {owner} one.")
        return labels

    def label_array(self, column: ColumnName) -> tuple[np.ndarray, np.ndarray]:
        """As `labels`, for columns that may have millions."""
        if self.from_file and (numbers := whole_columns.integers(self.frame[column])) is not None:
            return _factorized_integers(numbers)
        codes, uniques = self._factorized(column)
        if (ordinary := whole_columns.labels(uniques, from_file=self.from_file)) is not None:
            return codes, ordinary
        codes, cells = self.distinct(column)
        if self.from_file and all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", str(cell)) for cell in cells):
            cells = [int(cell) for cell in cells]
        found: dict[str, tuple[int, Label]] = {}
        positions = np.empty(len(cells), int)
        for i, cell in enumerate(cells):
            positions[i], first = found.setdefault(label_key(cell), (len(found), cell))
            if str(first) != str(cell):
                self.refuse(codes == i, column, f"differs from {first!r} only by case or spaces. Use one spelling.")
        return positions[codes], np.array(uniform_labels([label for _, label in found.values()]), object)

    def positions(self, column: ColumnName, labels: Sequence[Label], remedy: str) -> np.ndarray:
        """Each row's position in ``labels``, matched whatever the case and spaces."""
        codes, cells = self.distinct(column)
        known = {label_key(label): i for i, label in enumerate(labels)}
        found = np.array([known.get(label_key(cell), -1) for cell in cells], int)
        listed = some([repr(label) for label in labels])
        self.refuse_cells(codes, found < 0, column, f"is not one of {listed}. {remedy}")
        return found[codes]

    def numbers(
        self, column: ColumnName, *, low: float = -np.inf, high: float = np.inf, required: bool = True
    ) -> np.ndarray:
        """The column as finite floats; NaN for an empty cell where those are allowed."""
        codes, values = self.distinct_numbers(column, low=low, high=high, required=required)
        return values[codes]

    def distinct_numbers(
        self, column: ColumnName, *, low: float = -np.inf, high: float = np.inf, required: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's position in the column's distinct cells, and those cells as `numbers`."""
        codes, uniques = self._factorized(column)
        parsed = whole_columns.numbers(uniques, self.decimal)
        others = np.flatnonzero(np.isnan(parsed))
        cells = _plain_cells(uniques[others])
        if required and None in cells:
            self.refuse(np.isin(codes, others[[cell is None for cell in cells]]), column, _NEEDS_VALUE)
        parsed[others] = [self._number(cell, codes, int(i), column) for i, cell in zip(others, cells, strict=True)]
        too_low = "negative" if low == 0 else f"below {low:g}"
        self.refuse_cells(codes, np.isinf(parsed), column, "is not a finite number. Correct it.")
        self.refuse_cells(codes, parsed < low, column, f"is {too_low}. Correct it.")
        self.refuse_cells(codes, parsed > high, column, f"is above {high:,.10g}. Correct it.")
        return codes, parsed

    def filled(self, column: ColumnName) -> np.ndarray:
        """Which rows have a value. In a column of times or numbers, R's NA is none."""
        codes, cells = self.distinct(column, required=False)
        return np.array([cell not in (None, "NA") for cell in cells], bool)[codes]

    def flags(self, column: ColumnName, *, default: bool = False) -> np.ndarray:
        """A yes-or-no column; ``default`` where it is empty or absent."""
        if column not in self:
            return np.full(len(self), default)
        codes, cells = self.distinct(column, required=False)
        keys = [label_key(default if cell in (None, "NA") else cell) for cell in cells]
        self.refuse(~np.isin(keys, _YES + _NO)[codes], column, "is not true or false. Write 1 or 0.")
        return np.isin(keys, _YES)[codes]

    def is_numeric(self, column: ColumnName) -> bool:
        _, uniques = self._factorized(column)
        cells = _plain_cells(uniques[np.isnan(whole_columns.numbers(uniques, None))])
        return all(cell is None or looks_numeric(cell) for cell in cells)

    def counts(self, column: ColumnName, *, low: int = 0, whole: bool = True) -> np.ndarray:
        """As integers, unless some are not ``whole`` and need not be."""
        codes, values = self.distinct_numbers(column, low=low, high=MAX_COUNT)
        is_fraction = values % 1 != 0
        problem = "is not a whole number. Give raw counts, not adjusted ones."
        self.refuse_cells(codes, is_fraction & whole, column, problem)
        if np.abs(values) @ np.bincount(codes, minlength=len(values)) > MAX_COUNT:
            raise DataError(f"{self.name} counts more than the limit of {MAX_COUNT:,} animals.")
        return values[codes] if is_fraction.any() else values.astype(np.int64)[codes]

    @cached_property
    def _decimal(self) -> str | None:
        if self.decimal:
            return self.decimal
        proved = set().union(*(decimal_marks(self.frame[c].astype(str).unique().tolist()) for c in self.frame))
        return proved.pop() if len(proved) == 1 else None if proved else self.usual_decimal

    def _number(self, cell: Label, codes: np.ndarray, code: int, column: ColumnName) -> float:
        if cell is None:
            return np.nan
        readings = set()
        if isinstance(cell, str):
            readings = {parse_number(cell, mark) for mark in self.decimal or ".,"} - {None}
            if len(readings) == 2 and self._decimal:
                readings = {parse_number(cell, self._decimal)}
        elif looks_numeric(cell):
            readings = {float(cell)}
        if len(readings) != 1:
            ambiguous = (
                "may have a decimal mark or a thousands separator. "
                "Say which is the decimal mark with tm.File(path, decimal='.') or decimal=','."
            )
            self.refuse(codes == code, column, ambiguous if readings else "is not a number. Correct it.")
        return readings.pop()  # type: ignore[return-value]


def _factorized_integers(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `pandas.factorize`. Serial numbers are often in order, and then need no hashing."""
    if (numbers[1:] < numbers[:-1]).any():
        return pd.factorize(numbers)
    is_new = changes(numbers)
    return np.cumsum(is_new) - 1, numbers[is_new]


def _plain_cells(cells: pd.Index) -> list[Label]:
    if (text := whole_columns.arrow_text(cells)) is None:
        return [plain(cell) for cell in cells]
    values = text.to_numpy(zero_copy_only=False).tolist()
    for i in np.flatnonzero(~whole_columns.tidy(text)):
        values[i] = plain(values[i])
    return values


def looks_numeric(cell: Label) -> bool:
    if isinstance(cell, str):
        return any(parse_number(cell, mark) is not None for mark in ".,")
    return pd.api.types.is_number(cell) and not isinstance(cell, bool | complex)
