"""Run NUTS on a model, and check what comes back."""

import json
from dataclasses import dataclass
from numbers import Real

import numpy as np

from tagmove import engines
from tagmove.arguments import check_choice, whole
from tagmove.engines.interface import Density, Draws, Sampling
from tagmove.errors import ConvergenceWarning, DataError, EngineError, IdentifiabilityWarning, some, warn
from tagmove.inference import identifiability
from tagmove.inference.launch import Launch, launch
from tagmove.inference.target import Target
from tagmove.results import posterior, probes, rivalry
from tagmove.results.container import SAMPLE_DIMS, Fit, as_one_chain, assemble, groups
from tagmove.results.names import flagged
from tagmove.results.rate_sets import rate_sets
from tagmove.results.summary import convergence_problems

MAX_PARAMETERS = 50_000
MAX_STORED_NUMBERS = 1_000_000_000
_CAUTIOUS_TARGET = 0.99
_PRIOR_DRAWS = 500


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
        whole("chains", self.chains, 1, 256)
        whole("draws", self.draws, 1, 10**7)
        if self.warmup is not None:
            whole("warmup", self.warmup, 1, 10**7)
        target = self.target_accept
        if target is not None and not (isinstance(target, Real) and 0 < target < 1):
            raise DataError(f"target_accept={target!r} must lie between 0 and 1.")
        check_choice("pointwise", self.pointwise, (None, True, False))

    @property
    def samples(self) -> int:
        return int(self.chains) * int(self.draws)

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
    density: Density
    typical: np.ndarray  # a point amid the draws


def fit(target: Target, settings: Settings) -> Fit:
    sampled = sample(target, settings)
    unidentifiable = _unidentifiable(target, sampled)
    result = _with_checks(target, sampled, np.random.default_rng([settings.seed, 1]))
    result["posterior"].attrs["unidentifiable"] = json.dumps(unidentifiable)
    announce_convergence(result)
    if unidentifiable:
        warn(
            f"The data cannot separate {some(unidentifiable)}. Their posteriors rest on the prior; "
            "tm.summary marks them.",
            IdentifiabilityWarning,
        )
    target.definition.review(result)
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

    density = engines.start(problem, settings.engine)
    rng = np.random.default_rng(settings.seed)
    launched = launch(density, target.spread, settings.chains, rng, dense=definition.tuning.dense_metric)
    run, drawn = run_chains(density, launched, settings, definition.tuning.target_accept)

    flat = {name: values.reshape(settings.samples, *values.shape[2:]) for name, values in drawn.variables.items()}
    estimates = target.label(flat).coarsen(sample=run.draws).construct(sample=SAMPLE_DIMS)
    points = problem.join(flat)
    attrs = target.attrs(density)
    attrs |= {"seed": run.seed, "draws": run.draws, "warmup": run.warmup, "target_accept": run.target_accept}
    if rival := launched.separate_rival(points):
        modes = target.at(density, launched.modes[[0, rival]])
        attrs["rivals"] = rivalry.of_modes(modes, launched.shares[rival], estimates)
    log_probability = drawn.variables["log_probability"]
    built = posterior.build(
        estimates, drawn.statistics, definition.outcomes, log_probability, attrs=attrs, pointwise=pointwise
    )
    return Sampled(built, density, np.median(points, axis=0))


def run_chains(density: Density, launched: Launch, settings: Settings, usual: float) -> tuple[Sampling, Draws]:
    """Sample and, if a draw diverges at a target that the user did not choose, do so again with smaller steps."""
    has_dense_metric = launched.inverse_metric.ndim == 2
    targets = [usual, _CAUTIOUS_TARGET] if settings.target_accept is None else [float(settings.target_accept)]
    for target_accept in targets:
        run = Sampling(
            starts=launched.starts,
            inverse_metric=launched.inverse_metric,
            draws=int(settings.draws),
            warmup=int(settings.warmup or (150 if has_dense_metric else 1000)),
            target_accept=target_accept,
            seed=settings.seed,
            progress=bool(settings.progress),
        )
        drawn = density.sample(run)
        if not drawn.statistics["diverging"].any():
            break
    return run, drawn


def _unidentifiable(target: Target, sampled: Sampled) -> tuple[str, ...] | None:
    """None where that cannot be tested."""
    if target.problem.size > identifiability.MAX_PARAMETERS or target.definition.has_random_effects:
        return None
    found = identifiability.analyse(target, sampled.density, sampled.typical)
    return flagged(probes.unidentifiable(target.at(sampled.density, found.points)))


def _with_checks(target: Target, sampled: Sampled, rng: np.random.Generator) -> Fit:
    """The fit with the groups that ``tm.check`` reads, so that it needs no model."""
    cells = target.definition.cells()
    added = {}
    try:
        added["prior"] = as_one_chain(target.prior(_PRIOR_DRAWS, rng, sampled.density.engine))
        added["predictive_check"] = cells.summary(cells.draw(rate_sets(sampled.fit, cells.replicates), rng))
    except (EngineError, ValueError) as error:  # the draws are worth keeping even so
        warn(f"The fit is whole, but tm.check will not work on it. {error}")
    return assemble(groups(sampled.fit) | added, sampled.fit.attrs)
