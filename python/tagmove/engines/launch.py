"""Choose where the chains start, and the metric they start with."""

import numpy as np

from tagmove.engines import mode
from tagmove.engines.interface import Density

_MOST_FOR_HESSIAN = 1500
_FEWEST_FOR_DENSE = 20  # with fewer parameters, Stan's own tuning is quick and copes better with skew
_RIVAL_MODE = 20.0  # a mode this far below the best holds no posterior mass worth a chain


def launch(
    density: Density, guesses: np.ndarray, rng: np.random.Generator, *, dense: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Dispersed starting points, one for each guess, and an inverse metric.

    Each chain climbs from its own guess, so rival modes still show up in R-hat. It is then thrown
    out by twice the spread of the normal approximation. That also gives the metric: its whole
    covariance if ``dense``, unless the Hessian is not positive definite.
    """
    ends, values = mode.climb(density, guesses)
    best = ends[np.argmax(values)]
    ends[values < values.max() - _RIVAL_MODE] = best
    noise = rng.standard_normal(ends.shape)
    offsets, inverse_metric = 0.1 * noise, np.ones(len(best))
    if len(best) <= _MOST_FOR_HESSIAN:
        eigenvalues, axes = mode.curvature(density, best)
        if eigenvalues.min() > 1e-6:
            spread = axes / np.sqrt(np.maximum(eigenvalues, 0.1))
            offsets, inverse_metric = 2 * noise @ spread.T, (spread**2).sum(axis=1)
            if dense and len(best) >= _FEWEST_FOR_DENSE:
                inverse_metric = spread @ spread.T
    for _ in range(10):
        values, gradients = density.gradient(ends + offsets)
        failed = ~(np.isfinite(values) & np.isfinite(gradients).all(axis=1))
        if not failed.any():
            break
        offsets[failed] /= 4
    return ends + offsets, inverse_metric
