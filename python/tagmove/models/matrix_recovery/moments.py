"""The closed-form moment estimators of the full model (section 5 of the paper)."""

import numpy as np
import xarray as xr

from tagmove.data.cohorts import Cohorts
from tagmove.errors import IdentifiabilityWarning, some, warn
from tagmove.tables.grids import labelled


def estimate(returns: Cohorts) -> xr.Dataset:
    """The labelled estimates, with a warning for those that the data leave undefined."""
    n_releases = int(returns.release_step.max()) + 1
    origins = (returns.release_step, returns.release_region)
    released = np.zeros((n_releases, len(returns.regions)))
    recovered = np.zeros((*released.shape, len(returns.times), len(returns.regions)))
    np.add.at(released, origins, returns.released)
    np.add.at(recovered, origins, returns.recovered)
    times = {
        "transition": {"interval": returns.times[: n_releases - 1]},
        "recovery": {"time": returns.times[:n_releases]},
        "late_recovery": {"late_time": returns.times[n_releases:]},
    }
    estimates = xr.Dataset()
    undefined = []
    for name, matrices in moment_estimates(released, recovered).items():
        if matrices.size:
            estimates[name] = labelled(
                matrices, times[name] | dict.fromkeys(("origin", "destination"), returns.regions)
            )
            (labels,) = times[name].values()
            undefined += [f"{name}[{labels[i]}]" for i in np.flatnonzero(np.isnan(matrices).any(axis=(1, 2)))]
    if undefined:
        warn(
            f"The moment estimates of {some(undefined)} are NaN: they need releases and recoveries in every region.",
            IdentifiabilityWarning,
        )
    return estimates


def moment_estimates(released: np.ndarray, recovered: np.ndarray) -> dict[str, np.ndarray]:
    """From ``released[i, s]`` and ``recovered[i, s, j, t]``, over k release times and l recovery times.

    Returns the k - 1 ``transition`` matrices, the k ``recovery`` matrices and the l - k products
    ``late_recovery``. Where a matrix that must be inverted is singular, the estimates are NaN.
    """
    k = len(released)
    # ever[i] estimates the chance of recovery at any time, for a fish alive at time i.
    with np.errstate(invalid="ignore", divide="ignore"):
        ever = recovered.sum(axis=2) / released[:, :, None]
    transition, recovery = [], []
    for i in range(k):
        earlier = recovered[: i + 1].sum(axis=0).swapaxes(0, 1)  # by recovery time, from releases up to i
        # Every recovery from time i on shares the factor "tagged fish alive at i", which this removes.
        per_fish = ever[i] @ _inverse(earlier[i:].sum(axis=0))
        recovery.append(per_fish @ earlier[i])
        if i + 1 < k:
            transition.append(per_fish @ earlier[i + 1 :].sum(axis=0) @ _inverse(ever[i + 1]))
    return {
        "transition": np.reshape(transition, (k - 1, *ever.shape[1:])),
        "recovery": np.array(recovery),
        "late_recovery": per_fish @ earlier[k:],
    }


def _inverse(matrix: np.ndarray) -> np.ndarray:
    if not np.isfinite(matrix).all() or np.linalg.matrix_rank(matrix) < len(matrix):
        return np.full(matrix.shape, np.nan)
    return np.linalg.inv(matrix)
