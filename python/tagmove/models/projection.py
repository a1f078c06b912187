"""What happens to cohorts of tagged fish, in NumPy: independent of the Stan programs.

Fish are counted by (cohort, age, region). A model gives the stages of each time step, and gets the expected
recoveries, or simulated ones, by (cohort, time, region).
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.special import exprel

from tagmove.data.cohorts import Cohorts


def time_at_risk(total: np.ndarray) -> np.ndarray:
    """The share of a step that a fish lives through, on average, under a total mortality Z: (1 - exp(-Z)) / Z."""
    return exprel(-total)


def baranov_catch(fishing: np.ndarray, total: np.ndarray) -> np.ndarray:
    """The share of the fish present as a step starts that is caught in it: F / Z * (1 - exp(-Z))."""
    return fishing * time_at_risk(total)


def survival_and_exploitation(harvest: np.ndarray, loss: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The shares that survive and that are harvested, from F and total mortality in each step along ``axis``."""
    alive_at_start = np.exp(loss - loss.cumsum(axis=axis))
    return np.exp(-loss.sum(axis=axis)), (alive_at_start * baranov_catch(harvest, loss)).sum(axis=axis)


@dataclass(frozen=True)
class Stage:
    """A part of a time step. Its matrices are by origin and destination, after any axes of (cohort, age)."""

    onward: np.ndarray  # the probability of being alive there afterwards
    recovered: np.ndarray | None = None  # None if fish only move; otherwise, those that do neither are lost


Steps: TypeAlias = Iterable[Sequence[Stage]]  # for each time
_Advance: TypeAlias = Callable[[np.ndarray, Stage], tuple[np.ndarray, np.ndarray | None]]


def diagonal(by_region: np.ndarray) -> np.ndarray:
    """The matrices of something that happens where the fish are."""
    return by_region[..., None] * np.eye(by_region.shape[-1], dtype=by_region.dtype)


def matrix_steps(transition: np.ndarray, recovery: np.ndarray) -> Steps:
    """Those of a matrix recovery model, which has no transition after its last time."""
    onward = [*transition, np.zeros_like(recovery[0])]
    return [[Stage(*matrices)] for matrices in zip(onward, recovery, strict=True)]


def expected_recoveries(returns: Cohorts, steps: Steps, tagged: np.ndarray) -> np.ndarray:
    """``tagged`` is each cohort's share that starts out, by age if there are ages."""
    return _project(returns, steps, tagged, _on_average)


def possible_recoveries(returns: Cohorts, transition: np.ndarray, recovery: np.ndarray) -> np.ndarray:
    """Where the matrices let a fish be recovered, however small the probability."""
    return _project(returns, matrix_steps(transition > 0, recovery > 0), np.ones(len(returns), bool), _on_average)


def simulate_recoveries(returns: Cohorts, steps: Steps, tagged: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """``tagged`` is each cohort's number that starts out, by age if there are ages."""

    def at_random(alive: np.ndarray, stage: Stage) -> tuple[np.ndarray, np.ndarray | None]:
        if stage.recovered is None:
            return rng.multinomial(alive, stage.onward).sum(axis=2), None
        fates = np.concatenate([stage.recovered, stage.onward], axis=-1)
        lost = np.maximum(1 - fates.sum(axis=-1, keepdims=True), 0)
        fates = np.concatenate([fates, lost], axis=-1)
        counts = rng.multinomial(alive, fates / fates.sum(axis=-1, keepdims=True)).sum(axis=2)
        recovered, survivors = np.split(counts[..., :-1], 2, axis=-1)
        return survivors, recovered

    return _project(returns, steps, tagged, at_random)


def _project(returns: Cohorts, steps: Steps, tagged: np.ndarray, advance: _Advance) -> np.ndarray:
    release_step, release_region = returns.release_step, returns.release_region
    by_age = tagged.reshape(len(returns), -1)
    alive = np.zeros((*by_age.shape, len(returns.regions)), tagged.dtype)
    found = np.zeros((len(returns), len(returns.times), len(returns.regions)), tagged.dtype)
    for time, stages in enumerate(steps):
        new = np.flatnonzero(release_step == time)
        alive[new, :, release_region[new]] = by_age[new]
        for stage in stages:
            alive, recovered = advance(alive, stage)
            if recovered is not None:
                found[:, time] += recovered.sum(axis=1, dtype=found.dtype)
        alive = _a_step_older(alive)
    return found


def _on_average(alive: np.ndarray, stage: Stage) -> tuple[np.ndarray, np.ndarray | None]:
    def through(matrices: np.ndarray) -> np.ndarray:
        if matrices.ndim == 2:  # one product for all, which is far quicker
            return (alive.reshape(-1, len(matrices)) @ matrices).reshape(alive.shape)
        return np.einsum("...o,...od->...d", alive, matrices)

    return through(stage.onward), None if stage.recovered is None else through(stage.recovered)


def _a_step_older(alive: np.ndarray) -> np.ndarray:
    """The last age is a plus group, so with one age nothing changes."""
    if alive.shape[1] == 1:
        return alive
    older = np.concatenate([np.zeros_like(alive[:, :1]), alive[:, :-1]], axis=1)
    older[:, -1] += alive[:, -1]
    return older
