"""What every way of computing the likelihood supplies."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from tagmove.engines.interface import StanData
from tagmove.models.arnason_schwarz.structure import Structure, Values


@dataclass(frozen=True)
class Planned:
    data: StanData
    terms: sparse.csr_array  # (row of the histories, element of ``log_probability``): its weight in the row's sum

    @classmethod
    def of_gaps(cls, structure: Structure, data: StanData, positions: np.ndarray) -> "Planned":
        """Each history is the sum of its gaps, which have these positions in ``log_probability``."""
        rows, shape = structure.gaps["row"], (len(structure.profile), positions.max() + 1)
        return cls(data, sparse.csr_array((np.ones(len(rows)), (rows, positions)), shape))

    def total(self, log_probability: np.ndarray, counts: np.ndarray) -> float:
        return float(counts @ (self.terms @ log_probability))


class Path(Protocol):
    """A Stan program, and its data for one model. All have the same parameters, in the same order."""

    file: str  # its name in stan/

    def observed(self, given: Values | None = None) -> Planned:
        """With ``given``, every rate is fixed at those values."""

    def with_unobserved(self) -> StanData:
        """With outcomes that no animal had, for the test of identifiability."""

    def for_prior(self) -> StanData:
        """With next to no animals, so that any draw from the prior can be evaluated quickly."""
