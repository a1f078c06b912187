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
from tagmove.rates.variables import combine
from tagmove.tables.table import Label, label_key

EMIGRATED = "emigrated"


@dataclass(frozen=True)
class Hidden:
    """In order: the living states; having left each for good; just found dead; and dead.

    A sighting's code is the position of its state, or past them all if the state is uncertain.
    """

    n_living: int
    can_leave: bool
    can_be_found: bool
    uncertain: tuple[tuple[int, ...], ...]  # the states of each uncertain code

    @classmethod
    def of(cls, encounters: Encounters, states: States, *, can_leave: bool) -> "Hidden":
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
    def vague_code(self) -> np.ndarray:
        """For each state, its code when a sighting does not tell it; MISSED if one always does."""
        codes = np.full(self.size, MISSED)
        for code, among in enumerate(self.uncertain, self.size):
            codes[list(among)] = code
        return codes

    @property
    def sighting_codes(self) -> np.ndarray:
        """The living states, the uncertain codes, and then found dead."""
        vague = self.size + np.arange(len(self.uncertain))
        return np.concatenate([np.arange(self.n_living), vague, [self.found] * self.can_be_found]).astype(int)

    def recorded_as(self, codes: np.ndarray, identification: np.ndarray) -> np.ndarray:
        """The chance that a sighting in each state gets these codes, which have a last axis of length 1."""
        told = codes == np.arange(self.size)
        return np.where(told, identification, (codes == self.vague_code) * (1 - identification))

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
class Steps:
    """For each regime or opening, after any leading axes. The states are those of `Hidden`, of which death is last."""

    hidden: Hidden
    transition: np.ndarray  # (regime, from, to)
    detection: np.ndarray  # (regime, state); 1 for just found dead
    identification: np.ndarray  # (regime, state): the chance that a sighting tells the state
    initial: np.ndarray | None = None  # (opening, state), unless the model is conditional on the first state
    first_identification: np.ndarray | None = None  # (opening, state), likewise

    @classmethod
    def of(cls, hidden: Hidden, rates: Mapping[str, np.ndarray], at_opening: Mapping[str, np.ndarray]) -> "Steps":
        """From the rates that the model has, in each (regime or opening, living state)."""
        detection = _widened(rates["detection"], hidden, 0)
        if hidden.can_be_found:
            detection[..., hidden.found] = 1
        steps = cls(hidden, _transition(hidden, rates), detection, _identification(hidden, rates, detection.shape))
        if "initial_state" not in at_opening:
            return steps
        initial = _widened(at_opening["initial_state"][..., 0, :], hidden, 0)
        return replace(steps, initial=initial, first_identification=_identification(hidden, at_opening, initial.shape))

    def each(self) -> Iterator["Steps"]:
        """Along the leading axis."""
        arrays = {name: values for name, values in vars(self).items() if isinstance(values, np.ndarray)}
        for draw in range(len(self.transition)):
            yield Steps(self.hidden, **{name: values[draw] for name, values in arrays.items()})

    @property
    def seen(self) -> np.ndarray:
        return self.transition * self.detection[..., None, :]

    @property
    def missed(self) -> np.ndarray:
        return self.transition * (1 - self.detection[..., None, :])


def _transition(hidden: Hidden, rates: Mapping[str, np.ndarray]) -> np.ndarray:
    """Survive, stay, and move. An animal that has left keeps the survival and recovery of the state that it left."""
    survival, size = rates["survival"], hidden.n_living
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


def _identification(hidden: Hidden, rates: Mapping[str, np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    if "identification" not in rates:
        return np.broadcast_to(1.0, shape)
    return np.where(hidden.vague_code < 0, 1, _widened(rates["identification"], hidden, 1))


def _widened(living: np.ndarray, hidden: Hidden, filler: float) -> np.ndarray:
    return np.concatenate([living, np.full((*living.shape[:-1], hidden.size - hidden.n_living), filler)], axis=-1)


@dataclass(frozen=True)
class Tracks:
    """Histories as arrays, a row for each."""

    codes: np.ndarray  # (row, occasion): those of `Hidden`, or negative
    regimes: np.ndarray  # (row, step)
    first: np.ndarray
    end: np.ndarray
    profile: np.ndarray
    opening: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Tracks":
        return Tracks(*(values[rows] for values in vars(self).values()))

    def joined(self, other: "Tracks") -> "Tracks":
        return Tracks(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    def distinct(self) -> tuple["Tracks", np.ndarray]:
        """The distinct histories in order of release, and which of them each row is."""
        which, examples = combine([self.profile, self.end, *self.codes.T], self.end.shape)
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

    def evidence(self, steps: Steps, step: int, rows: np.ndarray) -> np.ndarray:
        """The chance of what was recorded at the end of a step, from each state."""
        regimes, code = self.regimes[rows, step], self.codes[rows, step + 1, None]
        detection = steps.detection[regimes]
        return np.where(
            code < 0, 1 - detection, detection * steps.hidden.recorded_as(code, steps.identification[regimes])
        )

    def at_release(self, steps: Steps) -> np.ndarray:
        """(..., row, state): the chance of being first seen there, and of what was then recorded."""
        if steps.initial is None or steps.first_identification is None:
            return np.eye(steps.hidden.size)[self.first_codes]
        recorded = steps.hidden.recorded_as(self.first_codes[:, None], steps.first_identification[..., self.opening, :])
        return steps.initial[..., self.opening, :] * recorded


def reachable_states(tracks: Tracks, steps: Steps) -> np.ndarray:
    """(occasion, row, state): whether the history so far can lead there; false outside its span."""
    possible = steps.transition > 0
    reachable = np.zeros((*tracks.codes.shape[::-1], possible.shape[1]), bool)
    reachable[tracks.first, np.arange(len(tracks.first))] = tracks.at_release(steps) > 0
    for step in range(tracks.regimes.shape[1]):
        rows = tracks.active(step)
        onward = (reachable[step, rows, :, None] & possible[tracks.regimes[rows, step]]).any(axis=1)
        reachable[step + 1, rows] = onward & (tracks.evidence(steps, step, rows) > 0)
    return reachable


def first_impossible(tracks: Tracks, steps: Steps) -> np.ndarray:
    """For each history, the first occasion that it cannot have reached; -1 if it is possible."""
    failed = tracks.first + reachable_states(tracks, steps).any(axis=2).sum(axis=0)
    return np.where(failed <= tracks.end, failed, -1)


def viable_states(tracks: Tracks, steps: Steps) -> np.ndarray:
    """(occasion, row, state): whether the rest of the history can follow from there."""
    possible = steps.transition > 0
    viable = np.ones((*tracks.codes.shape[::-1], possible.shape[1]), bool)
    for step in reversed(range(tracks.regimes.shape[1])):
        rows = tracks.active(step)
        onward = viable[step + 1, rows] & (tracks.evidence(steps, step, rows) > 0)
        viable[step, rows] = (possible[tracks.regimes[rows, step]] & onward[:, None]).any(axis=2)
    return viable


def filtered(tracks: Tracks, steps: Steps, viable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(occasion, row, state) probabilities given each history so far: with that occasion's record, and without.

    Only viable states are kept. Otherwise death would take all the mass in a long gap, and
    the living states would underflow before the next sighting ruled it out.
    """
    belief, predicted = np.zeros(viable.shape), np.zeros(viable.shape)
    release = tracks.first, np.arange(len(tracks.first))
    belief[release] = _normalised(tracks.at_release(steps) * viable[release])
    for step in range(tracks.regimes.shape[1]):
        rows = tracks.active(step)
        ahead = (belief[step, rows, None] @ steps.transition[tracks.regimes[rows, step]])[:, 0]
        predicted[step + 1, rows] = ahead
        belief[step + 1, rows] = _normalised(ahead * tracks.evidence(steps, step, rows) * viable[step + 1, rows])
    return belief, predicted


def smooth(tracks: Tracks, steps: Steps, viable: np.ndarray) -> np.ndarray:
    """(occasion, row, state) probabilities given each whole history; zero outside its span."""
    belief, predicted = filtered(tracks, steps, viable)
    for step in reversed(range(tracks.regimes.shape[1])):
        rows = tracks.active(step)
        gain = belief[step + 1, rows] / np.maximum(predicted[step + 1, rows], 1e-300)
        belief[step, rows] *= (steps.transition[tracks.regimes[rows, step]] @ gain[:, :, None])[:, :, 0]
    return belief


def _normalised(weights: np.ndarray) -> np.ndarray:
    """Rows of zeros stay so."""
    totals = weights.sum(axis=-1, keepdims=True)
    return weights / np.where(totals > 0, totals, 1)


def occupancy(
    released: Tracks, counts: np.ndarray, timelines: np.ndarray, after_sighting: int, steps: Steps
) -> np.ndarray:
    """Expected (sample, occasion, state) numbers. Only the first sighting of each track is read."""
    n_samples, size = len(steps.transition), steps.hidden.size
    entering = np.broadcast_to(
        counts[:, None] * _normalised(released.at_release(steps)), (n_samples, len(counts), size)
    )
    present, totals = np.zeros((n_samples, len(timelines), size)), []
    for occasion in range(timelines.shape[1] + 1):
        if occasion:
            regimes = timelines[:, occasion - 1]
            present = (present[:, :, None] @ steps.transition[:, regimes])[:, :, 0]
        if occasion and after_sighting:  # those seen take their profile's twin, and the rest their profile
            seen = present * steps.detection[:, regimes]
            present = np.concatenate([sum(np.split(part, 2, axis=1)) for part in (present - seen, seen)], axis=1)
        rows = np.flatnonzero(released.first == occasion)
        np.add.at(present.swapaxes(0, 1), released.profile[rows] + after_sighting, entering[:, rows].swapaxes(0, 1))
        totals.append(present.sum(axis=1))
    return np.stack(totals, axis=1)


def onward_from(
    releases: pd.DataFrame, timelines: np.ndarray, steps: Steps, after_sighting: int = 0
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """What can follow each (``profile, start, from``) release, one step after another until its ``stop``.

    Yields the steps taken, the releases still followed, and whether each can be first seen then in
    each state or (in the last column) stay unseen.
    """
    seen, missed = steps.seen > 0, steps.missed > 0
    profile, start, stop = (releases[name].to_numpy() for name in ("profile", "start", "stop"))
    reachable = np.eye(seen.shape[1], dtype=bool)[releases["from"]]
    for taken in range(1, int((stop - start).max()) + 1):
        rows = np.flatnonzero(start + taken <= stop)
        regimes = timelines[profile[rows] + after_sighting * (taken == 1), start[rows] + taken - 1]
        here = reachable[rows, :, None]
        fates, reachable[rows] = (here & seen[regimes]).any(axis=1), (here & missed[regimes]).any(axis=1)
        fates[:, -1] = reachable[rows].any(axis=1)
        yield taken, rows, fates
