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
from tagmove.inference.definition import Approximation, Definition
from tagmove.inference.optimize import StartingPoints
from tagmove.results.flags import data_kind

_POINTS_AT_ONCE = 128


@dataclass(frozen=True, eq=False)
class Target:
    definition: Definition
    overdispersion: float = 1.0  # divides the log-likelihood
    approximation: Approximation | None = None  # stands in for the likelihood
    mode: np.ndarray | None = None  # of the posterior, if the approximation's trial has found it

    @cached_property
    def problem(self) -> Problem:
        """The posterior."""
        divided = {} if self.overdispersion == 1 else {"overdispersion": self.overdispersion}
        if self.approximation:
            return self._with_source(self.approximation.source, {**self.approximation.data, **divided})
        return self.with_data({**self.definition.stan_data(), **divided})

    def with_unobserved(self) -> Problem:
        """With outcomes that no animal had."""
        if self.approximation:
            return self._with_source(self.approximation.source, self.approximation.with_unobserved())
        return self.with_data(self.definition.stan_data(unobserved=True))

    def dispersed(self, overdispersion: float) -> "Target":
        if overdispersion == self.overdispersion:
            return self
        if "overdispersion" not in self.definition.source:  # Stan passes over data that it lacks
            raise DataError(f"{self.definition.description} does not take overdispersion.")
        return Target(self.definition, overdispersion)

    def with_data(self, data: StanData) -> Problem:
        return self._with_source(self.definition.source, data)

    def _with_source(self, source: str, data: StanData) -> Problem:
        return Problem(source, data, {block.name: block.size for block in self.definition.blocks})

    def check_size(self, limit: int, method: str) -> None:
        if self.problem.size == 0:
            raise DataError("Every rate is fixed, so there is nothing to estimate. Use log_likelihood or simulate.")
        if self.problem.size > limit:
            raise DataError(
                f"The model has {self.problem.size:,} parameters, and {method} takes at most {limit:,}. "
                "Hold some rates constant, or pool regions or time steps."
            )

    @cached_property
    def starting_points(self) -> StartingPoints:
        guess = {block.name: np.broadcast_to(block.start, block.size) for block in self.definition.blocks}
        return StartingPoints(self.problem.join(guess), self.prior_points)

    def prior_points(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        parts = {
            block.name: block.prior(rng, (draws, block.size)) if block.size else np.zeros((draws, 0))
            for block in self.definition.blocks
        }
        return self.problem.join(parts)

    def prior(self, draws: int, rng: np.random.Generator, engine: str | None) -> xr.Dataset:
        """Independent draws, along ``sample``, of everything that a fit reports."""
        return self.at(self.without_animals(engine), self.prior_points(draws, rng))

    def without_animals(self, engine: str | None) -> Density:
        """All that `at` needs, in little time and memory."""
        return engines.start(self.with_data(self.definition.data_for_prior()), engine)

    def label(self, outputs: Outputs) -> xr.Dataset:
        quantities: Quantities = {}
        for block in self.definition.blocks:
            quantities |= block.labels(outputs)
        return xr.Dataset(self.definition.derived(quantities))

    def at(self, density: Density, points: np.ndarray) -> xr.Dataset:
        """The reported quantities at each point, along ``sample``."""
        parts = []
        for first in range(0, len(points), _POINTS_AT_ONCE):
            parts.append(density.outputs(points[first : first + _POINTS_AT_ONCE]))
            parts[-1].pop("log_probability", None)  # which can be large
        return self.label({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})

    @cached_property
    def identity(self) -> str:
        """All that sets this model's results apart from another's. Study folders keep a hash of it."""
        return self.with_data(self.definition.stan_data()).data_json() + repr(self.definition.data_labels())

    @cached_property
    def digest(self) -> str:
        """Of what `identity` holds, but read as bytes, since a large model's JSON takes seconds to write."""
        digest = hashlib.sha256(repr(self.definition.data_labels()).encode())
        for name, value in self.definition.stan_data().items():
            digest.update(f"{name}{np.shape(value)}".encode())
            digest.update(np.ascontiguousarray(value, "<f8").tobytes())
        return digest.hexdigest()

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
