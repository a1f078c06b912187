"""What instantaneous rates add up to over a year."""

import numpy as np
from scipy.special import exprel


def survival_and_exploitation(harvest: np.ndarray, loss: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The shares that survive and that are harvested, from F and total mortality in each step along ``axis``."""
    alive_at_start = np.exp(loss - loss.cumsum(axis=axis))
    return np.exp(-loss.sum(axis=axis)), (alive_at_start * harvest * exprel(-loss)).sum(axis=axis)
