"""Rates as arrays: read from a user's, and given their units and yearly forms."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from tagmove.errors import DataError
from tagmove.inference.blocks import Quantities
from tagmove.models.projection import survival_and_exploitation
from tagmove.models.spatial_brownie.calendar import Seasons
from tagmove.models.spatial_brownie.structure import BrownieStructure, Movement
from tagmove.results.delta_method import Scale
from tagmove.results.rate_sets import Rates, RateValue, named_rates
from tagmove.tables.grids import rate_array, refuse_cell, sampled, unit_rows

UNMIXED = "unmixed_fishing_mortality"
YEARLY = ("yearly_natural_mortality", "yearly_fishing_mortality")
TOTALS = ("total_mortality", "yearly_survival", "exploitation")
_PER_STEP = ("natural_mortality", "fishing_mortality", UNMIXED)
_POSITIVE = (*_PER_STEP, *YEARLY, "total_mortality", "catchability", "dispersion")
SCALES: dict[str, Scale] = {
    **dict.fromkeys(_POSITIVE, "log"),
    **dict.fromkeys(("movement", "reporting", "yearly_survival", "exploitation"), "logit"),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class StepRates:
    natural: np.ndarray  # by region
    fishing: np.ndarray  # (time, region)
    reporting: np.ndarray  # (time, region)
    movement: np.ndarray  # (period, origin, destination)
    dispersion: float
    unmixed: np.ndarray | None = None  # the F of newly tagged fish, if they have their own


def interior(structure: BrownieStructure) -> StepRates:
    """Rates at which everything that the model allows can happen."""
    return StepRates(
        natural=np.zeros(structure.shape[1]),
        fishing=1.0 * (structure.fishing.effort.values > 0),
        reporting=structure.reporting.fixed.values + (structure.reporting.index >= 0),
        movement=structure.movement.even,
        dispersion=1,
    )


def by_name(structure: BrownieStructure, rates: Rates) -> dict[str, RateValue]:
    """A user's rates, which must include all that the model estimates."""
    estimated = {
        "natural_mortality": structure.natural.size > 0,
        "catchability": structure.fishing.has_effort,
        "fishing_mortality": not structure.fishing.has_effort,
        "movement": structure.movement.n_periods > 0,
        "reporting": structure.reporting.size > 0,
        "dispersion": structure.estimates_dispersion,
    }
    optional = ["natural_mortality", "fishing_mortality", *YEARLY, *TOTALS]
    if structure.window.unmixed:
        optional.append(UNMIXED)
    return named_rates(rates, [name for name, free in estimated.items() if free], optional)


def read_mixed(structure: BrownieStructure, given: Mapping[str, RateValue]) -> StepRates:
    """The rates of mixed fish. Those that the model fixes come from the model."""
    movement, dispersion = structure.movement, structure.dispersion
    if structure.estimates_dispersion:
        dispersion = float(rate_array(given["dispersion"], "dispersion", {}, low=1e-9, high=np.inf))
    return StepRates(
        natural=_read_natural(structure, given),
        fishing=_read_fishing(structure, given),
        reporting=rate_array(given.get("reporting", structure.reporting.fixed.values), "reporting", structure.cells),
        movement=read_movement(movement, given["movement"]) if movement.n_periods else movement.even,
        dispersion=dispersion,
    )


def _read_natural(structure: BrownieStructure, given: Mapping[str, RateValue]) -> np.ndarray:
    fixed = structure.natural.fixed.values
    natural = rate_array(given.get("natural_mortality", fixed), "natural_mortality", structure.regions, high=np.inf)
    if not structure.natural.size and not np.allclose(natural, fixed):
        raise DataError("natural_mortality differs from the value at which the model fixes it. Leave it out.")
    return natural


def _read_fishing(structure: BrownieStructure, given: Mapping[str, RateValue]) -> np.ndarray:
    fishing = structure.fishing
    if not fishing.has_effort:
        return rate_array(given["fishing_mortality"], "fishing_mortality", structure.cells, high=np.inf)
    catchability = rate_array(given["catchability"], "catchability", fishing.axes, high=np.inf)
    return catchability.reshape(fishing.fished.shape)[structure.calendar.season] * fishing.effort.values


def read_movement(movement: Movement, given: RateValue) -> np.ndarray:
    """As (period, origin, destination)."""
    values = rate_array(given, "movement", movement.axes)
    refuse_cell((values > 0) & ~movement.allowed, "movement", movement.axes, "is {:g}, but moves forbids it.", values)
    return unit_rows(values, "movement", movement.axes).reshape(-1, *movement.allowed.shape)


def labelled(structure: BrownieStructure, given: Mapping[str, RateValue], rates: StepRates) -> Quantities:
    """A user's rates of mixed fish, as one sample under the labels of the results."""
    natural_axes = structure.regions if np.ptp(rates.natural) else structure.natural.axes
    quantities = {
        "natural_mortality": sampled(rates.natural[None] if natural_axes else rates.natural[:1], natural_axes),
        "fishing_mortality": sampled(rates.fishing[None], structure.cells),
    }
    others = {
        "catchability": structure.fishing.axes,
        "movement": structure.movement.axes,
        "reporting": structure.reporting.axes,
        "dispersion": {},
    }
    for name, axes in others.items():
        if name in given:
            values = rate_array(given[name], name, axes, high=np.inf).ravel()
            if name == "catchability":
                values = values * structure.fishing.fished.ravel()
            quantities[name] = sampled(values[None], axes)
    return quantities


def with_yearly(calendar: Seasons, quantities: Quantities) -> Quantities:
    """The rates with their units, and their yearly forms. A year's F sums the steps that the study has of it."""
    fishing = quantities["fishing_mortality"]
    years, first_step, n_steps = np.unique(calendar.year, return_index=True, return_counts=True)
    yearly_fishing = xr.DataArray(
        np.add.reduceat(fishing.values, first_step, axis=1),
        coords={"year": years, "steps": ("year", n_steps), "region": fishing["region"]},
        dims=["sample", "year", "region"],
    )
    yearly_natural = quantities["natural_mortality"].drop_attrs() * calendar.steps_per_year
    per_step = {
        name: array.assign_attrs(units=calendar.unit) if name in _PER_STEP else array
        for name, array in quantities.items()
    }
    return per_step | {
        "yearly_natural_mortality": yearly_natural.assign_attrs(units="per year"),
        "yearly_fishing_mortality": yearly_fishing.assign_attrs(units="per year"),
        **_totals(calendar, quantities),
    }


def _totals(calendar: Seasons, quantities: Quantities) -> Quantities:
    """F + M, and the fate of a fish that stays in its region, in each year that the study has every step of."""
    fishing = quantities["fishing_mortality"]
    total = fishing + quantities["natural_mortality"]
    totals = {"total_mortality": total.drop_attrs().assign_attrs(units=calendar.unit)}
    years, n_steps = np.unique(calendar.year, return_counts=True)
    whole_years = years[n_steps == calendar.steps_per_year]
    if not len(whole_years):
        return totals
    steps = np.array([np.flatnonzero(calendar.year == year) for year in whole_years])
    survival, caught = survival_and_exploitation(fishing.values[:, steps], total.values[:, steps], axis=2)
    axes = {"whole_year": whole_years.tolist(), "region": fishing["region"].values.tolist()}
    return totals | {"yearly_survival": sampled(survival, axes), "exploitation": sampled(caught, axes)}
