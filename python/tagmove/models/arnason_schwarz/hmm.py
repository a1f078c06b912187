"""The hidden Markov model in NumPy, independent of the Stan programs: its states, steps and recursions.

The filter and smoother are the forward-backward algorithm (Rabiner 1989, Proceedings of the IEEE 77:257-286).
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from tagmove.data.encounters import Encounters
from tagmove.data.state_codes import FOUND_DEAD, MISSED
from tagmove.errors import DataError
from tagmove.models.arnason_schwarz.options import DEAD, States
from tagmove.rates.variables import group_codes
from tagmove.tables.table import Label, label_key

EMIGRATED = "emigrated"


@dataclass(frozen=True)
class HiddenStates:
    """In order: the living states; having left each for good; just found dead; and dead.

    A sighting's code is the position of its state, or past them all if the state is uncertain.
    """

    n_living: int
    can_leave: bool
    can_be_found: bool
    uncertain: tuple[tuple[int, ...], ...]  # the states of each uncertain code

    @classmethod
    def of(cls, encounters: Encounters, states: States, *, can_leave: bool) -> "HiddenStates":
        if can_leave and EMIGRATED in map(label_key, states.labels):
            raise DataError(f"Fidelity and transience add the state {EMIGRATED!r}. Give yours another name.")
        uncertain = tuple(tuple(states.of_histories[list(among)].tolist()) for among in encounters.uncertain.values())
        return cls(len(states.labels), can_leave, encounters.dead is not None, uncertain)

    @property
    def size(self) -> int:
        return self.away.stop + self.can_be_found + 1

    @property
    def away(self) -> slice:
        return slice(self.n_living, self.n_living * (1 + self.can_leave))

    @property
    def found(self) -> int:
        """Without recoveries this is the position of death, which is no sighting's code."""
        return self.away.stop

    @cached_property
    def uncertain_code(self) -> np.ndarray:
        """For each state, its code when a sighting does not tell it; MISSED if one always does."""
        codes = np.full(self.size, MISSED)
        for code, among in enumerate(self.uncertain, self.size):
            codes[list(among)] = code
        return codes

    @property
    def sighting_codes(self) -> np.ndarray:
        """The living states, the uncertain codes, and then found dead."""
        uncertain = self.size + np.arange(len(self.uncertain))
        return np.concatenate([np.arange(self.n_living), uncertain, [self.found] * self.can_be_found]).astype(int)

    def recorded_as(self, codes: np.ndarray, identification: np.ndarray) -> np.ndarray:
        """The chance that a sighting in each state gets these codes, which have a last axis of length 1."""
        identified = codes == np.arange(self.size)
        return np.where(identified, identification, (codes == self.uncertain_code) * (1 - identification))

    def from_histories(self, codes: np.ndarray, states: States) -> np.ndarray:
        """The codes of `Encounters`, as the chain has them. Those for no encounter stay."""
        lookup = np.append(states.of_histories, self.size + np.arange(len(self.uncertain)))
        sightings = np.where(codes >= 0, lookup[np.maximum(codes, 0)], codes)
        return np.where(codes == FOUND_DEAD, self.found, sightings).astype(np.int16)

    def to_histories(self, codes: np.ndarray) -> np.ndarray:
        """The reverse, for histories that have the model's states."""
        sightings = np.where(codes >= self.size, codes - self.size + self.n_living, codes)
        return np.where(codes == self.found, FOUND_DEAD, sightings).astype(np.int8)

    def reported(self, values: np.ndarray) -> np.ndarray:
        """Values along a last axis of hidden states, summed into those of `reported_labels`."""
        away = [values[..., self.away].sum(axis=-1, keepdims=True)] if self.can_leave else []
        dead = values[..., self.away.stop :].sum(axis=-1, keepdims=True)
        return np.concatenate([values[..., : self.n_living], *away, dead], axis=-1)

    def reported_labels(self, living: tuple[Label, ...]) -> list[str]:
        return [*map(str, living), *([EMIGRATED] if self.can_leave else []), DEAD]


@dataclass(frozen=True)
class StepMatrices:
    """For each regime or first sighting, after any leading axes. The states are those of `HiddenStates`."""

    hidden: HiddenStates
    transition: np.ndarray  # (regime, from, to)
    detection: np.ndarray  # (regime, state); 1 for just found dead
    identification: np.ndarray  # (regime, state): the chance that a sighting tells the state
    initial: np.ndarray | None = None  # (first sighting, state), unless the model is conditional on the first state
    first_identification: np.ndarray | None = None  # (first sighting, state), likewise

    @classmethod
    def of(
        cls, hidden: HiddenStates, rates: Mapping[str, np.ndarray], at_first_sighting: Mapping[str, np.ndarray]
    ) -> "StepMatrices":
        """From the rates that the model has, in each (regime or first sighting, living state)."""
        detection = _widened(rates["detection"], hidden, 0)
        if hidden.can_be_found:
            detection[..., hidden.found] = 1
        steps = cls(hidden, _transition(hidden, rates), detection, _identification(hidden, rates, detection.shape))
        if "initial_state" not in at_first_sighting:
            return steps
        initial = _widened(at_first_sighting["initial_state"][..., 0, :], hidden, 0)
        return replace(
            steps, initial=initial, first_identification=_identification(hidden, at_first_sighting, initial.shape)
        )

    def each(self) -> Iterator["StepMatrices"]:
        """Along the leading axis."""
        arrays = {name: values for name, values in vars(self).items() if isinstance(values, np.ndarray)}
        for draw in range(len(self.transition)):
            yield StepMatrices(self.hidden, **{name: values[draw] for name, values in arrays.items()})

    @property
    def seen(self) -> np.ndarray:
        return self.transition * self.detection[..., None, :]

    @property
    def missed(self) -> np.ndarray:
        return self.transition * (1 - self.detection[..., None, :])


def _transition(hidden: HiddenStates, rates: Mapping[str, np.ndarray]) -> np.ndarray:
    """Survive, stay, and move. An animal that has left keeps the survival and recovery of the state that it left."""
    survival = rates["survival"]
    size = hidden.n_living
    stays = rates.get("fidelity", 1) * (1 - rates.get("transience", 0))
    transition = np.zeros((*survival.shape[:-1], hidden.size, hidden.size))
    transition[..., :size, :size] = (survival * stays)[..., None] * rates["movement"]
    transition[..., :size, -1] = (1 - survival) * (1 - rates.get("recovery", 0))
    if hidden.can_be_found:
        transition[..., :size, hidden.found] = (1 - survival) * rates["recovery"]
    if hidden.can_leave:
        here = np.arange(size)
        transition[..., here, size + here] = survival * (1 - stays)
        transition[..., size + here, size + here] = survival
        transition[..., hidden.away, hidden.found :] = transition[..., :size, hidden.found :]
    transition[..., hidden.found :, -1] = 1
    return transition


def _identification(hidden: HiddenStates, rates: Mapping[str, np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    if "identification" not in rates:
        return np.broadcast_to(1.0, shape)
    return np.where(hidden.uncertain_code < 0, 1, _widened(rates["identification"], hidden, 1))


def _widened(living: np.ndarray, hidden: HiddenStates, filler: float) -> np.ndarray:
    return np.concatenate([living, np.full((*living.shape[:-1], hidden.size - hidden.n_living), filler)], axis=-1)


@dataclass(frozen=True)
class Sequences:
    """Histories as arrays, a row for each."""

    codes: np.ndarray  # (row, occasion): those of `HiddenStates`, or negative
    regimes: np.ndarray  # (row, step)
    first: np.ndarray
    end: np.ndarray
    profile: np.ndarray
    first_sighting: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Sequences":
        return Sequences(*(values[rows] for values in vars(self).values()))

    def joined(self, other: "Sequences") -> "Sequences":
        return Sequences(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    def distinct(self) -> tuple["Sequences", np.ndarray]:
        """The distinct histories in order of release, and which of them each row is."""
        which, examples = group_codes([self.profile, self.end, *self.codes.T], self.end.shape)
        order = np.argsort(self.first[examples], kind="stable")
        return self.take(examples[order]), np.argsort(order)[which]

    @property
    def first_codes(self) -> np.ndarray:
        return self.codes[np.arange(len(self.codes)), self.first]

    @property
    def followed(self) -> np.ndarray:
        """(row, step): whether the step lies between the release and the end."""
        steps = np.arange(self.regimes.shape[1])
        return (self.first[:, None] <= steps) & (steps < self.end[:, None])

    def active(self, step: int) -> np.ndarray:
        return np.flatnonzero((self.first <= step) & (step < self.end))

    def evidence(self, steps: StepMatrices, step: int, rows: np.ndarray) -> np.ndarray:
        """The chance of what was recorded at the end of a step, from each state."""
        regimes = self.regimes[rows, step]
        code = self.codes[rows, step + 1, None]
        detection = steps.detection[regimes]
        return np.where(
            code < 0, 1 - detection, detection * steps.hidden.recorded_as(code, steps.identification[regimes])
        )

    def at_release(self, steps: StepMatrices) -> np.ndarray:
        """(..., row, state): the chance of being first seen there, and of what was then recorded."""
        if steps.initial is None or steps.first_identification is None:
            return np.eye(steps.hidden.size)[self.first_codes]
        recorded = steps.hidden.recorded_as(
            self.first_codes[:, None], steps.first_identification[..., self.first_sighting, :]
        )
        return steps.initial[..., self.first_sighting, :] * recorded


def reachable_states(sequences: Sequences, steps: StepMatrices) -> np.ndarray:
    """(occasion, row, state): whether the history so far can lead there; false outside its span."""
    possible = steps.transition > 0
    reachable = np.zeros((*sequences.codes.shape[::-1], possible.shape[1]), bool)
    reachable[sequences.first, np.arange(len(sequences.first))] = sequences.at_release(steps) > 0
    for step in range(sequences.regimes.shape[1]):
        rows = sequences.active(step)
        onward = (reachable[step, rows, :, None] & possible[sequences.regimes[rows, step]]).any(axis=1)
        reachable[step + 1, rows] = onward & (sequences.evidence(steps, step, rows) > 0)
    return reachable


def first_impossible(sequences: Sequences, steps: StepMatrices) -> np.ndarray:
    """For each history, the first occasion that it cannot have reached; -1 if it is possible."""
    failed = sequences.first + reachable_states(sequences, steps).any(axis=2).sum(axis=0)
    return np.where(failed <= sequences.end, failed, -1)


def viable_states(sequences: Sequences, steps: StepMatrices) -> np.ndarray:
    """(occasion, row, state): whether the rest of the history can follow from there."""
    possible = steps.transition > 0
    viable = np.ones((*sequences.codes.shape[::-1], possible.shape[1]), bool)
    for step in reversed(range(sequences.regimes.shape[1])):
        rows = sequences.active(step)
        onward = viable[step + 1, rows] & (sequences.evidence(steps, step, rows) > 0)
        viable[step, rows] = (possible[sequences.regimes[rows, step]] & onward[:, None]).any(axis=2)
    return viable


def forward_filter(sequences: Sequences, steps: StepMatrices, viable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(occasion, row, state) probabilities given each history so far: with that occasion's record, and without.

    Only viable states are kept. Otherwise death would take all the mass in a long gap, and
    the living states would underflow before the next sighting ruled it out.
    """
    filtered_state = np.zeros(viable.shape)
    predicted = np.zeros(viable.shape)
    release = sequences.first, np.arange(len(sequences.first))
    filtered_state[release] = _normalised(sequences.at_release(steps) * viable[release])
    for step in range(sequences.regimes.shape[1]):
        rows = sequences.active(step)
        ahead = (filtered_state[step, rows, None] @ steps.transition[sequences.regimes[rows, step]])[:, 0]
        predicted[step + 1, rows] = ahead
        filtered_state[step + 1, rows] = _normalised(
            ahead * sequences.evidence(steps, step, rows) * viable[step + 1, rows]
        )
    return filtered_state, predicted


def backward_smoother(sequences: Sequences, steps: StepMatrices, viable: np.ndarray) -> np.ndarray:
    """(occasion, row, state) probabilities given each whole history; zero outside its span."""
    filtered_state, predicted = forward_filter(sequences, steps, viable)
    for step in reversed(range(sequences.regimes.shape[1])):
        rows = sequences.active(step)
        gain = filtered_state[step + 1, rows] / np.maximum(predicted[step + 1, rows], 1e-300)
        filtered_state[step, rows] *= (steps.transition[sequences.regimes[rows, step]] @ gain[:, :, None])[:, :, 0]
    return filtered_state


def _normalised(weights: np.ndarray) -> np.ndarray:
    """Rows of zeros stay so."""
    totals = weights.sum(axis=-1, keepdims=True)
    return weights / np.where(totals > 0, totals, 1)


def occupancy(
    released: Sequences, counts: np.ndarray, regime_at: np.ndarray, after_sighting: int, steps: StepMatrices
) -> np.ndarray:
    """Expected (sample, occasion, state) numbers. Only the first sighting of each track is read."""
    n_samples = len(steps.transition)
    size = steps.hidden.size
    entering = np.broadcast_to(
        counts[:, None] * _normalised(released.at_release(steps)), (n_samples, len(counts), size)
    )
    present = np.zeros((n_samples, len(regime_at), size))
    totals = []
    for occasion in range(regime_at.shape[1] + 1):
        if occasion:
            regimes = regime_at[:, occasion - 1]
            present = (present[:, :, None] @ steps.transition[:, regimes])[:, :, 0]
        if occasion and after_sighting:  # those seen take their profile's twin, and the rest their profile
            seen = present * steps.detection[:, regimes]
            present = np.concatenate([sum(np.split(part, 2, axis=1)) for part in (present - seen, seen)], axis=1)
        rows = np.flatnonzero(released.first == occasion)
        np.add.at(present.swapaxes(0, 1), released.profile[rows] + after_sighting, entering[:, rows].swapaxes(0, 1))
        totals.append(present.sum(axis=1))
    return np.stack(totals, axis=1)


def onward_from(
    releases: pd.DataFrame, regime_at: np.ndarray, steps: StepMatrices, after_sighting: int = 0
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """What can follow each (``profile, start, from``) release, one step after another until its ``stop``.

    Yields the steps taken, the releases still followed, and whether each can be first seen then in
    each state or (in the last column) stay unseen.
    """
    seen = steps.seen > 0
    missed = steps.missed > 0
    profile, start, stop = (releases[name].to_numpy() for name in ("profile", "start", "stop"))
    reachable = np.eye(seen.shape[1], dtype=bool)[releases["from"]]
    for taken in range(1, int((stop - start).max()) + 1):
        rows = np.flatnonzero(start + taken <= stop)
        regimes = regime_at[profile[rows] + after_sighting * (taken == 1), start[rows] + taken - 1]
        here = reachable[rows, :, None]
        fates = (here & seen[regimes]).any(axis=1)
        reachable[rows] = (here & missed[regimes]).any(axis=1)
        fates[:, -1] = reachable[rows].any(axis=1)
        yield taken, rows, fates
