"""What a result records of its river, so that it outlasts the study and a saved file."""

import json
from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd
import xarray as xr

from tagmove.errors import DataError, warn
from tagmove.telemetry.course import Course

ATTRIBUTE = "reaches"  # of ``survival``


@dataclass(frozen=True)
class Reaches:
    """A *cohort* is the fish of one release site and class."""

    arrays: list[str]  # in a chain, those at which each interval ends
    cohorts: list[dict[str, str]]  # the labels of each, by dim
    first: list[int]  # its first interval
    kilometres: list[list[float]]  # its length of each interval; empty if no distances are known
    course: Course | None = None  # if the river branches

    def to_text(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def of(cls, rates: xr.Dataset) -> "Reaches | None":
        if ATTRIBUTE not in rates["survival"].attrs:
            return None
        fields = json.loads(rates["survival"].attrs[ATTRIBUTE])
        course = fields.pop("course", None)
        return cls(**fields, course=course and Course(**course))

    def starts(self, survival: xr.DataArray) -> xr.DataArray:
        """Each cohort's first interval."""
        return self.by_cohort(np.array(self.first), survival)

    def by_cohort(self, values: np.ndarray, survival: xr.DataArray) -> xr.DataArray:
        """Values by cohort, and perhaps then by array, over the dims of a result; NaN where a site lacks a class."""
        labels = pd.DataFrame(self.cohorts, index=range(len(self.first)))
        dims = [dim for dim in labels if dim in survival.dims or dim == "release_site"]
        axes = {dim: list(survival[dim].values if dim in survival.dims else labels[dim].unique()) for dim in dims}
        laid_out = np.full([*map(len, axes.values()), *values.shape[1:]], np.nan)
        for cohort, own in zip(self.cohorts, values, strict=True):
            laid_out[tuple(list(map(str, axes[dim])).index(cohort[dim]) for dim in dims)] = own
        axes |= {"array": self.arrays} if values.ndim > 1 else {}
        return xr.DataArray(laid_out, axes, list(axes))


def survival_name(rates: xr.Dataset) -> str:
    """That of the result which holds survival by reach."""
    name = "survival_by_interval" if "survival_by_interval" in rates else "survival"
    if name not in rates or "interval" not in rates[name].dims:
        raise DataError("This needs one state and survival by reach, as from tm.telemetry.river: by=['time'].")
    if changing := {"since_release", "age", "season"} & set(rates[name].dims):
        raise DataError(f"Survival by {changing.pop()} cannot be multiplied along a river. Let it vary by time.")
    for rate in ("survival", "movement"):
        if f"{rate}_effect" in rates:
            baseline = rates[f"{rate}_effect"].attrs["baseline"]
            warn(
                f"{rate.capitalize()} has effects, so this is for fish at the baseline ({baseline}). "
                "To choose the fish, pass model.predict(result, ...) in place of the result."
            )
    return name
