"""Data and labels for ``stan/plain/age_structured.stan``."""

from tagmove.data.cohorts import Cohorts
from tagmove.inference.plain import Plain, PlainVariable, refuse_other_options
from tagmove.models import cohorts
from tagmove.models.age_structured.options import AgeOptions
from tagmove.models.age_structured.structure import AgeStructure

_MOVEMENT_MODEL = {"C": 1, "YF": 2, "YR": 3, "AF": 4, "AR": 5, "AY": 6, "AYc": 7}
_EXPRESSED = (
    *("age_length_key", "exact_key", "empty_classes", "plus_group", "key_prior"),
    *("reporting", "tag_survival", "movement", "selectivity", "columns", "impossible"),
    *("fishing_mortality_bounds", "natural_mortality_bounds", "inflection_bounds", "slope_bounds", "variance_bounds"),
)


def plain_form(returns: Cohorts, structure: AgeStructure, options: AgeOptions) -> Plain:
    refuse_other_options(options, _EXPRESSED)
    ageing, bounds = structure.ageing, structure.bounds
    return Plain(
        data={
            **cohorts.plain_data(returns),
            "tag_survival": structure.tag_survival.at_release(returns),
            "reporting": structure.reporting.values,
            "first_age": ageing.ages[0],
            "n_ages": len(ageing.ages),
            "n_classes": len(ageing.classes),
            "length_class": ageing.of_cohort + 1,
            "key": ageing.table,
            "key_prior": structure.key_prior if ageing.estimated else 0,
            "movement_model": _MOVEMENT_MODEL[options.movement],
            "n_limbs": structure.n_limbs,
            "fixed_selectivity": structure.fixed_selectivity,
            "bounds": [bounds.fishing, bounds.natural, bounds.inflection, bounds.slope, bounds.variance],
        },
        observations=cohorts.PLAIN_OBSERVATIONS,
        variables=_variables(structure),
        entry=cohorts.fate_entries(returns, cohorts.fates(returns)),
        positions={**cohorts.labels(returns), "ages": ageing.ages, "length_classes": ageing.classes},
    )


def _variables(structure: AgeStructure) -> dict[str, PlainVariable]:
    variant, cells = structure.variant, structure.cells
    limbs = PlainVariable(structure.limb_axes)
    by_age = PlainVariable({"time": cells["time"], **structure.age_axes, "region": cells["region"]})
    variables = {
        "natural_mortality": PlainVariable({}),
        "fishing_mortality": PlainVariable(cells),
        "selectivity": PlainVariable(structure.age_axes),
        "selectivity_inflection": limbs,
        "selectivity_slope": limbs,
        "movement_variance": PlainVariable({"level": variant.levels}),
        "survival": by_age,
        "exploitation": by_age,
    }
    if structure.n_regions > 1:
        constant_over = [dim for dim in ("time", "age") if dim not in variant.dims]
        variables["movement"] = PlainVariable(structure.movement_axes, constant_over)
    if variant.first_year:
        variables["first_year_ratio"] = PlainVariable.optional_number()
    if structure.ageing.estimated:
        variables["age_composition"] = PlainVariable(structure.key_axes)
    return variables
