"""The models for telemetry studies: what `ArnasonSchwarz.from_telemetry` builds."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, Literal, TypeAlias, cast

import numpy as np
import pandas as pd

from tagmove.arguments import check_choice
from tagmove.errors import DataError, is_many, warn
from tagmove.facade import inside, wrapped
from tagmove.models.arnason_schwarz.definition import MultistateDefinition
from tagmove.models.arnason_schwarz.direction import DirectedDefinition, DirectedOptions, Multistate
from tagmove.models.arnason_schwarz.options import MultistateOptions
from tagmove.models.arnason_schwarz.river import RiverDefinition, RiverOptions, river_options
from tagmove.models.arnason_schwarz.tag_failure import TagFailureDefinition, with_tag_life
from tagmove.models.defaults import Default, Prior
from tagmove.rates.rate import Rate
from tagmove.tables.unused import refuse_options
from tagmove.telemetry.lines import read_lines
from tagmove.telemetry.prepared import Prepared, classified
from tagmove.telemetry.rivers import River, RiverStudy
from tagmove.telemetry.study import Study

Directional: TypeAlias = bool | Literal["likelihood"]
# Shares of the occasions on which living fish are heard.
_SELDOM_HEARD = 0.1  # below this, it hardly matters whether fish can die at arrays
_MOSTLY_HEARD = 0.8  # above this, they are not on their way through


class _DefaultTrue(Default):
    def __repr__(self) -> str:
        return "True"


AS_IN_THE_PAPER = cast(Directional, _DefaultTrue())


def definition(
    study: Study | River, by: str | None, directional: Directional, design: str | None, options: Mapping[str, Any]
) -> Multistate:
    check_choice("design", design, (None, "gates", "lake"))
    if isinstance(study, River):
        refuse_options("a river", design=design)
        if directional and not isinstance(directional, Default):
            raise DataError("A river has no gates, so directional does not apply. Leave it out.")
        return _of_river(inside(study), by, options)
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
    is_lake = design == "lake" or (design is None and "survival" not in options and _is_lake(study))
    if is_lake:
        study = wrapped(Study, inside(study).with_harvest_as_death())
    classes = ["season", *([] if by is None else [by])]
    dims = [*classes, "state"]
    certain = pd.DataFrame({"state": study.arrays, "value": 1})
    paper: dict[str, Any] = {
        "survival": Rate(by=classes) if is_lake else Rate(by=dims, fixed=certain, prior=Prior((2, 2))),
        "movement": Rate(by=dims, prior=study.movement_priors(by=by, directional=in_priors)),
        "unobservable": study.areas,
        "moves": study.moves,
    }
    known: dict[str, Any] = known_rates(inside(study), paper["survival"], options)
    if is_lake and by is not None and "recovery" in known:
        known["recovery"] = Rate(by=[by])  # if shared, it would tie each class's deaths to its harvests
    histories = inside(study).classified(by)
    chosen = paper | dict(options) | known
    if in_likelihood:
        directed = DirectedOptions(**chosen, lines=read_lines(inside(study)), histories=histories)
        return DirectedDefinition(histories, directed)
    return MultistateDefinition(histories, MultistateOptions(**chosen))


def _of_river(study: RiverStudy, by: str | None, options: Mapping[str, Any]) -> RiverDefinition:
    histories = classified(study.histories, by)
    settled = river_options(study, by, options)
    if study.tag_life is None:
        return RiverDefinition(histories, RiverOptions(**settled))
    return TagFailureDefinition(histories, with_tag_life(study, study.tag_life, by, settled))


def _is_lake(study: Study) -> bool:
    """Whether the fish plainly live among the receivers. Where the tables leave it in doubt, ask.

    The paper lets no fish die at an array. That suits gates, where fish spend little time, and not a whole lake.
    """
    encounters = inside(study.histories)
    occasion = np.arange(len(encounters.times))
    at_array = (encounters.codes >= 0) & (encounters.codes < len(study.arrays)) & (occasion > encounters.first[:, None])
    last_heard = np.where(at_array, occasion, encounters.first[:, None]).max(axis=1)
    known_alive = (last_heard - encounters.first).sum()
    share = at_array.sum() / max(known_alive, 1)
    if not is_many(at_array.any(axis=1).sum(), len(at_array)):
        return False
    if share > _MOSTLY_HEARD and not study.gates:
        return True
    if share > (_MOSTLY_HEARD if study.gates else _SELDOM_HEARD):
        warn(
            f"Fish are heard on {share:.0%} of the occasions that they are known to have lived through, and by default "
            "none dies on such an occasion. All deaths then fall on the rest, whose survival is below that of the "
            'fish. If they live among the receivers, give design="lake". If they only pass them, give design="gates".'
        )
    return False


_LEAST_RANGE = 0.2  # of an array's share of its full effort, for a slope to be worth estimating


def known_rates(study: Prepared, survival: Rate, options: Mapping[str, Rate | None]) -> dict[str, Rate]:
    """The rates that effort and fates settle. ``survival`` is the paper's, and ``options`` are the user's."""
    rates = {"detection": _detection(study, options.get("detection"))}
    if study.removed and "survival" not in options:
        certain = pd.DataFrame({"state": [*study.network.arrays, *study.removed], "value": 1})
        rates["survival"] = replace(survival, fixed=certain)
    if study.encounters.dead is not None and "recovery" not in options:
        rates["recovery"] = Rate(by=[])  # the chance that a dead fish lies in range or, in a lake, is reported
    return rates


def _detection(study: Prepared, given: Rate | None) -> Rate:
    """Certain at full effort, 0 where an array is out, and estimated between; or the user's, with the same zeros."""
    effort = study.effort
    if given is not None:
        is_affected = effort.out[1:].any() or study.removed
        return _with_known_cells(given, study) if isinstance(given, Rate) and is_affected else given
    if effort.full[1:].all():
        return Rate(fixed=1)
    cells = pd.concat([_cells(study, effort.full, 1), _cells(study, effort.out, 0), _at_harvest(study)])
    slopes = [
        f"I((state == {array!r}) * {column})"
        for array, column in effort.columns(study.network).items()
        if np.ptp(_reduced_shares(study, array)) >= _LEAST_RANGE and "`" not in array  # no formula can hold one
    ]
    return Rate(fixed=cells, effects=" + ".join(slopes) or None)


def _reduced_shares(study: Prepared, array: str) -> np.ndarray:
    i = study.network.arrays.index(array)
    return study.effort.share[1:, i][study.effort.reduced[1:, i]]


def _cells(study: Prepared, where: np.ndarray, value: float) -> pd.DataFrame:
    """The first occasion holds only releases, and has no detection."""
    step, array = np.nonzero(where[1:])
    times = np.array(study.calendar.labels[1:], object)
    arrays = np.array(study.network.arrays, object)
    return pd.DataFrame({"time": times[step], "state": arrays[array], "value": value})


def _at_harvest(study: Prepared) -> pd.DataFrame:
    cells = pd.MultiIndex.from_product([study.calendar.labels[1:], study.removed], names=["time", "state"])
    return cells.to_frame(index=False).assign(value=1)


def _with_known_cells(rate: Rate, study: Prepared) -> Rate:
    known: dict[object, float] = dict.fromkeys(study.removed, 1)
    known |= {(time, state): 0 for time, state, _ in _cells(study, study.effort.out, 0).to_numpy()}
    if rate.fixed is None or isinstance(rate.fixed, Mapping):
        return replace(rate, fixed={**(rate.fixed or {}), **known})
    if isinstance(rate.fixed, Real):
        return replace(rate, fixed={(): rate.fixed, **known})
    if study.effort.out[1:].any() and "time" not in getattr(rate.fixed, "dims", getattr(rate.fixed, "columns", ())):
        warn(
            "Some arrays are out for a time, which this detection's table of fixed values does not say, so fish "
            "there count as gone. Give those values as a dict, or give the table a time column with the zeros."
        )
    return rate
