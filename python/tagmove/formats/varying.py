"""Covariates of animals that change over time, as a table for each: a row for each history, a column for each time."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from tagmove.errors import DataError, some
from tagmove.tables.covariates import read_covariates
from tagmove.tables.table import Label, Table


def from_columns(table: Table, names: Sequence[str]) -> tuple[Table, dict[str, pd.DataFrame]]:
    """Take families of columns, such as weight_1 and weight_2, out of the table."""
    varying = {}
    for name in names:
        pattern = re.compile(rf"(?i){re.escape(name)}(?:[_. ]|(?=\d))(.+)")
        times = {column: match[1] for column in table.frame if (match := pattern.fullmatch(str(column)))}
        if not times:
            raise DataError(
                f"varying lists {name!r}, but {table.name} has no columns such as {name}_1, {name}_2. "
                f"It has {some(list(table.frame), 12)}."
            )
        values = np.column_stack([_numbers(table, column) for column in times])
        varying[name] = pd.DataFrame(values, columns=list(times.values()))
        table = replace(table, frame=table.frame.drop(columns=list(times)))
    return table, varying


def from_rows(table: Table, name: str, animal: np.ndarray, time: np.ndarray, times: Sequence[Label]) -> pd.DataFrame:
    """A column of a long table, whose rows have these positions among the animals and the times."""
    given = _numbers(table, name)
    known = ~np.isnan(given)
    values = np.full((animal.max() + 1, len(times)), np.nan)
    values[animal[known], time[known]] = given[known]
    table.refuse(known & (values[animal, time] != given), name, "is not this animal's only value then. Keep one.")
    return pd.DataFrame(values, columns=list(times))


def is_grid(values: object) -> bool:
    """Whether a covariate was given with a row of values for each history."""
    if isinstance(values, list | tuple | pd.Series):
        return len(values) > 0 and pd.api.types.is_list_like(next(iter(values)))
    return getattr(values, "ndim", 1) == 2


def from_grid(name: str, grid: object, size: int) -> pd.DataFrame:
    """A 2-D array, or a DataFrame. Columns are in the order of the occasions, unless their headers say otherwise."""
    try:
        cells = grid.astype(float) if isinstance(grid, pd.DataFrame) else list(grid)  # type: ignore[call-overload]
        values = np.array(cells, float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 2 or len(values) != size or np.isinf(values).any():
        raise DataError(
            f"{name} must have a row for each of the {size:,} histories, with a number or NaN for each occasion."
        )
    headers = list(grid.columns) if isinstance(grid, pd.DataFrame) else []
    if headers in ([], list(range(values.shape[1]))):
        return pd.DataFrame(values)
    return pd.DataFrame(values, columns=[re.sub(rf"(?i)^{re.escape(name)}[_. ]?", "", str(h)) for h in headers])


def _numbers(table: Table, column: str) -> np.ndarray:
    values = read_covariates(table, [column])[column]
    if values.dtype != "category":
        return values.to_numpy()
    if values.isna().all() or set(values.dropna()) <= {".", "NA"}:
        return np.full(len(table), np.nan)
    raise DataError(
        f"{table.name}: {table.headers[column]!r} holds labels ({some(list(values.cat.categories), 4)}), and a "
        "covariate that changes must be a number. Write it as 0 and 1, or make it the animal's state."
    )
