"""The hidden Markov chain in NumPy, step by step: independent of the Stan program."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Steps:
    """For each regime, after any leading axes. The last state is death."""

    transition: np.ndarray  # (regime, from, to)
    detection: np.ndarray  # (regime, state)

    @classmethod
    def of(cls, survival: np.ndarray, movement: np.ndarray, detection: np.ndarray) -> "Steps":
        size = survival.shape[-1]
        transition = np.zeros((*survival.shape[:-1], size + 1, size + 1))
        transition[..., :size, :size] = survival[..., None] * movement
        transition[..., :size, size] = 1 - survival
        transition[..., size, size] = 1
        return cls(transition, np.concatenate([detection, 0 * detection[..., :1]], axis=-1))

    @property
    def seen(self) -> np.ndarray:
        return self.transition * self.detection[..., None, :]

    @property
    def missed(self) -> np.ndarray:
        return self.transition * (1 - self.detection[..., None, :])


@dataclass(frozen=True)
class Tracks:
    """Histories as arrays, a row for each."""

    codes: np.ndarray  # (row, occasion): positions in the model's states, or negative
    regimes: np.ndarray  # (row, step)
    first: np.ndarray
    end: np.ndarray
    profile: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Tracks":
        return Tracks(*(values[rows] for values in vars(self).values()))

    def joined(self, other: "Tracks") -> "Tracks":
        return Tracks(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    @property
    def followed(self) -> np.ndarray:
        """(row, step): whether the step lies between the release and the end."""
        steps = np.arange(self.regimes.shape[1])
        return (self.first[:, None] <= steps) & (steps < self.end[:, None])

    def active(self, step: int) -> np.ndarray:
        return np.flatnonzero((self.first <= step) & (step < self.end))

    def evidence(self, steps: Steps, step: int, rows: np.ndarray) -> np.ndarray:
        """The chance of what was recorded at the end of a step, from each state."""
        detection, code = steps.detection[self.regimes[rows, step]], self.codes[rows, step + 1, None]
        return np.where(code < 0, 1 - detection, detection * (code == np.arange(detection.shape[1])))

    def at_release(self, size: int) -> np.ndarray:
        return np.eye(size)[self.codes[np.arange(len(self.codes)), self.first]]


def first_impossible(tracks: Tracks, steps: Steps) -> np.ndarray:
    """For each history, the first occasion that it cannot have reached; -1 if it is possible."""
    possible = steps.transition > 0
    reachable, failed = tracks.at_release(possible.shape[1]) > 0, np.full(len(tracks.codes), -1)
    for step in range(tracks.regimes.shape[1]):
        rows = tracks.active(step)
        onward = (reachable[rows, :, None] & possible[tracks.regimes[rows, step]]).any(axis=1)
        reachable[rows] = onward & (tracks.evidence(steps, step, rows) > 0)
        failed[rows[(failed[rows] < 0) & ~reachable[rows].any(axis=1)]] = step + 1
    return failed


def viable_states(tracks: Tracks, steps: Steps) -> np.ndarray:
    """(occasion, row, state): whether the rest of the history can follow from there."""
    possible = steps.transition > 0
    viable = np.ones((*tracks.codes.shape[::-1], possible.shape[1]), bool)
    for step in reversed(range(tracks.regimes.shape[1])):
        rows = tracks.active(step)
        onward = viable[step + 1, rows] & (tracks.evidence(steps, step, rows) > 0)
        viable[step, rows] = (possible[tracks.regimes[rows, step]] & onward[:, None]).any(axis=2)
    return viable


def smooth(tracks: Tracks, steps: Steps, viable: np.ndarray) -> np.ndarray:
    """(occasion, row, state) probabilities given each whole history; zero outside its span.

    Filtering keeps only viable states. Otherwise death would take all the mass in a long gap, and
    the living states would underflow before the next sighting ruled it out.
    """
    belief, predicted = np.zeros(viable.shape), np.zeros(viable.shape)
    belief[tracks.first, np.arange(len(tracks.first))] = tracks.at_release(viable.shape[2])
    spans = [(step, tracks.active(step)) for step in range(tracks.regimes.shape[1])]
    for step, rows in spans:
        ahead = (belief[step, rows, None] @ steps.transition[tracks.regimes[rows, step]])[:, 0]
        weights = ahead * tracks.evidence(steps, step, rows) * viable[step + 1, rows]
        predicted[step + 1, rows], belief[step + 1, rows] = ahead, weights / weights.sum(axis=1, keepdims=True)
    for step, rows in reversed(spans):
        gain = belief[step + 1, rows] / np.maximum(predicted[step + 1, rows], 1e-300)
        belief[step, rows] *= (steps.transition[tracks.regimes[rows, step]] @ gain[:, :, None])[:, :, 0]
    return belief


def occupancy(released: np.ndarray, timelines: np.ndarray, steps: Steps) -> np.ndarray:
    """Expected (sample, occasion, state) numbers, from those ``released[occasion, profile, state]``."""
    present = np.broadcast_to(released[0], (len(steps.transition), *released.shape[1:]))
    totals = [present.sum(axis=1)]
    for step, regimes in enumerate(timelines.T):
        present = (present[:, :, None] @ steps.transition[:, regimes])[:, :, 0] + released[step + 1]
        totals.append(present.sum(axis=1))
    return np.stack(totals, axis=1)


def onward_from(
    releases: pd.DataFrame, timelines: np.ndarray, steps: Steps
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """What can follow each (``profile, start, from``) release, one step after another until its ``stop``.

    Yields the steps taken, the releases still followed, and whether each can be first seen then in
    each living state or (in the last column) stay unseen.
    """
    seen, missed = steps.seen > 0, steps.missed > 0
    profile, start, stop = (releases[name].to_numpy() for name in ("profile", "start", "stop"))
    reachable = np.eye(seen.shape[1], dtype=bool)[releases["from"]]
    for taken in range(1, int((stop - start).max()) + 1):
        rows = np.flatnonzero(start + taken <= stop)
        regimes, here = timelines[profile[rows], start[rows] + taken - 1], reachable[rows, :, None]
        fates, reachable[rows] = (here & seen[regimes]).any(axis=1), (here & missed[regimes]).any(axis=1)
        fates[:, -1] = reachable[rows].any(axis=1)
        yield taken, rows, fates
