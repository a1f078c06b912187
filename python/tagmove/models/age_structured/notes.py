"""What the printed model says of itself."""

from tagmove.data.keys import AgeLengthKey
from tagmove.models import defaults, inputs
from tagmove.models.age_structured.options import AgeOptions
from tagmove.models.age_structured.structure import AgeStructure
from tagmove.models.notes import unused_options


def description(structure: AgeStructure, options: AgeOptions) -> str:
    curve = options.selectivity if structure.n_limbs else "fixed"
    return f"AgeStructured(movement={options.movement!r}, {curve} selectivity, {structure.ageing.kind})"


def assumed(structure: AgeStructure, options: AgeOptions) -> list[str]:
    notes = [
        _held("M", "natural_mortality_bounds", structure.bounds.natural, options.natural_mortality_bounds),
        _held("F", "fishing_mortality_bounds", structure.bounds.fishing, options.fishing_mortality_bounds),
    ]
    if structure.ageing.estimated:
        fish = structure.key_prior * len(structure.ageing.ages)
        notes.append(f"key_prior={structure.key_prior:.3g} adds {fish:.3g} fish to each length class of the key")
    return notes


def _held(rate: str, option: str, bounds: tuple[float, float], given: object) -> str:
    return f"{rate} is held to {option}=({bounds[0]:g}, {bounds[1]:g}) a year{defaults.origin(given)}"


def unused(structure: AgeStructure, options: AgeOptions) -> list[str]:
    return [
        *unused_options(options, _inapplicable(structure, options)),
        *inputs.unused_notes([structure.reporting, structure.tag_survival], options.columns),
    ]


def _inapplicable(structure: AgeStructure, options: AgeOptions) -> dict[str, str]:
    """Why each option that can have no effect on this model has none."""
    reasons = {}
    if not structure.ageing.estimated:
        reasons["key_prior"] = "no key is estimated"
    if not isinstance(options.age_length_key, AgeLengthKey):
        reasons |= dict.fromkeys(("exact_key", "empty_classes"), "there is no key of aged fish")
    if not structure.n_limbs:
        reasons |= dict.fromkeys(("inflection_bounds", "slope_bounds"), "selectivity is fixed")
        if isinstance(options.selectivity, str):
            reasons["selectivity"] = "there is only one age"
    if not structure.variant.levels:
        reasons["variance_bounds"] = "movement has no random effects"
    return reasons
