"""Whether one design of a rate can give every value that another can."""

import numpy as np

from tagmove.rates.design import RateDesign
from tagmove.rates.variables import combine


def spans(wide: RateDesign, wide_contexts: np.ndarray, narrow: RateDesign, narrow_contexts: np.ndarray) -> bool:
    """The two arrays hold each design's context in the same situations and places."""
    _, distinct = combine([wide_contexts, narrow_contexts], wide_contexts.shape)
    outer, inner = wide_contexts.ravel()[distinct], narrow_contexts.ravel()[distinct]
    held, also_held = _pins(wide, outer), _pins(narrow, inner)
    fixed = ~np.isnan(held)
    if not np.allclose(held[fixed], also_held[fixed]):
        return False
    free = ~fixed.all(axis=1)
    if not free.any():
        return True
    basis, wanted = _columns(wide, outer[free]), _columns(narrow, inner[free])
    return np.allclose(basis @ np.linalg.lstsq(basis, wanted)[0], wanted, atol=1e-6)


def _pins(design: RateDesign, contexts: np.ndarray) -> np.ndarray:
    return np.where(design.blocked[contexts, None], 0, design.grid.pinned[design.cell[contexts]])


def _columns(design: RateDesign, contexts: np.ndarray) -> np.ndarray:
    """An indicator for each baseline or fixed value, and then the terms."""
    cell, pins = design.cell[contexts], _pins(design, contexts)
    free = np.isnan(pins).any(axis=1)
    level, first = combine([np.where(free, design.grid.shared[cell], -1), *pins.T], cell.shape)
    return np.hstack([np.eye(len(first))[level], design.scaled_matrix()[contexts] * free[:, None]])
