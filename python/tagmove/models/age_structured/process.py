"""What happens to the fish, in NumPy: independent of the Stan program."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tagmove.data.cohorts import Cohorts


@dataclass(frozen=True)
class Rates:
    natural: float
    fishing: np.ndarray  # (time, region)
    selectivity: np.ndarray
    movement: np.ndarray  # (time, age, origin, destination)
    ratio: float  # of moves in the year of release
    composition: np.ndarray  # (class, age)


def _years(
    returns: Cohorts, rates: Rates, reporting: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each year: the cohorts released, their moves (cohort, age, origin, destination), and fates.

    The fates of a fish of each age and region are to be recovered, to survive, or neither.
    """
    stay = np.eye(len(returns.regions))
    for time, movement in enumerate(rates.movement):
        new = returns.release_step == time
        moves = np.where(new[:, None, None, None], rates.ratio * movement + (1 - rates.ratio) * stay, movement)
        fishing = rates.selectivity[:, None] * rates.fishing[time]
        total = fishing + rates.natural
        recovered = (
            np.divide(fishing, total, out=np.zeros(total.shape), where=total > 0)
            * (1 - np.exp(-total))
            * reporting[time]
        )
        yield new, moves, np.stack([recovered, np.exp(-total), np.maximum(1 - recovered - np.exp(-total), 0)], axis=-1)


def _aged(survivors: np.ndarray) -> np.ndarray:
    older = np.concatenate([0 * survivors[:, :1], survivors[:, :-1]], axis=1)
    older[:, -1] += survivors[:, -1]
    return older


def _at_release(returns: Cohorts, by_age: np.ndarray) -> np.ndarray:
    return by_age[:, :, None] * np.eye(len(returns.regions), dtype=int)[returns.release_region][:, None]


def cell_probabilities(returns: Cohorts, rates: Rates, reporting: np.ndarray, tagged: np.ndarray) -> np.ndarray:
    """The chance of recovery by cohort, time and region. ``tagged`` is each cohort's share at each age."""
    released = _at_release(returns, tagged)
    alive, found = 0 * released, []
    for new, moves, fates in _years(returns, rates, reporting):
        alive = ((alive + released * new[:, None, None])[..., None] * moves).sum(axis=2)
        found.append((alive * fates[..., 0]).sum(axis=1))
        alive = _aged(alive * fates[..., 1])
    return np.stack(found, axis=1)


def simulate(
    returns: Cohorts, rates: Rates, reporting: np.ndarray, tagged: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Recoveries by cohort, time and region. ``tagged`` is each cohort's number at each age."""
    released = _at_release(returns, tagged)
    alive, found = 0 * released, []
    for new, moves, fates in _years(returns, rates, reporting):
        moved = rng.multinomial(alive + released * new[:, None, None], moves).sum(axis=2)
        outcome = rng.multinomial(moved, fates)
        found.append(outcome[..., 0].sum(axis=1))
        alive = _aged(outcome[..., 1])
    return np.stack(found, axis=1)
