"""The terms of the likelihood, their probabilities in NumPy, and the Stan data that compute them."""

from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import sparse

from tagmove.engines.interface import StanData, one_based
from tagmove.models.instantaneous.events import event_data
from tagmove.models.instantaneous.options import TIMINGS
from tagmove.models.instantaneous.parameters import StackedParameters
from tagmove.models.instantaneous.sources import N_STARTS, Observation
from tagmove.models.instantaneous.steps import StepHazards
from tagmove.models.instantaneous.structure import InstantaneousStructure
from tagmove.models.instantaneous.tree import ALIVE, CELL, DEAD, StepTree
from tagmove.results.outcomes import Outcomes


def _fates(structure: InstantaneousStructure, tree: StepTree, steps: StepHazards, rate: np.ndarray) -> np.ndarray:
    """(fate, node, region): for a node's last step, the time at risk of harvest and of release,
    and the chances of being alive and dead.
    """
    nodes = tree.nodes
    leaves_carcass = steps.leaves_carcass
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
        dead = carcasses[parent] + at_risk * leaves_carcass[regime]
        fates[:, level] = at_risk, at_risk, alive, dead
        fish[after] = alive * (1 - rate[nodes.live_detection_at[level]])
        carcasses[after] = structure.carcass_stays * dead * (1 - rate[nodes.dead_detection_at[level]])
    return fates


def cell_probabilities(structure: InstantaneousStructure, tree: StepTree, rate: np.ndarray) -> np.ndarray:
    """In the order of the tree's cells."""
    ways = tree.ways
    steps = StepHazards.of(structure, rate)
    chances = _fates(structure, tree, steps, rate)[ways.fate, ways.node]
    caught = np.flatnonzero(ways.fate < ALIVE)
    chances[caught] *= steps.caught[ways.fate[caught], ways.fleet[caught], tree.nodes.node_regime[ways.node[caught]]]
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
        self.structure = structure
        self.tree = StepTree(structure, gaps, unobserved=unobserved)
        self._unobserved = unobserved

    @cached_property
    def is_possible(self) -> np.ndarray:
        """For each of the tree's cells."""
        return cell_probabilities(self.structure, self.tree, self.structure.interior) > 0

    @cached_property
    def _grouped(self) -> tuple[pd.DataFrame, np.ndarray]:
        ends = self._gaps.assign(release=self.tree.release_of_gap)[[*CELL, "count"]]
        if self._unobserved:
            ends = pd.concat([ends, self.tree.cells[self.is_possible].assign(count=0)], ignore_index=True)
        ends = ends.assign(unnoticed=ends["observation"] == Observation.NOTHING)
        grouped = ends.groupby(["unnoticed", *CELL], as_index=False)
        return grouped["count"].sum(), grouped.ngroup().to_numpy()[: len(self._gaps)]

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each term, with those in which nothing was noticed last."""
        return self._grouped[0]

    @property
    def of_gap(self) -> np.ndarray:
        return self._grouped[1]

    def probabilities(self, rate: np.ndarray) -> np.ndarray:
        """Of each term, at a table of rates."""
        table = self.table
        chances = cell_probabilities(self.structure, self.tree, rate)
        noticed = np.append(chances, 0)[self.tree.cell_of(table[~table["unnoticed"]])]
        never = table[table["unnoticed"]]
        term, ending = self.tree.endings_within(never["release"].to_numpy(), never["steps"].to_numpy())
        in_any_region = chances.reshape(len(self.tree.endings), -1).sum(axis=1)
        return np.append(noticed, 1 - np.bincount(term, in_any_region[ending], len(never)))

    def outcomes(self) -> Outcomes:
        """The outcome of a cohort's fish is one term. A history is the sum of those of its gaps."""
        gaps = self._gaps
        parts = [source.outcomes for source in self.structure.sources]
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
        structure, nodes = self.structure, self.tree.nodes
        searched = slice(None if structure.has_transmitters else 0)
        regimes = structure.regimes
        return {
            "n_regions": len(structure.regions),
            "movement_timing": TIMINGS.index(structure.timing) + 1,
            "carcass_stays": int(structure.carcass_stays),
            **parameters.arrays(),
            "n_fleets": structure.n_fleets,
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
            "n_dated": len(regimes.time_left),
            "n_starts": N_STARTS,
            "time_left": regimes.time_left,
            "n_sets": len(regimes.set_end) - 1,
            "set_end": regimes.set_end,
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
            "family": 1,
            "n_released": np.zeros(0),
            "use_prior": 1,
        }
