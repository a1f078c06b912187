"""How far a rival maximum or mode lies from the best, and how to tell the user."""

import numpy as np
import xarray as xr

from tagmove.errors import some
from tagmove.facade import inside
from tagmove.results.container import SAMPLE_DIMS
from tagmove.results.flags import cell_names
from tagmove.results.maximum import MaximumLikelihood

_STANDARD_ERRORS = 2  # a rival that is nearer lies within the confidence limits
_FROM_A_BOUND = 0.1  # an estimate on a bound has no standard error to measure by


def distances(best: MaximumLikelihood, others: xr.Dataset) -> np.ndarray:
    """How far each (sample, quantity) lies from the best estimate, where 1 is far. A ridge does not count.

    Nor does a rate that has run to infinity, since each climb leaves it somewhere else.
    """
    estimate = _flat(best.estimates)
    se = _flat(best.se)
    on_bound, bound = (_flat(inside(best).part(name)) for name in ("boundary", "nearest_bound"))
    by_errors = np.where(se > 0, _STANDARD_ERRORS * se + 1e-6 * np.abs(estimate), np.inf)
    far = np.where(on_bound & np.isfinite(bound), _FROM_A_BOUND, by_errors)
    return np.nan_to_num(np.abs(_flat(others) - estimate) / far)


def are_apart(first: MaximumLikelihood, second: MaximumLikelihood) -> bool:
    """Whether some quantity is far by the standard errors of both."""
    return bool(_mutual_distances(first, second).max() > 1)


def _mutual_distances(first: MaximumLikelihood, second: MaximumLikelihood) -> np.ndarray:
    return np.minimum(distances(first, second.estimates), distances(second, first.estimates))[0]


def of_maxima(best: MaximumLikelihood) -> str:
    rival = best.rivals[0]
    distance = _mutual_distances(best, rival)
    return (
        f"A rival maximum fits nearly as well (log-likelihood {rival.log_likelihood:,.2f} against "
        f"{best.log_likelihood:,.2f}), with {_differences(best.estimates, rival.estimates, distance)}. "
        "The standard errors ignore it. See the result's rivals; fix a rate, or restrict the model, to rule one out."
    )


def of_modes(modes: xr.Dataset, share: float, posterior: xr.Dataset) -> str:
    """``modes`` holds the best mode and then its rival, along ``sample``."""
    best = modes.isel(sample=0)
    rival = modes.isel(sample=1)
    spread = _flat(posterior.std(SAMPLE_DIMS))
    (distance,) = np.abs(_flat(rival) - _flat(best)) / np.where(spread > 1e-12, spread, np.inf)
    return (
        f"The posterior has a rival mode, with roughly {share:.0%} of its mass and "
        f"{_differences(best, rival, distance)}. Chains began in each, so the summaries mix them, and not always "
        "in the right shares. Look at each chain's draws; a prior or a fixed rate can rule one mode out."
    )


def _differences(best: xr.Dataset, rival: xr.Dataset, distance: np.ndarray) -> str:
    names = [cell for name, array in best.items() for cell in cell_names(name, array)]
    (ours,) = _flat(best)
    (theirs,) = _flat(rival)
    furthest = np.argsort(-distance, kind="stable")[:3]
    return some([f"{names[i]} {theirs[i]:.3g} for {ours[i]:.3g}" for i in furthest if distance[i] > 0])


def _flat(values: xr.Dataset) -> np.ndarray:
    """As (sample, quantity), with one row if there is no such dim."""
    samples = values.sizes.get("sample", 1)
    return np.hstack([array.values.reshape(samples, -1) for array in values.values()])
