"""Choose how to compute a model's likelihood. The choice changes its cost, and never its value."""

from collections.abc import Iterator

import numpy as np

from tagmove.models.arnason_schwarz.exact import ExactPass, count_cells
from tagmove.models.arnason_schwarz.interpolation import Interpolated, interpolations
from tagmove.models.arnason_schwarz.planned import Path
from tagmove.models.arnason_schwarz.pooled import Pooled, regime_work
from tagmove.models.arnason_schwarz.structure import Structure

# Up to this much work the pooled program loads in about a second. It is then kept, since the study folders and
# exports of release 0.1.0 hold its data.
_CHEAP = 100_000


def chosen_path(structure: Structure) -> Path:
    if not structure.can_pool:
        return ExactPass(structure)
    pooled_work = _pooled_work(structure)
    if pooled_work <= _CHEAP or pooled_work <= count_cells(structure):
        return Pooled(structure)
    return ExactPass(structure)


def quicker_paths(structure: Structure) -> Iterator[Interpolated]:
    """Approximations, which inference uses only as far as the exact likelihood bears them out."""
    pooled_work = _pooled_work(structure)
    # An age that advances takes the name of its covariate.
    hides_covariate = any(name in structure.encounters.covariates for name in structure.worked_out)
    if structure.can_pool and pooled_work > _CHEAP and not hides_covariate:
        yield from interpolations(structure, min(pooled_work, count_cells(structure)))


def _pooled_work(structure: Structure) -> float:
    tracks = structure.tracks
    n_regimes = np.count_nonzero(np.bincount(tracks.regimes[tracks.followed]))
    return regime_work(structure, int(n_regimes))
