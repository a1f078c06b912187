"""What inference needs of the instantaneous-rate model: its parameters, data and labels."""

from collections.abc import Mapping
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from tagmove.data.encounters import Encounters
from tagmove.data.histories import Histories
from tagmove.data.returns import TagReturns
from tagmove.engines.interface import StanData
from tagmove.errors import DataError, muted
from tagmove.facade import wrapped
from tagmove.inference.blocks import Block, Quantities
from tagmove.inference.definition import Tuning
from tagmove.inference.plain import Plain
from tagmove.inference.predictive import Cells
from tagmove.inference.prior_sensitivity import DefaultPrior
from tagmove.models.instantaneous import cells, notes, simulator, totals
from tagmove.models.instantaneous.likelihood import LikelihoodTerms
from tagmove.models.instantaneous.nesting import is_nested
from tagmove.models.instantaneous.options import InstantaneousOptions
from tagmove.models.instantaneous.parameters import StackedParameters
from tagmove.models.instantaneous.plain import plain_form
from tagmove.models.instantaneous.sources import Data, open_data_sets
from tagmove.models.instantaneous.structure import InstantaneousStructure, Values
from tagmove.models.rate_blocks import default_priors, given_sds, with_drawn_deviations, with_realised
from tagmove.models.specified import EARLIER_RELEASES, Specified
from tagmove.rates.values import RateValues, needed_names, reported_names
from tagmove.results.rate_sets import Rates, Result, named_rates, rate_sets


class InstantaneousDefinition(Specified[Data, InstantaneousOptions]):
    program = "instantaneous_rates"

    def __init__(self, data: Data, options: InstantaneousOptions) -> None:
        given = open_data_sets(data)
        super().__init__(list(data) if isinstance(data, list | tuple) else data, options)
        self.structure = structure = InstantaneousStructure(given, options)
        self._parameters, self._totals = StackedParameters(structure), totals.Totals(structure)
        self._reported = [design for name, design in structure.designs.items() if name not in structure.assumed]
        self.observed = LikelihoodTerms(structure, unobserved=False)
        self._refuse_impossible()
        self.outcomes, self.left_out = self.observed.outcomes(), pd.DataFrame({"count": []})
        self.simulated, self.tags = any(each.simulated for each in given), int(structure.kinds.count.sum())
        self.description = notes.description(structure)
        self.has_random_effects = self._parameters.has_random_effects
        self.tuning = Tuning(dense_metric=not self.has_random_effects)
        notes.warn_of_design(structure)

    @cached_property
    def complete(self) -> LikelihoodTerms:
        return LikelihoodTerms(self.structure, unobserved=True)

    @property
    def blocks(self) -> list[Block]:
        return self._parameters.blocks()

    def derived(self, quantities: Quantities) -> Quantities:
        reported = with_realised(self._reported, quantities)
        return self._with_scales(reported) | self._totals.of(quantities)

    @property
    def sample_size(self) -> int:
        """Each gap follows a release or a sighting."""
        return int(self.structure.gaps["count"].sum())

    def stan_data(self, *, unobserved: bool = False) -> StanData:
        return (self.complete if unobserved else self.observed).stan_data(self._parameters)

    def data_labels(self) -> dict[str, object]:
        structure = self.structure
        return {"times": structure.calendar.times, "regions": structure.regions, **self._parameters.positions()}

    def default_priors(self) -> list[DefaultPrior]:
        shared = [self.structure.designs[name].spec.name for name in self.structure.shared_levels]
        return default_priors(self._parameters.rates.values(), shared)

    def earlier_options(self, release: str) -> Mapping[str, object]:
        return {"shared_level": False} if release in EARLIER_RELEASES and self.structure.shared_levels else {}

    def as_released(self, release: str) -> Self:
        earlier = super().as_released(release)
        sets = open_data_sets(self.data)
        if release not in EARLIER_RELEASES or not any(isinstance(each, Encounters) and each.doubts for each in sets):
            return earlier
        read: list[TagReturns | Histories] = [
            wrapped(Histories, each.as_first_read()) if isinstance(each, Encounters) else wrapped(TagReturns, each)
            for each in sets
        ]
        with muted():
            return earlier.rebuilt({}, read if isinstance(self.data, list) else read[0])

    def plain(self) -> Plain:
        return plain_form(self.structure)

    def notes(self) -> list[str]:
        omitted = [f"totals are not reported: {self._totals.omitted}"] if self._totals.omitted else []
        return [*notes.assumptions(self.structure), *notes.unused(self.structure), *omitted]

    def warn_about_result(self, result: Result) -> None:
        notes.warn_if_confounded(self.structure, result)
        notes.warn_of_underflow(self.observed.probabilities(self.table_at(rate_sets(result, 1)[0])))

    def read(self, rates: Rates) -> Values:
        named = named_rates(rates, needed_names(self._reported), [*reported_names(self._reported), *totals.NAMES])
        return {name: RateValues.read(design, named) for name, design in self.structure.designs.items()}

    def table_at(self, rates: Rates) -> np.ndarray:
        return self.structure.table(self.read(rates))

    def label_rates(self, rates: Rates) -> xr.Dataset:
        quantities = given_sds(self._reported, rates)
        for values in self.read(rates).values():
            quantities |= values.labelled()
        return xr.Dataset(self.derived(quantities)).isel(sample=0)

    def log_likelihood(self, rates: Rates, engine: str | None) -> float:
        """By the program with every rate fixed, so that rates on a bound are exact."""
        values = self.read(rates)
        if (self.observed.probabilities(self.structure.table(values)) <= 0).any():
            return -np.inf
        data = self.observed.stan_data(StackedParameters(self.structure, values))
        return self.outcomes.total(self.log_probability(data, {}, engine))

    def simulate(self, rates: Rates, rng: np.random.Generator) -> Data:
        structure = self.structure
        table = self.table_at(with_drawn_deviations(self._parameters.rates.values(), rates, rng))
        drawn: list[TagReturns | Histories] = []
        for number, source in enumerate(structure.sources):
            if source.is_telemetry:
                drawn.append(wrapped(Histories, simulator.simulate_histories(structure, number, table, rng)))
            else:
                returns = simulator.simulate_returns(structure, number, self.complete.tree, table, rng)
                drawn.append(wrapped(TagReturns, returns))
        return drawn if isinstance(self.data, list) else drawn[0]

    def cells(self) -> Cells:
        return cells.cells(self.structure, self.complete, self.table_at)

    def saturated(self) -> tuple[float, int]:
        return cells.saturated(self.structure, self.complete)

    def is_special_case_of(self, other: object) -> bool:
        return isinstance(other, InstantaneousDefinition) and is_nested(self.structure, other.structure)

    def _with_scales(self, quantities: Quantities) -> Quantities:
        """Each rate with the scale of its confidence limits, which its name does not always imply, and its unit."""
        marked = dict(quantities)
        for design in self._reported:
            spec = design.spec
            unit = "per unit of effort" if spec.name == "catchability" else self.structure.calendar.unit
            attrs = {"scale": spec.family.link, **({"units": unit} if spec.family.link == "log" else {})}
            for name in {spec.name, design.realised_name} & marked.keys():
                marked[name] = marked[name].assign_attrs(attrs)
        return marked

    def _refuse_impossible(self) -> None:
        structure = self.structure
        failed = structure.gaps[(self.observed.probabilities(structure.interior) <= 0)[self.observed.of_gap]]
        if failed.empty:
            return
        listed = cells.labelled(structure, failed).assign(count=failed["count"])
        advice = ""
        if len(structure.regions) > 1 and structure.timing == "after":
            advice = " Fish caught elsewhere in their first step need movement_timing='continuous' or 'before'."
        raise DataError(
            f"The model gives probability zero to {listed['count'].sum():,} records: a fixed rate, no effort or no "
            f"search rules them out. Correct the data, or free the rate.{advice}\n"
            f"{listed.head(20).to_string(index=False)}"
        )
