"""The terms of the likelihood, their probabilities in NumPy, and the Stan data that compute them."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import expm

from tagmove.engines.interface import StanData, one_based
from tagmove.models.instantaneous.options import TIMINGS
from tagmove.models.instantaneous.parameters import StackedParameters
from tagmove.models.instantaneous.sources import Observation
from tagmove.models.instantaneous.structure import InstantaneousStructure
from tagmove.models.instantaneous.tree import CELL, EVENT, StepTree
from tagmove.models.projection import time_at_risk
from tagmove.results.outcomes import Outcomes


@dataclass(frozen=True, eq=False, kw_only=True)
class StepHazards:
    """One step of every regime: hazards by (regime, region), and matrices by (regime, origin, destination)."""

    harvest: np.ndarray
    release: np.ndarray
    natural: np.ndarray
    onward: np.ndarray  # the chance of ending the step there
    exposure: np.ndarray  # the share of the step that is spent there

    @classmethod
    def of(cls, structure: InstantaneousStructure, rate: np.ndarray) -> "StepHazards":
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
            onward = np.exp(-loss)[:, :, None] * moves
            exposure = time_at_risk(loss)[:, :, None] * np.eye(loss.shape[1])
        else:
            onward = moves * np.exp(-loss)[:, None]
            exposure = moves * time_at_risk(loss)[:, None]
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


def event_probabilities(structure: InstantaneousStructure, tree: StepTree, rate: np.ndarray) -> np.ndarray:
    steps = StepHazards.of(structure, rate)
    nodes = tree.nodes
    size = len(structure.regions)
    fish = np.vstack([np.eye(size), np.zeros(nodes.live_detection_at.shape)])
    carcasses = np.zeros(fish.shape)
    fates = np.zeros((4, len(nodes.node_parent), size))
    for first, end in pairwise(nodes.level_end):
        level = slice(first, end)
        after = slice(size + first, size + end)
        parent = nodes.node_parent[level]
        regime = nodes.node_regime[level]
        at_risk = np.einsum("no,nod->nd", fish[parent], steps.exposure[regime])
        alive = np.einsum("no,nod->nd", fish[parent], steps.onward[regime])
        released = at_risk * steps.release[regime]
        dead = carcasses[parent] + at_risk * steps.natural[regime] + released
        fates[:, level] = at_risk * steps.harvest[regime], released, alive, dead
        fish[after] = alive * (1 - rate[nodes.live_detection_at[level]])
        carcasses[after] = structure.carcass_stays * dead * (1 - rate[nodes.dead_detection_at[level]])
    fate, *factors = tree.events[EVENT].to_numpy().T
    return fates.ravel()[fate] * rate[np.array(factors)].prod(axis=0)


def cell_probabilities(structure: InstantaneousStructure, tree: StepTree, rate: np.ndarray) -> np.ndarray:
    return np.maximum(tree.weights @ event_probabilities(structure, tree, rate), 0)


class LikelihoodTerms:
    """With ``unobserved``, every cell that the model allows is a term too, with no fish."""

    def __init__(self, structure: InstantaneousStructure, *, unobserved: bool) -> None:
        self._structure = structure
        self.tree = StepTree(structure, unobserved=unobserved)
        ends = structure.gaps.assign(release=self.tree.release_of_gap)[[*CELL, "count"]]
        if unobserved:
            self.is_possible = cell_probabilities(structure, self.tree, structure.interior) > 0
            ends = pd.concat([ends, self.tree.cells[self.is_possible].assign(count=0)], ignore_index=True)
        grouped = ends.assign(unnoticed=ends["observation"] == Observation.NOTHING).groupby(
            ["unnoticed", *CELL], as_index=False
        )
        self.table = grouped["count"].sum()
        self.of_gap = grouped.ngroup().to_numpy()[: len(structure.gaps)]
        self._weights = self.tree.weights_of(self.table)
        self._is_unnoticed = self.table["unnoticed"].to_numpy(bool)

    def probabilities(self, rate: np.ndarray) -> np.ndarray:
        """Of each term, at a table of rates."""
        return self._is_unnoticed + self._weights @ event_probabilities(self._structure, self.tree, rate)

    def outcomes(self) -> Outcomes:
        """The outcome of a cohort's fish is one term. A history is the sum of those of its gaps."""
        gaps = self._structure.gaps
        parts = [source.outcomes for source in self._structure.sources]
        whole = parts[0]
        if len(parts) > 1:
            tables = [
                part.table.astype(str).assign(count=part.table["count"], data_set=i + 1) for i, part in enumerate(parts)
            ]
            whole = Outcomes(pd.concat(tables, ignore_index=True).fillna(""), design="".join(p.design for p in parts))
        size = len(whole.table)
        share = gaps["count"].to_numpy() / whole.table["count"].to_numpy()[gaps["outcome"]]  # rows can be alike
        links = sparse.csr_array((share, (gaps["outcome"].to_numpy(), self.of_gap)), shape=(size, len(self.table)))
        links.sum_duplicates()  # which SciPy 1.13.0 does not do unasked
        links.data = np.round(links.data)
        return replace(whole, terms=links, kind=np.arange(size))

    def stan_data(self, parameters: StackedParameters) -> StanData:
        structure, nodes = self._structure, self.tree.nodes
        needed = np.unique(self._weights.indices)
        weights = self._weights[:, needed]
        regimes = structure.regimes
        return {
            "n_regions": len(structure.regions),
            "movement_timing": TIMINGS.index(structure.timing) + 1,
            "carcass_stays": int(structure.carcass_stays),
            **parameters.arrays(),
            "n_regimes": len(regimes.duration),
            "fishing_at": one_based(regimes.fishing_at),
            "release_at": one_based(regimes.release_at),
            "ending_at": one_based(regimes.ending_at),
            "natural_at": one_based(regimes.natural_at),
            "shedding_at": one_based(regimes.shedding_at),
            "movement_at": parameters.in_stan_table(regimes.movement_at).ravel(),
            "duration": regimes.duration.ravel(),
            "effort": regimes.effort.ravel(),
            "tags_kept": regimes.tags_kept.ravel(),
            "n_nodes": len(nodes.node_parent),
            "n_levels": len(nodes.level_end) - 1,
            "level_end": nodes.level_end,
            "node_parent": one_based(nodes.node_parent),
            "node_regime": one_based(nodes.node_regime),
            "live_detection_at": one_based(nodes.live_detection_at),
            "dead_detection_at": one_based(nodes.dead_detection_at),
            "has_transmitters": int(structure.has_transmitters),
            "n_events": len(needed),
            **{str(name): one_based(column.to_numpy()[needed]) for name, column in self.tree.events.items()},
            **_padded("noticed", weights[~self._is_unnoticed]),
            **_padded("unnoticed", weights[self._is_unnoticed]),
            "n_fish": self.table["count"].to_numpy(float),
            "use_prior": 1,
        }


def _padded(name: str, weights: sparse.csr_array) -> dict[str, np.ndarray | int]:
    """The rows of a sparse matrix, each filled up to the length of the longest."""
    lengths = np.diff(weights.indptr)
    is_filled = np.arange(lengths.max(initial=1)) < lengths[:, None]
    event = np.zeros(is_filled.shape, int)
    weight = np.zeros(is_filled.shape)
    event[is_filled], weight[is_filled] = weights.indices, weights.data
    return {
        f"n_{name}": len(lengths),
        f"{name}_width": is_filled.shape[1],
        f"{name}_event": one_based(event),
        f"{name}_weight": weight.ravel(),
    }
