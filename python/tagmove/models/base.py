"""What every model does: fit, maximise and export."""

import hashlib
import json
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from tagmove import engines
from tagmove.engines.interface import Density, Problem, Sampling
from tagmove.engines.threads import one_blas_thread
from tagmove.errors import (
    ConvergenceWarning,
    DataError,
    EngineError,
    IdentifiabilityWarning,
    check_choice,
    muted,
    some,
    warn,
    whole,
)
from tagmove.inference import identifiability, matching, mode, search
from tagmove.inference.launch import launch
from tagmove.inference.predictive import MAX_NUMBERS, Cells
from tagmove.models import checks
from tagmove.paths import replacing
from tagmove.results import posterior, probes, rivalry
from tagmove.results.container import SAMPLE_DIMS, Fit, assemble, group, groups
from tagmove.results.maximum import MaximumLikelihood
from tagmove.results.names import flagged
from tagmove.results.outcomes import Outcomes
from tagmove.results.summary import convergence_problems

MAX_PARAMETERS = 50_000
MAX_PARAMETERS_FOR_CURVATURE = 3000
MAX_STORED_NUMBERS = 1_000_000_000
_PRIOR_DRAWS = 500
_CHECK_NUMBERS = 2_500_000  # large designs get fewer replicates for their predictive check


class Model(ABC):
    """A Stan program, the data it is fitted to, and the labels of its results.

    The program declares only unconstrained vectors as parameters, takes the data switch
    ``use_prior``, and writes ``log_probability`` (see `Outcomes`).

    Attributes
    ----------
    left_out : DataFrame
        Observations that the model cannot produce, left out at the user's request.
    """

    _program: ClassVar[str]
    _first_target = 0.9
    _dense_metric = False  # worth it where the posterior is close to normal and strongly correlated
    _has_random_effects = False  # which have no maximum, and which the likelihood alone need not identify
    left_out: pd.DataFrame
    _pooling: Sequence[str] = ()
    _simulated: bool
    _outcomes: Outcomes

    @abstractmethod
    def _problem(self, *, unobserved: bool = False) -> Problem:
        """The Stan data. With ``unobserved``, outcomes that no animal had are listed too."""

    @abstractmethod
    def _label(self, outputs: Mapping[str, np.ndarray]) -> xr.Dataset:
        """The reported quantities, from Stan's variables. Both have the leading axis ``sample``."""

    @abstractmethod
    def _labels(self) -> dict[str, Any]:
        """What the positions in the Stan data stand for."""

    @abstractmethod
    def _description(self) -> str:
        """The model and its options, on one line."""

    @abstractmethod
    def _is_special_case_of(self, other: Any) -> bool: ...

    @abstractmethod
    def _saturated(self) -> tuple[float, int]: ...

    @abstractmethod
    def _prior_points(self, draws: int, rng: np.random.Generator) -> tuple[Problem, list[np.ndarray]]:
        """A problem, and (draw, length) values of each of its parameters that follow the prior."""

    @abstractmethod
    def _cells(self) -> Cells:
        """The counts on which the model's fit is checked."""

    @abstractmethod
    def _truth(self, rates: Any) -> xr.Dataset:
        """A user's rates, checked and under the labels of the results."""

    @abstractmethod
    def simulate(self, rates: Any, *, seed: int | None = None) -> Any:
        """New data with the same design."""

    @abstractmethod
    def log_likelihood(self, *, engine: str | None = None, **rates: Any) -> float:
        """The log-likelihood at the given rates."""

    def _notes(self) -> list[str]:
        """What the model assumes, pools or leaves unused: a line each, for its printed form."""
        return []

    def _review(self, result: Any) -> None:
        """Warn where a default that the user never chose shapes this fit or maximum."""
        return

    def _earlier_options(self) -> dict[str, Any]:
        """The options that give what release 0.1.0 meant by the same call, where a default has been corrected."""
        return {}

    def _upgraded(self, draws: xr.Dataset) -> xr.Dataset:
        """The posterior of a fit saved by release 0.1.0, with the meaning that its names have today."""
        return draws

    def _unscored(self, rates: xr.Dataset) -> float:
        """The part of `log_likelihood` that belongs to no outcome."""
        return 0.0

    def _guess(self, problem: Problem) -> np.ndarray:
        """A plausible point, around which the search for the mode starts."""
        return np.zeros(problem.size)

    @one_blas_thread()
    def fit(
        self,
        *,
        seed: int | None = None,
        chains: int = 4,
        draws: int = 1000,
        warmup: int | None = None,
        target_accept: float | None = None,
        engine: str | None = None,
        progress: bool = True,
        pointwise: bool | None = None,
    ) -> Fit:
        """Sample the posterior with Stan's NUTS.

        Parameters
        ----------
        seed
            The same seed gives the same draws on the same engine and machine. One is chosen, and
            recorded in the result, if none is given.
        chains, draws, warmup
            Chains run in parallel; each keeps ``draws`` after ``warmup`` iterations of tuning. The
            default is 1,000, or 150 where the metric comes from the mode and needs no tuning.
        target_accept
            Nearer 1 means smaller steps. By default about 0.9, and if any draw diverges the chains are run
            again at 0.99.
        engine
            ``"cmdstan"``, ``"embedded"`` or ``"auto"``; by default ``TAGMOVE_ENGINE``, or else auto.
        progress
            Show a progress bar.
        pointwise
            Fill ArviZ's ``log_likelihood`` group, with a column for each animal. By default it is
            filled if it takes at most 100 MB. ``tm.loo`` and ``tm.compare`` do not need it.

        Returns
        -------
        arviz.InferenceData on ArviZ 0.23, xarray.DataTree on ArviZ 1.x

        Warns
        -----
        ConvergenceWarning
            On divergences, R-hat above 1.01, under 100 effective draws a chain, or rival modes.
        IdentifiabilityWarning
            If some quantities rest on the prior however much data there is.
        """
        seed = checks.settled_seed(seed)
        settings: dict[str, Any] = {"chains": chains, "draws": draws, "warmup": warmup, "target_accept": target_accept}
        fit, density, typical = self._sampled(seed, engine, progress, pointwise, **settings)
        unidentifiable = None
        if len(typical) <= MAX_PARAMETERS_FOR_CURVATURE and not self._has_random_effects:
            _, points = self._identifiability(density, typical)
            unidentifiable = flagged(probes.unidentifiable(self._label(density.outputs(points))))
        rng, cells = np.random.default_rng([seed, 1]), self._cells()
        replicates = int(np.clip(_CHECK_NUMBERS // max(cells.index.size, 1), 40, 200))
        checking = {}
        try:
            checking["prior"] = _one_chain(self._prior(_PRIOR_DRAWS, rng, density.engine))
            checking["predictive_check"] = cells.summary(self._rate_sets(fit, replicates), rng)
        except (EngineError, ValueError) as error:  # the draws are worth keeping even so
            warn(f"The fit is whole, but tm.check will not work on it. {error}")
        fit = assemble(groups(fit) | checking, fit.attrs)
        fit["posterior"].attrs["unidentifiable"] = json.dumps(unidentifiable)
        problems = convergence_problems(fit)
        fit["posterior"].attrs["convergence"] = json.dumps(problems)
        for sentence in problems:
            warn(sentence, ConvergenceWarning)
        if unidentifiable:
            warn(
                f"The data cannot separate {some(unidentifiable)}. Their posteriors rest on the prior; "
                "tm.summary marks them.",
                IdentifiabilityWarning,
            )
        self._review(fit)
        return fit

    @one_blas_thread()
    def maximize(self, *, engine: str | None = None, starts: int = 8, seed: int = 0) -> MaximumLikelihood:
        """Find the maximum-likelihood estimates. Priors play no part in them.

        Parameters
        ----------
        engine
            As in `fit`.
        starts, seed
            The least number of starting points, and the seed that spreads them over the prior. Up to four
            times as many, or 32, are tried if the model is small or if few of them reach the best maximum.

        Warns
        -----
        ConvergenceWarning
            If the search did not end at a maximum, or found a rival that fits nearly as well.
        IdentifiabilityWarning
            If the data cannot determine some quantities.
        """
        if self._has_random_effects:
            raise DataError(f"{self._description()} has random effects, so it has no maximum likelihood. Use fit.")
        starts, rng = whole("starts", starts, 1, 10_000), checks.generator(seed)
        problem = self._problem()
        _check_size(problem, MAX_PARAMETERS_FOR_CURVATURE, "maximize")
        spread = self._spread(problem)
        # The posterior mode lies inside the parameter space, which makes it the safest start.
        first = engines.start(problem, engine).climb(spread.guess)
        density = engines.start(_switched(problem, 0), engine)
        ends = search.explore(density, spread, first, starts, rng)
        top = mode.refine(density, ends.points[0])
        rank, points = self._identifiability(density, top.point)

        def described(peak: mode.Mode) -> MaximumLikelihood:
            outputs = density.outputs(np.concatenate([points, probes.around(peak.point, peak.axes.T)]))
            return MaximumLikelihood(
                log_likelihood=peak.value,
                n_parameters=rank,
                n_unidentifiable=problem.size - rank,
                converged=peak.converged,
                attrs=self._attrs(density),
                n_starts=len(ends.values),
                n_reached=max(ends.count_at(peak.value), 1),
                _model=self,
                _fingerprint=self._outcomes.fingerprint,
                _probes=self._label(outputs),
                _curvature=peak.curvature,
            )

        best = described(top)

        def is_far(points: np.ndarray) -> np.ndarray:
            return rivalry.distances(best, self._label(density.outputs(points))).max(axis=1) > 1

        rivals = [described(peak) for peak in search.rivals(density, spread, ends, top, is_far)]
        rivals = [rival for rival in rivals if rivalry.are_apart(best, rival)]
        result, *rivals = sorted([best, *rivals], key=lambda each: -round(each.log_likelihood, 4))
        result = replace(result, rivals=tuple(rivals))
        if not result.converged:
            warn("The search did not end at a maximum. Try more starts, or a simpler model.", ConvergenceWarning)
        if rivals:
            warn(rivalry.of_maxima(result), ConvergenceWarning)
        if names := result.unidentifiable:
            warn(
                f"The data cannot determine {some(names)}. Their values are arbitrary and have no standard errors.",
                IdentifiabilityWarning,
            )
        self._review(result)
        return result

    def prior(self, draws: int = 1000, *, seed: int | None = None, engine: str | None = None) -> xr.Dataset:
        """Independent draws from the prior of everything that a fit reports, as one chain."""
        drawn = self._prior(whole("draws", draws, 1, 100_000), checks.generator(seed), engine)
        return _one_chain(drawn).assign_attrs(data="simulated")

    def predictive(self, result: Any, *, draws: int = 200, seed: int | None = None) -> xr.Dataset:
        """Predictive draws of the recoveries, or of the m-array given the numbers released.

        Parameters
        ----------
        result
            A fit for the posterior predictive, or the result of `prior` for the prior predictive.
        draws
            How many evenly spaced draws of the rates to use, at most.

        Returns
        -------
        Dataset
            ``observed(cell)``, and ``expected`` and simulated ``replicated`` counts by ``draw`` and cell.
        """
        model = self._maker_of(result)
        cells = model._cells()
        draws = whole("draws", draws, 1, MAX_NUMBERS // (3 * max(len(cells.table), 1)))
        expected, _, new = cells.draw(model._rate_sets(result, draws), checks.generator(seed))
        dims = ("draw", "cell")
        return cells.labelled(expected=(dims, expected), replicated=(dims, new.astype(np.int64))).assign_attrs(
            data="simulated"
        )

    def export(self, folder: str | os.PathLike[str]) -> Path:
        """Write one self-contained Stan program, ``data.json`` and ``labels.json``, and return the folder."""
        problem, folder = self._problem(), Path(folder).expanduser()
        labels = {
            "model": self._description(),
            "data": self._data_kind,
            "parameters": dict(problem.parameters),
            **self._labels(),
            "left_out": self._left_out_records(),
        }
        texts = {
            f"{self._program}.stan": problem.source,
            "data.json": problem.data_json(),
            "labels.json": json.dumps(labels, indent=1, ensure_ascii=False, default=str),
        }
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in texts.items():
            with replacing(folder / name) as scratch:
                scratch.write_text(text, encoding="utf-8")
        return folder

    def __repr__(self) -> str:
        lines = [
            self._description(),
            f"  {self._problem().size:,} parameters; {self._outcomes.table['count'].sum():,} "
            f"{self._data_kind} {self._outcomes.unit}s",
            *([f"  {self.left_out['count'].sum():,} animals left out"] if len(self.left_out) else []),
            *(f"  {note}" for note in (*self._pooling, *self._notes())),
        ]
        return "\n".join(lines)

    @property
    def _data_kind(self) -> str:
        return "simulated" if self._simulated else "observed"

    @property
    def _tags(self) -> int:
        return int(self._given.releases["count"].sum())

    def _sampled(
        self, seed: int, engine: str | None, progress: bool, pointwise: bool | None, **options: Any
    ) -> tuple[Fit, Density, np.ndarray]:
        """A fit with no checks made, its density, and a typical point."""
        chains, draws, warmup, target_accept = checks.sampling(**options)
        check_choice("pointwise", pointwise, (None, True, False))
        pointwise = posterior.wants_pointwise(pointwise, self._outcomes, chains * draws)
        problem = self._problem()
        _check_size(problem, MAX_PARAMETERS, "fit")
        if chains * draws * (2 * problem.size + len(self._outcomes.table)) > MAX_STORED_NUMBERS:
            raise DataError(f"The result would hold over {MAX_STORED_NUMBERS:,} numbers. Ask for fewer draws.")

        density, rng = engines.start(problem, engine), np.random.default_rng(seed)
        launched = launch(density, self._spread(problem), chains, rng, dense=self._dense_metric)
        starts, inverse_metric = launched.starts, launched.inverse_metric
        warmup = warmup or (150 if inverse_metric.ndim == 2 else 1000)
        for target in (self._first_target, 0.99) if target_accept is None else [float(target_accept)]:
            settings: dict[str, Any] = {"seed": seed, "draws": draws, "warmup": warmup, "target_accept": target}
            sampled = density.sample(
                Sampling(starts=starts, inverse_metric=inverse_metric, progress=bool(progress), **settings)
            )
            if not sampled.statistics["diverging"].any():
                break
        flat = {name: values.reshape(chains * draws, *values.shape[2:]) for name, values in sampled.variables.items()}
        estimates = self._label(flat).coarsen(sample=draws).construct(sample=SAMPLE_DIMS)
        points = np.hstack([flat[name] for name, size in problem.parameters.items() if size])
        if rival := launched.separate_rival(points):
            modes = self._label(density.outputs(launched.modes[[0, rival]]))
            settings["rivals"] = rivalry.of_modes(modes, launched.shares[rival], estimates)
        fit = posterior.build(
            estimates,
            sampled.statistics,
            self._outcomes,
            sampled.variables["log_probability"],
            attrs=self._attrs(density) | settings,
            pointwise=pointwise,
        )
        return fit, density, np.median(points, axis=0)

    def _prior(self, draws: int, rng: np.random.Generator, engine: str | None) -> xr.Dataset:
        problem, parts = self._prior_points(draws, rng)
        return self._label(engines.start(problem, engine).outputs(np.hstack(parts)))

    def _left_out_records(self) -> list[dict[str, Any]]:
        return json.loads(self.left_out.to_json(orient="records", date_format="iso"))

    def _attrs(self, density: Density) -> dict[str, Any]:
        return {
            "model": self._description(),
            "program": self._program,
            "digest": self._digest,
            "data": self._data_kind,
            "left_out": self._left_out_records(),
            "engine": density.engine,
            "engine_version": density.version,
        }

    def _remember(self, data: Any, arguments: Mapping[str, Any]) -> None:
        """Keep the constructor's data and keyword options, for `_rebuilt`."""
        names = type(self).__init__.__kwdefaults__ or {}
        self._given, self._options = data, {name: arguments[name] for name in names}

    def _rebuilt(self, data: Any = None, /, **changes: Any) -> Self:
        """The same model with other data or options."""
        for name in changes:
            check_choice("option", name, list(self._options))
        return type(self)(self._given if data is None else data, **self._options | changes)  # type: ignore[call-arg]

    def _replicate(self, rates: Any, seed: int) -> tuple[Any, dict[str, Any]]:
        """Simulated data, and any options that are data too."""
        return self.simulate(rates, seed=seed), {}

    def _rate_sets(self, result: Any, most: int = 200) -> list[Any]:
        """Rates, the estimates of a maximum, or evenly spaced draws of a fit."""
        if checks.are_rates(result):
            return [result]
        result = result if isinstance(result, xr.Dataset) else self._checked_result(result)
        if isinstance(result, MaximumLikelihood):
            return [result.estimates]
        draws = result if isinstance(result, xr.Dataset) else group(result, "posterior")
        size = draws.sizes["chain"] * draws.sizes["draw"]
        chosen = np.divmod(np.linspace(0, size - 1, min(most, size)).astype(int), draws.sizes["draw"])
        return [draws.isel(chain=chain, draw=draw, drop=True) for chain, draw in zip(*chosen, strict=True)]

    @cached_property
    def _identity(self) -> str:
        """All that sets the model's results apart from another's."""
        return self._problem().data_json() + repr(self._labels())

    @cached_property
    def _digest(self) -> str:
        return hashlib.sha256(self._identity.encode()).hexdigest()

    def _as_first_released(self) -> Self:
        with muted():
            return self._rebuilt(**options) if (options := self._earlier_options()) else self

    def _maker_of(self, result: Any) -> Self:
        """This model or, for a fit saved before a default was corrected, the model that the same call then gave."""
        if isinstance(result, dict | xr.Dataset | MaximumLikelihood) or not _is_first_release(result):
            return self
        return self._as_first_released()

    def _checked_result(self, result: Any) -> Any:
        """``result`` in today's terms, if it comes from this model."""
        if isinstance(result, MaximumLikelihood):
            attrs, fingerprint = result.attrs, result._fingerprint
        else:
            attrs, fingerprint = group(result, "posterior").attrs, group(result, "observed_data").attrs["fingerprint"]
        if fingerprint == self._outcomes.fingerprint and attrs["program"] == self._program:
            if attrs.get("digest") == self._digest:
                return result
            with suppress(DataError, KeyError):  # the result lacks a rate or a label of this model
                if not isinstance(result, MaximumLikelihood) and _is_first_release(result):
                    draws = self._upgraded(group(result, "posterior")).assign_attrs(attrs)
                    result = assemble(groups(result) | {"posterior": draws}, result.attrs)
                if self._reproduces(result):
                    return result
        raise DataError(f"The result, of {attrs['model']}, is not of this model and data. Call the model that made it.")

    def _reproduces(self, result: Any) -> bool:
        """Whether this model has the result's quantities and restrictions, and gives its rates the same likelihood."""
        ours = self._prior(20, np.random.default_rng(0), "embedded")
        if isinstance(result, MaximumLikelihood):
            rates, recorded = result.estimates, result.log_likelihood
        else:
            rates = group(result, "posterior").isel(chain=0, draw=0, drop=True)
            recorded = matching.first_log_likelihood(result) + self._unscored(rates)
            if not matching.same_restrictions(ours, groups(result).get("prior", ours)):
                return False
        if not matching.same_labels(ours, rates):
            return False
        found = self.log_likelihood(engine="embedded", **{str(name): rates[name] for name in rates})
        return bool(np.isclose(found, recorded, rtol=1e-9, atol=1e-6))

    def _spread(self, problem: Problem) -> search.Spread:
        return search.Spread(self._guess(problem), lambda draws, rng: np.hstack(self._prior_points(draws, rng)[1]))

    def _identifiability(self, density: Density, near: np.ndarray) -> tuple[int, np.ndarray]:
        problem = _switched(self._problem(unobserved=True), density.problem.data["use_prior"])
        return identifiability.analyse(engines.start(problem, density.engine), near)


def _is_first_release(fit: Fit) -> bool:
    return group(fit, "posterior").attrs.get("inference_library_version") == "0.1.0"


def _one_chain(draws: xr.Dataset) -> xr.Dataset:
    return draws.rename(sample="draw").assign_coords(draw=range(draws.sizes["sample"])).expand_dims(chain=[0])


def _switched(problem: Problem, use_prior: int) -> Problem:
    return replace(problem, data={**problem.data, "use_prior": use_prior})


def _check_size(problem: Problem, limit: int, method: str) -> None:
    if problem.size == 0:
        raise DataError("Every rate is fixed, so there is nothing to estimate. Use log_likelihood or simulate.")
    if problem.size > limit:
        raise DataError(
            f"The model has {problem.size:,} parameters, and {method} takes at most {limit:,}. "
            "Hold some rates constant, or pool regions or time steps."
        )
