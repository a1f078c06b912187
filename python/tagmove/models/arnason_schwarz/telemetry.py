"""The models for telemetry studies: what `ArnasonSchwarz.from_telemetry` builds."""

from collections.abc import Mapping
from typing import Any, Literal, TypeAlias, cast

import numpy as np
import pandas as pd

from tagmove.errors import DataError, warn
from tagmove.facade import inside
from tagmove.models.arnason_schwarz import river
from tagmove.models.arnason_schwarz.definition import MultistateDefinition
from tagmove.models.arnason_schwarz.direction import DirectedDefinition
from tagmove.models.arnason_schwarz.effort import known_rates
from tagmove.models.arnason_schwarz.options import Options
from tagmove.models.defaults import Default
from tagmove.rates.rate import Rate
from tagmove.telemetry.lines import read_lines
from tagmove.telemetry.rivers import River
from tagmove.telemetry.study import Study

Directional: TypeAlias = bool | Literal["likelihood"]


class _DefaultTrue(Default):
    def __repr__(self) -> str:
        return "True"


AS_IN_THE_PAPER = cast(Directional, _DefaultTrue())


def definition(
    study: Study | River, by: str | None, directional: Directional, options: Mapping[str, Any]
) -> MultistateDefinition:
    if isinstance(study, River):
        if directional and not isinstance(directional, Default):
            raise DataError("A river has no gates, so directional does not apply. Leave it out.")
        return river.definition(inside(study), by, options)
    if not isinstance(study, Study):
        raise DataError(
            f"from_telemetry takes the result of tm.telemetry.prepare or river, not {type(study).__name__}."
        )
    in_likelihood = isinstance(directional, str) and directional == "likelihood"
    if not in_likelihood and not isinstance(directional, Default | int | np.bool_ | None):
        raise DataError(f'directional={directional!r} must be "likelihood", True or False.')
    in_priors = bool(directional) and not in_likelihood
    if isinstance(directional, Default) and len(study.passages) and "movement" not in options:
        warn(
            "By default the passages set the movement priors, as in Bishop & Bernard (2021). That uses the detections "
            'twice, and the intervals are too narrow. Give directional="likelihood" to use each passage once, or '
            "directional=True to keep the paper's priors."
        )
    dims = ["season", *([] if by is None else [by]), "state"]
    certain = pd.DataFrame({"state": study.arrays, "value": 1})
    paper: dict[str, Any] = {
        "survival": Rate(by=dims, fixed=certain, prior=(2, 2)),
        "movement": Rate(by=dims, prior=study.movement_priors(by=by, directional=in_priors)),
        "unobservable": study.areas,
        "moves": study.moves,
    }
    known: dict[str, Any] = known_rates(inside(study), paper["survival"], options)
    histories, chosen = inside(study).classified(by), Options(**paper | dict(options) | known)
    if in_likelihood:
        return DirectedDefinition(histories, chosen, read_lines(inside(study)))
    return MultistateDefinition(histories, chosen)
