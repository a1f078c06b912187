"""Whether a scenario is the one that a study folder holds.

The last bits of Stan data differ between processors, so a hash can prove that two scenarios are the same, but never
that they differ. Three kinds of evidence are tried in turn:

1. the ``fingerprint``, a hash of the exact Stan data;
2. the ``checksums``, weighted sums of those data, which are compared to within rounding;
3. where another release wrote the folder, its own replicates, some of which are run again.
"""

import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import TypedDict

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtri

from tagmove._version import __version__
from tagmove.errors import warn
from tagmove.inference.sampling import Settings as SamplerSettings
from tagmove.models import compat
from tagmove.results.summary import ESS_PER_CHAIN
from tagmove.studies.replicate import Outcome, Settings, replicate
from tagmove.studies.scenario import Plan, Record

REPLAYS = 5  # a small change can leave one simulated data set as it was, but seldom five
_ROUNDING = 1e-10  # relative; far above what a last bit can grow to, and far below any change that a user means
_SAME_MODE = 1e-3  # of a standard error: the search for a mode ends a hundred times closer than this
_MONTE_CARLO_ERRORS = 5
_MEDIAN_ERROR = np.sqrt(np.pi / 2)  # the standard error of a normal's median, as a multiple of that of its mean


class Checksums(TypedDict):
    tagmove: str  # Stan data are private to a release
    labels: str
    sums: dict[str, tuple[float, float]]  # of each field: a weighted sum, and the scale of its rounding error


def checksums(plan: Plan) -> Checksums:
    fields: dict[str, ArrayLike] = {}
    labels: list[object] = []
    for role, model in (("model", plan.model), ("fitted", plan.fitted)):
        fields |= {f"{role}.{name}": values for name, values in model.stan_data().items()}
        labels.append(model.data_labels())
    if plan.truth is not None:
        fields |= {f"truth.{name}": array.values for name, array in plan.truth.items()}
    labels.append({name: np.shape(values) for name, values in fields.items()})
    return Checksums(
        tagmove=__version__,
        labels=hashlib.sha256(json.dumps(labels, default=str).encode()).hexdigest(),
        sums={name: _weighted_sum(values) for name, values in fields.items()},
    )


def _weighted_sum(values: ArrayLike) -> tuple[float, float]:
    """The weights have no pattern, so that changes do not cancel. Under arcsinh no huge value hides the rest."""
    terms = np.arcsinh(np.nan_to_num(np.ravel(values).astype(float)))
    weights = 2 + np.cos(np.arange(len(terms), dtype=float) ** 2)
    return float(np.sum(weights * terms)), float(1 + np.linalg.norm(terms))


def _agree(stored: Checksums, ours: Checksums) -> bool:
    return stored["labels"] == ours["labels"] and all(
        abs(total - ours["sums"][name][0]) <= _ROUNDING * scale for name, (total, scale) in stored["sums"].items()
    )


def continued(
    name: str,
    plan: Plan,
    *,
    record: Record,
    sums: Checksums | None,
    release: str,
    finished: Sequence[Outcome],
    settings: Settings,
) -> Plan | None:
    """The plan with which a stored scenario goes on, or None if ``plan`` is of another scenario.

    That is ``plan`` itself or, if a default has been corrected since, what the same call meant in ``release``.
    """
    earlier = plan.as_released(release)
    for candidate in (plan,) if earlier is plan else (plan, earlier):
        if candidate.record(record) == record or (sums and _agree(sums, checksums(candidate))):
            break
    else:
        candidate = earlier
        is_settled = sums is not None and sums["tagmove"] == __version__
        if is_settled or not _is_replayed(earlier, record, release, finished, settings):
            return None
        if settings.method == "posterior" and finished:
            warn(
                f"{name!r} was begun by another release, on another processor or with slightly different numbers. "
                "Its stored replicates agree with this scenario to within Monte Carlo error, so it goes on. "
                "If you changed the scenario, name a new folder."
            )
    if candidate is not plan:
        _warn_of_earlier_default(name, plan.earlier_options(release))
    return candidate


def _warn_of_earlier_default(name: str, options: Mapping[str, object]) -> None:
    listed = ", ".join(f"{option}={value!r}" for option, value in options.items())
    way = f"with {listed}. Give that option to confirm it, or name" if options else "as it began. Name"
    warn(f"{name!r} was begun with a default that has since been corrected, and goes on {way} a new folder.")


def _is_replayed(plan: Plan, record: Record, release: str, finished: Sequence[Outcome], settings: Settings) -> bool:
    """Whether the plan gives these replicates again. A replicate's data depend only on the scenario and the seed."""
    if record["tags"] != plan.model.tags or record["from_prior"] != (plan.rates is None):
        return False
    plans = [plan]
    if release == compat.FIRST_RELEASE and plan.rates is None:  # a later release may have added replicates
        plans.insert(0, _FirstReleasePlan(plan.model, plan.fitted, None))
    for stored in finished:
        task = stored["scenario"], stored["replicate"]
        if not any(_is_same_outcome(stored, replicate(each, *task, settings), settings) for each in plans):
            return False
    return True


def _is_same_outcome(stored: Outcome, again: Outcome, settings: Settings) -> bool:
    if "failed" in (stored["status"], again["status"]):
        return stored["status"] == again["status"]
    before = _scores(stored)
    now = _scores(again).reindex(before.index)  # later releases report more quantities
    if not np.allclose(before["truth"], now["truth"], rtol=1e-8, atol=1e-12, equal_nan=True):
        return False
    sd = (before["upper"] - before["lower"]) / (2 * ndtri((1 + settings.interval) / 2))
    is_close = (before["estimate"] - now["estimate"]).abs() <= _tolerance(settings) * sd + 1e-9
    is_close = is_close[sd.notna()]
    has_converged = stored["status"] == again["status"] == "ok"
    return bool(is_close.all() if has_converged else is_close.mean() > 0.5)


def _scores(outcome: Outcome) -> pd.DataFrame:
    columns = {name: outcome.get(name) for name in ("truth", "estimate", "lower", "upper")}
    return pd.DataFrame(columns, index=outcome["parameter"], dtype=float)


def _tolerance(settings: Settings) -> float:
    """How far two estimates from the same data can differ, in posterior standard deviations."""
    if settings.method == "mode":
        return _SAME_MODE
    least_ess = ESS_PER_CHAIN * SamplerSettings(**settings.sampling).chains
    return float(_MONTE_CARLO_ERRORS * _MEDIAN_ERROR * np.sqrt(2 / least_ess))


class _FirstReleasePlan(Plan):
    def prior_truth(self, rng: np.random.Generator, engine: str) -> xr.Dataset:
        return compat.first_release_prior_draw(self.model, rng, engine)
