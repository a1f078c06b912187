"""Movement between sites on a ring or a grid, as matrices with origins in rows."""

import numpy as np
from numpy.typing import ArrayLike

from tagmove.errors import DataError


def kernel_matrix(kernel: ArrayLike, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Where a kernel, centred on the origin and scaled to sum to 1, sends fish. Edges wrap round.

    On a grid a one-dimensional kernel acts along rows and along columns, each with half its weight.
    """
    try:
        weights = np.array(kernel, float)
    except (TypeError, ValueError):
        weights = np.zeros(0)
    odd = 1 <= weights.ndim <= len(shape) and all(size % 2 for size in weights.shape)
    if not odd or not (np.isfinite(weights) & (weights >= 0)).all() or not weights.any():
        raise DataError(
            f"{name} must be an odd number of weights, none negative and not all zero, centred on the origin."
        )
    if weights.ndim < len(shape):
        cross = np.zeros((len(weights),) * 2)
        cross[len(weights) // 2] = weights
        weights = cross + cross.T
    sites = np.arange(np.prod(shape)).reshape(shape)
    matrix = np.zeros((sites.size, sites.size))
    for place, weight in np.ndenumerate(weights / weights.sum()):
        offset = np.array(place) - np.array(weights.shape) // 2
        matrix[sites.ravel(), np.roll(sites, -offset, range(len(shape))).ravel()] += weight
    return matrix
