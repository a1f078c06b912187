"""A user's rates, as arrays."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from tagmove.errors import DataError
from tagmove.models.age_structured.structure import AgeStructure
from tagmove.results.delta_method import Scale
from tagmove.results.rate_sets import Rates, RateValue, named_rates
from tagmove.tables.grids import Axes, rate_array, sampled, unit_rows

_DERIVED = (
    *("selectivity_inflection", "selectivity_slope", "survival", "exploitation", "total_mortality", "yearly_survival"),
    *("movement_variance", "movement_by_age", "movement_by_time", "mean_movement"),
)
_POSITIVE = (
    *("natural_mortality", "fishing_mortality", "total_mortality"),
    *("selectivity_inflection", "selectivity_slope", "movement_variance"),
)
_PROBABILITIES = (
    *("selectivity", "age_composition", "first_year_ratio", "survival", "yearly_survival", "exploitation"),
    *("movement", "movement_by_age", "movement_by_time", "mean_movement"),
)
SCALES: dict[str, Scale] = {**dict.fromkeys(_POSITIVE, "log"), **dict.fromkeys(_PROBABILITIES, "logit")}


@dataclass(frozen=True, eq=False, kw_only=True)
class YearRates:
    natural: float
    fishing: np.ndarray  # (time, region)
    selectivity: np.ndarray
    movement: np.ndarray  # (time, age, origin, destination)
    ratio: float  # of moves in the year of release
    composition: np.ndarray  # (class, age)


def interior(structure: AgeStructure) -> YearRates:
    """Rates at which everything that the model allows can happen."""
    shape = [len(labels) for labels in structure.movement_axes.values()]
    return YearRates(
        natural=0,
        fishing=np.full(structure.reporting.values.shape, 0.01),
        selectivity=structure.fixed_selectivity,
        movement=np.full(shape, 1 / structure.n_regions),
        ratio=1,
        composition=structure.ageing.shares,
    )


def read_rates(structure: AgeStructure, rates: Rates) -> YearRates:
    """Those that the model fixes come from the model."""
    estimated = {
        "natural_mortality": True,
        "fishing_mortality": True,
        "selectivity": structure.n_limbs > 0,
        "movement": structure.n_regions > 1,
        "age_composition": structure.ageing.estimated,
        "first_year_ratio": structure.variant.first_year,
    }
    given = named_rates(rates, [name for name, free in estimated.items() if free], (*_DERIVED, "selectivity"))
    composition = given.get("age_composition", structure.ageing.shares)
    return YearRates(
        selectivity=_read_selectivity(structure, given.get("selectivity", structure.fixed_selectivity)),
        movement=_read_movement(structure, given.get("movement", 1)),
        composition=_read_shares(composition, "age_composition", structure.key_axes),
        natural=float(rate_array(given["natural_mortality"], "natural_mortality", {}, high=np.inf)),
        fishing=rate_array(given["fishing_mortality"], "fishing_mortality", structure.cells, high=np.inf),
        ratio=float(rate_array(given.get("first_year_ratio", 1), "first_year_ratio", {})),
    )


def _read_selectivity(structure: AgeStructure, given: RateValue) -> np.ndarray:
    selectivity = rate_array(given, "selectivity", structure.age_axes)
    if not structure.n_limbs and not np.allclose(selectivity, structure.fixed_selectivity):
        raise DataError("selectivity differs from the values at which the model fixes it. Leave it out.")
    return selectivity


def _read_movement(structure: AgeStructure, given: RateValue) -> np.ndarray:
    is_plain_stack = not isinstance(given, xr.DataArray) and structure.variant.dims == ("time",) and np.ndim(given) == 3
    if is_plain_stack:  # by year, where it would otherwise be taken as by age
        given = np.repeat(np.asarray(given)[:, None], len(structure.ageing.ages), axis=1)
    return _read_shares(given, "movement", structure.movement_axes)


def _read_shares(given: RateValue, name: str, axes: Axes) -> np.ndarray:
    return unit_rows(rate_array(given, name, axes), name, axes)


def labelled(structure: AgeStructure, rates: YearRates) -> xr.Dataset:
    """Under the labels of the results."""
    quantities = {
        "natural_mortality": sampled(np.array([rates.natural]), {}),
        "fishing_mortality": sampled(rates.fishing[None], structure.cells),
        "selectivity": sampled(rates.selectivity[None], structure.age_axes),
    }
    if structure.n_regions > 1:
        quantities["movement"] = sampled(rates.movement[None], structure.movement_axes)
    if structure.ageing.estimated:
        quantities["age_composition"] = sampled(rates.composition[None], structure.key_axes)
    if structure.variant.first_year:
        quantities["first_year_ratio"] = sampled(np.array([rates.ratio]), {})
    return xr.Dataset(quantities).isel(sample=0)
