"""Whether some multinomial samples are mixtures of others (Yantis, Meyer & Smith 1991).

A table's last rows are the *bases*. Each row above them is to be a mixture of those, in unknown shares.
"""

import numpy as np

from tagmove.goodness.contingency import (
    COLUMNS,
    LEAST_EXPECTED,
    ROWS,
    ChiSquared,
    expected,
    least_cell,
    merged,
    pearson,
    thinner_side,
)

_STARTS = 6
_MOST_STEPS = 3000
_NO_SHARE = 1e-3
_SETTLED = 1e-8  # gain in log-likelihood from one step


def mixture_test(table: np.ndarray, n_bases: int) -> ChiSquared:
    if min(table.shape) <= n_bases:
        return ChiSquared()
    table = _pooled(table, n_bases)
    df = (table.shape[ROWS] - n_bases) * (table.shape[COLUMNS] - n_bases)
    fitted, shares = _fitted(table, n_bases)
    return ChiSquared(pearson(table, fitted), df, at_bound=int((shares < _NO_SHARE).sum()))


def _pooled(table: np.ndarray, n_bases: int) -> np.ndarray:
    """Merge thin columns and mixtures, but never bases, while a degree of freedom is left."""
    while max(table.shape) > n_bases + 1:
        n_mixtures = len(table) - n_bases
        columns_to_spare = table.shape[COLUMNS] > n_bases + 1
        means = expected(table) if columns_to_spare else expected(table)[:n_mixtures]
        if means.min() >= LEAST_EXPECTED:
            break
        cell = least_cell(means)
        only_columns_help = cell[ROWS] >= n_mixtures or n_mixtures == 1
        if columns_to_spare and (only_columns_help or thinner_side(table, cell) == COLUMNS):
            table = merged(table, COLUMNS, cell[COLUMNS])
        else:
            table = merged(table, ROWS, cell[ROWS], among=n_mixtures)
    return table


def _fitted(table: np.ndarray, n_bases: int) -> tuple[np.ndarray, np.ndarray]:
    """The expected counts and the mixtures' shares at the maximum likelihood, by EM from several starts at once."""
    rng = np.random.default_rng(0)
    shares = rng.dirichlet(np.ones(n_bases), (_STARTS, len(table)))  # (start, row, base)
    shares[:, -n_bases:] = np.eye(n_bases)
    bases = _unit_rows(table[-n_bases:] + rng.uniform(0.1, 1, (_STARTS, n_bases, table.shape[COLUMNS])))
    before = np.full(_STARTS, -np.inf)
    for _ in range(_MOST_STEPS):
        chances = np.maximum(shares @ bases, 1e-300)
        log_likelihood = (table * np.log(chances)).sum(axis=(1, 2))
        if (log_likelihood - before).max() < _SETTLED:
            break
        before = log_likelihood
        ratio = table / chances
        from_each_base = shares * (ratio @ bases.swapaxes(1, 2))
        in_each_column = bases * (shares.swapaxes(1, 2) @ ratio)
        shares = _unit_rows(from_each_base)
        bases = _unit_rows(in_each_column)
    best = log_likelihood.argmax()
    return chances[best] * table.sum(axis=1, keepdims=True), shares[best, :-n_bases]


def _unit_rows(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(axis=-1, keepdims=True)
