"""A rate's random effect: a normal deviation for each label of one variable."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from tagmove.errors import DataError
from tagmove.rates.spec import StatedRate
from tagmove.rates.variables import Situations
from tagmove.tables.table import Label

MAX_DEVIATIONS = 1000


@dataclass(frozen=True)
class Deviations:
    variable: str
    dim: str
    labels: tuple[Label, ...]
    sd_prior: tuple[float, float, float]  # a half-normal's scale; or 0, and a uniform's bounds

    @classmethod
    def of(cls, stated: StatedRate, situations: Situations) -> "Deviations | None":
        spec, name, prior = stated.spec, stated.rate.random, stated.rate.sd_prior
        if name is None or spec.is_trivial:
            return None
        if name in stated.by or (spec.is_row and name == spec.place):
            raise DataError(f"{spec.name} is already free by {name}, so it cannot be random by it too. Keep one.")
        labels = spec.places if name == spec.place else situations.variables[name].labels
        if not 2 <= len(labels) <= MAX_DEVIATIONS:
            raise DataError(
                f"{spec.name} is random by {name}, which has {len(labels):,} classes. It needs 2 to {MAX_DEVIATIONS:,}."
            )
        return cls(name, spec.dim(name), labels, (0, *prior) if isinstance(prior, tuple) else (float(prior), 0, 0))

    def sd(self, raw: np.ndarray) -> np.ndarray:
        """As ``random_sd`` in ``stan/functions/rates.stanfunctions``."""
        scale, low, high = self.sd_prior
        return scale * np.exp(raw) if scale else low + (high - low) * expit(raw)

    def draw_raw(self, rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
        return np.log(np.abs(rng.normal(size=shape))) if self.sd_prior[0] else rng.logistic(size=shape)
