"""Run NUTS on a model, and check what comes back."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
import xarray as xr

from tagmove import engines, progress
from tagmove.arguments import check_choice, whole
from tagmove.engines.interface import Density, Draws, Sampling
from tagmove.errors import ConvergenceWarning, DataError, EngineError, IdentifiabilityWarning, some, warn
from tagmove.inference import approximating, identifiability, initialize, memory, prior_sensitivity
from tagmove.inference.definition import Target
from tagmove.inference.initialize import Initialization, initialize_chains
from tagmove.results import delta_method, multimodality, posterior
from tagmove.results.container import SAMPLE_DIMS, Fit, as_one_chain, assemble, group, groups
from tagmove.results.flags import flagged_names
from tagmove.results.rate_sets import rate_sets
from tagmove.results.summary import convergence_problems

MAX_PARAMETERS = 50_000
MAX_STORED_NUMBERS = 1_000_000_000
_CAUTIOUS_TARGET = 0.99  # the acceptance rate of a second run, after a divergence
_PRIOR_DRAWS = 500
_MANY_NUMBERS = 12_500_000  # 100 MB of log-probabilities, of which a sampler would hold several copies
_NUMBERS_AT_ONCE = 1_000_000


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of ``fit``, checked."""

    seed: int = 0
    chains: int = 4
    draws: int = 1000
    warmup: int | None = None
    target_accept: float | None = None
    engine: str | None = None
    progress: bool = False
    pointwise: bool | None = False

    def __post_init__(self) -> None:
        for name, most in (("chains", 256), ("draws", 10**7), ("warmup", 10**7)):
            if name != "warmup" or self.warmup is not None:
                object.__setattr__(self, name, whole(name, getattr(self, name), 1, most))
        target = self.target_accept
        if target is not None and not (isinstance(target, Real) and 0 < target < 1):
            raise DataError(f"target_accept={target!r} must lie between 0 and 1.")
        check_choice("pointwise", self.pointwise, (None, True, False))

    @property
    def samples(self) -> int:
        return self.chains * self.draws

    def check_pointwise(self, overdispersion: float) -> None:
        if self.pointwise and overdispersion != 1:
            raise DataError(
                "ArviZ's criteria take no account of overdispersion. Leave pointwise unset, and use tm.loo."
            )

    def check_stored(self, per_draw: int) -> None:
        if self.samples * per_draw > MAX_STORED_NUMBERS:
            raise DataError(f"The result would hold over {MAX_STORED_NUMBERS:,} numbers. Ask for fewer draws.")


@dataclass(frozen=True)
class Sampled:
    """A fit on which no checks have been made."""

    fit: Fit
    target: Target  # with any approximation that was used
    density: Density  # for `Target.at`
    typical: np.ndarray  # a point amid the draws
    log_priors: Mapping[prior_sensitivity.DefaultPrior, np.ndarray]  # at each draw


@dataclass(frozen=True)
class _Chains:
    target: Target
    initial: Initialization
    run: Sampling
    drawn: Draws
    attrs: dict[str, object]
    density: Density | None  # None if it wrote only the parameters


def fit(target: Target, settings: Settings) -> Fit:
    sampled = sample(target, settings)
    perturbed = _perturbed(sampled.target, sampled)
    unidentifiable = None if perturbed is None else flagged_names(delta_method.unidentifiable(perturbed))
    result = _with_checks(target, sampled, np.random.default_rng([settings.seed, 1]))
    if perturbed is not None and unidentifiable:  # so that what is derived from the fit can be tested too
        result = assemble(groups(result) | {delta_method.GROUP: perturbed}, result.attrs)
    result["posterior"].attrs["unidentifiable"] = json.dumps(unidentifiable)
    announce_convergence(result)
    if unidentifiable:
        warn(
            f"The data cannot separate {some(unidentifiable)}. Their posteriors rest on the prior; "
            "tm.summary marks them.",
            IdentifiabilityWarning,
        )
    prior_sensitivity.announce(prior_sensitivity.shifts(group(result, "posterior"), sampled.log_priors))
    target.definition.warn_about_result(result)
    return result


def announce_convergence(result: Fit) -> None:
    """Record any sign that the draws do not represent the posterior, and warn of it."""
    problems = convergence_problems(result)
    result["posterior"].attrs["convergence"] = json.dumps(problems)
    for sentence in problems:
        warn(sentence, ConvergenceWarning)


def sample(target: Target, settings: Settings) -> Sampled:
    definition, problem = target.definition, target.problem
    settings.check_pointwise(target.overdispersion)
    request = settings.pointwise if target.overdispersion == 1 else False
    pointwise = posterior.wants_pointwise(request, definition.outcomes, settings.samples)
    target.check_size(MAX_PARAMETERS, "fit")
    definition.check_storable()
    settings.check_stored(2 * problem.size + len(definition.outcomes.table))

    is_large = settings.samples * definition.outcomes.n_terms > _MANY_NUMBERS
    if is_large:
        memory.check(4 * settings.samples * definition.outcomes.n_terms, "The result", "Ask for fewer draws.")
    definition.check_memory(1)

    chains = approximating.run_verified(target, lambda each: _chains(each, settings, parameters_only=is_large))
    run, initial, variables = chains.run, chains.initial, chains.drawn.variables
    flat = {name: values.reshape(settings.samples, *values.shape[2:]) for name, values in variables.items()}
    points = problem.join(flat)
    if chains.density is None:
        flat = _written_at(target, points, np.float32 if is_large else np.float64)
    density = chains.density or target.without_animals("embedded")
    labelled = target.label(flat)
    by_name = flat | {str(name): array.transpose("sample", ...).values for name, array in labelled.items()}
    log_priors = {prior: prior.log_density(by_name) for prior in definition.default_priors()}
    estimates = labelled.coarsen(sample=run.draws).construct(sample=SAMPLE_DIMS)
    attrs = chains.attrs
    attrs |= {"seed": run.seed, "draws": run.draws, "warmup": run.warmup, "target_accept": run.target_accept}
    if rival := initial.separate_rival(points):
        modes = target.at(density, initial.modes[[0, rival]])
        attrs["rivals"] = multimodality.of_modes(modes, initial.shares[rival], estimates)
    log_probability = flat["log_probability"].reshape(len(run.starts), run.draws, -1)
    built = posterior.build(
        estimates, chains.drawn.statistics, definition.outcomes, log_probability, attrs=attrs, pointwise=pointwise
    )
    return Sampled(built, chains.target, density, np.median(points, axis=0), log_priors)


def _chains(target: Target, settings: Settings, *, parameters_only: bool) -> tuple[_Chains, np.ndarray]:
    """The chains, and those of their points at which an approximation would be worst."""
    parameters_only |= target.approximation is not None  # its terms are not the model's outcomes
    if target.approximation is None:
        target.definition.check_memory(1 + settings.chains // 4)
    problem, tuning = target.problem, target.definition.tuning
    rng = np.random.default_rng(settings.seed)
    with progress.shown("Preparing to sample", bool(settings.progress)):
        progress.report("loading the model")
        density = engines.start(problem.parameters_only() if parameters_only else problem, settings.engine)
        initial = initialize_chains(density, target.starting_points, settings.chains, rng, dense=tuning.dense_metric)
        if tuning.dense_metric:
            progress.report("making a pilot run")
            draws = settings.warmup or initialize.MOST_DRAWS
            initial = initialize.adapt_in_pilot_run(density, initial, draws, int(rng.integers(2**31)))
            initial = initialize.widen_metric(initial, problem, tuning.long_tailed)
    run, drawn = run_chains(density, initial, settings, tuning.target_accept)
    chains = _Chains(target, initial, run, drawn, target.attrs(density), None if parameters_only else density)
    points = problem.join(drawn.variables).reshape(settings.samples, -1)
    return chains, np.vstack([np.median(points, axis=0), approximating.most_extreme(points)])


def _written_at(target: Target, points: np.ndarray, precision: type[np.floating]) -> dict[str, np.ndarray]:
    """What the exact program writes at each draw, with the log-probabilities in the given precision."""
    density = engines.start(target.problem, "embedded")  # CmdStan would write a file for each draw
    written: dict[str, np.ndarray] = {}
    step = max(_NUMBERS_AT_ONCE // target.definition.outcomes.n_terms, 1)
    for first in range(0, len(points), step):
        for name, values in density.outputs(points[first : first + step]).items():
            if name not in written:
                dtype = precision if name == "log_probability" else np.float64
                written[name] = np.empty((len(points), *values.shape[1:]), dtype)
            written[name][first : first + step] = values
    return written


def run_chains(density: Density, initial: Initialization, settings: Settings, usual: float) -> tuple[Sampling, Draws]:
    """Sample and, if a draw diverges at a target that the user did not choose, do so again with smaller steps."""
    has_dense_metric = initial.inverse_metric.ndim == 2
    targets = [usual, _CAUTIOUS_TARGET] if settings.target_accept is None else [float(settings.target_accept)]
    for target_accept in targets:
        run = Sampling(
            starts=initial.starts,
            inverse_metric=initial.inverse_metric,
            draws=settings.draws,
            warmup=settings.warmup or (100 if has_dense_metric else 1000),
            target_accept=target_accept,
            seed=settings.seed,
            progress=bool(settings.progress),
        )
        drawn = density.sample(run)
        if not drawn.statistics["diverging"].any():
            break
    return run, drawn


def _perturbed(target: Target, sampled: Sampled) -> xr.Dataset | None:
    """The quantities at the points that test identifiability. None where that cannot be tested."""
    if target.problem.size > identifiability.MAX_PARAMETERS or target.definition.has_random_effects:
        return None
    found = identifiability.find_rank(target, sampled.density, sampled.typical)
    return target.at(sampled.density, found.points)


def _with_checks(target: Target, sampled: Sampled, rng: np.random.Generator) -> Fit:
    """The fit with the groups that ``tm.check`` reads, so that it needs no model."""
    cells = target.definition.cells()
    added = {}
    try:
        added["prior"] = as_one_chain(target.prior(_PRIOR_DRAWS, rng, sampled.density.engine))
        added["predictive_check"] = check = cells.summary(cells.draw(rate_sets(sampled.fit, cells.replicates), rng))
        cells.warn_of_gross_misfit(check["expected"].values, check["variance"].values, target.overdispersion)
    except (EngineError, ValueError) as error:  # the draws are worth keeping even so
        warn(f"The fit is whole, but tm.check will not work on it. {error}")
    return assemble(groups(sampled.fit) | added, sampled.fit.attrs)
