"""A closed population: the example of "Adding a model" in docs/architecture.md. It is not part of the package."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import tagmove as tm
from tagmove.engines.interface import with_includes
from tagmove.facade import inside
from tagmove.inference.definition import Definition
from tagmove.inference.predictive import Cells
from tagmove.models.model import Model
from tagmove.models.profiles import DataSet, Profiles, Role, Timing
from tagmove.models.rate_designs import RateDesigns
from tagmove.rates.families import Probability
from tagmove.rates.spec import RateSpec
from tagmove.results.outcomes import Outcomes
from tagmove.results.totals import CellAxes


@dataclass(frozen=True)
class ClosedOptions:
    detection: tm.Rate | float | None


class ClosedDefinition(Definition):
    program = "closed"
    description = "Closed population"

    def __init__(self, data, options):
        super().__init__(data, options)
        self.encounters = encounters = inside(data)
        spec = RateSpec(name="detection", family=Probability(), place="state", places=encounters.states, default_by=())
        roles = {"detection": Role(spec=spec, timing=Timing.OCCASION)}
        self.profiles = Profiles([DataSet.of_histories(encounters)], roles, vars(options))
        self.designs = RateDesigns(self.profiles)
        occasions = np.arange(len(encounters.times))
        self.context = self.designs.contexts("detection", self.profiles.of_row[:, None], occasions)[..., 0]
        self.caught = (encounters.codes == 0).astype(float)

        self.outcomes = Outcomes(pd.DataFrame({"history": encounters.texts(), "count": encounters.count}))
        self.left_out = pd.DataFrame()
        self.simulated = encounters.simulated
        self.tags = len(data)
        self.scales = self.designs.scales | {"population": "log"}
        self.has_random_effects = self.designs.has_random_effects

    @property
    def source(self):
        return with_includes(Path(__file__).with_suffix(".stan").read_text())

    @property
    def blocks(self):
        """The population is computed by the program, so one of the blocks labels it."""
        first, *others = self.designs.blocks()

        def with_population(outputs):
            return first.labels(outputs) | {"population": xr.DataArray(outputs["population"], dims="sample")}

        return [replace(first, labels=with_population), *others]

    def derived(self, quantities):
        return self.designs.in_results(quantities) | {"population": quantities["population"]}

    def stan_data(self, *, unobserved=False, given=None):
        """The observed histories are enough to identify detection, so no others are listed."""
        return {
            **self.designs.stan_data(given),
            "use_prior": 1,
            "n_histories": len(self.caught),
            "n_occasions": self.caught.shape[1],
            "count": self.encounters.count,
            "caught": self.caught,
            "context": self.context.ravel(order="F") + 1,
        }

    def data_labels(self):
        return {"times": self.encounters.times, **self.designs.positions()}

    def notes(self):
        return [*self.designs.baseline_notes(), *self.designs.unused_notes()]

    def read(self, rates):
        return self.designs.read(self.designs.by_name(rates, derived=["population"]))

    def label_rates(self, rates):
        return xr.Dataset(self.designs.label(self.read(rates), rates)).isel(sample=0)

    def log_likelihood(self, rates, engine):
        return self.outcomes.total(self.log_probability(self.stan_data(given=self.read(rates)), {}, engine))

    def detection(self, rates):
        """By (history, occasion)."""
        return self.read(rates)["detection"].in_contexts()[self.context, 0]

    def simulate(self, rates, rng):
        """Each animal is drawn again until it has been caught."""
        rows = np.repeat(np.arange(len(self.caught)), self.encounters.count)
        chance = self.detection(rates)[rows]
        caught = np.zeros(chance.shape, bool)
        while (missed := ~caught.any(axis=1)).any():
            caught[missed] = rng.random(chance[missed].shape) < chance[missed]
        covariates = self.encounters.covariates.iloc[rows].reset_index(drop=True)
        table = covariates.assign(history=["".join(map(str, row)) for row in caught.astype(int)])
        return tm.read_histories(table, simulated=True)

    def cells(self):
        """The occasions of first capture."""

        def probabilities(rates):
            chance = self.detection(rates)
            first = chance * np.cumprod(1 - chance, axis=1) / (1 - chance)
            return first / first.sum(axis=1, keepdims=True), None

        encounters = self.encounters
        counts = np.bincount(encounters.first, encounters.count, len(encounters.times))
        table = pd.DataFrame({"first_caught": encounters.times, "count": counts.astype(int)})
        index = np.broadcast_to(np.arange(len(table)), self.caught.shape)
        return Cells(table, encounters.count, index, probabilities, CellAxes(release=(), encounter=("first_caught",)))

    def is_special_case_of(self, other):
        ours, theirs = self.profiles.of_row, other.profiles.of_row
        return self.designs.is_nested_in(other.designs, ours, theirs)


class Closed(Model):
    def __init__(self, histories, *, detection=None):
        self._inside = ClosedDefinition(histories, ClosedOptions(detection))
