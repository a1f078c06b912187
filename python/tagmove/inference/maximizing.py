"""Find a model's maximum-likelihood estimates, and any rivals to them."""

from dataclasses import replace

import numpy as np

from tagmove import engines
from tagmove.errors import ConvergenceWarning, DataError, IdentifiabilityWarning, some, warn
from tagmove.inference import identifiability, mode, search
from tagmove.inference.target import Target
from tagmove.results import probes, rivalry
from tagmove.results.maximum import MaximumLikelihood, Surface


def maximize(target: Target, engine: str | None, starts: int, rng: np.random.Generator) -> MaximumLikelihood:
    definition = target.definition
    if definition.has_random_effects:
        raise DataError(f"{definition.description} has random effects, so it has no maximum likelihood. Use fit.")
    target.check_size(identifiability.MAX_PARAMETERS, "maximize")

    # The posterior mode lies inside the parameter space, which makes it the safest start.
    first = engines.start(target.problem, engine).climb(target.spread.guess)
    density = engines.start(target.problem.changed(use_prior=0), engine)
    ends = search.explore(density, target.spread, first, starts, rng)
    top = mode.refine(density, ends.points[0])
    estimable = identifiability.analyse(target, density, top.point)

    def described(peak: mode.Mode) -> MaximumLikelihood:
        points = np.concatenate([estimable.points, probes.around(peak.point, peak.axes.T)])
        return MaximumLikelihood(
            log_likelihood=peak.value,
            n_parameters=estimable.rank,
            n_unidentifiable=target.problem.size - estimable.rank,
            converged=peak.converged,
            attrs=target.attrs(density),
            n_starts=len(ends.values),
            n_reached=max(ends.count_at(peak.value), 1),
            _inside=Surface(target.at(density, points), peak.curvature, definition.outcomes.fingerprint, definition),
        )

    highest = described(top)

    def is_far(points: np.ndarray) -> np.ndarray:
        return rivalry.distances(highest, target.at(density, points)).max(axis=1) > 1

    others = map(described, search.rivals(density, target.spread, ends, top, is_far))
    found = [highest, *(other for other in others if rivalry.are_apart(highest, other))]
    # Refining can lift a rival above the end of the highest climb.
    best, *rivals = sorted(found, key=lambda each: -round(each.log_likelihood, 4))
    result = replace(best, rivals=tuple(rivals))
    _announce(result)
    definition.review(result)
    return result


def _announce(result: MaximumLikelihood) -> None:
    if not result.converged:
        warn("The search did not end at a maximum. Try more starts, or a simpler model.", ConvergenceWarning)
    if result.rivals:
        warn(rivalry.of_maxima(result), ConvergenceWarning)
    if names := result.unidentifiable:
        warn(
            f"The data cannot determine {some(names)}. Their values are arbitrary and have no standard errors.",
            IdentifiabilityWarning,
        )
