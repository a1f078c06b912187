"""The hidden states of the chain, and the codes by which a sighting records them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tagmove.data.encounters import Encounters
from tagmove.data.state_codes import FOUND_DEAD, MISSED
from tagmove.errors import DataError
from tagmove.models.arnason_schwarz.states import DEAD, States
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
