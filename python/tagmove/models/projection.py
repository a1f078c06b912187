"""What happens to the fish, in NumPy: independent of the Stan program."""

import numpy as np
from scipy.special import exprel

from tagmove.data.cohorts import Cohorts


def cell_probabilities(returns: Cohorts, transition: np.ndarray, recovery: np.ndarray) -> np.ndarray:
    """The chance that a fish of each cohort is recovered at each time and region.

    Boolean rates give which cells are possible.
    """
    step, region = returns.release_step, returns.release_region
    alive = np.zeros((len(returns), len(returns.regions)), recovery.dtype)
    found = []
    for time in range(len(returns.times)):
        new = np.flatnonzero(step == time)
        alive[new, region[new]] = 1
        found.append(alive @ recovery[time])
        if time < len(transition):
            alive = alive @ transition[time]
    return np.stack(found, axis=1)


def simulate(
    returns: Cohorts,
    transition: np.ndarray,
    recovery: np.ndarray,
    rng: np.random.Generator,
    tagged: np.ndarray | None = None,
) -> np.ndarray:
    """Recoveries by cohort, time and region, from following the living fish step by step.

    ``tagged`` is how many of each cohort start out, if not all that were released.
    """
    cohorts, regions = returns.table, len(returns.regions)
    onward = np.concatenate([transition, np.zeros((1, regions, regions))])
    alive, found = np.zeros((len(cohorts), regions), int), []
    for time in range(len(returns.times)):
        new = cohorts[cohorts["time"] == time]
        alive[new.index, new["region"]] = new["count"] if tagged is None else tagged[new.index]
        probabilities = np.hstack([recovery[time], onward[time]])
        probabilities = np.hstack([probabilities, np.maximum(1 - probabilities.sum(axis=1, keepdims=True), 0)])
        fates = rng.multinomial(alive, probabilities / probabilities.sum(axis=1, keepdims=True)).sum(axis=1)
        found.append(fates[:, :regions])
        alive = fates[:, regions:-1]
    return np.stack(found, axis=1)


def survival_and_exploitation(harvest: np.ndarray, loss: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The shares that survive and that are harvested, from F and total mortality in each step along ``axis``."""
    alive_at_start = np.exp(loss - loss.cumsum(axis=axis))
    return np.exp(-loss.sum(axis=axis)), (alive_at_start * harvest * exprel(-loss)).sum(axis=axis)
