"""Horvitz-Thompson estimates of abundance: each animal seen stands for 1 / detection."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from tagmove.errors import DataError, is_many, some, warn
from tagmove.models.arnason_schwarz import hmm
from tagmove.models.arnason_schwarz.derived import batches, estimates_or_draws
from tagmove.models.arnason_schwarz.direction import Multistate
from tagmove.models.arnason_schwarz.structure import MultistateStructure
from tagmove.models.histories import after_release, not_sought
from tagmove.models.rate_designs import labelled_like
from tagmove.results.derive import Derived, ExternalEstimate, derive
from tagmove.results.maximum import MaximumLikelihood
from tagmove.results.rate_sets import Result
from tagmove.tables.grids import Axes, labelled


@dataclass(frozen=True)
class _Estimate:
    """Each is (sample, time, state), and NaN where there is no estimate."""

    seen: np.ndarray
    missed: np.ndarray
    variance: np.ndarray  # given the rates: which animals were caught, and in which state an uncertain one was


def abundance(model: Multistate, result: Result, rng: np.random.Generator) -> Derived:
    structure = model.structure
    rates = estimates_or_draws(model, result)
    _check_detection(structure)
    _warn_about_partial_surveys(structure)
    axes: Axes = {"time": structure.encounters.times[1:], "state": structure.states.labels}
    overdispersion = float(rates.attrs.get("overdispersion", 1))

    def expected(at: xr.Dataset, chance: xr.DataArray | float = 1.0) -> xr.Dataset:
        """``chance`` is 1 plus the sampling error in standard units."""
        estimate = _estimate(structure, at)
        mean = labelled_like(at, estimate.seen + estimate.missed, axes)
        sd = labelled_like(at, np.sqrt(overdispersion * estimate.variance), axes)
        return xr.Dataset({"abundance": (mean + sd * (chance - 1))})

    def drawn(at: xr.Dataset) -> xr.Dataset:
        estimate = _estimate(structure, at)
        return xr.Dataset({"abundance": labelled_like(at, _draw(estimate, overdispersion, rng), axes)})

    if isinstance(rates, MaximumLikelihood):
        ones = labelled(np.ones((len(axes["time"]), len(axes["state"]))), axes)
        return derive(rates, expected, "log", {"chance": ExternalEstimate(ones, ones)})
    return derive(rates, drawn if "draw" in rates.dims else expected, "log", mean=expected)


def _check_detection(structure: MultistateStructure) -> None:
    only_marked = {"since_release", *structure.computed} - {"seen_before"}
    if names := [name for name in structure.designs["detection"].stated.variables if name in only_marked]:
        raise DataError(
            f"Abundance needs the chance of catching an animal for the first time, which detection by {names[0]} "
            f"does not give. Fit detection without {names[0]}."
        )


def _warn_about_partial_surveys(structure: MultistateStructure) -> None:
    """Only the animals that were looked for are counted, so a survey of one lake of two reads as a crash."""
    encounters = structure.encounters
    skipped = encounters.count @ (not_sought(encounters) & after_release(encounters))
    at_large = encounters.count @ after_release(encounters)
    steps = [step for step in np.flatnonzero(skipped < at_large) if is_many(skipped[step], at_large[step])]
    if steps:
        warn(
            f"On the occasions {some([encounters.times[step + 1] for step in steps])}, some animals were not looked "
            f"for ({skipped[steps[0]]:,} of the {at_large[steps[0]]:,} marked by the first of them). Abundance then "
            "leaves out all of their kind. Fit each lake or group by itself, and add up their numbers."
        )


def _estimate(structure: MultistateStructure, rates: xr.Dataset) -> _Estimate:
    sequences, which = structure.sequences.distinct()
    counts = np.bincount(which, structure.encounters.count)
    hidden = structure.hidden
    is_sighting = (sequences.codes >= 0) & (sequences.codes != hidden.found)
    row, step = np.nonzero(is_sighting[:, 1:])
    regime = sequences.regimes[row, step]
    size = hidden.n_living
    certain = 1.0 * (sequences.codes[row, step + 1, None] == np.arange(size))
    cells = (step[:, None] * size + np.arange(size)).ravel()
    viable = hmm.viable_states(sequences, structure.interior) if hidden.uncertain else None

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(cells, (counts[row, None] * values).ravel(), sequences.regimes.shape[1] * size).reshape(
            -1, size
        )

    sums = []
    for steps in (steps for batch in batches(structure, rates) for steps in batch.each()):
        share = certain if viable is None else hmm.backward_smoother(sequences, steps, viable)[step + 1, row, :size]
        detection = np.where(share > 0, steps.detection[regime, :size], 1)
        detection = np.where(detection > 0, detection, np.nan)  # released where nobody could be caught
        missed = share * (1 - detection) / detection
        sums.append([total(share), total(missed), total(missed / detection + share * (1 - share) / detection**2)])
    seen, missed, variance = np.moveaxis(np.array(sums), 1, 0)
    return _Estimate(np.where(seen > 0, seen, np.nan), missed, np.maximum(variance, 0))


def _draw(estimate: _Estimate, overdispersion: float, rng: np.random.Generator) -> np.ndarray:
    """Those seen, and a gamma number of missed animals with the estimate's mean and variance."""
    varies = (estimate.missed > 0) & (estimate.variance > 0)
    mean = np.where(varies, estimate.missed, 1)
    scale = np.where(varies, overdispersion * estimate.variance, 1) / mean
    return estimate.seen + np.where(varies, rng.gamma(mean / scale, scale), estimate.missed)
