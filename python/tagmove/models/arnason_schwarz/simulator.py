"""New histories for the same releases, covariates and tag lives."""

from dataclasses import dataclass, replace

import numpy as np

from tagmove.data.encounters import Encounters
from tagmove.data.state_codes import FOUND_DEAD, MISSED, NOT_SOUGHT
from tagmove.models.arnason_schwarz.hmm import Sequences, StepMatrices
from tagmove.models.arnason_schwarz.structure import MultistateStructure
from tagmove.models.histories import unsampled_steps
from tagmove.rates.variables import group_codes


@dataclass(frozen=True)
class _Drawn:
    """A row for each set of animals that had the same course."""

    source: np.ndarray  # the row of the real histories that released them
    codes: np.ndarray
    count: np.ndarray
    lost: np.ndarray


# What becomes of an animal at the end of a step. The last two occur only with uncertain states.
_MISSED, _IDENTIFIED, _IDENTIFIED_AND_REMOVED, _UNCERTAIN, _UNCERTAIN_AND_REMOVED = range(5)


def simulate(structure: MultistateStructure, steps: StepMatrices, rng: np.random.Generator) -> Encounters:
    real, hidden = structure.encounters, structure.hidden
    never_released = real.lost & (real.end == real.first)
    sequences = replace(structure.sequences, end=np.where(never_released, real.end, real.last))
    drawn = _draw(structure, sequences, real.count, steps, _removal_probabilities(structure), rng)
    drawn = replace(drawn, codes=hidden.to_histories(drawn.codes), lost=drawn.lost | never_released[drawn.source])
    uncertain = dict(zip(real.uncertain, hidden.uncertain, strict=True))
    return replace(_pooled(drawn, real), states=structure.states.labels, uncertain=uncertain, simulated=True)


def varied_sequences(structure: MultistateStructure, number: int, rng: np.random.Generator) -> Sequences:
    """About ``number`` histories that the model allows, of animals released as the real ones were."""
    real = structure.encounters
    sequences = replace(structure.sequences, end=np.where(real.found_dead, real.last, real.end))
    _, kinds = group_codes(
        [sequences.profile, sequences.first, sequences.end, sequences.first_codes], sequences.end.shape
    )
    released = sequences.take(rng.permutation(kinds)[:number])
    counts = np.full(len(released.first), number // len(released.first))
    drawn = _draw(structure, released, counts, structure.long_lived, np.zeros(len(real.times)), rng)
    source = released.take(drawn.source)
    found = drawn.codes == structure.hidden.found
    end = np.where(found.any(axis=1), found.argmax(axis=1), source.end)
    return structure.sequences_of(drawn.codes, source.first, end, source.profile)


def _removal_probabilities(structure: MultistateStructure) -> np.ndarray:
    """The share of the real recaptures on each occasion that were removed."""
    real = structure.encounters
    size = len(structure.encounters.times)
    gaps = structure.gaps
    recaptures = gaps[(gaps["to"] >= 0) & (gaps["to"] != structure.hidden.found)]
    is_removed = real.lost & (real.end > real.first)
    removed = np.bincount(real.end[is_removed], real.count[is_removed], size)
    return removed / np.maximum(np.bincount(recaptures["stop"], recaptures["count"], size), 1)


def _draw(
    structure: MultistateStructure,
    sequences: Sequences,
    counts: np.ndarray,
    steps: StepMatrices,
    removal: np.ndarray,
    rng: np.random.Generator,
) -> _Drawn:
    """Animals with the same past travel together, so the cost stops growing with their number."""
    hidden, size = structure.hidden, structure.hidden.size
    source, state, first_code, counts = _released(sequences, counts, steps, rng)
    lost = np.zeros(len(counts), bool)
    code = first_code
    trail = []
    for step in range(sequences.regimes.shape[1]):
        was_seen = (sequences.first[source] == step) | (code >= 0)
        regimes = structure.regime_at[sequences.profile[source] + structure.after_sighting * was_seen, step]
        probabilities = _fates(steps, regimes, state, removal[step + 1])
        resting = (step < sequences.first[source]) | (step >= sequences.end[source]) | lost
        probabilities[resting] = np.eye(size, probabilities.shape[1])[state[resting]]
        split = rng.multinomial(counts, probabilities / probabilities.sum(axis=1, keepdims=True))
        parent, cell = np.nonzero(split)
        source = source[parent]
        counts = split[parent, cell]
        (fate, state) = np.divmod(cell, size)
        lost = lost[parent] | np.isin(fate, [_IDENTIFIED_AND_REMOVED, _UNCERTAIN_AND_REMOVED])
        code = np.select([fate == _MISSED, fate >= _UNCERTAIN], [MISSED, hidden.uncertain_code[state]], state)
        trail.append((parent, code.astype(np.int16)))

    # Trace each final set back through its parents.
    codes = np.full((len(source), sequences.codes.shape[1]), MISSED, np.int16)
    member = np.arange(len(source))
    for step, (parent, sighting) in reversed(list(enumerate(trail))):
        codes[:, step + 1] = sighting[member]
        member = parent[member]
    codes[np.arange(len(source)), sequences.first[source]] = first_code[member]
    unsampled = np.append(False, unsampled_steps(structure.encounters))
    not_sought = (sequences.codes == NOT_SOUGHT) | ((sequences.codes == hidden.found) & unsampled)
    return _Drawn(source, np.where(not_sought[source] & (codes < 0), NOT_SOUGHT, codes), counts, lost)


def _released(
    sequences: Sequences, counts: np.ndarray, steps: StepMatrices, rng: np.random.Generator
) -> tuple[np.ndarray, ...]:
    """Sets of animals at their first sighting: the row that released each, and its state, code and count."""
    if steps.initial is None or steps.first_identification is None:
        return np.arange(len(counts)), sequences.first_codes, sequences.first_codes, counts
    initial = steps.initial[sequences.first_sighting]
    identified = initial * steps.first_identification[sequences.first_sighting]
    probabilities = np.hstack([identified, initial - identified])
    split = rng.multinomial(counts, probabilities / probabilities.sum(axis=1, keepdims=True))
    source, cell = np.nonzero(split)
    is_uncertain, state = np.divmod(cell, steps.hidden.size)
    return source, state, np.where(is_uncertain, steps.hidden.uncertain_code[state], state), split[source, cell]


def _fates(steps: StepMatrices, regimes: np.ndarray, state: np.ndarray, removal: float) -> np.ndarray:
    """The chance of each fate, and within it of each next state."""
    hidden = steps.hidden
    onward = steps.transition[regimes, state]
    detection = steps.detection[regimes]
    identification = steps.identification[regimes]
    removed = removal * (np.arange(hidden.size) < hidden.n_living)
    records = [identification, 1 - identification] if hidden.uncertain else [identification]
    sightings = [onward * detection * record * share for record in records for share in (1 - removed, removed)]
    return np.hstack([onward * (1 - detection), *sightings])


def _pooled(drawn: _Drawn, real: Encounters) -> Encounters:
    """A row for each distinct history. Animals keep their names if each still has one row."""
    if real.named:
        traits = [drawn.source]
    else:
        columns = [real.last, *(column.to_numpy() for _, column in real.covariates.items())]
        columns += [column for values in real.varying.values() for column in values.T]
        traits = [column[drawn.source] for column in columns]
    same, first = group_codes([*traits, drawn.lost, *drawn.codes.T], drawn.source.shape)
    source = drawn.source[first]
    codes = drawn.codes[first]
    lost = drawn.lost[first]
    is_encounter = (codes >= 0) | (codes == FOUND_DEAD)
    final = codes.shape[1] - 1 - is_encounter[:, ::-1].argmax(axis=1)
    end = np.where(lost | (codes == FOUND_DEAD).any(axis=1), final, real.last[source])
    pooled = real.take(source, count=np.bincount(same, drawn.count).astype(np.int64), lost=lost, end=end)
    if real.named and len(source) <= len(real.rows):
        return replace(pooled, codes=codes)
    return replace(pooled, codes=codes, named=False, rows=pooled.rows.assign(animal=range(len(source))))
