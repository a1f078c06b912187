"""Whether one spatial Brownie model is a special case of another."""

import numpy as np

from tagmove.models.spatial_brownie.structure import Fishing, Movement, NaturalMortality, Reporting, Structure


def is_within(ours: Structure, theirs: Structure) -> bool:
    """Whether every set of rates that ``ours`` allows, ``theirs`` allows too."""
    same_dispersion = ours.dispersion == theirs.dispersion and not ours.estimates_dispersion
    return (
        ours.regions == theirs.regions
        and ours.shedding == theirs.shedding
        and ours.window.unmixed <= theirs.window.unmixed
        and np.array_equal(ours.tag_survival.values, theirs.tag_survival.values)
        and (theirs.estimates_dispersion or same_dispersion)
        and _fishing_within(ours.fishing, theirs.fishing)
        and _rate_within(ours.natural, theirs.natural)
        and _rate_within(ours.reporting, theirs.reporting)
        and _movement_within(ours.movement, theirs.movement)
    )


def _fishing_within(ours: Fishing, theirs: Fishing) -> bool:
    return not theirs.has_effort or (ours.has_effort and np.array_equal(ours.effort.values, theirs.effort.values))


def _rate_within(ours: NaturalMortality | Reporting, theirs: NaturalMortality | Reporting) -> bool:
    if not theirs.size:
        return not ours.size and np.array_equal(ours.fixed.values, theirs.fixed.values)
    return _refines(theirs.index, ours.index) and _refines(theirs.index, ours.fixed.values)


def _movement_within(ours: Movement, theirs: Movement) -> bool:
    has_more_moves = (ours.allowed & ~theirs.allowed).any()
    moves_more_often = ((ours.period >= 0) & (theirs.period < 0)).any()
    return not has_more_moves and not moves_more_often and _refines(theirs.period, ours.period)


def _refines(fine: np.ndarray, coarse: np.ndarray) -> bool:
    """Whether cells that share a value of ``fine`` share one of ``coarse``."""
    pairs = np.unique(np.column_stack([each.ravel() for each in np.broadcast_arrays(fine, coarse)]), axis=0)
    return len(pairs) == len(np.unique(pairs[:, 0]))
