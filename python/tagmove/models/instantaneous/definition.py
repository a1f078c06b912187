"""What inference needs of the instantaneous-rate model: its parameters, data and labels."""

from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from tagmove.data.histories import Histories
from tagmove.data.returns import TagReturns
from tagmove.engines.interface import StanData
from tagmove.errors import DataError
from tagmove.facade import wrapped
from tagmove.inference.blocks import Block, Quantities
from tagmove.inference.definition import Definition, Tuning
from tagmove.inference.plain import Plain
from tagmove.inference.predictive import Cells
from tagmove.inference.prior_sensitivity import DefaultPrior
from tagmove.models.instantaneous import cells, notes, simulator, totals
from tagmove.models.instantaneous.likelihood import LikelihoodTerms
from tagmove.models.instantaneous.options import InstantaneousOptions
from tagmove.models.instantaneous.parameters import StackedParameters
from tagmove.models.instantaneous.plain import plain_form
from tagmove.models.instantaneous.sources import Data, Observation, open_data_sets
from tagmove.models.instantaneous.structure import InstantaneousStructure
from tagmove.models.rate_designs import Values
from tagmove.results.rate_sets import Rates, Result, rate_sets


class InstantaneousDefinition(Definition[Data, InstantaneousOptions]):
    program = "instantaneous_rates"
    leaves_out_outcomes = True

    def __init__(self, data: Data, options: InstantaneousOptions) -> None:
        given = open_data_sets(data)
        super().__init__(list(data) if isinstance(data, list | tuple) else data, options)
        self.structure = structure = InstantaneousStructure(given, options)
        self._parameters = StackedParameters(structure)
        self._totals = totals.Totals(structure)
        self.designs = structure.designs
        self.scales = totals.SCALES | self.designs.scales
        self.observed = LikelihoodTerms(structure, structure.gaps)
        self._refuse_impossible()
        self.outcomes = self.observed.outcomes()
        self.left_out = _too_late(structure)
        self.simulated = any(each.simulated for each in given)
        self.tags = int(structure.profiles.count.sum())
        self.description = notes.description(structure)
        self.has_random_effects = self.designs.has_random_effects
        self.tuning = Tuning(dense_metric=not self.has_random_effects)
        notes.warn_of_design(structure)

    @cached_property
    def complete(self) -> LikelihoodTerms:
        return LikelihoodTerms(self.structure, self.structure.gaps, unobserved=True)

    @property
    def blocks(self) -> list[Block]:
        return self._parameters.blocks()

    def derived(self, quantities: Quantities) -> Quantities:
        return self._with_units(self.designs.in_results(quantities)) | self._totals.of(quantities)

    @property
    def sample_size(self) -> int:
        """Each gap follows a release or a sighting."""
        return int(self.structure.gaps["count"].sum())

    def stan_data(self, *, unobserved: bool = False) -> StanData:
        return (self.complete if unobserved else self.observed).stan_data(self._parameters)

    def data_for_prior(self) -> StanData:
        one_step = self.structure.gaps.head(1).assign(steps=1, observation=Observation.NOTHING)
        return LikelihoodTerms(self.structure, one_step).stan_data(self._parameters)

    def data_labels(self) -> dict[str, object]:
        structure = self.structure
        return {"times": structure.calendar.times, "regions": structure.regions, **self._parameters.positions()}

    def default_priors(self) -> list[DefaultPrior]:
        return self.designs.default_priors(shared=self.structure.shared_levels)

    def plain(self) -> Plain:
        return plain_form(self.structure)

    def notes(self) -> list[str]:
        omitted = [f"totals are not reported: {self._totals.omitted}"] if self._totals.omitted else []
        return [*notes.assumptions(self.structure), *notes.unused(self.structure), *omitted]

    def warn_about_result(self, result: Result) -> None:
        notes.warn_if_confounded(self.structure, result)
        notes.warn_of_underflow(self.observed.probabilities(self.table_at(rate_sets(result, 1)[0])))

    def read(self, rates: Rates) -> Values:
        return self.designs.read(self.designs.by_name(rates, totals.SCALES))

    def table_at(self, rates: Rates) -> np.ndarray:
        return self.structure.table(self.read(rates))

    def label_rates(self, rates: Rates) -> xr.Dataset:
        quantities = self.designs.label(self.read(rates), rates)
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
        table = self.table_at(self.designs.with_drawn_deviations(rates, rng))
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
        return isinstance(other, InstantaneousDefinition) and self.structure.is_nested_in(other.structure)

    def _with_units(self, quantities: Quantities) -> Quantities:
        with_units = dict(quantities)
        for name in self.structure.hazards:
            design = self.designs[name]
            unit = "per unit of effort" if design.spec.name == "catchability" else self.structure.calendar.unit
            for each in {design.spec.name, design.realised_name} & quantities.keys():
                with_units[each] = quantities[each].assign_attrs(units=unit)
        return with_units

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


def _too_late(structure: InstantaneousStructure) -> pd.DataFrame:
    tables = {number: source.too_late for number, source in enumerate(structure.sources, 1) if len(source.too_late)}
    if not tables:
        return pd.DataFrame({"count": []})
    if len(structure.sources) > 1:
        tables = {number: table.assign(data_set=number) for number, table in tables.items()}
    return pd.concat(tables.values(), ignore_index=True).assign(reason="past max_liberty")
