"""Data and labels for ``stan/plain/matrix_recovery.stan``."""

from tagmove.data.cohorts import Cohorts
from tagmove.inference.plain import Plain, PlainVariable
from tagmove.models import cohorts

_TRANSITION_MODEL = {"full": 1, "constant_emigration": 2, "constant": 3}
_RECOVERY_MODEL = {"full": 1, "diagonal": 2, "origin_independent": 3}


def plain_form(returns: Cohorts, transition: str, recovery: str) -> Plain:
    times = returns.times
    intervals = {"interval": returns.times[:-1]}
    origins = {"origin": returns.regions}
    matrix = {**origins, "destination": returns.regions}
    without_time = ["interval"] if transition == "constant" else []
    return Plain(
        data={
            **cohorts.plain_data(returns),
            "transition_model": _TRANSITION_MODEL[transition],
            "recovery_model": _RECOVERY_MODEL[recovery],
        },
        observations=cohorts.PLAIN_OBSERVATIONS,
        variables={
            "transition": PlainVariable(intervals | matrix, without_time),
            "recovery": PlainVariable({"time": times, **matrix}),
            "movement": PlainVariable(intervals | matrix, [] if transition == "full" else ["interval"]),
            "survival": PlainVariable(intervals | origins, without_time),
            "loss": PlainVariable(intervals | origins),
            "late_recovery": PlainVariable({"late_time": times[returns.release_step.max() + 1 :], **matrix}),
        },
        entry=cohorts.fate_entries(returns, cohorts.fates(returns)),
        positions=cohorts.labels(returns),
    )
