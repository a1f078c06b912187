"""A definition together with the call that made it."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Generic, Self, TypeVar

import numpy as np

from tagmove import engines
from tagmove.arguments import check_choice
from tagmove.engines.interface import Problem, StanData
from tagmove.errors import muted
from tagmove.inference import matching
from tagmove.inference.definition import Definition
from tagmove.inference.target import Target
from tagmove.results.rate_sets import Rates, Result, are_rates

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

EARLIER_RELEASES = ("0.1.0", "0.2.0")

Data = TypeVar("Data")
Options = TypeVar("Options", bound="DataclassInstance")


class Specified(Definition, Generic[Data, Options]):
    """A definition that keeps the user's data and options, so that it can be built again with others."""

    def __init__(self, data: Data, options: Options) -> None:
        self.data, self.options = data, options

    @abstractmethod
    def simulate(self, rates: Rates, rng: np.random.Generator) -> Data:
        """New data with the same design."""

    @cached_property
    def target(self) -> Target:
        return Target(self)

    @property
    def option_names(self) -> list[str]:
        return [field.name for field in fields(self.options)]

    def rebuilt(self, changes: Mapping[str, object], data: Data | None = None) -> Self:
        for name in changes:
            check_choice("option", name, self.option_names)
        return type(self)(self.data if data is None else data, replace(self.options, **changes))

    def replicate(self, rates: Rates, seed: int) -> tuple[Data, Mapping[str, object]]:
        """Simulated data, and any options that are data too."""
        data = self.simulate(rates, np.random.default_rng(seed))
        return data, self.simulated_options(rates, np.random.default_rng([seed, 1]))

    def log_probability(self, data: StanData, parts: Mapping[str, np.ndarray], engine: str | None) -> np.ndarray:
        """The program's terms for these data, at one point. Parameter vectors that are not in ``parts`` are empty."""
        problem = Problem(self.source, data, {block.name: len(parts.get(block.name, ())) for block in self.blocks})
        return engines.start(problem, engine).outputs(problem.join(parts)[None])["log_probability"][0]

    def as_released(self, release: str) -> Self:
        """The model that the same call gave in an earlier release, before some default was corrected."""
        changes = self.earlier_options(release)
        with muted():
            return self.rebuilt(changes) if changes else self

    def model_for_saved_fit(self, result: Result) -> Self:
        return self.as_released(matching.release_of(result))

    def validate_result(self, result: Result) -> Result:
        """``result`` in today's terms, if it is of this model. Rates and derived draws pass unchecked."""
        return matching.validate_result(self.target, result)

    def validate_rates_or_result(self, result: Result) -> Result:
        """As `validate_result`, but a user's rates are checked too, and get the labels of the results."""
        return self.label_rates(result) if are_rates(result) else self.validate_result(result)
