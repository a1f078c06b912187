"""What sort of quantity a rate is, and the link on which its effects add.

Arrays of rates end in (row, width). The width is 1, except for shares. ``fixed_values`` is NaN where a rate is free.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, Literal

import numpy as np
from scipy.special import expit

_WIDEST_SHIFT = 600  # its exponential is still finite


class Family(ABC):
    prior_columns: ClassVar[tuple[str, ...]]  # the numbers that make up one cell's prior
    link: ClassVar[Literal["logit", "log"]] = "logit"
    high: ClassVar[float] = 1  # rates lie from 0 to this
    meaning: ClassVar[str] = "a probability from 0 to 1"

    @abstractmethod
    def shifted(self, base: np.ndarray, fixed_values: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """The rates, with ``shift`` added to the free ones on the scale of the link."""

    @abstractmethod
    def interior(self, fixed_values: np.ndarray, longest: float) -> np.ndarray:
        """Rates whose free cells are off their bounds, over any duration up to ``longest``."""

    def over(self, rates: np.ndarray, duration: np.ndarray) -> np.ndarray:
        """Rates per unit of time, as rates over some durations."""
        return rates


class Single(Family):
    """One number in each cell. A new link is a new subclass of this."""

    @abstractmethod
    def inverse_link(self, linear: np.ndarray) -> np.ndarray: ...


class Probability(Single):
    """On the logit scale, with a Beta prior."""

    prior_columns = ("alpha", "beta")

    def inverse_link(self, linear: np.ndarray) -> np.ndarray:
        return expit(linear)

    def shifted(self, base: np.ndarray, fixed_values: np.ndarray, shift: np.ndarray) -> np.ndarray:
        odds = base * _factor(shift)
        return np.where(np.isnan(fixed_values), odds / (odds + (1 - base)), fixed_values)

    def interior(self, fixed_values: np.ndarray, longest: float) -> np.ndarray:
        half = 0.5 ** (1 / max(longest, 1))  # over the longest duration, so that no power underflows
        return np.where(np.isnan(fixed_values), half, fixed_values)

    def over(self, rates: np.ndarray, duration: np.ndarray) -> np.ndarray:
        return rates**duration


class Hazard(Single):
    """An instantaneous rate. On the log scale, with a log-normal prior."""

    prior_columns = ("median", "log_sd")
    link = "log"
    high = np.inf
    meaning = "a rate of 0 or more"

    def inverse_link(self, linear: np.ndarray) -> np.ndarray:
        return np.exp(linear)

    def shifted(self, base: np.ndarray, fixed_values: np.ndarray, shift: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(fixed_values), base * _factor(shift), fixed_values)

    def interior(self, fixed_values: np.ndarray, longest: float) -> np.ndarray:
        return np.where(np.isnan(fixed_values), 0.1 / max(longest, 1), fixed_values)

    def over(self, rates: np.ndarray, duration: np.ndarray) -> np.ndarray:
        return rates * duration


class Shares(Family):
    """A row from each place to every place, which sums to 1. On the multinomial logit scale, with a Dirichlet prior."""

    prior_columns = ("concentration",)

    def shifted(self, base: np.ndarray, fixed_values: np.ndarray, shift: np.ndarray) -> np.ndarray:
        free = np.isnan(fixed_values)
        weights = np.where(free, base * _factor(shift), 0)
        total = np.maximum(weights.sum(axis=-1, keepdims=True), 1e-300)
        room = np.maximum(1 - np.nansum(fixed_values, axis=1, keepdims=True), 0)
        return np.where(free, room * weights / total, fixed_values)

    def interior(self, fixed_values: np.ndarray, longest: float) -> np.ndarray:
        free = np.isnan(fixed_values)
        room = 1 - np.nansum(fixed_values, axis=1, keepdims=True)
        return np.where(free, room / np.maximum(free.sum(axis=1, keepdims=True), 1), fixed_values)


def _factor(shift: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(shift, -_WIDEST_SHIFT, _WIDEST_SHIFT))
