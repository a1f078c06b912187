"""Whether a result is of a given model, judged by its numbers. Descriptions change between releases."""

from contextlib import suppress

import numpy as np
import xarray as xr

from tagmove.errors import DataError
from tagmove.facade import inside
from tagmove.inference.definition import Definition, Target
from tagmove.models import compat
from tagmove.results import outcomes
from tagmove.results.container import SAMPLE_DIMS, Fit, group, groups
from tagmove.results.maximum import MaximumLikelihood
from tagmove.results.rate_sets import Result, are_rates

_LEADING = (*SAMPLE_DIMS, "sample")


def model_for_saved_fit(model: compat.AnyDefinition, result: Result) -> compat.AnyDefinition:
    """The model as the release that made ``result`` had it."""
    return compat.as_released(model, compat.release_of(result))


def validate_rates_or_result(model: Definition, result: Result) -> Result:
    """As `validate_result`, but a user's rates are checked too, and get the labels of the results."""
    return model.label_rates(result) if are_rates(result) else validate_result(model, result)


def validate_result(definition: Definition, result: Result) -> Result:
    """Convert a fit saved by an earlier release, and refuse one made by another model.

    Rates and derived draws pass unchecked.
    """
    if isinstance(result, dict | xr.Dataset):
        return result
    if isinstance(result, MaximumLikelihood):
        attrs = result.attrs
        fingerprint = inside(result).fingerprint
    else:
        attrs = group(result, "posterior").attrs
        fingerprint = group(result, "observed_data").attrs["fingerprint"]
    target = definition.target
    if fingerprint == definition.outcomes.fingerprint and attrs["program"] == definition.program:
        if attrs.get("digest") == target.digest:
            return result
        with suppress(DataError, KeyError):  # the result lacks a rate or a label of this model
            current = compat.upgraded(definition, result)
            if _reproduces(target, current):
                return current
    raise DataError(f"The result, of {attrs['model']}, is not of this model and data. Call the model that made it.")


def _reproduces(target: Target, result: Fit | MaximumLikelihood) -> bool:
    """Whether the model has the result's quantities and restrictions, and gives its rates the same likelihood."""
    ours = target.prior(20, np.random.default_rng(0), "embedded")
    if isinstance(result, MaximumLikelihood):
        rates, recorded, precision = result.estimates, result.log_likelihood, 1e-9
    else:
        rates = group(result, "posterior").isel(chain=0, draw=0, drop=True)
        recorded = _first_log_likelihood(result) + target.definition.auxiliary_log_likelihood(rates)
        precision = max(1e-9, float(np.finfo(group(result, "pooled")["log_probability"].dtype).eps))
        if not _same_restrictions(ours, groups(result).get("prior", ours)):
            return False
    if not _same_labels(ours, rates):
        return False
    return bool(np.isclose(target.definition.log_likelihood(rates, "embedded"), recorded, rtol=precision, atol=1e-6))


def _same_labels(ours: xr.Dataset, theirs: xr.Dataset) -> bool:
    """Whether the quantities that both report vary over the same dims."""

    def dims(array: xr.DataArray) -> dict[str, int]:
        return {str(dim): size for dim, size in array.sizes.items() if dim not in _LEADING}

    return all(dims(ours[name]) == dims(theirs[name]) for name in ours if name in theirs)


def _same_restrictions(ours: xr.Dataset, theirs: xr.Dataset) -> bool:
    """Whether two sets of prior draws fix, and tie together, as many cells of each quantity."""
    return all(_distinct_cells(ours[name]) == _distinct_cells(theirs[name]) for name in ours if name in theirs)


def _distinct_cells(draws: xr.DataArray) -> int:
    totals = np.sort(np.nan_to_num(draws.sum([dim for dim in _LEADING if dim in draws.dims]).values).ravel())
    return int((np.diff(totals) > 1e-11 * np.abs(totals[1:])).sum())


def _first_log_likelihood(fit: Fit) -> float:
    """The log-likelihood that the fit recorded at the first draw of its first chain."""
    by_kind = np.concatenate([block[:, 0] for block in outcomes.log_likelihood_blocks(fit)])
    return float(by_kind[outcomes.kinds(fit)] @ outcomes.counts(fit))
