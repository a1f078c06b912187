"""Chi-squared tests on tables of counts, and the pooling that thin tables need first."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, gammaln, softmax

LEAST_EXPECTED = 2  # in any cell, as in U-CARE
ROWS, COLUMNS = 0, 1


@dataclass(frozen=True)
class ChiSquared:
    statistic: float = 0.0
    df: int = 0
    lean: float = 0.0  # summed over 2 x 2 tables: the root of the statistic, positive if the diagonal is heavy
    at_bound: int = 0  # estimates that df subtracts, but that stopped at 0 and so could not improve the fit


def total(parts: Iterable[ChiSquared]) -> ChiSquared:
    listed = list(parts)
    return ChiSquared(
        statistic=sum((part.statistic for part in listed), 0.0),
        df=sum(part.df for part in listed),
        lean=sum(part.lean for part in listed),
        at_bound=sum(part.at_bound for part in listed),
    )


def cross(rows: np.ndarray, columns: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The counts by the sorted values of ``rows`` and of ``columns``. No row or column is empty."""
    row_values, row = np.unique(rows, return_inverse=True)
    column_values, column = np.unique(columns, return_inverse=True)
    table = np.zeros((len(row_values), len(column_values)))
    np.add.at(table, (row, column), counts)
    return table


def expected(table: np.ndarray) -> np.ndarray:
    return np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()


def pearson(table: np.ndarray, fitted: np.ndarray) -> float:
    return float(((table - fitted) ** 2 / np.maximum(fitted, 1e-300)).sum())


def least_cell(values: np.ndarray) -> tuple[int, int]:
    """Of equals, the one in the first column."""
    column, row = divmod(int(values.T.argmin()), len(values))
    return row, column


def thinner_side(table: np.ndarray, cell: tuple[int, int]) -> int:
    """Whether the cell's row or its column has the lower mean count."""
    return COLUMNS if table[cell[ROWS]].mean() > table[:, cell[COLUMNS]].mean() else ROWS


def merged(table: np.ndarray, side: int, line: int, among: int | None = None) -> np.ndarray:
    """The table after a row or column has taken in the thinnest other one, of the first ``among``."""
    lines = table.swapaxes(0, side).copy()
    totals = lines.sum(axis=1)[:among]
    totals[line] = np.inf
    thinnest = int(totals.argmin())
    lines[line] += lines[thinnest]
    return np.delete(lines, thinnest, axis=0).swapaxes(0, side)


def pool_thinnest(table: np.ndarray) -> np.ndarray:
    """Merge rows and columns until every cell expects enough, or the table is 2 x 2."""
    while max(table.shape) > 2 and (means := expected(table)).min() < LEAST_EXPECTED:
        cell = least_cell(means)
        side = thinner_side(table, cell)
        if table.shape[side] == 2:
            side = 1 - side
        table = merged(table, side, cell[side])
    return table


def pool_ends(table: np.ndarray) -> np.ndarray:
    """Likewise for two rows whose columns are in order of time: the thinner end joins its neighbour."""
    while table.shape[COLUMNS] > 2 and expected(table).min() < LEAST_EXPECTED:
        if table[:, 0].sum() < table[:, -1].sum():
            table = np.column_stack([table[:, :2].sum(axis=1), table[:, 2:]])
        else:
            table = np.column_stack([table[:, :-2], table[:, -2:].sum(axis=1)])
    return table


def independence(table: np.ndarray, pool: Callable[[np.ndarray], np.ndarray] = pool_thinnest) -> ChiSquared:
    """Pearson's test; or, if pooling leaves the table thin, Fisher's p-value as a chi-squared quantile."""
    if min(table.shape) < 2:
        return ChiSquared()
    table = pool(table)
    means = expected(table)
    df = (table.shape[ROWS] - 1) * (table.shape[COLUMNS] - 1)
    statistic = float(chdtri(1, _fisher(table))) if means.min() < LEAST_EXPECTED else pearson(table, means)
    lean = np.sign(table[0, 0] - means[0, 0]) * np.sqrt(statistic) if df == 1 else 0
    return ChiSquared(statistic, df, float(lean))


def _fisher(table: np.ndarray) -> float:
    """The chance, given the margins of a 2 x 2 table, of one that is no likelier than it."""
    shifts = np.arange(-min(table[0, 0], table[1, 1]), min(table[0, 1], table[1, 0]) + 1)
    tables = table + np.multiply.outer(shifts, [[1, -1], [-1, 1]])
    chances = softmax(-gammaln(tables + 1).sum(axis=(1, 2)))
    as_rare = chances <= chances[shifts == 0] * (1 + 1e-7)
    return 1.0 if as_rare.all() else float(np.clip(chances[as_rare].sum(), 1e-300, 1))
