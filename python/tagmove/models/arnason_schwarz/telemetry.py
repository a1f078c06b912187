"""The models for telemetry studies: what `ArnasonSchwarz.from_telemetry` builds."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, Literal, TypeAlias, cast

import numpy as np
import pandas as pd

from tagmove.errors import DataError, is_many, warn
from tagmove.facade import inside
from tagmove.models.arnason_schwarz import river
from tagmove.models.arnason_schwarz.definition import MultistateDefinition
from tagmove.models.arnason_schwarz.direction import DirectedDefinition, DirectedOptions, Multistate
from tagmove.models.arnason_schwarz.options import MultistateOptions
from tagmove.models.defaults import Default, Prior
from tagmove.rates.rate import Rate
from tagmove.telemetry.lines import read_lines
from tagmove.telemetry.prepared import Prepared
from tagmove.telemetry.rivers import River
from tagmove.telemetry.study import Study

Directional: TypeAlias = bool | Literal["likelihood"]
_MOST_AT_ARRAYS = 0.5  # of the occasions
_MOST_AT_GATES = 0.8  # where the default is meant, since a fish that is heard is on its way through


class _DefaultTrue(Default):
    def __repr__(self) -> str:
        return "True"


AS_IN_THE_PAPER = cast(Directional, _DefaultTrue())


def definition(
    study: Study | River, by: str | None, directional: Directional, options: Mapping[str, Any]
) -> Multistate:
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
    if "survival" not in options:
        _warn_about_time_at_arrays(study)
    dims = ["season", *([] if by is None else [by]), "state"]
    certain = pd.DataFrame({"state": study.arrays, "value": 1})
    paper: dict[str, Any] = {
        "survival": Rate(by=dims, fixed=certain, prior=Prior((2, 2))),
        "movement": Rate(by=dims, prior=study.movement_priors(by=by, directional=in_priors)),
        "unobservable": study.areas,
        "moves": study.moves,
    }
    known: dict[str, Any] = known_rates(inside(study), paper["survival"], options)
    histories = inside(study).classified(by)
    chosen = paper | dict(options) | known
    if in_likelihood:
        directed = DirectedOptions(**chosen, lines=read_lines(inside(study)), histories=histories)
        return DirectedDefinition(histories, directed)
    return MultistateDefinition(histories, MultistateOptions(**chosen))


def _warn_about_time_at_arrays(study: Study) -> None:
    """The paper lets no fish die at an array. That suits gates, where fish spend little time, and not a whole lake."""
    encounters = inside(study.histories)
    occasion = np.arange(len(encounters.times))
    at_array = (encounters.codes >= 0) & (encounters.codes < len(study.arrays)) & (occasion > encounters.first[:, None])
    last_heard = np.where(at_array, occasion, encounters.first[:, None]).max(axis=1)
    known_alive = (last_heard - encounters.first).sum()
    most = _MOST_AT_GATES if study.gates else _MOST_AT_ARRAYS
    if is_many(at_array.any(axis=1).sum(), len(at_array)) and at_array.sum() > most * known_alive:
        warn(
            f"Fish are heard on {at_array.sum() / known_alive:.0%} of the occasions that they are known to have lived "
            "through, and by default none dies on such an occasion. All deaths then fall on the rest, whose survival "
            "is far below that of the fish. Give survival=tm.Rate(by=[]), or by=['season']. To keep the default, give "
            f"survival=tm.Rate(by=['season', 'state'], fixed={dict.fromkeys(study.arrays, 1)}, prior=(2, 2))."
        )


_LEAST_RANGE = 0.2  # of an array's share of its full effort, for a slope to be worth estimating


def known_rates(study: Prepared, survival: Rate, options: Mapping[str, Rate | None]) -> dict[str, Rate]:
    """The rates that effort and fates settle. ``survival`` is the paper's, and ``options`` are the user's."""
    rates = {"detection": _detection(study, options.get("detection"))}
    if study.removed and "survival" not in options:
        certain = pd.DataFrame({"state": [*study.network.arrays, *study.removed], "value": 1})
        rates["survival"] = replace(survival, fixed=certain)
    if study.encounters.dead is not None and "recovery" not in options:
        rates["recovery"] = Rate(by=[])  # the chance that a dead fish lies within range of a receiver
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
