"""One step of every regime in NumPy: where a fish ends it, and where it spends it."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from tagmove.models.instantaneous.sources import N_STARTS
from tagmove.models.instantaneous.structure import InstantaneousStructure, Regimes
from tagmove.models.projection import time_at_risk


@dataclass(frozen=True, eq=False, kw_only=True)
class StepHazards:
    """Hazards by (regime, region), and matrices by (regime, origin, destination)."""

    caught: np.ndarray  # (harvested or released, fleet, regime, region)
    natural: np.ndarray
    onward: np.ndarray  # the chance of ending the step there
    exposure: np.ndarray  # the share of the step that is spent there

    @classmethod
    def of(cls, structure: InstantaneousStructure, rate: np.ndarray) -> "StepHazards":
        """``rate`` is the table of rates."""
        regimes = structure.regimes
        harvest = bounded(regimes.effort * rate[regimes.fishing_at])
        release = bounded(regimes.duration * rate[regimes.release_at] * rate[regimes.ending_at])
        natural = bounded(regimes.duration * rate[regimes.natural_at])
        shedding = bounded(regimes.duration * regimes.tags_kept * rate[regimes.shedding_at])
        loss = harvest.sum(axis=0) + release.sum(axis=0) + natural + shedding
        moves = bounded(rate[regimes.movement_at])
        if structure.timing == "continuous":
            onward, exposure = _while_moving(moves * regimes.duration[:, :, None], loss, regimes)
        else:
            survives, exposed = _while_staying(loss, regimes)
            if structure.timing == "after":
                onward = survives[:, :, None] * moves
                exposure = exposed[:, :, None] * np.eye(loss.shape[1])
            else:
                onward = moves * survives[:, None]
                exposure = moves * exposed[:, None]
        return cls(caught=np.stack([harvest, release]), natural=natural, onward=onward, exposure=exposure)

    @property
    def leaves_carcass(self) -> np.ndarray:
        """The hazard of that, for a fish with a transmitter."""
        return self.natural + self.caught[1].sum(axis=0)


def bounded(hazards: np.ndarray) -> np.ndarray:
    """As in the Stan program, they level off before the matrix exponential fails."""
    return hazards / np.sqrt(np.hypot(1, (1e-8 * hazards) ** 2))


def continuous_step(moves: np.ndarray, loss: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Onward and exposure, for hazards of moving (..., origin, destination) and of loss (..., region)."""
    size = loss.shape[-1]
    identity = np.eye(size)
    blocks = np.zeros((*loss.shape[:-1], 2 * size, 2 * size))
    blocks[..., :size, :size] = moves - identity * (moves.sum(axis=-1) + loss)[..., None]
    blocks[..., :size, size:] = identity
    whole = np.maximum(expm(blocks)[..., :size, :], 0)
    is_reached = np.linalg.matrix_power((moves > 0) | (identity > 0), size)  # rounding must not open a closed way
    return whole[..., :size] * is_reached, whole[..., size:] * is_reached


def _while_staying(loss: np.ndarray, regimes: Regimes) -> tuple[np.ndarray, np.ndarray]:
    """By (regime, region): the chance of surviving the step there, and the share of it that is spent at risk."""
    whole = loss[: regimes.n_whole]
    left = np.linspace(0, 1, N_STARTS)
    dated = loss[regimes.n_whole :, :, None] * left
    shares = regimes.time_left[:, None]
    survives = np.vstack([np.exp(-whole), (shares * np.exp(-dated)).sum(axis=2)])
    exposed = np.vstack([time_at_risk(whole), (shares * left * time_at_risk(dated)).sum(axis=2)])
    return survives, exposed


def _while_moving(moves: np.ndarray, loss: np.ndarray, regimes: Regimes) -> tuple[np.ndarray, np.ndarray]:
    """Onward and exposure. The dated regimes of one set share their hazards, and so each part of the step."""
    n_whole = regimes.n_whole
    n_parts = N_STARTS - 1
    first = n_whole + regimes.set_end[:-1]
    of_set = np.repeat(np.arange(len(first)), np.diff(regimes.set_end))
    onward = np.zeros(moves.shape)
    exposure = np.zeros(moves.shape)
    if n_whole:
        onward[:n_whole], exposure[:n_whole] = continuous_step(moves[:n_whole], loss[:n_whole])
    if len(first):
        part_onward, part_exposure = continuous_step(moves[first] / n_parts, loss[first] / n_parts)
        at_large = np.broadcast_to(np.eye(loss.shape[1]), part_onward.shape)
        spent = np.zeros(part_onward.shape)
        for shares in regimes.time_left.T:
            onward[n_whole:] += shares[:, None, None] * at_large[of_set]
            exposure[n_whole:] += shares[:, None, None] * spent[of_set]
            spent = spent + at_large @ part_exposure / n_parts
            at_large = at_large @ part_onward
    return onward, exposure
