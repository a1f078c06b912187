"""Whether a result is of a given model, judged by its numbers. Descriptions change between releases."""

import numpy as np
import xarray as xr

from tagmove.results import outcomes
from tagmove.results.container import SAMPLE_DIMS, Fit

_LEADING = (*SAMPLE_DIMS, "sample")


def same_labels(ours: xr.Dataset, theirs: xr.Dataset) -> bool:
    """Whether the quantities that both report vary over the same dims."""

    def dims(array: xr.DataArray) -> dict[str, int]:
        return {str(dim): size for dim, size in array.sizes.items() if dim not in _LEADING}

    return all(dims(ours[name]) == dims(theirs[name]) for name in ours if name in theirs)


def same_restrictions(ours: xr.Dataset, theirs: xr.Dataset) -> bool:
    """Whether two sets of prior draws fix, and tie together, as many cells of each quantity."""
    return all(_distinct_cells(ours[name]) == _distinct_cells(theirs[name]) for name in ours if name in theirs)


def _distinct_cells(draws: xr.DataArray) -> int:
    totals = np.sort(np.nan_to_num(draws.sum([dim for dim in _LEADING if dim in draws.dims]).values).ravel())
    return int((np.diff(totals) > 1e-11 * np.abs(totals[1:])).sum())


def first_log_likelihood(fit: Fit) -> float:
    """The log-likelihood that the fit recorded at the first draw of its first chain."""
    by_kind = np.concatenate([block[:, 0] for block in outcomes.log_likelihood_blocks(fit)])
    return float(by_kind[outcomes.kinds(fit)] @ outcomes.counts(fit))
