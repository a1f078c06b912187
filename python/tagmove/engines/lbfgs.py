"""Climb a log density with L-BFGS, where a single gradient is cheap to ask for."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.optimize import Bounds, minimize

Gradient: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # as `Density.gradient`

MANY_PARAMETERS = 150  # with fewer, scaling costs about as many gradients as it saves
_HISTORY = 20  # steps that L-BFGS remembers
_MOST_UNSCALED = 1000  # iterations; the papers' models need up to 800

_MOST_ROUNDS = 12
_FIRST_ROUND = 30  # iterations, since the scales soon change. Each round has half as many again
_TRUSTED = 4.0  # how far a round may move a logit or a log. A longer step can land where there is no gradient
# The damping is added to each curvature, as by Levenberg and Marquardt. It falls with each round, so that the
# parameters which the data say little of move last, and do not run to a bound before the others have settled.
_FIRST_DAMPING = 30.0
_LEAST_DAMPING = 1e-6
_DAMPING_FALLS = 30.0
_ROUGHLY = 0.03  # the gain in log density from a last round. What is then left is about a fiftieth of that
_PER_ITERATION = 1e-3  # a round ends once an iteration gains this share of that
_PROBES = 6  # of the Hessian, for one update of the scales
_PROBE_STEP = 1e-4


@dataclass(frozen=True)
class Ascent:
    point: np.ndarray
    step: np.ndarray  # from the start, in the coordinates of the basis
    value: float
    gain: float
    is_cut_short: bool  # by the limit on iterations


def climb(gradient: Gradient, start: np.ndarray) -> np.ndarray:
    """A local maximum; the start itself if the density is zero there."""
    (height,), _ = gradient(start[None])
    if not np.isfinite(height):
        return start
    if len(start) <= MANY_PARAMETERS:
        unscaled = ascend(
            gradient, start, np.ones(len(start)), {"maxiter": _MOST_UNSCALED, "ftol": 1e-12, "gtol": 1e-6}
        )
        if not unscaled.is_cut_short:
            return unscaled.point
        start = unscaled.point
    return climb_with_scaling(gradient, start)


def ascend(
    gradient: Gradient,
    origin: np.ndarray,
    basis: np.ndarray,
    options: Mapping[str, float],
    *,
    first_step: np.ndarray | None = None,
    reach: np.ndarray | None = None,
    is_relative: bool = False,
) -> Ascent:
    """One run of L-BFGS, over ``origin + basis @ step``. A vector stands for a diagonal basis.

    ``reach`` bounds each element of the step. ``options`` are SciPy's; with ``is_relative`` its ``ftol`` is a share of
    the gain, and not of the log density, which in a large study is far greater.
    """
    first_step = np.zeros(basis.shape[-1]) if first_step is None else first_step
    height = np.nan

    def moved(step: np.ndarray) -> np.ndarray:
        return origin + (basis * step if basis.ndim == 1 else basis @ step)

    def downhill(step: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal height
        (value,), (slope,) = gradient(moved(step)[None])
        height = float(value) if np.isnan(height) else height
        if not (np.isfinite(value) and np.isfinite(slope).all()):
            # Worse than the start, and finite if that is, so that the line search backs off.
            return abs(height) + 1 - (0 if is_relative else height), np.zeros(len(step))
        return (height if is_relative else 0) - value, -(slope * basis if basis.ndim == 1 else slope @ basis)

    bounds = None if reach is None else Bounds(-reach, reach)
    found = minimize(
        downhill, first_step, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxcor": _HISTORY, **options}
    )
    value = float(height - found.fun if is_relative else -found.fun)
    return Ascent(moved(found.x), found.x, value, value - height, found.status == 1)


def climb_with_scaling(
    gradient: Gradient, point: np.ndarray, *, first_damping: float = _FIRST_DAMPING, settled: float = _ROUGHLY
) -> np.ndarray:
    """Rounds of L-BFGS, each with every parameter in units of about its standard error, until one gains little."""
    rng = np.random.default_rng(0)
    scale = _equilibrated(gradient, point, np.ones(len(point)), first_damping, rng)
    for done in range(_MOST_ROUNDS):
        damping = max(first_damping / _DAMPING_FALLS**done, _LEAST_DAMPING)
        scale = _equilibrated(gradient, point, scale, damping, rng)
        options = {"maxiter": int(_FIRST_ROUND * 1.5**done), "ftol": settled * _PER_ITERATION, "gtol": 1e-5}
        ascent = ascend(gradient, point, scale, options, reach=_TRUSTED / scale, is_relative=True)
        point = ascent.point
        if ascent.gain < settled and damping < 1:
            break
    return point


def _equilibrated(
    gradient: Gradient, point: np.ndarray, scale: np.ndarray, damping: float, rng: np.random.Generator
) -> np.ndarray:
    """New scales, under which each row of the Hessian has a length nearer 1.

    The lengths come from its products with a few random vectors: the stochastic equilibration of Bradley & Murray
    (2011, arXiv:1110.2805). Unlike the diagonal they are never negative, and they cost no gradient for each parameter.
    """
    step = _PROBE_STEP / scale.max()
    probes = step * scale * rng.choice([-1, 1], (_PROBES, len(point)))
    _, slopes = gradient(np.vstack([point, point + probes]))
    lengths = scale * np.sqrt(np.mean((slopes[1:] - slopes[0]) ** 2, axis=0)) / step
    if not np.isfinite(lengths).all():
        return scale
    return 1 / np.sqrt(lengths / scale**2 + damping)
