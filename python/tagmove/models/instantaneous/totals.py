"""What managers work with: total mortality, yearly survival and exploitation, of fish that have mixed."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
import pandas as pd
import xarray as xr

from tagmove.inference.blocks import Quantities
from tagmove.models.instantaneous.steps import bounded, continuous_step
from tagmove.models.instantaneous.structure import InstantaneousStructure
from tagmove.models.projection import survival_and_exploitation
from tagmove.models.rate_designs import flat_values
from tagmove.rates.design import RateDesign
from tagmove.rates.variables import Variable
from tagmove.results.delta_method import Scale
from tagmove.results.flags import AT_BASELINE
from tagmove.tables.grids import Axes, sampled

SCALES: dict[str, Scale] = {
    "fishing_mortality": "log",
    "total_fishing_mortality": "log",
    "total_mortality": "log",
    "yearly_survival": "logit",
    "exploitation": "logit",
    "movement": "logit",
}
_DEATHS = ("fishing_mortality", "natural_mortality", "release_rate", "hooking_mortality")
_MOST_CELLS = 5000


@dataclass(frozen=True, eq=False)
class _RateInTotals:
    """One rate in each cell of the totals."""

    design: RateDesign
    cell: np.ndarray
    matrix: np.ndarray  # its terms, and an indicator for each deviation

    def at(self, rates: xr.Dataset) -> np.ndarray:
        values = flat_values(self.design, rates)
        grid = self.design.grid
        shift = values.effects @ self.matrix.T
        return self.design.spec.family.shifted(
            values.base[:, self.cell], grid.fixed_values[self.cell], shift[..., None]
        )[..., 0]


class Totals:
    """By time, region and each class that mortality varies by. Measurements in a formula are at their baseline.

    Attributes
    ----------
    omitted
        Why there are none, if that is so.
    """

    def __init__(self, structure: InstantaneousStructure) -> None:
        self._structure, self.omitted = structure, ""
        names = list(dict.fromkeys(each for rate in _DEATHS for each in structure.designs[rate].variables))
        role = structure.designs.roles["natural_mortality"]
        summed = ("fleet",) if structure.fleets else ()
        variables = {name: structure.profiles.variable(name, role) for name in names if name not in ("region", *summed)}
        timed = [name for name in variables if name in structure.profiles.of_steps]
        has_effort = structure.effort is not None

        self._axes: Axes = {}
        axes = {"time": structure.calendar.times} if timed or has_effort else {}
        for name, variable in variables.items():
            if name not in timed and name != "since_release" and self._is_class(name, variable):
                axes[name] = variable.labels
        if len(structure.regions) > 1 and ("region" in names or has_effort):
            axes["region"] = structure.regions
        shape = [len(labels) for labels in axes.values()]
        if prod(shape) > _MOST_CELLS:
            self.omitted = f"they would have over {_MOST_CELLS:,} cells"
        elif "since_release" in names and structure.options.since_release is None:
            self.omitted = "since_release has no last class, for fish that have mixed"
        if self.omitted:
            return

        codes = dict(zip(axes, np.indices(shape).reshape(len(shape), prod(shape)), strict=True))
        codes.setdefault("region", np.zeros(prod(shape), int))
        if "since_release" in names:
            codes["since_release"] = np.full(prod(shape), len(variables["since_release"].labels) - 1)
        for name in (each for each in timed if each != "time"):
            by_time = self._by_time(name, variables[name])
            if by_time is None:
                self.omitted = f"{name} has no one value in each time step"
                return
            codes[name] = by_time[codes["time"]]
        self._axes, self._codes = axes, codes
        labels = {name: variable.labels for name, variable in variables.items()}
        labels |= {"region": structure.regions, **dict.fromkeys(summed, structure.fleets)}
        self._rates = {}
        for name in _DEATHS:
            n_fleets = structure.designs.roles[name].n_details
            by_fleet = [codes | {"fleet": np.full(prod(shape), fleet)} for fleet in range(n_fleets)] or [codes]
            self._rates[name] = [_rate_in_totals(structure.designs[name], each, labels) for each in by_fleet]

    def of(self, quantities: Quantities) -> Quantities:
        totals = self._movement(quantities)
        if not self.omitted:
            for name, array in self._deaths(xr.Dataset(quantities)).items():
                rates = ["fishing_mortality"] if name.endswith("fishing_mortality") else _DEATHS
                totals[name] = self._with_baseline(array, rates, self._codes)
        return totals

    def _with_baseline(self, total: xr.DataArray, rates: Sequence[str], varied: Collection[str] = ()) -> xr.DataArray:
        """Marked, if it holds a covariate of these rates at its baseline."""
        designs = [self._structure.designs[rate] for rate in rates]
        held = dict.fromkeys(name for design in designs for name in design.baseline if name not in varied)
        return total.assign_attrs({AT_BASELINE: ", ".join(held)}) if held else total

    def _deaths(self, rates: xr.Dataset) -> Quantities:
        structure, calendar, axes = self._structure, self._structure.calendar, self._axes
        harvest, natural, release, hooking = (
            np.stack([each.at(rates) for each in self._rates[name]], axis=-1) for name in _DEATHS
        )  # by (sample, cell, fleet)
        found = {}
        if structure.effort is not None:
            harvest = harvest * structure.effort.rate[self._codes["time"], self._codes["region"]]
            by_fleet = {**axes, "fleet": structure.fleets} if structure.fleets else axes
            found["fishing_mortality"] = sampled(harvest, by_fleet).assign_attrs(units=calendar.unit)
        fishing = harvest.sum(axis=-1)
        if structure.fleets:
            found["total_fishing_mortality"] = sampled(fishing, axes).assign_attrs(units=calendar.unit)
        total = fishing + natural[..., 0] + hooking[..., 0] * release.sum(axis=-1)
        found["total_mortality"] = sampled(total, axes).assign_attrs(units=calendar.unit)

        if "time" in axes and (years := calendar.whole_years()):
            steps = list(years.values())
            lengths = calendar.lengths
            axes = {"whole_year": list(years), **{dim: labels for dim, labels in axes.items() if dim != "time"}}
        elif "time" not in axes and calendar.per_year:
            steps = [np.zeros(1, int)]
            lengths = np.array([calendar.per_year])
        else:
            return found
        harvest, loss = (each.reshape(len(total), len(lengths), -1) * lengths[:, None] for each in (fishing, total))
        by_year = [survival_and_exploitation(harvest[:, year], loss[:, year], axis=1) for year in steps]
        survival, caught = zip(*by_year, strict=True)
        found["yearly_survival"] = sampled(np.stack(survival, axis=1), axes)
        found["exploitation"] = sampled(np.stack(caught, axis=1), axes)
        return found

    def _movement(self, quantities: Quantities) -> Quantities:
        """Where a fish that does not die is after one unit of time."""
        if "movement_rate" not in quantities:
            return {}
        rates = quantities["movement_rate"]
        moves = bounded(rates.values)
        movement = rates.copy(data=continuous_step(moves, np.zeros(moves.shape[:-1]))[0]).drop_attrs()
        return {"movement": self._with_baseline(movement, ["movement"])}

    def _is_class(self, name: str, variable: Variable) -> bool:
        if variable.numbers is None or name == "age":
            return True
        designs = [self._structure.designs[rate] for rate in _DEATHS]
        return any(name in design.grid.names or design.rate.random == name for design in designs)

    def _by_time(self, name: str, variable: Variable) -> np.ndarray | None:
        """Its code in each step of the calendar, if that is the same for all fish."""
        profiles = self._structure.profiles
        if name not in profiles.covariates:
            return profiles.of_calendar(name, np.arange(len(self._structure.calendar.times))).codes
        time = profiles.time
        codes = pd.Series(np.broadcast_to(variable.codes, time.shape).ravel()).groupby(time.ravel())
        if (codes.min() != codes.max()).any():
            return None
        return codes.min().reindex(range(len(self._structure.calendar.times))).bfill().ffill().to_numpy(int)


def _rate_in_totals(design: RateDesign, codes: Mapping[str, np.ndarray], labels: Axes) -> _RateInTotals:
    """``codes`` has the position of each cell of the totals among the ``labels`` of some variables."""
    size = len(codes["region"])
    matrix = np.zeros((size, 0))
    if terms := design.terms:
        columns = {}
        for name, known in terms.frame.items():
            values = [labels[name][code] for code in codes[name]] if name in codes else [terms.baseline[name]] * size
            columns[name] = pd.Series(values).astype(known.dtype)
        matrix = terms.effects.columns(pd.DataFrame(columns)).to_numpy(float)
    if deviations := design.deviations:
        matrix = np.hstack([matrix, np.eye(len(deviations.labels))[codes[deviations.variable]]])
    return _RateInTotals(design, design.grid.cell_at(codes), matrix)
