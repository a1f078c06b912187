"""What a model must supply. Everything else that a model can do follows from this."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from tagmove.engines.interface import StanData, read_program
from tagmove.errors import DataError
from tagmove.inference.blocks import Block, Quantities
from tagmove.inference.plain import Plain
from tagmove.inference.predictive import Cells
from tagmove.inference.prior_sensitivity import DefaultPrior
from tagmove.results.outcomes import Outcomes
from tagmove.results.rate_sets import Rates, Result


@dataclass(frozen=True)
class Tuning:
    target_accept: float = 0.9
    dense_metric: bool = False  # worth it where the posterior is close to normal and strongly correlated
    long_tailed: tuple[str, ...] = ()  # blocks that mix slowly unless a dense metric overstates their spread


class Approximation(Protocol):
    """A quicker program for nearly the same likelihood. It has the model's parameters, and writes ``log_prior``."""

    @property
    def source(self) -> str: ...

    @property
    def data(self) -> StanData: ...

    @property
    def sensitive(self) -> Collection[str]:
        """The blocks on which its error mostly turns."""

    def with_unobserved(self) -> StanData:
        """Data for the test of identifiability."""

    def exact(self, rates: xr.Dataset) -> float:
        """The true log-likelihood, at rates along a ``sample`` of length 1."""


class Required(ABC):
    """The program declares only unconstrained vectors, takes ``use_prior``, and writes ``log_probability``."""

    program: ClassVar[str]  # its name in results and exports
    description: str  # the model and its options, on one line
    outcomes: Outcomes
    left_out: pd.DataFrame  # observations that the model cannot produce, left out at the user's request
    simulated: bool
    tags: int  # how many animals were given

    @property
    @abstractmethod
    def blocks(self) -> Sequence[Block]:
        """The parameters, in the order that their quantities take in the results."""

    @abstractmethod
    def stan_data(self, *, unobserved: bool = False) -> StanData:
        """With ``unobserved``, outcomes that no animal had are listed too."""

    @abstractmethod
    def data_labels(self) -> dict[str, object]:
        """What the positions in the Stan data stand for."""

    @abstractmethod
    def label_rates(self, rates: Rates) -> xr.Dataset:
        """A user's rates, checked and under the labels of the results."""

    @abstractmethod
    def log_likelihood(self, rates: Rates, engine: str | None) -> float: ...

    @abstractmethod
    def simulate(self, rates: Rates, rng: np.random.Generator) -> object:
        """New data with the same design."""

    @abstractmethod
    def cells(self) -> Cells:
        """The counts on which the fit is checked."""

    @abstractmethod
    def saturated(self) -> tuple[float, int]:
        """The log-likelihood and parameter count when every cell has its own probability."""

    @abstractmethod
    def is_special_case_of(self, other: object) -> bool: ...


class Definition(Required):
    """`Required`, and defaults that suit most models."""

    tuning = Tuning()
    has_random_effects = False  # which have no maximum, and which the likelihood alone need not identify

    @property
    def source(self) -> str:
        """The text of the Stan program: by default, the file in stan/ that has its name."""
        return read_program(self.program)

    @property
    def sample_size(self) -> int:
        """The effective sample size in AICc: as in Program MARK, the number of releases."""
        return int(self.outcomes.table["count"].sum()) if self.outcomes.unit == "animal" else self.tags

    def derived(self, quantities: Quantities) -> Quantities:
        """All that is reported, given what the blocks stand for."""
        return quantities

    def approximations(self) -> Iterator[Approximation]:
        """Each closer and slower than the one before."""
        return iter(())

    def check_memory(self, copies: int) -> None:
        """Refuse a program that cannot be loaded this many times over."""

    def notes(self) -> list[str]:
        """What the model assumes, pools or leaves unused: a line each, for its printed form."""
        return []

    def default_priors(self) -> list[DefaultPrior]:
        """Those that the user did not choose, for the test of how far they move the estimates."""
        return []

    def warn_about_result(self, result: Result) -> None:
        """Warn where a default that the user never chose shapes this fit or maximum."""

    def check_storable(self) -> None:
        """Refuse names that a fit cannot hold, before any time is spent on sampling."""

    def data_for_prior(self) -> StanData:
        """Data under which every draw from the prior can be evaluated, and quickly."""
        return self.stan_data()

    def simulated_options(self, rates: Rates, rng: np.random.Generator) -> Mapping[str, object]:
        """New values of those options that are data too."""
        return {}

    def auxiliary_log_likelihood(self, rates: Rates) -> float:
        """The part of the log-likelihood that belongs to no outcome."""
        return 0.0

    def plain(self) -> Plain:
        """The same model for the program of the same name in stan/plain."""
        raise DataError(f"{self.description} has no plain program. Export it without plain=True.")

    def earlier_options(self, release: str) -> Mapping[str, object]:
        """The options that give what a release meant by the same call, where a default has been corrected since."""
        return {}

    def upgraded(self, draws: xr.Dataset) -> xr.Dataset:
        """The posterior of a fit saved by release 0.1.0, with the meaning that its names have today."""
        return draws
