"""The terms of the likelihood, their probabilities in NumPy, and the Stan data that compute them."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import expm

from tagmove.engines.interface import StanData, one_based
from tagmove.models.instantaneous.events import event_data
from tagmove.models.instantaneous.options import TIMINGS
from tagmove.models.instantaneous.parameters import StackedParameters
from tagmove.models.instantaneous.sources import Observation
from tagmove.models.instantaneous.structure import InstantaneousStructure
from tagmove.models.instantaneous.tree import CELL, DEAD, StepTree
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
        harvest = bounded(regimes.effort * rate[regimes.fishing_at])
        release = bounded(regimes.duration * rate[regimes.release_at] * rate[regimes.ending_at])
        natural = bounded(regimes.duration * rate[regimes.natural_at])
        shedding = bounded(regimes.duration * regimes.tags_kept * rate[regimes.shedding_at])
        loss = harvest + release + natural + shedding
        moves = bounded(rate[regimes.movement_at])
        if structure.timing == "continuous":
            onward, exposure = continuous_step(moves * regimes.duration[:, :, None], loss)
        elif structure.timing == "after":
            onward = np.exp(-loss)[:, :, None] * moves
            exposure = time_at_risk(loss)[:, :, None] * np.eye(loss.shape[1])
        else:
            onward = moves * np.exp(-loss)[:, None]
            exposure = moves * time_at_risk(loss)[:, None]
        return cls(harvest=harvest, release=release, natural=natural, onward=onward, exposure=exposure)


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


def _fates(structure: InstantaneousStructure, tree: StepTree, rate: np.ndarray) -> np.ndarray:
    """(fate, node, region): the chance of being harvested, released, alive and dead in a node's last step."""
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
    return fates


def cell_probabilities(structure: InstantaneousStructure, tree: StepTree, rate: np.ndarray) -> np.ndarray:
    """In the order of the tree's cells."""
    ways = tree.ways
    chances = _fates(structure, tree, rate)[ways.fate, ways.node]
    chances *= rate[ways.noticed_at]
    chances *= (ways.weight * rate[ways.tagged_at].prod(axis=1))[:, None]
    is_carcass = ways.fate == DEAD
    chances[is_carcass, 0] = chances[is_carcass].sum(axis=1)
    chances[is_carcass, 1:] = 0
    return np.maximum(np.add.reduceat(chances, tree.first_way), 0).ravel()


class LikelihoodTerms:
    """With ``unobserved``, every cell that the model allows is a term too, with no fish."""

    def __init__(self, structure: InstantaneousStructure, gaps: pd.DataFrame, *, unobserved: bool = False) -> None:
        self._gaps = gaps
        self._structure = structure
        self.tree = StepTree(structure, gaps, unobserved=unobserved)
        self._unobserved = unobserved

    @cached_property
    def is_possible(self) -> np.ndarray:
        """For each of the tree's cells."""
        return cell_probabilities(self._structure, self.tree, self._structure.interior) > 0

    @cached_property
    def _grouped(self) -> tuple[pd.DataFrame, np.ndarray]:
        ends = self._gaps.assign(release=self.tree.release_of_gap)[[*CELL, "count"]]
        if self._unobserved:
            ends = pd.concat([ends, self.tree.cells[self.is_possible].assign(count=0)], ignore_index=True)
        ends = ends.assign(unnoticed=ends["observation"] == Observation.NOTHING)
        grouped = ends.groupby(["unnoticed", *CELL], as_index=False)
        return grouped["count"].sum(), grouped.ngroup().to_numpy()[: len(self._gaps)]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each term, with those in which nothing was noticed last."""
        return self._grouped[0]

    @property
    def of_gap(self) -> np.ndarray:
        return self._grouped[1]

    def probabilities(self, rate: np.ndarray) -> np.ndarray:
        """Of each term, at a table of rates."""
        table = self.table
        chances = cell_probabilities(self._structure, self.tree, rate)
        noticed = np.append(chances, 0)[self.tree.cell_of(table[~table["unnoticed"]])]
        never = table[table["unnoticed"]]
        term, ending = self.tree.endings_within(never["release"].to_numpy(), never["steps"].to_numpy())
        in_any_region = chances.reshape(len(self.tree.endings), -1).sum(axis=1)
        return np.append(noticed, 1 - np.bincount(term, in_any_region[ending], len(never)))

    def outcomes(self) -> Outcomes:
        """The outcome of a cohort's fish is one term. A history is the sum of those of its gaps."""
        gaps = self._gaps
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
        searched = slice(None if structure.has_transmitters else 0)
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
            "levels_by_regime": int(nodes.levels_by_regime),
            "has_transmitters": int(structure.has_transmitters),
            "live_detection_at": one_based(nodes.live_detection_at[searched]),
            "dead_detection_at": one_based(nodes.dead_detection_at[searched]),
            **event_data(self.tree, self.table),
            "n_fish": self.table["count"].to_numpy(float),
            "use_prior": 1,
        }
