"""What happens to the fish, in NumPy: independent of the Stan program."""

from dataclasses import dataclass

import numpy as np

from tagmove.data.cohorts import Cohorts
from tagmove.models import cohort_process as process


@dataclass(frozen=True)
class Rates:
    """Per step. ``fishing`` and ``reporting`` are (time, region), and ``movement`` (period, origin, destination)."""

    natural: np.ndarray
    fishing: np.ndarray
    reporting: np.ndarray
    movement: np.ndarray
    dispersion: float
    unmixed: np.ndarray | None = None  # the F of newly tagged fish, if they have their own


def step_moves(rates: Rates, period: np.ndarray) -> np.ndarray:
    """The movement matrix that follows each step."""
    return np.concatenate([rates.movement, np.eye(len(rates.natural))[None]])[period]


def step_matrices(rates: Rates, period: np.ndarray, shedding: float) -> tuple[np.ndarray, np.ndarray]:
    """The transition and recovery matrices of each step: this model is a matrix recovery model with those."""
    total, identity = rates.fishing + rates.natural + shedding, np.eye(len(rates.natural))
    caught = np.divide(rates.fishing, total, out=np.zeros(total.shape), where=total > 0) * (1 - np.exp(-total))
    moves = step_moves(rates, period)
    return (np.exp(-total)[:, :, None] * moves)[:-1], (caught * rates.reporting)[:, :, None] * identity


def cell_probabilities(
    returns: Cohorts, matrices: tuple[np.ndarray, np.ndarray], tag_survival: np.ndarray
) -> np.ndarray:
    return tag_survival[:, None, None] * process.cell_probabilities(returns, *matrices)


def after_mixing(chances: np.ndarray, found: np.ndarray, released: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    """Expected recoveries, given those ``found`` in the cells marked ``mixing``."""
    remaining = released - (found * mixing).sum(axis=(1, 2))
    return chances * (remaining / (1 - (chances * mixing).sum(axis=(1, 2))))[:, None, None]


def draw_counts(expected: np.ndarray, dispersion: float, most: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Negative binomial counts, or Poisson at infinite ``dispersion``. A cohort over ``most`` is drawn again."""
    counts, pending = np.zeros(expected.shape, int), np.ones(len(expected), bool)
    while pending.any():
        means = expected[pending]
        counts[pending] = rng.poisson(means if np.isinf(dispersion) else rng.gamma(dispersion, means / dispersion))
        pending = counts.sum(axis=(1, 2)) > most
    return counts
