"""One replicate: simulate, refit, and set the estimates beside the truth. This is what workers run."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from tagmove import engines
from tagmove.engines.threads import one_blas_thread
from tagmove.errors import muted
from tagmove.inference import mode, search
from tagmove.models.base import Model
from tagmove.results import probes
from tagmove.results.container import SAMPLE_DIMS, group
from tagmove.results.names import cell_names
from tagmove.results.summary import convergence_problems
from tagmove.studies.scenario import Scenario

COLUMNS = ("truth", "estimate", "lower", "upper", "rank")
_STARTS = 4
RANKS = 100  # the truth takes one of this many places among evenly spaced draws


@dataclass(frozen=True)
class Settings:
    seed: int
    method: str
    interval: float
    engine: str
    sampling: dict[str, Any]


def outcome(name: str, number: int, status: str, message: str = "", **values: Any) -> dict[str, Any]:
    empty: dict[str, Any] = {column: [] for column in ("parameter", *COLUMNS)}
    return {"scenario": name, "replicate": number, "status": status, "message": message, **empty, **values}


def replicate(scenario: Scenario, name: str, number: int, settings: Settings) -> dict[str, Any]:
    """Whatever goes wrong is recorded as this replicate's failure."""
    digest = hashlib.sha256(f"{settings.seed}/{number}/{name}".encode()).digest()
    rng = np.random.default_rng(int.from_bytes(digest))
    try:
        with one_blas_thread(), muted():
            truth = scenario._truth
            if truth is None:
                truth = scenario._model._prior(1, rng, settings.engine).isel(sample=0)
            data, changes = scenario._model._replicate(truth, int(rng.integers(2**32)))
            fitted = scenario._fitted
            model = fitted._rebuilt(data, **{key: value for key, value in changes.items() if key in fitted._options})
            draws, problems = (_by_mode if settings.method == "mode" else _by_posterior)(model, settings, rng)
            status = "unconverged" if problems else "ok"
            return outcome(name, number, status, " ".join(problems), **_scored(draws, truth))
    except Exception as error:
        return outcome(name, number, "failed", f"{type(error).__name__}: {error}")


def _by_mode(model: Model, settings: Settings, rng: np.random.Generator) -> tuple[xr.Dataset, list[str]]:
    """The estimate and its limits along ``sample``, from the normal approximation at the posterior mode."""
    problem = model._problem()
    density = engines.start(problem, settings.engine)
    spread = model._spread(problem)
    top = mode.find_mode(density, np.vstack([spread.guess, spread.points(_STARTS - 1, rng)]))
    if not top.converged:
        top = mode.refine(density, search.explore(density, spread, top.point, 8, rng).points[0])
    z, variances = ndtri((1 + settings.interval) / 2), 1 / np.maximum(top.curvature, 1e-9)

    def limits(array: xr.DataArray) -> xr.DataArray:
        centre, name = array.values[0], str(array.name)
        half = z * np.sqrt(np.tensordot(variances, probes.slopes(array.values) ** 2, axes=1))
        with np.errstate(all="ignore"):
            if name.endswith("_effect"):
                ends = [centre - half, centre + half]
            elif name.endswith(("mortality", "catchability", "dispersion", "inflection", "slope")):
                ends = [centre * np.exp(side * half / centre) for side in (-1, 1)]
            else:
                odds = [np.exp(side * half / (centre * (1 - centre))) * (1 - centre) / centre for side in (1, -1)]
                ends = [1 / (1 + each) for each in odds]
        return array[:3].copy(data=np.array([centre, *np.where(half > 1e-9 * np.abs(centre), ends, centre)]))

    values = model._label(density.outputs(probes.around(top.point, top.axes.T)))
    return values.map(limits), [] if top.converged else ["The search did not end at a maximum."]


def _by_posterior(model: Model, settings: Settings, rng: np.random.Generator) -> tuple[xr.Dataset, list[str]]:
    """The median and its limits along ``sample``, and then the draws among which the truth is ranked."""
    seed = int(rng.integers(2**31))
    fit = model._sampled(seed=seed, engine=settings.engine, progress=False, pointwise=False, **settings.sampling)[0]

    def limits(array: xr.DataArray) -> xr.DataArray:
        flat = array.values.reshape(-1, *array.shape[2:])
        ends = np.quantile(flat, [0.5, (1 - settings.interval) / 2, (1 + settings.interval) / 2], axis=0)
        values = np.concatenate([ends, flat[np.linspace(0, len(flat) - 1, RANKS - 1).astype(int)]])
        one = array.isel(dict.fromkeys(SAMPLE_DIMS, 0), drop=True)
        return one.expand_dims(sample=len(values)).copy(data=values)

    return group(fit, "posterior").map(limits), convergence_problems(fit)


def _scored(draws: xr.Dataset, truth: xr.Dataset) -> dict[str, list[Any]]:
    """A value for each quantity, other than those that the fitted model rightly fixes."""
    parts: dict[str, list[Any]] = {column: [] for column in ("parameter", *COLUMNS)}
    for name, array in draws.items():
        array, true = _lined_up(array, truth.get(name))
        values, known = array.values.reshape(len(array), -1), true.values.ravel()
        ranks = np.where(np.isnan(known) | (len(values) == 3), np.nan, (values[3:] < known).sum(axis=0))
        fixed = ~(values[2] - values[1] > 1e-12 * np.abs(values[0]))
        kept = ~fixed | (np.abs(values[0] - known) > 1e-9)
        columns = [np.array(cell_names(name, true)), known, *values[:3], ranks]
        for part, column in zip(parts.values(), columns, strict=True):
            part += column[kept].tolist()
    return parts


def _lined_up(array: xr.DataArray, true: xr.DataArray | None) -> tuple[xr.DataArray, xr.DataArray]:
    """An estimate and its truth over the same dims. The truth is NaN where it has no counterpart."""
    unknown = xr.full_like(array[0], np.nan)
    if true is None:
        return array, unknown
    for dim in true.dims:
        if dim not in array.dims and np.allclose(true, true.isel({dim: [0]}), rtol=1e-12, atol=0, equal_nan=True):
            true = true.isel({dim: 0}, drop=True)
    if not (set(true.dims) <= set(array.dims) or set(unknown.dims) <= set(true.dims)):
        return array, unknown
    true = true.reindex({dim: array.get_index(dim) for dim in true.dims if dim in array.dims})
    array = array.broadcast_like(true).transpose("sample", ...)
    return array, true.broadcast_like(array[0]).transpose(*array.dims[1:])
