"""Survival along a river, less the failure of tags.

A fish is followed through a reach if it lives and its tag does. The tag's hazard there is a sum of parts (see
`tagmove.telemetry.tag_life`), and each part has a factor, ``tag_failure``, that the test tags put near 1: their
d failures are a Poisson count with the mean d times that factor. So every limit holds the doubt about tag life.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn, cast

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from tagmove.data.histories import Histories
from tagmove.engines.interface import StanData
from tagmove.errors import DataError
from tagmove.inference import priors
from tagmove.inference.blocks import Block, Outputs, Quantities
from tagmove.inference.definition import Approximation
from tagmove.models.arnason_schwarz.exact import ExactPass
from tagmove.models.arnason_schwarz.hmm import StepMatrices, first_impossible
from tagmove.models.arnason_schwarz.outcomes import Algorithm
from tagmove.models.arnason_schwarz.river import RiverDefinition, RiverOptions, RiverProfiles, cohorts_of
from tagmove.models.profiles import DataSet, Role
from tagmove.models.rate_designs import Values
from tagmove.results.rate_sets import Rates
from tagmove.tables.grids import rate_array, sampled
from tagmove.telemetry.reaches import Reaches
from tagmove.telemetry.rivers import RiverStudy
from tagmove.telemetry.tag_life import TagLife

_FACTOR = "tag_failure"
_SURVIVAL = "tag_survival"
_PARAMETER = "tag_failure_log"


@dataclass(frozen=True, eq=False, kw_only=True)
class TagHazards:
    by_reach: np.ndarray  # (cohort, interval, part)
    failures: np.ndarray  # of test tags, in each part
    parts: list[str]


@dataclass(frozen=True, kw_only=True)
class TagFailureOptions(RiverOptions):
    tag_hazards: TagHazards


def with_tag_life(
    river: RiverStudy, tag_life: TagLife, by: str | None, options: Mapping[str, Any]
) -> TagFailureOptions:
    reaches = options["reaches"]
    cohort = _cohort_codes(reaches, cohorts_of(river, by))
    by_reach = [
        tag_life.hazards(river.course, first, np.flatnonzero(cohort == i)) for i, first in enumerate(reaches.first)
    ]
    hazards = TagHazards(by_reach=np.array(by_reach)[:, :-1], failures=tag_life.failures, parts=tag_life.labels)
    return TagFailureOptions(**options, tag_hazards=hazards)


def _cohort_codes(reaches: Reaches, covariates: pd.DataFrame) -> np.ndarray:
    dims = list(reaches.cohorts[0])
    if not dims:
        return np.zeros(len(covariates), int)
    known = pd.MultiIndex.from_frame(pd.DataFrame(reaches.cohorts))
    return known.get_indexer(pd.MultiIndex.from_frame(covariates[dims].astype(str)))


class _CohortProfiles(RiverProfiles):
    def traits(self, data: DataSet) -> list[np.ndarray]:
        return [*super().traits(data), self._cohort_of_rows]

    def kept_apart(self, role: Role) -> np.ndarray:
        """For survival: the cohort and the reach, as one number."""
        if role.spec.name != "survival":
            return super().kept_apart(role)
        return self._cohort_of_rows[self.example, None] * self.step.shape[1] + self.step

    @cached_property
    def _cohort_of_rows(self) -> np.ndarray:
        return _cohort_codes(cast(RiverOptions, self.options).reaches, self.data_sets[0].covariates)


class TagFailureDefinition(RiverDefinition):
    profiles_class = _CohortProfiles

    def __init__(self, data: Histories, options: TagFailureOptions) -> None:
        super().__init__(data, options)
        self._tags = options.tag_hazards
        self._axes = {"test_failures": self._tags.parts}
        design = self.designs["survival"]
        by_reach = self._tags.by_reach.reshape(-1, len(self._tags.parts))
        self._in_contexts = by_reach[design.apart] * ~design.blocked[:, None]
        terms = cast(sparse.csr_array, self.outcomes.terms)
        of_tests = sparse.csr_array((terms.shape[0], len(self._tags.parts)))  # which belong to no fish
        self.outcomes = replace(self.outcomes, terms=sparse.hstack([terms, of_tests], format="csr"), design="test tags")
        self.scales = {**self.scales, _FACTOR: "log", _SURVIVAL: "logit"}
        self.description = self.description.removesuffix(")") + ", tag_life=...)"

    def choose_algorithm(self) -> Algorithm:
        return ExactPass(self.structure)

    def approximations(self) -> Iterator[Approximation]:
        return iter(())

    @property
    def blocks(self) -> list[Block]:
        failures = self._tags.failures

        def prior(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
            return priors.log_gammas(failures, shape[0], rng) - np.log(failures)

        def labels(outputs: Outputs) -> Quantities:
            return self._labelled(np.exp(outputs[_PARAMETER]))

        return [*super().blocks, Block(name=_PARAMETER, size=len(failures), prior=prior, labels=labels)]

    def derived(self, quantities: Quantities) -> Quantities:
        return super().derived(quantities) | {name: quantities[name] for name in (_SURVIVAL, _FACTOR)}

    def stan_data(self, *, unobserved: bool = False) -> StanData:
        return self._with_tags(super().stan_data(unobserved=unobserved))

    def data_for_prior(self) -> StanData:
        return self._with_tags(super().data_for_prior())

    def read(self, rates: Rates) -> Values:
        return self.designs.read(self.designs.by_name(rates, [_FACTOR, _SURVIVAL]))

    def steps_at(self, rates: Rates) -> StepMatrices:
        return self.structure.steps(self.read(rates), tag_survival=np.exp(-self._in_contexts @ self._factors(rates)))

    def label_rates(self, rates: Rates) -> xr.Dataset:
        return super().label_rates(rates).merge(xr.Dataset(self._labelled(self._factors(rates)[None])).isel(sample=0))

    def log_likelihood(self, rates: Rates, engine: str | None) -> float:
        structure = self.structure
        if (first_impossible(structure.sequences, self.steps_at(rates)) >= 0).any():
            return -np.inf
        fish = self.algorithm.observed(self.read(rates))
        terms = self.log_probability(self._with_tags(fish.data), {_PARAMETER: np.log(self._factors(rates))}, engine)
        of_fish, of_tests = np.split(terms, [fish.terms.shape[1]])
        return fish.total(of_fish, structure.encounters.count) + float(of_tests.sum())

    def auxiliary_log_likelihood(self, rates: Rates) -> float:
        factors = self._factors(rates)
        return float(self._tags.failures @ (np.log(factors) - factors + 1))

    def saturated(self) -> tuple[float, int]:
        log_likelihood, size = super().saturated()
        return log_likelihood, size + len(self._tags.parts)

    def with_evidence(self, every_draw: list[StepMatrices], rates: xr.Dataset) -> NoReturn:
        raise DataError("state_probabilities does not take tag_life. Without it, 'dead' includes the tags that failed.")

    def _factors(self, rates: Rates) -> np.ndarray:
        """1 unless they are given."""
        given = self.designs.by_name(rates, [_FACTOR, _SURVIVAL]).get(_FACTOR, 1)
        return rate_array(given, _FACTOR, self._axes, low=1e-300, high=np.inf)

    def _with_tags(self, data: StanData) -> StanData:
        failures = self._tags.failures
        return {**data, "n_tag_parts": len(failures), "test_failures": failures, "tag_hazard": self._in_contexts}

    def _labelled(self, factors: np.ndarray) -> Quantities:
        """The factors by (sample, part), and the chance that a tag lasts through each reach."""
        cohorts = [", ".join(cohort.values()) for cohort in self.reaches.cohorts]
        axes = {"release_group": cohorts} if len(cohorts) > 1 else {}
        lasts = np.exp(-np.einsum("cip,sp->sci", self._tags.by_reach, factors))
        intervals = self.structure.encounters.times[:-1]
        return {_SURVIVAL: sampled(lasts, {**axes, "interval": intervals}), _FACTOR: sampled(factors, self._axes)}
