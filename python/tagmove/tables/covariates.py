"""Columns that describe animals or occasions: numbers, or classes."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from tagmove.tables.table import Table, uniform_labels

_MISSING = ("NA", "N/A", "n/a", "NaN", "nan", ".", "#N/A")


def read_covariates(table: Table, names: Iterable[str]) -> pd.DataFrame:
    """Floats where a column is numeric, otherwise categories in order of first appearance.

    Empty cells are kept as missing: they matter only to a model that uses the column.
    """
    return pd.DataFrame({name: _covariate(table, name) for name in names}, index=range(len(table)))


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
    zero_padded = any(isinstance(cell, str) and cell.isdigit() and cell != str(int(cell)) for cell in cells)
    is_class = name in ("group", "season") or zero_padded
    if not is_class and len(measured) and measured.is_numeric(name):
        values = np.full(len(table), np.nan)
        values[present] = measured.numbers(name)
        return values
    present = rows_without(("NA",) if table.from_file else ())  # NA as R writes it and pandas reads it
    positions = np.full(len(table), -1)
    positions[present], labels = table.take(present).labels(name)
    return pd.Categorical.from_codes(positions, labels)
