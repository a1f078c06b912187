"""What the printed model says of itself, and what it warns of."""

import numpy as np

from tagmove.models import defaults, inputs
from tagmove.models.movement import n_logits
from tagmove.models.notes import unused_options
from tagmove.models.spatial_brownie.options import BrownieOptions
from tagmove.models.spatial_brownie.structure import BrownieStructure
from tagmove.tables.times import as_period


def description(structure: BrownieStructure, options: BrownieOptions) -> str:
    natural, n_periods = options.natural_mortality, structure.movement.n_periods
    parts = [
        structure.family.replace("_", " "),
        "F from effort" if structure.fishing.has_effort else "free F",
        {"shared": "one M", "region": "M by region"}[natural] if isinstance(natural, str) else "fixed M",
        f"{n_periods} movement {'matrix' if n_periods == 1 else 'matrices'}",
        f"rates {structure.calendar.unit}",
    ]
    return f"SpatialBrownie({', '.join(parts)})"


def assumed(structure: BrownieStructure, options: BrownieOptions) -> list[str]:
    window, movement, notes = structure.window, structure.movement, []
    if structure.estimates_dispersion:
        notes.append("dispersion is estimated")
    elif structure.family == "negative_binomial":
        notes.append(
            f"dispersion={structure.dispersion:g} is assumed{defaults.origin(options.dispersion)}: "
            f"each count has a CV of at least {structure.dispersion**-0.5:.0%}"
        )
    if structure.natural.size:
        low, high = structure.natural.bounds
        unit = structure.calendar.unit
        origin = defaults.origin(options.natural_mortality_bounds)
        notes.append(f"fit holds M to natural_mortality_bounds=({low:.3g}, {high:.3g}) {unit}{origin}")
    if window.unmixed:
        notes.append(f"mixing={window.unmixed}: until mixed, each release has its own F wherever tags are reported")
    if window.removed:
        notes.append(f"mixing={window.removed}: early recoveries are removed, and the F of mixed fish is assumed")
    if movement.n_floored and n_logits(movement.slots):
        floor = options.concentration_floor
        notes.append(f"{movement.n_floored} values of movement_prior are raised to concentration_floor={floor:g}")
    return notes


def unused(structure: BrownieStructure, options: BrownieOptions) -> list[str]:
    grids = [structure.fishing.effort, structure.reporting.fixed, structure.tag_survival, structure.natural.fixed]
    return [*unused_options(options, _inapplicable(structure)), *inputs.unused_notes(grids, options.columns)]


def _inapplicable(structure: BrownieStructure) -> dict[str, str]:
    """Why each option that can have no effect on this model has none."""
    has_effort, reasons = structure.fishing.has_effort, {}
    if structure.family != "negative_binomial":
        reasons["dispersion"] = f"the likelihood is {structure.family}"
    if not has_effort or structure.calendar.steps_per_year == 1:
        reason = "steps are years" if has_effort else "without effort there is no catchability"
        reasons |= dict.fromkeys(("catchability_sd", "reference_month"), reason)
    if not structure.natural.size:
        reasons["natural_mortality_bounds"] = "M is fixed"
    if len(structure.cells["region"]) == 1:
        reasons["schedule"] = "there is only one region"
    if not structure.movement.n_periods:
        reasons["moves"] = "no fish move"
    if not n_logits(structure.movement.slots):
        reasons |= dict.fromkeys(("movement_prior", "concentration_floor"), "no fish move")
    if as_period(structure.cells["time"][0]) is not None:
        reasons["first_season"] = "the times name their own seasons"
    if not structure.window.unmixed + structure.window.removed:
        reasons["unmixed_fishing"] = "mixing is 0"
    return reasons


_LEAST_SHARE = 0.25  # of expected recoveries in cells whose variance the dispersion raises by half or more
_FEWEST_DF = 5  # with fewer, the counts say next to nothing of their own variance
_TOLERANCE = 2  # a factor in variance, which is 1.4 in the width of an interval


def doubt_about(counts: np.ndarray, expected: np.ndarray, dispersion: float, n_parameters: int) -> str:
    """What speaks against the dispersion; empty if it hardly matters or the counts agree with it."""
    large = expected >= dispersion / 2
    if expected[large].sum() <= _LEAST_SHARE * expected.sum():
        return ""
    inflation = 1 + expected / dispersion
    # Parameters use up degrees of freedom in the cells that inform them.
    information = expected / inflation
    df = large.sum() - n_parameters * information[large].sum() / information.sum()
    if df < _FEWEST_DF:
        return "there are too few counts to test it"
    ratio = ((counts - expected)[large] ** 2 / (expected * inflation)[large]).sum() / df
    if 1 / _TOLERANCE < ratio < _TOLERANCE:
        return ""
    return f"the counts vary {ratio:.2g} times as much as it implies"
