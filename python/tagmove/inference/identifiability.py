"""Which parameters a design can estimate: the rank of d(outcome probabilities) / d(parameters).

The method is that of Catchpole & Morgan (1997, Biometrika 84:187-196), done numerically at an
arbitrary point. Unlike the rank of the Hessian at the maximum, it counts estimates on a boundary.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tagmove import engines
from tagmove.engines.interface import Density
from tagmove.inference.definition import Target
from tagmove.results import delta_method

MAX_PARAMETERS = 3000  # past this, a matrix of derivatives takes too long
_BATCH = 64
_REACH = 1.5


@dataclass(frozen=True)
class Rank:
    rank: int  # the number of estimable quantities
    points: np.ndarray  # those that `delta_method.StructuralTest` needs


def find_rank(target: Target, fitted: Density, near: np.ndarray) -> Rank:
    """Test at a point close to ``near``, on the engine and in the coordinates of ``fitted``."""
    every_outcome = target.with_unobserved()
    density = engines.start(every_outcome.changed(use_prior=fitted.problem.data["use_prior"]), fitted.engine)
    rng = np.random.default_rng(0)
    size = len(near)
    guess = target.starting_points.guess  # far from it, a rate can be too near its bound to have a derivative
    centre = np.clip(near, guess - _REACH, guess + _REACH) + rng.normal(0, 0.2, size)
    _, singular, axes = np.linalg.svd(_jacobian(density, centre, rng))
    rank = int((singular > 2e-8 * max(singular[0], 1)).sum())
    arbitrary = rng.normal(size=size)
    along_ridges = rng.normal(size=(2, size - rank)) @ axes[rank:]
    return Rank(rank, delta_method.difference_points(centre, np.vstack([arbitrary, along_ridges])))


def _jacobian(density: Density, centre: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The derivatives of the outcomes. Many outcomes are mixed at random into fewer, which keeps the rank."""
    parts = []
    mixer = None
    most = 2 * len(centre) + 50
    for directions in np.array_split(np.eye(len(centre)), -(-len(centre) // _BATCH)):
        part = delta_method.finite_differences(
            density.outputs(delta_method.difference_points(centre, directions))["log_probability"]
        )
        part = np.nan_to_num(part, nan=0, posinf=0, neginf=0)
        if (terms := part.shape[1]) > most:
            if mixer is None:
                places = np.repeat(np.arange(terms), 8), rng.integers(most, size=8 * terms)
                mixer = sparse.csr_array((rng.normal(size=8 * terms), places), shape=(terms, most))
            part = part @ mixer
        parts.append(part)
    return np.concatenate(parts).T
