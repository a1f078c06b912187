"""Data and labels for ``stan/plain/spatial_brownie.stan``."""

import numpy as np

from tagmove.inference.plain import Plain, PlainVariable, refuse_other_options
from tagmove.models import cohorts
from tagmove.models.counts import FAMILIES
from tagmove.models.spatial_brownie.observations import Observations
from tagmove.models.spatial_brownie.options import BrownieOptions
from tagmove.models.spatial_brownie.structure import BrownieStructure, Movement

_EXPRESSED = (
    *("effort", "reporting", "tag_survival", "max_liberty", "likelihood", "dispersion"),
    *("schedule", "moves", "movement_prior", "concentration_floor"),
    *("catchability_sd", "reference_month", "fishing_prior", "natural_mortality_bounds"),
    *("steps_per_year", "first_season", "columns", "impossible"),
    "unmixed_fishing",  # which does nothing without mixing
)


def plain_form(observations: Observations, options: BrownieOptions) -> Plain:
    refuse_other_options(options, _EXPRESSED)
    structure, returns = observations.structure, observations.returns
    return Plain(
        data={
            **cohorts.plain_data(returns),
            "recovered": returns.recovered * observations.fitted,  # the rest are listed as left out
            "tag_survival": structure.tag_survival.at_release(returns),
            "max_liberty": structure.window.max_liberty,
            "effort": structure.fishing.effort.values,
            "reporting": structure.reporting.fixed.values,
            **_fishing_data(structure, options),
            "period": structure.movement.period + 1,
            "movement_prior": _concentrations(structure.movement),
            "natural_mortality_bounds": structure.natural.bounds,
            "likelihood": FAMILIES.index(structure.family) + 1,
            "fixed_dispersion": structure.dispersion if np.isfinite(structure.dispersion) else 0,
        },
        observations=(*cohorts.PLAIN_OBSERVATIONS, "max_liberty", "likelihood"),
        variables=_variables(structure),
        entry=cohorts.fate_entries(returns, observations.rows()),
        positions={**cohorts.labels(returns), "rates": structure.calendar.unit},
    )


def _fishing_data(structure: BrownieStructure, options: BrownieOptions) -> dict[str, object]:
    fishing, calendar = structure.fishing, structure.calendar
    median = options.fishing_prior[0] / calendar.steps_per_year
    if not fishing.has_effort:
        each_step = np.arange(len(calendar.season)) + 1
        return {"season": each_step, "reference_season": 0, "fishing_prior": [median, 0, fishing.level_sd]}
    if calendar.steps_per_year == 1:
        reference = 1
    elif options.reference_month is None:
        reference = 0
    else:
        reference = (options.reference_month - 1) * calendar.steps_per_year // 12 + 1
    return {
        "season": calendar.season + 1,
        "reference_season": reference,
        "fishing_prior": [median, fishing.level_sd, fishing.effect_sd],
    }


def _concentrations(movement: Movement) -> np.ndarray:
    """Of the periods up to the last that the study has."""
    rows = np.zeros(movement.slots.shape)
    rows[movement.slots > 1] = movement.concentration
    return rows.reshape(-1, *movement.allowed.shape)[: movement.period.max() + 1]


def _variables(structure: BrownieStructure) -> dict[str, PlainVariable]:
    fishing, movement = structure.fishing, structure.movement
    periods = list(movement.axes.get("period", ["all"]))[: movement.period.max() + 1]
    matrix = {dim: movement.axes[dim] for dim in ("origin", "destination")}
    variables = {
        "natural_mortality": PlainVariable({}),
        "fishing_mortality": PlainVariable(structure.cells),
        "movement": PlainVariable({"period": periods, **matrix}, [] if "period" in movement.axes else ["period"]),
    }
    if fishing.has_effort:
        seasons = {"season": range(1, structure.calendar.season.max() + 2), **structure.regions}
        variables["catchability"] = PlainVariable(seasons, [] if "season" in fishing.axes else ["season"])
    if structure.estimates_dispersion:
        variables["dispersion"] = PlainVariable.optional_number()
    return variables
