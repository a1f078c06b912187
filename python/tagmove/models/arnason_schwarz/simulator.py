"""New histories for the same releases, covariates and tag lives."""

from dataclasses import dataclass, replace

import numpy as np

from tagmove.data.encounters import Encounters
from tagmove.data.state_codes import MISSED, NOT_SOUGHT
from tagmove.models.arnason_schwarz.chain import Steps, Tracks
from tagmove.models.arnason_schwarz.structure import Structure
from tagmove.rates.variables import combine


@dataclass(frozen=True)
class _Drawn:
    """A row for each set of animals that had the same course."""

    source: np.ndarray  # the row of the real histories that released them
    codes: np.ndarray
    count: np.ndarray
    lost: np.ndarray


def simulate(structure: Structure, steps: Steps, rng: np.random.Generator) -> Encounters:
    real = structure.encounters
    never_released = real.lost & (real.end == real.first)
    tracks = replace(structure.tracks, end=np.where(never_released, real.end, real.last))
    drawn = _draw(tracks, real.count, steps, _removal_chances(structure), rng)
    drawn = replace(drawn, lost=drawn.lost | never_released[drawn.source])
    return replace(_pooled(drawn, real), states=structure.states.labels, simulated=True)


def varied_tracks(structure: Structure, number: int, rng: np.random.Generator) -> Tracks:
    """About ``number`` histories that the model allows, of animals released as the real ones were."""
    tracks = structure.tracks
    release_code = tracks.codes[np.arange(len(tracks.first)), tracks.first]
    _, kinds = combine([tracks.profile, tracks.first, tracks.end, release_code], tracks.end.shape)
    released = tracks.take(rng.permutation(kinds)[:number])
    counts = np.full(len(released.first), number // len(released.first))
    drawn = _draw(released, counts, structure.long_lived, np.zeros(tracks.codes.shape[1]), rng)
    return replace(released.take(drawn.source), codes=drawn.codes)


def _removal_chances(structure: Structure) -> np.ndarray:
    """The share of the real recaptures on each occasion that were removed."""
    real, size = structure.encounters, len(structure.encounters.times)
    recaptures = structure.gaps[structure.gaps["to"] >= 0]
    is_removed = real.lost & (real.end > real.first)
    removed = np.bincount(real.end[is_removed], real.count[is_removed], size)
    return removed / np.maximum(np.bincount(recaptures["stop"], recaptures["count"], size), 1)


def _draw(tracks: Tracks, counts: np.ndarray, steps: Steps, removal: np.ndarray, rng: np.random.Generator) -> _Drawn:
    """Animals with the same past travel together, so the cost stops growing with their number."""
    size = steps.transition.shape[1]
    fates = np.concatenate([steps.missed, steps.seen], axis=2)
    source, state = np.arange(len(counts)), tracks.at_release(size).argmax(axis=1)
    lost, trail = np.zeros(len(counts), bool), []
    for step in range(tracks.regimes.shape[1]):
        moving = (tracks.first[source] <= step) & (step < tracks.end[source]) & ~lost
        chances = np.where(moving[:, None], fates[tracks.regimes[source, step], state], np.eye(2 * size)[state])
        missed, seen = chances[:, :size], chances[:, size:]
        chances = np.hstack([missed, seen * (1 - removal[step + 1]), seen * removal[step + 1]])
        split = rng.multinomial(counts, chances / chances.sum(axis=1, keepdims=True))
        parent, fate = np.nonzero(split)
        source, state, counts = source[parent], fate % size, split[parent, fate]
        lost = lost[parent] | (fate >= 2 * size)
        trail.append((parent, np.where(fate >= size, state, MISSED).astype(np.int8)))

    # Trace each final set back through its parents.
    codes, member = np.full((len(source), tracks.codes.shape[1]), MISSED, np.int8), np.arange(len(source))
    for step, (parent, sighting) in reversed(list(enumerate(trail))):
        codes[:, step + 1], member = sighting[member], parent[member]
    real_codes = tracks.codes[source]
    is_design = (real_codes == NOT_SOUGHT) | (np.arange(codes.shape[1]) == tracks.first[source, None])
    return _Drawn(source, np.where(is_design & (codes < 0), real_codes, codes), counts, lost)


def _pooled(drawn: _Drawn, real: Encounters) -> Encounters:
    """A row for each distinct history. Animals keep their names if each still has one row."""
    if real.named:
        traits = [drawn.source]
    else:
        columns = [real.last, *(column.to_numpy() for _, column in real.covariates.items())]
        traits = [column[drawn.source] for column in columns]
    same, first = combine([*traits, drawn.lost, *drawn.codes.T], drawn.source.shape)
    source, codes, lost = drawn.source[first], drawn.codes[first], drawn.lost[first]
    final_sighting = codes.shape[1] - 1 - (codes[:, ::-1] >= 0).argmax(axis=1)
    count = np.bincount(same, drawn.count).astype(np.int64)
    pooled = real.take(source, count=count, lost=lost, end=np.where(lost, final_sighting, real.last[source]))
    if real.named and len(source) <= len(real.rows):
        return replace(pooled, codes=codes)
    return replace(pooled, codes=codes, named=False, rows=pooled.rows.assign(animal=range(len(source))))
