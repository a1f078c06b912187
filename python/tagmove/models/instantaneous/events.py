"""The terms of the likelihood as weighted sums of the Stan program's events, each of which is computed once."""

import numpy as np
import pandas as pd
from scipy import sparse

from tagmove.engines.interface import StanData, one_based
from tagmove.models.instantaneous.sources import Observation
from tagmove.models.instantaneous.structure import ZERO
from tagmove.models.instantaneous.tree import ALIVE, StepTree
from tagmove.rates.variables import group_codes

_ANYWHERE = -1  # in place of a region


def event_data(tree: StepTree, terms: pd.DataFrame) -> StanData:
    """``terms`` has the columns of the tree's cells. One in which nothing was noticed is 1 less its events."""
    is_unnoticed = (terms["observation"] == Observation.NOTHING).to_numpy()
    is_placed = ~is_unnoticed & (terms["observation"] != Observation.DEAD)
    term, way = tree.ways_of(terms)
    region = np.where(is_placed, terms["region"], _ANYWHERE)[term]
    weight = np.where(is_unnoticed[term], -1.0, 1.0) * tree.ways.weight[way]

    of_tags = np.flatnonzero(tree.ways.fate[way] < ALIVE)
    returns, return_event = _returns(tree, way[of_tags], region[of_tags])

    # A sighting is an event in one region, so one that could be anywhere has a part in each.
    of_transmitters = np.flatnonzero(tree.ways.fate[way] >= ALIVE)
    part, place = np.nonzero(_counts_in(region[of_transmitters], tree))
    of_transmitters = of_transmitters[part]
    sightings, sighting_event = _sightings(tree, way[of_transmitters], place)

    n_returns = len(returns["return_parent"])
    n_events = n_returns + len(sightings["event_fate"])
    parts = np.append(of_tags, of_transmitters)
    event = np.append(return_event, n_returns + sighting_event)
    weights = sparse.csr_array((weight[parts], (term[parts], event)), shape=(len(terms), n_events))
    return {
        "n_events": n_events,
        "n_returns": n_returns,
        **returns,
        **sightings,
        **_padded("noticed", weights[~is_unnoticed]),
        **_padded("unnoticed", weights[is_unnoticed]),
    }


def _returns(tree: StepTree, way: np.ndarray, region: np.ndarray) -> tuple[StanData, np.ndarray]:
    """The data of the distinct catches and returns, and the return of each way in its region."""
    ways = tree.ways
    regime = tree.nodes.node_regime[ways.node[way]]
    parent = tree.nodes.node_parent[ways.node[way]]
    reporting, _ = group_codes(ways.noticed_at.T, ways.fate.shape)
    catch, of_catch = group_codes([regime, ways.fate[way], ways.fleet[way], reporting[way], region], way.shape)
    event, of_event = group_codes([parent, catch, *ways.tagged_at[way].T], way.shape)
    in_memory_order = np.argsort(parent[of_event], kind="stable")  # which spares a large model many cache misses
    of_event = of_event[in_memory_order]
    event = np.argsort(in_memory_order)[event]
    survival_at, first_tag_at, second_tag_at = ways.tagged_at[way[of_event]].T
    reporting_at = np.where(_counts_in(region[of_catch], tree), ways.noticed_at[way[of_catch]], ZERO)
    data = {
        "n_catches": len(of_catch),
        "catch_regime": one_based(regime[of_catch]),
        "catch_fate": one_based(ways.fate[way[of_catch]]),
        "catch_fleet": one_based(ways.fleet[way[of_catch]]),
        "reporting_at": one_based(reporting_at),
        "return_parent": one_based(parent[of_event]),
        "return_catch": one_based(catch[of_event]),
        "tag_survival_at": one_based(survival_at),
        "first_tag_at": one_based(first_tag_at),
        "second_tag_at": one_based(second_tag_at),
    }
    return data, event


def _sightings(tree: StepTree, way: np.ndarray, region: np.ndarray) -> tuple[StanData, np.ndarray]:
    """Likewise for the sightings."""
    ways = tree.ways
    shape = (2, *tree.nodes.live_detection_at.shape)
    fate = np.ravel_multi_index((ways.fate[way] - ALIVE, ways.node[way], region), shape)
    distinct, first, event = np.unique(fate, return_index=True, return_inverse=True)
    noticed_at = ways.noticed_at[way[first], region[first]]
    return {"event_fate": one_based(distinct), "noticed_at": one_based(noticed_at)}, event


def _counts_in(region: np.ndarray, tree: StepTree) -> np.ndarray:
    """Whether each of the study's regions is the one given, along a new last axis."""
    every = np.arange(tree.ways.noticed_at.shape[1])
    return (region[:, None] == every) | (region[:, None] == _ANYWHERE)


def _padded(name: str, weights: sparse.csr_array) -> StanData:
    """The rows of a sparse matrix, each filled up to the length of the longest."""
    lengths = np.diff(weights.indptr)
    is_filled = np.arange(lengths.max(initial=1)) < lengths[:, None]
    event = np.zeros(is_filled.shape, int)
    weight = np.zeros(is_filled.shape)
    event[is_filled] = weights.indices
    weight[is_filled] = weights.data
    return {
        f"n_{name}": len(lengths),
        f"{name}_width": is_filled.shape[1],
        f"{name}_event": one_based(event),
        f"{name}_weight": weight.ravel(),
    }
