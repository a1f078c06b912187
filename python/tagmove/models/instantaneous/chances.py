"""The chances of events at given rates, as ``stan/instantaneous_rates.stan`` has them, for simulation and checks."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import expm
from scipy.special import exprel

from tagmove.models.instantaneous.structure import Structure
from tagmove.models.instantaneous.tracks import EVENT, Tracks


@dataclass(frozen=True, eq=False, kw_only=True)
class Steps:
    """One step of every regime: hazards by (regime, region), and matrices by (regime, origin, destination)."""

    harvest: np.ndarray
    release: np.ndarray
    natural: np.ndarray
    onward: np.ndarray  # the chance of ending the step there
    exposure: np.ndarray  # the share of the step that is spent there

    @classmethod
    def of(cls, structure: Structure, rate: np.ndarray) -> "Steps":
        """``rate`` is the table of rates."""
        regimes = structure.regimes
        harvest = regimes.effort * rate[regimes.fishing_at]
        release = regimes.duration * rate[regimes.release_at] * rate[regimes.ending_at]
        natural = regimes.duration * rate[regimes.natural_at]
        loss = harvest + release + natural + regimes.duration * regimes.tags_kept * rate[regimes.shedding_at]
        moves = rate[regimes.movement_at]
        if structure.timing == "continuous":
            onward, exposure = continuous_step(moves * regimes.duration[:, :, None], loss)
        elif structure.timing == "after":
            onward, exposure = np.exp(-loss)[:, :, None] * moves, exprel(-loss)[:, :, None] * np.eye(loss.shape[1])
        else:
            onward, exposure = moves * np.exp(-loss)[:, None], moves * exprel(-loss)[:, None]
        return cls(harvest=harvest, release=release, natural=natural, onward=onward, exposure=exposure)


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


def event_chances(structure: Structure, tracks: Tracks, rate: np.ndarray) -> np.ndarray:
    steps, nodes, size = Steps.of(structure, rate), tracks.nodes, len(structure.regions)
    fish = np.vstack([np.eye(size), np.zeros(nodes.live_detection_at.shape)])
    carcasses = np.zeros(fish.shape)
    fates = np.zeros((4, len(nodes.node_parent), size))
    for first, end in pairwise(nodes.level_end):
        level, after = slice(first, end), slice(size + first, size + end)
        parent, regime = nodes.node_parent[level], nodes.node_regime[level]
        at_risk = np.einsum("no,nod->nd", fish[parent], steps.exposure[regime])
        alive = np.einsum("no,nod->nd", fish[parent], steps.onward[regime])
        released = at_risk * steps.release[regime]
        dead = carcasses[parent] + at_risk * steps.natural[regime] + released
        fates[:, level] = at_risk * steps.harvest[regime], released, alive, dead
        fish[after] = alive * (1 - rate[nodes.live_detection_at[level]])
        carcasses[after] = structure.carcass_stays * dead * (1 - rate[nodes.dead_detection_at[level]])
    fate, *factors = tracks.events[EVENT].to_numpy().T
    return fates.ravel()[fate] * rate[np.array(factors)].prod(axis=0)


def cell_chances(structure: Structure, tracks: Tracks, rate: np.ndarray) -> np.ndarray:
    return np.maximum(tracks.weights @ event_chances(structure, tracks, rate), 0)
