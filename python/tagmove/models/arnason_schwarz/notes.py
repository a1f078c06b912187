"""What a printed model says of its rates and baselines, and of what it was given and does not use."""

import numpy as np

from tagmove.errors import is_many
from tagmove.models.arnason_schwarz.options import MultistateOptions
from tagmove.models.arnason_schwarz.structure import MultistateStructure
from tagmove.models.notes import unused_options
from tagmove.models.rate_designs import NOT_IN_A_RATE


def description(structure: MultistateStructure) -> str:
    rates = [f"{name}={design.rate}" for name, design in structure.designs.items() if not design.spec.is_trivial]
    return f"ArnasonSchwarz({', '.join(rates)})"


def identification_differs_at_release(structure: MultistateStructure, options: MultistateOptions) -> list[str]:
    """By default one identification serves first and later sightings, which fails if new animals are handled."""
    if options.identification is not None or "identification" not in structure.first_sighting_contexts:
        return []
    sequences, hidden, counts = structure.sequences, structure.hidden, structure.encounters.count
    n_first = counts.sum()
    uncertain_first = counts @ (sequences.first_codes >= hidden.size)
    n_all = counts @ ((sequences.codes >= 0) & (sequences.codes != hidden.found)).sum(axis=1)
    uncertain_all = counts @ (sequences.codes >= hidden.size).sum(axis=1)
    if n_all == n_first:
        return []
    first = uncertain_first / n_first
    later = (uncertain_all - uncertain_first) / (n_all - n_first)
    overall = uncertain_all / n_all
    se = np.sqrt(overall * (1 - overall) * (1 / n_first + 1 / (n_all - n_first)))
    if abs(first - later) <= max(4 * se, 0.1):
        return []
    return [
        f"The state is uncertain in {first:.0%} of first sightings and {later:.0%} of later ones, but the model gives "
        "them one identification. To set them apart, give identification=tm.Rate(by=['since_release', 'state']) and "
        "since_release=[0, 1]. If they differ only in their mix of states, confirm identification=tm.Rate()."
    ]


def filled_gaps(structure: MultistateStructure, options: MultistateOptions) -> list[str]:
    """An old value in place of a missing one is a noisy measure of the covariate, which flattens its effect."""
    encounters, lines = structure.encounters, []
    n_values = encounters.count @ (encounters.end - encounters.first)
    for name, gaps in encounters.missing.items():
        users = [rate for rate, design in structure.designs.items() if name in design.stated.variables]
        in_searches = [structure.roles[rate].needs_search for rate in users]
        is_lagged = gaps.follow_capture and any(in_searches)
        n_filled = gaps.in_searches if all(in_searches) else gaps.total
        if in_searches and (is_lagged or is_many(n_filled, n_values)) and not options.carry_forward:
            lag = " Detection takes the value known before each occasion, for every animal." if is_lagged else ""
            lines.append(
                f"{name} lacks {n_filled:,} of its {n_values:,} values, as for {gaps.example}. Each "
                f"takes the last known value, which weakens the effect.{lag} Fill in the true values or, if it can "
                "be measured only at capture, give carry_forward=True."
            )
    return lines


def assumed(structure: MultistateStructure) -> list[str]:
    roles, lines = structure.roles, []
    if "recovery" in roles and "fidelity" not in roles:
        unless = ", unless it is a transient" if "transience" in roles else ""
        lines.append(f"fidelity is 1: no animal leaves for good{unless}")
    if "identification" in roles and "initial_state" not in roles:
        lines.append("the state at release is taken as given, since no first sighting is uncertain")
    for name in structure.designs["detection"].stated.variables:
        if name in structure.encounters.missing and structure.encounters.missing[name].follow_capture:
            lines.append(f"{name} has missing values, so detection takes the last one known before each occasion")
    if _movement_ignores_lengths(structure):
        intervals = structure.encounters.intervals
        lines.append(
            f"intervals run from {intervals.min():.3g} to {intervals.max():.3g}, which scales survival but not "
            "movement: give movement=tm.Rate(by=['time']), or even them out with unsampled occasions"
        )
    return lines


def _movement_ignores_lengths(structure: MultistateStructure) -> bool:
    intervals = structure.encounters.intervals
    grid = structure.designs["movement"].grid
    can_move = grid.free.any() or ((grid.fixed_values > 0) & (grid.fixed_values < 1)).any()
    return bool(can_move and "time" not in grid.by and not np.allclose(intervals, intervals[0]))


def unused(structure: MultistateStructure, options: MultistateOptions) -> list[str]:
    designs, reasons = structure.designs, {}
    if not any(gaps.total for name, gaps in structure.encounters.missing.items() if name in designs.used):
        reasons["carry_forward"] = "no covariate of a rate has gaps"
    if "age" not in structure.computed:
        reasons |= dict.fromkeys(("age_at_release", "age"), f"age is {NOT_IN_A_RATE}")
    if len(structure.states.labels) == 1:
        reasons |= dict.fromkeys(("moves", "initial_state"), "there is one state")
    gives_age = [options.age_at_release] if "age" in structure.computed else []
    return [*designs.unused_notes(gives_age), *unused_options(options, reasons)]
