"""What a printed model says of its rates and baselines, and of what it was given and does not use."""

from tagmove.errors import some
from tagmove.models.arnason_schwarz.options import Options
from tagmove.models.arnason_schwarz.profiles import occasion_covariates
from tagmove.models.arnason_schwarz.structure import Structure
from tagmove.rates.rate import Rate


def description(structure: Structure) -> str:
    rates = [f"{name}={design.rate}" for name, design in structure.designs.items() if not design.spec.is_trivial]
    return f"ArnasonSchwarz({', '.join(rates)})"


def baselines(structure: Structure) -> list[str]:
    lines = []
    for name, design in structure.designs.items():
        if design.baseline and not design.spec.is_trivial:
            values = [
                f"{n} = {at:.6g}" if isinstance(at, float) else f"{n} = {at}" for n, at in design.baseline.items()
            ]
            lines.append(f"{name} and its main effects are at the baseline {', '.join(values)}")
    return lines


def uncentred_powers(structure: Structure) -> list[str]:
    return [
        f"{name} has {term} without its lower powers, so the result depends on where the covariate's zero lies. "
        "Add the lower powers or, if you mean the term as written, compute it as a covariate."
        for name, design in structure.designs.items()
        for term in (design.terms.effects.uncentred_powers if design.terms else ())
    ]


def unused(structure: Structure, options: Options) -> list[str]:
    encounters, lines = structure.encounters, []
    if "group" in encounters.covariates and "group" not in structure.used:
        lines.append("groups are pooled: no rate varies by group")
    columns = {
        "covariates": encounters.covariates.columns.drop("group", errors="ignore"),
        "occasion covariates": occasion_covariates(encounters),
    }
    for kind, names in columns.items():
        if idle := [name for name in names if name not in structure.used]:
            lines.append(f"{kind} not used: {some(idle, 12)}")
    if options.since_release is not None and "since_release" not in structure.used:
        lines.append("since_release is not used: no rate has it in by or effects")
    for name, design in structure.designs.items():
        rate = design.rate
        if design.spec.is_trivial:
            given = _given(movement=options.movement, moves=options.moves)
            lines += [f"{option} is not used: there is one state" for option in given]
        elif not design.grid.free.any():
            given = _given(effects=rate.effects, random=rate.random, prior=rate.prior)
            lines += [f"{option} of {name} is not used: every cell is fixed" for option in given]
        elif not design.term_names and rate.effect_sd != Rate().effect_sd:
            lines.append(f"effect_sd of {name} is not used: it has no effects")
    return lines


def _given(**options: object) -> list[str]:
    return [name for name, value in options.items() if value is not None]
