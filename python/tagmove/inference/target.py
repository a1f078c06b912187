"""A model as the engines see it: a program, its data, and points in its parameter space."""

import hashlib
import json
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from tagmove import engines
from tagmove.engines.interface import Density, Problem, StanData
from tagmove.errors import DataError
from tagmove.inference.blocks import Outputs, Quantities
from tagmove.inference.definition import Definition
from tagmove.inference.search import Spread
from tagmove.results.marks import data_kind


@dataclass(frozen=True)
class Target:
    definition: Definition
    overdispersion: float = 1.0  # divides the log-likelihood

    @cached_property
    def problem(self) -> Problem:
        """The posterior."""
        divided = {} if self.overdispersion == 1 else {"overdispersion": self.overdispersion}
        return self.with_data({**self.definition.stan_data(), **divided})

    def dispersed(self, overdispersion: float) -> "Target":
        if overdispersion == self.overdispersion:
            return self
        if "overdispersion" not in self.definition.source:  # Stan passes over data that it lacks
            raise DataError(f"{self.definition.description} does not take overdispersion.")
        return Target(self.definition, overdispersion)

    def with_data(self, data: StanData) -> Problem:
        sizes = {block.name: block.size for block in self.definition.blocks}
        return Problem(self.definition.source, data, sizes)

    def check_size(self, limit: int, method: str) -> None:
        if self.problem.size == 0:
            raise DataError("Every rate is fixed, so there is nothing to estimate. Use log_likelihood or simulate.")
        if self.problem.size > limit:
            raise DataError(
                f"The model has {self.problem.size:,} parameters, and {method} takes at most {limit:,}. "
                "Hold some rates constant, or pool regions or time steps."
            )

    @cached_property
    def spread(self) -> Spread:
        guess = {block.name: np.broadcast_to(block.start, block.size) for block in self.definition.blocks}
        return Spread(self.problem.join(guess), self.prior_points)

    def prior_points(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        parts = {
            block.name: block.prior(rng, (draws, block.size)) if block.size else np.zeros((draws, 0))
            for block in self.definition.blocks
        }
        return self.problem.join(parts)

    def prior(self, draws: int, rng: np.random.Generator, engine: str | None) -> xr.Dataset:
        """Independent draws, along ``sample``, of everything that a fit reports."""
        density = engines.start(self.with_data(self.definition.data_for_prior()), engine)
        return self.at(density, self.prior_points(draws, rng))

    def label(self, outputs: Outputs) -> xr.Dataset:
        quantities: Quantities = {}
        for block in self.definition.blocks:
            quantities |= block.labels(outputs)
        return xr.Dataset(self.definition.derived(quantities))

    def at(self, density: Density, points: np.ndarray) -> xr.Dataset:
        """The reported quantities at each point, along ``sample``."""
        return self.label(density.outputs(points))

    @cached_property
    def identity(self) -> str:
        """All that sets this model's results apart from another's. Study folders keep a hash of it."""
        return self.with_data(self.definition.stan_data()).data_json() + repr(self.definition.data_labels())

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.identity.encode()).hexdigest()

    @property
    def left_out_records(self) -> list[dict[str, object]]:
        return json.loads(self.definition.left_out.to_json(orient="records", date_format="iso"))

    def attrs(self, density: Density) -> dict[str, object]:
        """What every result records of its origin."""
        return {
            "model": self.definition.description,
            "program": self.definition.program,
            "digest": self.digest,
            "data": data_kind(self.definition.simulated),
            "overdispersion": self.overdispersion,
            "left_out": self.left_out_records,
            "engine": density.engine,
            "engine_version": density.version,
        }
