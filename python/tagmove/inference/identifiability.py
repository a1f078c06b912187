"""Which parameters a design can estimate: the rank of d(outcome probabilities) / d(parameters).

The method is that of Catchpole & Morgan (1997, Biometrika 84:187-196), done numerically at an
arbitrary point. Unlike the rank of the Hessian at the maximum, it counts estimates on a boundary.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tagmove import engines, progress
from tagmove.engines.interface import Density
from tagmove.engines.lbfgs import MANY_PARAMETERS
from tagmove.inference.definition import Target
from tagmove.results import delta_method

MAX_PARAMETERS = 3000  # past this, a matrix of derivatives takes too long
_NUMBERS_AT_ONCE = 1_000_000
_REACH = 1.5  # further from its guess, a rate can be too near its bound to have a derivative
_JITTER = 0.2  # takes the point off any special values, such as equal rates, at which the rank is lower
_ZERO = 2e-8  # as a share of the largest singular value: a hundred times the error of the differences
_PLAINLY_NOT_ZERO = 1e-6  # likewise; so far above that more outcomes cannot change the verdict
_SPARE_ROWS = 50
_ROWS_PER_OUTCOME = 8  # of the sparse random projection


@dataclass(frozen=True)
class Rank:
    rank: int  # the number of estimable quantities
    points: np.ndarray  # those that `delta_method.StructuralTest` needs


def find_rank(
    target: Target, fitted: Density, near: np.ndarray, *, has_animals: bool = False, is_known_full: bool = False
) -> Rank:
    """Test at a point close to ``near``, on the engine and in the coordinates of ``fitted``.

    With ``has_animals`` that is the target's own program and data, which need not be loaded again.
    """
    rng = np.random.default_rng(0)
    size = len(near)
    guess = target.starting_points.guess
    centre = np.clip(near, guess - _REACH, guess + _REACH) + rng.normal(0, _JITTER, size)
    ridges = np.zeros((0, size))
    if not is_known_full and not _observed_suffice(target, fitted if has_animals else None, centre):
        ridges = _ridges(target, fitted, centre, rng)
    arbitrary = rng.normal(size=size)
    along_ridges = rng.normal(size=(2, len(ridges))) @ ridges
    return Rank(size - len(ridges), delta_method.difference_points(centre, np.vstack([arbitrary, along_ridges])))


def _observed_suffice(target: Target, observed: Density | None, centre: np.ndarray) -> bool:
    """Whether the outcomes that animals had give full rank. A large model can have twenty times as many others."""
    if len(centre) <= MANY_PARAMETERS or not target.definition.leaves_out_outcomes:
        return False
    observed = observed or engines.start(target.problem, "embedded")
    singular = np.linalg.svd(_jacobian(observed, centre, np.random.default_rng(1)), compute_uv=False)
    return len(singular) == len(centre) and singular[-1] > _PLAINLY_NOT_ZERO * max(singular[0], 1)


def _ridges(target: Target, fitted: Density, centre: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """As rows: the directions in which no outcome changes, whether or not any animal had it."""
    every_outcome = target.with_unobserved()
    density = engines.start(every_outcome.changed(use_prior=fitted.problem.data["use_prior"]), fitted.engine)
    triangle = np.linalg.qr(_jacobian(density, centre, rng), mode="r")  # smaller, with the same null space
    _, singular, axes = np.linalg.svd(triangle)
    return axes[(singular > _ZERO * max(singular[0], 1)).sum() :]


def _jacobian(density: Density, centre: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The derivatives of the outcomes. Many outcomes are mixed at random into fewer, which keeps the rank."""
    size = len(centre)
    n_terms = density.outputs(centre[None])["log_probability"].shape[1]
    n_rows = 2 * size + _SPARE_ROWS
    mixer = sparse.eye_array(n_terms, format="csr")
    if n_terms > n_rows:
        n_links = _ROWS_PER_OUTCOME * n_terms
        places = np.repeat(np.arange(n_terms), _ROWS_PER_OUTCOME), rng.integers(n_rows, size=n_links)
        mixer = sparse.csr_array((rng.normal(size=n_links), places), shape=(n_terms, n_rows))
    at_once = int(np.clip(_NUMBERS_AT_ONCE // n_terms, 1, 64))

    def derivatives(first: int) -> np.ndarray:
        points = delta_method.difference_points(centre, np.eye(min(at_once, size - first), size, first))
        part = delta_method.finite_differences(density.outputs(points)["log_probability"])
        return np.nan_to_num(part, nan=0, posinf=0, neginf=0) @ mixer

    firsts = range(0, size, at_once)
    return np.concatenate(progress.counted("testing identifiability", density.map(derivatives, firsts), len(firsts))).T
