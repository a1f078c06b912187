"""Draws from priors, on the scale of the Stan parameters. They share no code with the Stan programs' densities."""

import numpy as np

from tagmove.inference.blocks import PriorDraw

_WIDEST = 30  # a logit beyond this changes no rate by over 1e-13, and could make the likelihood underflow


def log_gammas(shapes: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Logs of gamma variates, which stay finite for tiny shapes. The leading axis is the draw."""
    size = (draws, *np.shape(shapes))
    return np.log(rng.gamma(np.add(shapes, 1), size=size)) - rng.exponential(size=size) / shapes


def beta_logits(shapes: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Log odds under a row of (alpha, beta) for each."""
    logs = log_gammas(np.reshape(shapes, (-1, 2)), draws, rng)
    return np.clip(logs[..., 0] - logs[..., 1], -_WIDEST, _WIDEST)


def dirichlet_logits(
    slots: np.ndarray, concentration: np.ndarray | float, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """The logits of Dirichlet rows, for (row, column) ``slots`` and a concentration for each possible cell."""
    shapes = np.ones(slots.shape)
    shapes[slots > 1] = concentration
    logs = log_gammas(shapes, draws, rng)
    logs = np.maximum(logs, np.where(slots > 1, logs, -np.inf).max(axis=2, keepdims=True) - _WIDEST)
    return (logs - (logs * (slots == 2)).sum(axis=2, keepdims=True))[:, slots > 2]


def beta(shapes: np.ndarray) -> PriorDraw:
    return lambda rng, shape: beta_logits(shapes, shape[0], rng)


def dirichlet(slots: np.ndarray, concentration: np.ndarray | float) -> PriorDraw:
    return lambda rng, shape: dirichlet_logits(slots, concentration, shape[0], rng)


def normal(mean: np.ndarray | float, sd: np.ndarray | float) -> PriorDraw:
    return lambda rng, shape: rng.normal(mean, sd, shape)


def shared_normal(mean: np.ndarray | float, sd: float) -> PriorDraw:
    """One normal level that all cells share, and a standard normal deviation for each."""
    return lambda rng, shape: mean + rng.normal(0, sd, (shape[0], 1)) + rng.normal(size=shape)
