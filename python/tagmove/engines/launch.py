"""Choose where the chains start, and the metric they start with."""

import numpy as np

from tagmove.engines import mode
from tagmove.engines.interface import Density

_MOST_FOR_HESSIAN = 1500
_RIVAL_MODE = 20.0  # a mode this far below the best holds no posterior mass worth a chain


def launch(density: Density, guesses: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Dispersed starting points, one for each guess, and an inverse metric.

    Each chain climbs from its own guess, so rival modes still show up in R-hat. It is then thrown
    out by twice the spread of the normal approximation.
    """
    ends, values = mode.climb(density, guesses)
    best = ends[np.argmax(values)]
    ends[values < values.max() - _RIVAL_MODE] = best
    size = len(best)
    spread, inverse_metric = 0.1 * np.eye(1), np.ones(size)
    noise = rng.standard_normal(ends.shape)
    offsets = noise * spread
    if size <= _MOST_FOR_HESSIAN:
        eigenvalues, axes = mode.curvature(density, best)
        if eigenvalues.min() > 1e-6:
            spread = axes / np.sqrt(np.maximum(eigenvalues, 0.1))
            offsets, inverse_metric = 2 * noise @ spread.T, (spread**2).sum(axis=1)
    for _ in range(10):
        values, gradients = density.gradient(ends + offsets)
        failed = ~(np.isfinite(values) & np.isfinite(gradients).all(axis=1))
        if not failed.any():
            break
        offsets[failed] /= 4
    return ends + offsets, inverse_metric
