"""Detection in a telemetry study whose receivers were not all in the water throughout, and known fates."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd

from tagmove.errors import warn
from tagmove.rates.rate import Rate
from tagmove.telemetry.prepared import Prepared

_LEAST_RANGE = 0.2  # of an array's share of its full effort, for a slope to be worth estimating


def known_rates(study: Prepared, survival: Rate, options: Mapping[str, Rate | None]) -> dict[str, Rate]:
    """The rates that effort and fates settle. ``survival`` is the paper's, and ``options`` are the user's."""
    rates = {"detection": _detection(study, options.get("detection"))}
    if study.removed and "survival" not in options:
        certain = pd.DataFrame({"state": [*study.network.arrays, *study.removed], "value": 1})
        rates["survival"] = replace(survival, fixed=certain)
    if study.encounters.dead is not None and "recovery" not in options:
        rates["recovery"] = Rate(by=[])  # the chance that a dead fish lies within range of a receiver
    return rates


def _detection(study: Prepared, given: Rate | None) -> Rate:
    """Certain at full effort, 0 where an array is out, and estimated between; or the user's, with the same zeros."""
    effort = study.effort
    if given is not None:
        is_affected = effort.out[1:].any() or study.removed
        return _with_known_cells(given, study) if isinstance(given, Rate) and is_affected else given
    if effort.full[1:].all():
        return Rate(fixed=1)
    cells = pd.concat([_cells(study, effort.full, 1), _cells(study, effort.out, 0), _at_harvest(study)])
    slopes = [
        f"I((state == {array!r}) * {column})"
        for array, column in effort.columns(study.network).items()
        if np.ptp(_reduced_shares(study, array)) >= _LEAST_RANGE and "`" not in array  # no formula can hold one
    ]
    return Rate(fixed=cells, effects=" + ".join(slopes) or None)


def _reduced_shares(study: Prepared, array: str) -> np.ndarray:
    i = study.network.arrays.index(array)
    return study.effort.share[1:, i][study.effort.reduced[1:, i]]


def _cells(study: Prepared, where: np.ndarray, value: float) -> pd.DataFrame:
    """The first occasion holds only releases, and has no detection."""
    step, array = np.nonzero(where[1:])
    times, arrays = np.array(study.calendar.labels[1:], object), np.array(study.network.arrays, object)
    return pd.DataFrame({"time": times[step], "state": arrays[array], "value": value})


def _at_harvest(study: Prepared) -> pd.DataFrame:
    cells = pd.MultiIndex.from_product([study.calendar.labels[1:], study.removed], names=["time", "state"])
    return cells.to_frame(index=False).assign(value=1)


def _with_known_cells(rate: Rate, study: Prepared) -> Rate:
    known: dict[object, float] = dict.fromkeys(study.removed, 1)
    known |= {(time, state): 0 for time, state, _ in _cells(study, study.effort.out, 0).to_numpy()}
    if rate.fixed is None or isinstance(rate.fixed, Mapping):
        return replace(rate, fixed={**(rate.fixed or {}), **known})
    if isinstance(rate.fixed, Real):
        return replace(rate, fixed={(): rate.fixed, **known})
    if study.effort.out[1:].any() and "time" not in getattr(rate.fixed, "dims", getattr(rate.fixed, "columns", ())):
        warn(
            "Some arrays are out for a time, which this detection's table of fixed values does not say, so fish "
            "there count as gone. Give those values as a dict, or give the table a time column with the zeros."
        )
    return rate
