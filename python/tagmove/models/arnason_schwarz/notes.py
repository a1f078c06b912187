"""What a printed model says of its rates and baselines, and of what it was given and does not use."""

import numpy as np

from tagmove.errors import is_many, some
from tagmove.models.arnason_schwarz.options import MultistateOptions
from tagmove.models.arnason_schwarz.profiles import occasion_covariates
from tagmove.models.arnason_schwarz.structure import MultistateStructure
from tagmove.rates.rate import Rate


def description(structure: MultistateStructure) -> str:
    rates = [f"{name}={design.rate}" for name, design in structure.designs.items() if not design.spec.is_trivial]
    return f"ArnasonSchwarz({', '.join(rates)})"


def baselines(structure: MultistateStructure) -> list[str]:
    return [line for design in structure.designs.values() for line in design.baseline_notes()]


def uncentred_powers(structure: MultistateStructure) -> list[str]:
    return [line for design in structure.designs.values() for line in design.power_warnings()]


def identification_differs_at_release(structure: MultistateStructure, options: MultistateOptions) -> list[str]:
    """By default one identification serves first and later sightings, which fails if new animals are handled."""
    if options.identification is not None or "identification" not in structure.first_sighting_contexts:
        return []
    sequences, hidden, counts = structure.sequences, structure.hidden, structure.encounters.count
    n_first, uncertain_first = counts.sum(), counts @ (sequences.first_codes >= hidden.size)
    n_all = counts @ ((sequences.codes >= 0) & (sequences.codes != hidden.found)).sum(axis=1)
    uncertain_all = counts @ (sequences.codes >= hidden.size).sum(axis=1)
    if n_all == n_first:
        return []
    first, later, overall = (
        uncertain_first / n_first,
        (uncertain_all - uncertain_first) / (n_all - n_first),
        uncertain_all / n_all,
    )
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
        in_searches = [structure.roles[rate].needs_search for rate, used in structure.variables.items() if name in used]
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
    for name in structure.variables["detection"]:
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
    intervals, grid = structure.encounters.intervals, structure.designs["movement"].grid
    can_move = grid.free.any() or ((grid.fixed_values > 0) & (grid.fixed_values < 1)).any()
    return bool(can_move and "time" not in grid.by and not np.allclose(intervals, intervals[0]))


def unused(structure: MultistateStructure, options: MultistateOptions) -> list[str]:
    encounters, lines = structure.encounters, []
    if "group" in encounters.covariates and "group" not in structure.used:
        lines.append("groups are pooled: no rate varies by group")
    columns = {
        "covariates": [*encounters.covariates.columns.drop("group", errors="ignore"), *encounters.varying],
        "occasion covariates": occasion_covariates(encounters),
    }
    used = structure.used | ({options.age_at_release} if "age" in structure.computed else set())
    for kind, names in columns.items():
        if inactive := [name for name in names if name not in used]:
            lines.append(f"{kind} not used: {some(inactive, 12)}")
    if options.since_release is not None and "since_release" not in structure.used:
        lines.append("since_release is not used: no rate has it in by or effects")
    if options.carry_forward and not any(
        gaps.total for name, gaps in encounters.missing.items() if name in structure.used
    ):
        lines.append("carry_forward is not used: no covariate of a rate has gaps")
    if "age" not in structure.computed:
        given = _given(age_at_release=options.age_at_release, age=options.age)
        lines += [f"{option} is not used: no rate has age in by or effects" for option in given]
    for name, design in structure.designs.items():
        rate = design.rate
        if design.spec.is_trivial:
            given = _given(movement=options.movement, moves=options.moves, initial_state=options.initial_state)
            lines += [f"{option} is not used: there is one state" for option in given]
        elif not design.grid.free.any():
            given = _given(effects=rate.effects, random=rate.random, prior=rate.prior)
            lines += [f"{option} of {name} is not used: every cell is fixed" for option in given]
        elif not design.term_names and rate.effect_sd != Rate().effect_sd:
            lines.append(f"effect_sd of {name} is not used: it has no effects")
    return lines


def _given(**options: object) -> list[str]:
    return [name for name, value in options.items() if value is not None]
