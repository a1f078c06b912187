"""Choose where the chains start, and the metric that they start with."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from tagmove.engines.interface import Density, Problem, Sampling
from tagmove.inference import curvature, optimize

MOST_FOR_HESSIAN = 1500  # parameters. With more, a dense metric costs more a step than the gradient
FEWEST_FOR_DENSE = 20  # with fewer parameters, Stan's own tuning is quick and copes better with skew
_STARTS = 8  # of the search for modes
_FLATTEST = 0.1  # the least curvature that is trusted: a prior on a logit has more
_APART = 3.0  # standard deviations between two modes
_LEAST_SHARE = 0.01  # of the posterior, for a mode to be worth a chain
_VALLEY = 0.6  # the draws between two modes are at most this share as dense as at the lower one
_POSITIVE = 1e-6  # a smaller eigenvalue of the Hessian may be negative but for rounding


@dataclass(frozen=True)
class Initialization:
    starts: np.ndarray
    inverse_metric: np.ndarray
    modes: np.ndarray  # the highest, then its rivals
    shares: np.ndarray  # of the posterior in each, by Laplace's approximation

    def separate_rival(self, draws: np.ndarray) -> int | None:
        """The first rival that a valley in the (sample, parameter) draws parts from the best mode.

        A bump on a ridge, over which the chains pass freely, is no rival.
        """
        variances = self.inverse_metric if self.inverse_metric.ndim == 1 else np.diag(self.inverse_metric)
        for rival in range(1, len(self.modes)):
            step = self.modes[rival] - self.modes[0]
            position = (draws - self.modes[0]) @ (step / variances) / (step @ (step / variances))
            at_best, *between, at_rival = np.histogram(position, 5, (-0.125, 1.125))[0]
            lower_peak = min(at_best, at_rival)
            if lower_peak > _LEAST_SHARE * len(draws) and min(between) < _VALLEY * lower_peak:
                return rival
        return None


def initialize_chains(
    density: Density, starting_points: optimize.StartingPoints, chains: int, rng: np.random.Generator, *, dense: bool
) -> Initialization:
    """Dispersed starting points, and an inverse metric.

    The chains are shared among the modes that hold a part of the posterior, so that rivals show up in
    R-hat. Each is then thrown out by twice the spread of the normal approximation. That also gives
    the metric: its whole covariance if ``dense``, unless the Hessian is not positive definite.
    """
    optima = optimize.multistart(density, starting_points, starting_points.guess, max(chains, _STARTS), rng)
    size = density.problem.size
    noise = rng.standard_normal((chains, density.problem.size))
    offsets = 0.1 * noise
    inverse_metric = np.ones(size)
    modes = optima.points[:1]
    shares = np.ones(1)
    # With no Hessian to tell modes apart, each chain keeps the end of a climb that came close to the best.
    centres = optima.points[optima.values > optima.values[0] - optimize.RIVAL_MARGIN]
    if size <= MOST_FOR_HESSIAN:
        measured = curvature.measure(density, optima.points[0])
        eigenvalues = measured.eigenvalues
        axes = measured.axes
        if eigenvalues.min() > _POSITIVE:
            root = axes / np.sqrt(np.maximum(eigenvalues, _FLATTEST))
            offsets = 2 * noise @ root.T
            inverse_metric = (root**2).sum(axis=1)
            if dense and size >= FEWEST_FOR_DENSE:
                inverse_metric = root @ root.T
            best = optimize.Mode(optima.points[0], optima.values[0], eigenvalues, axes, converged=True)
            modes, shares = _modes(density, starting_points, optima, best)
            of_rivals = np.repeat(np.arange(1, len(modes)), np.maximum(np.round(shares[1:] * chains), 1).astype(int))
            centres = modes[np.concatenate([[0], of_rivals, np.zeros(chains, int)])]
    centres = centres[np.arange(chains) % len(centres)]
    starts = optimize.back_off_until_finite(density, centres + offsets, centres)
    return Initialization(starts, inverse_metric, modes, shares)


def _modes(
    density: Density, starting_points: optimize.StartingPoints, optima: optimize.Optima, best: optimize.Mode
) -> tuple[np.ndarray, np.ndarray]:
    def is_far(points: np.ndarray) -> np.ndarray:
        return ((points - best.point) @ best.axes) ** 2 @ best.curvature > _APART**2

    found = [best, *optimize.rivals(density, starting_points, optima, best, is_far)]
    masses = np.array([each.value - np.log(np.maximum(each.curvature, _FLATTEST)).sum() / 2 for each in found])
    shares = np.exp(masses - np.logaddexp.reduce(masses))
    kept = np.append(True, shares[1:] > _LEAST_SHARE)
    return np.array([each.point for each in found])[kept], shares[kept]


MOST_DRAWS = 150  # of each chain
_WARMUP = 50
_TARGET_ACCEPT = 0.8
_TOWARDS_POINTS = 0.75  # 0 would take the gradients alone, and 1 the points
_WIDER = 1.8  # standard deviations


def adapt_in_pilot_run(density: Density, initial: Initialization, draws: int, seed: int) -> Initialization:
    """Run short chains. The real ones start where those ended, and with the metric that their draws suggest."""
    if not FEWEST_FOR_DENSE <= density.problem.size <= MOST_FOR_HESSIAN or draws < _WARMUP:
        return initial
    first = initial.inverse_metric if initial.inverse_metric.ndim == 2 else np.diag(initial.inverse_metric)
    run = Sampling(
        starts=initial.starts,
        inverse_metric=first,
        draws=min(draws, MOST_DRAWS),
        warmup=_WARMUP,
        target_accept=_TARGET_ACCEPT,
        seed=seed,
        progress=False,
    )
    points = density.problem.join(density.sample(run).variables)
    _, gradients = density.gradient(points.reshape(-1, points.shape[-1]))
    if not np.isfinite(gradients).all():
        return initial
    # Each chain is centred by itself, since chains may sit in different modes.
    centred = (points - points.mean(axis=1, keepdims=True)).reshape(gradients.shape)
    return replace(initial, starts=points[:, -1], inverse_metric=_inverse_metric(centred, gradients, first))


def widen_metric(initial: Initialization, problem: Problem, blocks: Collection[str]) -> Initialization:
    """Make a dense metric overstate the spread of some blocks.

    A trajectory ends when most parameters turn back, which is too soon for a few with long tails.
    """
    if initial.inverse_metric.ndim == 1:
        return initial
    scale = problem.join(
        {name: np.full(size, _WIDER if name in blocks else 1) for name, size in problem.parameters.items()}
    )
    return replace(initial, inverse_metric=initial.inverse_metric * np.outer(scale, scale))


def _inverse_metric(points: np.ndarray, gradients: np.ndarray, first: np.ndarray) -> np.ndarray:
    """A compromise between the covariance of the points and the inverse of that of the gradients.

    Their geometric mean minimises the Fisher divergence from a standard normal, as in the sampler nutpie.
    For a normal posterior the two agree. Otherwise the first suits the long tails, which set the effective
    sample size, and the second the tight corners, which set the step size. Both shrink towards ``first``.
    """
    root = np.linalg.cholesky(first)
    n, size = points.shape
    shrinkage = size / (10 * n + size)

    def covariance(values: np.ndarray) -> np.ndarray:
        return (1 - shrinkage) * values.T @ values / n + shrinkage * np.eye(size)

    wide = covariance(np.linalg.solve(root, points.T).T)
    stiffness = covariance(gradients @ root)
    half = _power(stiffness, 0.5)
    inverse_half = _power(stiffness, -0.5)
    blended = root @ inverse_half @ _power(half @ wide @ half, _TOWARDS_POINTS) @ inverse_half @ root.T
    return (blended + blended.T) / 2


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    return axes * values**exponent @ axes.T
