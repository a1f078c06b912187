"""Survival from release to each array of a river."""

import json
from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd
import xarray as xr

from tagmove.errors import DataError, warn
from tagmove.results.derive import Derived, derive, reported
from tagmove.results.rate_sets import Result

ATTRIBUTE = "reaches"  # of ``survival`` in a result, which is how it outlasts the study and a saved file


@dataclass(frozen=True)
class Reaches:
    """A *cohort* is the fish of one release site and class."""

    arrays: list[str]  # at which each interval ends
    cohorts: list[dict[str, str]]  # the labels of each, by dim
    first: list[int]  # its first interval
    kilometres: list[list[float]]  # its length of each interval; empty if no distances are known

    def to_text(self) -> str:
        return json.dumps(asdict(self))


def cumulative_survival(result: Result) -> Derived:
    """Survival from release to each array, which ``tm.summary`` tabulates with its interval.

    Parameters
    ----------
    result
        A fit or maximum of a `river` study, or what ``model.predict`` makes of one. Any model with one state,
        and survival by time, will also do.

    Returns
    -------
    ``cumulative_survival(array)``, by release site and class where the model has them; NaN above a site. With
    distances, also ``survival_per_km`` in the reach that ends at each array, and ``cumulative_survival_per_km``.
    A Dataset of draws for a fit, a `MaximumLikelihood` for a maximum.
    """
    rates = reported(result)
    name = "survival_by_interval" if "survival_by_interval" in rates else "survival"
    if name not in rates or "interval" not in rates[name].dims or "movement" in rates:
        raise DataError("This needs one state and survival by reach, as from tm.telemetry.river: by=['time'].")
    if changing := {"since_release", "age", "season"} & set(rates[name].dims):
        raise DataError(f"Survival by {changing.pop()} cannot be multiplied along a river. Let it vary by time.")
    if "survival_effect" in rates:
        baseline = rates["survival_effect"].attrs["baseline"]
        warn(
            f"Survival has effects, so this is for fish at the baseline ({baseline}). "
            "To choose the fish, pass model.predict(result, ...) in place of the result."
        )
    reaches = _reaches(rates)
    steps = xr.DataArray(rates["survival"].attrs.get("intervals", [1])[: len(reaches.arrays)], dims="array")
    first, kilometres = _by_cohort(reaches, rates[name])
    below = first <= xr.DataArray(np.arange(len(reaches.arrays)), {"array": reaches.arrays})

    def along_the_river(at: xr.Dataset) -> xr.Dataset:
        survival = at[name].isel(interval=slice(len(reaches.arrays))).rename(interval="array")
        survival = survival.assign_coords(array=reaches.arrays) ** steps.squeeze()
        cumulative = survival.where(below, 1).cumprod("array", skipna=False).assign_coords(array=reaches.arrays)
        found = xr.Dataset({"cumulative_survival": cumulative.where(below)})
        if kilometres is not None:
            travelled = kilometres.where(below, 0).cumsum("array", skipna=False).where(below)
            found["survival_per_km"] = (survival ** (1 / kilometres)).where(below & kilometres.notnull())
            found["cumulative_survival_per_km"] = (cumulative ** (1 / travelled)).where(travelled.notnull())
        return found.transpose(..., "array").map(lambda array: array.drop_attrs())

    return derive(result, along_the_river, "logit")


def _reaches(rates: xr.Dataset) -> Reaches:
    if ATTRIBUTE in rates["survival"].attrs:
        return Reaches(**json.loads(rates["survival"].attrs[ATTRIBUTE]))
    if ends := rates["survival"].attrs.get("interval_ends"):
        return Reaches(arrays=json.loads(ends), cohorts=[{}], first=[0], kilometres=[])
    if "time" not in rates.dims:
        raise DataError("The result does not name the arrays. Let detection vary by time, or use tm.telemetry.river.")
    return Reaches(arrays=rates["time"].values.tolist(), cohorts=[{}], first=[0], kilometres=[])


def _by_cohort(reaches: Reaches, survival: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray | None]:
    """Each cohort's first interval and its lengths; NaN where a site had no fish of a class."""
    labels = pd.DataFrame(reaches.cohorts, index=range(len(reaches.first)))
    dims = [dim for dim in labels if dim in survival.dims or dim == "release_site"]
    axes = {dim: list(survival[dim].values if dim in survival.dims else labels[dim].unique()) for dim in dims}
    shape = [len(values) for values in axes.values()]
    first = np.full(shape, np.nan)
    kilometres = np.full([*shape, len(reaches.arrays)], np.nan)
    for i, cohort in enumerate(reaches.cohorts):
        cell = tuple(list(map(str, axes[dim])).index(cohort[dim]) for dim in dims)
        first[cell] = reaches.first[i]
        kilometres[cell] = reaches.kilometres[i] if reaches.kilometres else np.nan
    lengths = xr.DataArray(kilometres, {**axes, "array": reaches.arrays}, [*dims, "array"])
    return xr.DataArray(first, axes, dims), lengths if reaches.kilometres else None
