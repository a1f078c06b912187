"""Columns that describe animals or occasions: numbers, or classes."""

from collections.abc import Iterable
from typing import Literal, TypedDict

import numpy as np
import pandas as pd

from tagmove.errors import some
from tagmove.tables.table import Table, looks_numeric, uniform_labels

_DOUBTS = "doubts"
_MISSING = ("NA", "N/A", "n/a", "NaN", "nan", ".", "#N/A")
_MOST_CLASSES = 20  # a column with more different numbers is a measurement
_STRAY_SHARE = 0.1  # of the rows: a word that is commoner among numbers is a class of its own


class Doubt(TypedDict):
    """What is to happen if a formula names a column without saying whether it is a class or a number."""

    action: Literal["class", "warn", "refuse"]
    message: str


def read_covariates(table: Table, names: Iterable[str]) -> pd.DataFrame:
    """Floats where a column is numeric, otherwise categories in order of first appearance.

    Empty cells are kept as missing, and `doubts_of` the types are kept too: both matter only to a model that uses
    the column.
    """
    frame = pd.DataFrame({name: _covariate(table, name) for name in names}, index=range(len(table)))
    found = {name: _doubt(table, name, column) for name, column in frame.items()}
    return with_doubts(frame, {name: doubt for name, doubt in found.items() if doubt})


def doubts_of(covariates: pd.DataFrame) -> dict[str, Doubt]:
    return dict(covariates.attrs.get(_DOUBTS, {}))


def with_doubts(covariates: pd.DataFrame, doubts: dict[str, Doubt]) -> pd.DataFrame:
    copy = covariates.copy(deep=False)
    copy.attrs = {_DOUBTS: doubts} if doubts else {}
    return copy


def _covariate(table: Table, name: str) -> np.ndarray | pd.Categorical:
    column = table.frame[name]
    if isinstance(column.dtype, pd.CategoricalDtype):
        used = column.cat.remove_unused_categories()
        return pd.Categorical.from_codes(used.cat.codes, uniform_labels(list(used.cat.categories)))
    codes, cells = table.distinct(name, required=False)

    def rows_without(missing: tuple[str, ...]) -> np.ndarray:
        return np.array([cell is not None and cell not in missing for cell in cells], bool)[codes]

    present = rows_without(_MISSING)
    measured = table.take(present)
    if not _is_class(name, cells) and len(measured) and measured.is_numeric(name):
        values = np.full(len(table), np.nan)
        values[present] = measured.numbers(name)
        return values
    present = rows_without(("NA",) if table.from_file else ())  # NA as R writes it and pandas reads it
    positions = np.full(len(table), -1)
    positions[present], labels = table.take(present).labels(name)
    return pd.Categorical.from_codes(positions, labels)


def _is_class(name: str, cells: Iterable[object]) -> bool:
    """Whatever numbers it holds."""
    zero_padded = any(isinstance(cell, str) and cell.isdecimal() and cell != str(int(cell)) for cell in cells)
    return name in ("group", "season") or zero_padded


def _doubt(table: Table, name: str, read: pd.Series) -> Doubt | None:
    if isinstance(table.frame[name].dtype, pd.CategoricalDtype):
        return None
    return _words_among_numbers(table, name, read) if read.dtype == "category" else _numbers_as_text(table, name, read)


def _words_among_numbers(table: Table, name: str, classes: pd.Series) -> Doubt | None:
    """A cell such as #DIV/0! or "about 320" has made classes of a column of numbers."""
    labels = classes.cat.categories
    codes = classes.cat.codes.to_numpy()
    is_word = np.array([not looks_numeric(label) for label in labels], bool)
    n_numbers = np.count_nonzero(~is_word)
    if n_numbers < 3 or not is_word.any() or _is_class(name, labels):
        return None
    stray = np.append(is_word, False)[codes]
    is_error = any(str(label).startswith("#") for label in labels[is_word])
    if not is_error and np.count_nonzero(stray) > max(_STRAY_SHARE * len(stray), 1):
        return None
    row = int(stray.argmax())
    message = (
        f"{table.place(row)}, column {table.headers[name]!r}: {table.cell(row, name)!r} is not a number, so "
        f"{len(labels):,} different values would each be a class. Correct the {np.count_nonzero(stray):,} such "
        f"cells or, if classes are meant, write C({name}) in the formula."
    )
    return Doubt(action="refuse" if is_error or n_numbers > _MOST_CLASSES else "warn", message=message)


def _numbers_as_text(table: Table, name: str, numbers: pd.Series) -> Doubt | None:
    """In a table that has types, text such as "2010" is a label. With two labels, a class and a slope are one model."""
    if table.from_file or not _is_text(table.frame[name]):
        return None
    levels = np.unique(numbers.dropna())
    if not 2 < len(levels) <= min(_MOST_CLASSES, numbers.count() / 2) or (levels % 1).any():
        return None
    has_types = not all(_is_text(column) for _, column in table.frame.items())
    message = (
        f"{table.name}: {name} holds text ({some([f'{level:.0f}' for level in levels], 3)}), and is taken as a number, "
        f"with one slope for all {len(levels)} values. Write C({name}) in the formula for classes, or I({name}) to "
        "confirm the slope."
    )
    return Doubt(action="class" if has_types else "warn", message=message)


def _is_text(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column, skipna=True) == "string"
