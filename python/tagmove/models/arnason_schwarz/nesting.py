"""Whether one model is a special case of another, rate by rate."""

import numpy as np

from tagmove.facade import inside
from tagmove.models.arnason_schwarz.design import RateDesign
from tagmove.models.arnason_schwarz.structure import Structure
from tagmove.models.arnason_schwarz.variables import combine


def is_nested(reduced: Structure, general: Structure) -> bool:
    """Whether every logit that ``reduced`` can give the animals, ``general`` can give them too."""
    same_rows = np.array_equal(
        *(inside(s.histories).rows["count"].to_numpy()[s.canonical_rows] for s in (reduced, general))
    )
    if reduced.states.labels != general.states.labels or not same_rows:
        return False
    if not np.array_equal(inside(reduced.histories).intervals, inside(general.histories).intervals):
        return False
    profiles = [structure.profile[structure.canonical_rows] for structure in (reduced, general)]
    _, examples = combine(profiles, profiles[0].shape)
    for name, narrow in reduced.designs.items():
        wide = general.designs[name]
        contexts = [d.context[d.step[p[examples]]].ravel() for d, p in zip((narrow, wide), profiles, strict=True)]
        _, pairs = combine(contexts, contexts[0].shape)
        if not _spans(wide, contexts[1][pairs], narrow, contexts[0][pairs]):
            return False
    return True


def _spans(wide: RateDesign, outer: np.ndarray, narrow: RateDesign, inner: np.ndarray) -> bool:
    held, also_held = _pins(wide, outer), _pins(narrow, inner)
    fixed = ~np.isnan(held)
    if not np.allclose(held[fixed], also_held[fixed]):
        return False
    free = ~fixed.all(axis=1)
    basis, wanted = _columns(wide, outer[free]), _columns(narrow, inner[free])
    return not free.any() or np.allclose(basis @ np.linalg.lstsq(basis, wanted)[0], wanted, atol=1e-6)


def _pins(design: RateDesign, contexts: np.ndarray) -> np.ndarray:
    return np.where(design.blocked[contexts, None], 0, design.pinned[design.cell[contexts]])


def _columns(design: RateDesign, contexts: np.ndarray) -> np.ndarray:
    """An indicator for each baseline or fixed value, and the terms, by origin for movement."""
    cell, pins = design.cell[contexts], _pins(design, contexts)
    free = np.isnan(pins).any(axis=1)
    level, first = combine([np.where(free, design.shared[cell], -1), *pins.T], cell.shape)
    origin = np.eye(design.width)[cell % design.width] * free[:, None]
    terms = (design.terms[contexts] / design.scale)[:, :, None] * origin[:, None]
    return np.hstack([np.eye(len(first))[level], terms.reshape(len(cell), terms.shape[1] * design.width)])
