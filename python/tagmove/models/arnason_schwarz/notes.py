"""What a printed model says about its baselines, and about what it was given and does not use."""

from collections.abc import Mapping

import numpy as np

from tagmove.errors import some
from tagmove.facade import inside
from tagmove.models.arnason_schwarz.rate import Rate
from tagmove.models.arnason_schwarz.structure import Structure


def baselines(structure: Structure) -> list[str]:
    lines = []
    for name, design in structure.designs.items():
        if design.baseline and (design.width > 1 or not design.is_movement):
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
        for term in (design.effects.uncentred_powers if design.effects else ())
    ]


def unused(structure: Structure, options: Mapping[str, object]) -> list[str]:
    histories, lines = structure.histories, []
    if "group" in inside(histories).covariates and "group" not in structure.used:
        lines.append("groups are pooled: no rate varies by group")
    columns = {
        "covariates": inside(histories).covariates.columns.drop("group", errors="ignore"),
        "occasion covariates": inside(histories).occasions.columns.drop(["time", "date"], errors="ignore"),
    }
    for kind, names in columns.items():
        if idle := [name for name in names if name not in structure.used]:
            lines.append(f"{kind} not used: {some(idle, 12)}")
    if options["since_release"] is not None and "since_release" not in structure.used:
        lines.append("since_release is not used: no rate has it in by or effects")
    for name, design in structure.designs.items():
        if design.is_movement and design.width == 1:
            given = [option for option in ("movement", "moves") if options[option] is not None]
            lines += [f"{option} is not used: there is one state" for option in given]
        elif not np.isnan(design.pinned).any():
            given = [option for option in ("effects", "prior") if getattr(design.rate, option) is not None]
            lines += [f"{option} of {name} is not used: every cell is fixed" for option in given]
        elif not design.term_names and design.rate.effect_sd != Rate().effect_sd:
            lines.append(f"effect_sd of {name} is not used: it has no effects")
    return lines
