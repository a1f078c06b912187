"""The analyses of Bishop & Bernard (2021), on a fit of ``ArnasonSchwarz.from_telemetry``."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logit

from tagmove.arguments import check_choice
from tagmove.errors import DataError
from tagmove.facade import inside
from tagmove.results import container
from tagmove.results.container import SAMPLE_DIMS, Fit
from tagmove.results.summary import summary
from tagmove.tables.table import Label
from tagmove.telemetry.prepared import HALVES
from tagmove.telemetry.study import Study


def mortality(fit: Fit) -> xr.Dataset:
    """Draws of ``mortality`` per occasion, in the states where fish can die. ``tm.summary`` tabulates them."""
    posterior = _posterior(fit)
    deaths = 1 - posterior["survival"]
    mortal = deaths.any([dim for dim in deaths.dims if dim != "state"])
    return xr.Dataset({"mortality": deaths.sel(state=mortal)}, attrs={"data": posterior.attrs["data"]})


def covariate_effects(fit: Fit, by: str, *, interval: float = 0.9) -> pd.DataFrame:
    """The logit of each free rate in each class, less its logit in the first class.

    ``by`` is the covariate that the model was built with. The columns are those of ``tm.summary``, and
    ``p_positive``, the posterior probability that the effect is above zero.
    """
    posterior = _posterior(fit)
    rates = [name for name in ("survival", "movement") if by in posterior[name].dims]
    if not rates:
        raise DataError(f"The fit has no classes of {by!r}. Build the model with from_telemetry(study, by={by!r}).")
    effects = xr.Dataset(attrs={"data": posterior.attrs["data"]})
    for name in rates:
        free = posterior[name].std(SAMPLE_DIMS) > 1e-12
        log_odds = logit(posterior[name].where(free, 0.5))
        effects[f"{name}_effect"] = log_odds.isel({by: slice(1, None)}) - log_odds.isel({by: 0}, drop=True)
    table = _with_sign(effects, interval)
    return table[table["note"] != "fixed"]


def tagging_effect(fit: Fit, *, interval: float = 0.9) -> pd.DataFrame:
    """Mortality in each half of the season of tagging, and the first half's ``excess``.

    ``fit`` is of ``study.split_season(season)``. For the excess, ``p_positive`` is the posterior
    probability that newly tagged fish died faster.
    """
    deaths = mortality(fit)
    halves = [season for season in deaths["season"].values if str(season).endswith(HALVES)]
    if len(halves) != 2:
        raise DataError("The fit has no split season. Build the model from study.split_season(season).")
    deaths = deaths.sel(season=halves)
    deaths["excess"] = deaths["mortality"].isel(season=0, drop=True) - deaths["mortality"].isel(season=1, drop=True)
    return _with_sign(deaths, interval)


def alternation(fit: Fit, study: Study, *, outward: Sequence[Label] | None = None) -> pd.DataFrame:
    """Whether the main direction through each gate changes with the season.

    For each gate (and class), the posterior probability that leaving outward is likelier than
    inward in each season, and ``alternates``: that the direction switches at every change of season.
    With ``outward``, a list of seasons, ``alternates`` is instead the probability that the direction
    is outward in exactly those.
    """
    movement = _posterior(fit)["movement"]
    seasons = movement["season"].values.tolist()
    if not study.gates or len(seasons) < 2:
        raise DataError("Alternation needs a gate and at least two seasons.")
    leaving = [
        movement.sel(origin=gate, destination=outer, drop=True)
        > movement.sel(origin=gate, destination=inner, drop=True)
        for gate, (inner, outer) in study.gates.items()
    ]
    out = xr.concat(leaving, pd.Index(list(study.gates), name="gate", dtype=object))
    if outward is None:
        timeline = list(inside(study).calendar.seasons[:-1])
        changes = {pair for pair in pairwise(timeline) if pair[0] != pair[1]}
        switches = [out.sel(season=a, drop=True) != out.sel(season=b, drop=True) for a, b in changes]
        pattern = xr.concat(switches, "change").all("change")
    else:
        for season in outward:
            check_choice("outward", season, seasons)
        pattern = (out == out["season"].isin(list(outward))).all("season")
    table = out.mean(SAMPLE_DIMS).to_series().unstack("season", sort=False)
    return table.assign(alternates=pattern.mean(SAMPLE_DIMS).to_series())


def _posterior(fit: Fit) -> xr.Dataset:
    posterior = container.group(fit, "posterior")
    if "survival" not in posterior or not {"season", "state"} <= set(posterior["survival"].dims):
        raise DataError("This needs a fit with rates by season and state, as from tm.ArnasonSchwarz.from_telemetry.")
    return posterior


def _with_sign(draws: xr.Dataset, interval: float) -> pd.DataFrame:
    positive = np.concatenate([(array > 0).mean(SAMPLE_DIMS).values.ravel() for array in draws.values()])
    return summary(draws, interval=interval).assign(p_positive=positive)
