"""Stan data, labels and likelihood for ``stan/spatial_brownie.stan``."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from tagmove.data.returns import TagReturns
from tagmove.engines.interface import StanData
from tagmove.errors import warn
from tagmove.inference.blocks import Block, Quantities
from tagmove.inference.definition import Definition, Tuning
from tagmove.inference.plain import Plain
from tagmove.inference.predictive import Cells
from tagmove.inference.prior_sensitivity import DefaultPrior
from tagmove.models import cohorts, counts, defaults
from tagmove.models.counts import FAMILIES
from tagmove.models.movement import logit_roots, n_logits, row_logits
from tagmove.models.spatial_brownie import notes, parameters, structure
from tagmove.models.spatial_brownie.notes import doubt_about
from tagmove.models.spatial_brownie.observations import Observations
from tagmove.models.spatial_brownie.options import MENHADEN_DISPERSION, BrownieOptions
from tagmove.models.spatial_brownie.plain import plain_form
from tagmove.models.spatial_brownie.rates import (
    SCALES,
    TOTALS,
    UNMIXED,
    YEARLY,
    StepRates,
    by_name,
    labelled,
    read_mixed,
    with_yearly,
)
from tagmove.models.spatial_brownie.simulator import BrownieSimulator
from tagmove.models.spatial_brownie.structure import BrownieStructure
from tagmove.results.maximum import MaximumLikelihood
from tagmove.results.rate_sets import Rates, Result, rate_sets
from tagmove.tables.grids import sampled


class BrownieDefinition(Definition[TagReturns, BrownieOptions]):
    program = "spatial_brownie"
    scales = SCALES

    def __init__(self, data: TagReturns, options: BrownieOptions) -> None:
        super().__init__(data, options)
        given = cohorts.check_returns(data)
        self.structure = BrownieStructure.of(given, options)
        self._pooling = cohorts.warn_of_pooling(given)
        self.observations = observations = Observations.of(given, self.structure, options.impossible)
        self.returns, self.unmixed = observations.returns, observations.unmixed
        self.outcomes = observations.outcomes()
        self.left_out = observations.left_out
        self.simulator = BrownieSimulator(self.structure, self.returns, self.unmixed)
        self.simulated = given.simulated
        self.tags = int(given.released.sum())
        self.description = notes.description(self.structure, options)
        # Estimated reporting trades off against F along a curve, which a fixed dense metric cannot follow.
        self.tuning = Tuning(dense_metric=not len(self.structure.reporting.prior))

    @property
    def blocks(self) -> list[Block]:
        return parameters.blocks(self.structure, self.unmixed)

    def stan_data(self, *, unobserved: bool = False) -> StanData:
        structure = self.structure
        fishing, natural = structure.fishing, structure.natural
        reporting, movement = structure.reporting, structure.movement

        def by_cell(index: np.ndarray) -> np.ndarray:
            return np.broadcast_to(index, structure.shape).ravel() + 2

        return {
            **cohorts.fate_data(self.returns, self.observations.rows(unobserved=unobserved)),
            "n_mortalities": natural.size,
            "n_levels": len(fishing.level_mean),
            "n_effects": fishing.n_effects,
            "n_movement": n_logits(movement.slots),
            "n_reporting": reporting.size,
            "n_dispersions": int(structure.estimates_dispersion),
            "mixing": structure.window.removed,
            "max_liberty": structure.window.max_liberty,
            "family": FAMILIES.index(structure.family) + 1,
            "effort": fishing.effort.values.ravel(),
            "level_index": by_cell(fishing.level_index),
            "level_mean": fishing.level_mean,
            "level_sd": fishing.level_sd,
            "effect_index": by_cell(fishing.effect_index[structure.calendar.season]),
            "effect_sd": fishing.effect_sd,
            "mortality_index": natural.index + 2,
            "fixed_mortality": natural.fixed.values,
            "mortality_bounds": natural.bounds,
            "shedding": structure.shedding,
            "reporting_index": by_cell(reporting.index),
            "fixed_reporting": reporting.fixed.values.ravel(),
            "reporting_prior": reporting.prior,
            "n_periods": movement.n_periods,
            "period": movement.period + 1,
            "movement_slots": movement.slots.ravel(),
            "concentration": movement.concentration,
            "fixed_dispersion": structure.dispersion if np.isfinite(structure.dispersion) else 1.0,
            "use_prior": 1,
            **({"shared_level": 1} if fishing.shared_level else {}),
            "at_large": self.observations.at_large.astype(float),
            "tag_survival": structure.tag_survival.at_release(self.returns),
            **(self.unmixed.stan_data(fishing.log_median) if self.unmixed else {}),
        }

    def data_for_prior(self) -> StanData:
        """The rates do not depend on the outcomes. One empty Poisson cell is quick, and possible at any rates."""
        empty = pd.DataFrame({"cohort": [0], "time": self.returns.release_step[0], "region": 0, "count": 0})
        poisson = {"family": FAMILIES.index("poisson") + 1, "mixing": 0}
        return {**self.stan_data(), **cohorts.fate_data(self.returns, empty), **poisson}

    def data_labels(self) -> dict[str, object]:
        return {
            **cohorts.labels(self.returns),
            "periods": self.structure.movement.axes.get("period"),
            "rates": self.structure.calendar.unit,
            **({"unmixed_level": self.unmixed.parameter_labels()} if self.unmixed else {}),
        }

    def derived(self, quantities: Quantities) -> Quantities:
        return with_yearly(self.structure.calendar, quantities)

    def plain(self) -> Plain:
        return plain_form(self.observations, self.options)

    def notes(self) -> list[str]:
        structure, options = self.structure, self.options
        return [*self._pooling, *notes.assumed(structure, options), *notes.unused(structure, options)]

    def read(self, rates: Rates) -> StepRates:
        given = by_name(self.structure, rates)
        mixed = read_mixed(self.structure, given)
        return replace(mixed, unmixed=self.unmixed.read(given.get(UNMIXED), mixed.fishing)) if self.unmixed else mixed

    def label_rates(self, rates: Rates) -> xr.Dataset:
        per_step = self.read(rates)
        quantities = labelled(self.structure, by_name(self.structure, rates), per_step)
        if self.unmixed:
            quantities[UNMIXED] = sampled(np.asarray(per_step.unmixed)[None], self.unmixed.axes)
        known = xr.Dataset(self.derived(quantities)).isel(sample=0)
        # Study folders hash the variables, and were begun without the totals or, in yearly steps, the yearly copies.
        unhashed = TOTALS if self.structure.calendar.steps_per_year > 1 else (*TOTALS, *YEARLY)
        return known.set_coords([name for name in unhashed if name in known])

    def log_likelihood(self, rates: Rates, engine: str | None) -> float:
        """By the program, with the rates as its data wherever it can take them so."""
        given = self.read(rates)
        slots = self.structure.movement.slots
        if self._rules_out_a_recovery(given):
            return -np.inf
        parts = {"movement_root": logit_roots(row_logits(given.movement.reshape(slots.shape), slots))}
        if self.unmixed:
            parts["unmixed_level"] = np.log(np.maximum(np.asarray(given.unmixed)[self.unmixed.own], 1e-100))
        data = {**self.target.problem.data, **_as_fixed(given)}
        return self.outcomes.total(self.log_probability(data, parts, engine))

    def _rules_out_a_recovery(self, rates: StepRates) -> bool:
        if self.unmixed:
            possible = self.simulator.probabilities(rates) > 0
        else:
            possible = self.simulator.reachable(rates, self.structure.shedding)
        recovered = self.observations.fitted & (self.returns.recovered > 0)
        return not possible[recovered].all()

    def simulate(self, rates: Rates, rng: np.random.Generator) -> TagReturns:
        return cohorts.simulated_returns(self.returns, self.simulator.recoveries(self.read(rates), rng))

    def mean_expected(self, result: Result, draws: int = 200) -> np.ndarray:
        """Expected recoveries by cohort, time and region, averaged over the draws of a fit."""
        found = self.returns.recovered
        drawn = rate_sets(result, draws)
        return np.mean([self.simulator.expected(self.read(rates), found) for rates in drawn], axis=0)

    def cells(self) -> Cells:
        found, at_large = self.returns.recovered, self.observations.at_large

        def probabilities(rates: Rates) -> tuple[np.ndarray, float | None]:
            given = self.read(rates)
            shares = self.simulator.expected(given, found) / np.maximum(at_large, 1)[:, None, None]
            return shares, None if self.structure.is_multinomial else given.dispersion

        return cohorts.recovery_cells(self.returns, self.observations.fitted, at_large, probabilities)

    def saturated(self) -> tuple[float, int]:
        rows = self.observations.rows()
        structure = self.structure
        if structure.is_multinomial:
            return cohorts.saturated(rows, self.observations.fitted)
        return counts.saturated(
            rows["count"].to_numpy(), None if structure.estimates_dispersion else structure.dispersion
        )

    def is_special_case_of(self, other: object) -> bool:
        return isinstance(other, BrownieDefinition) and structure.is_within(self.structure, other.structure)

    def default_priors(self) -> list[DefaultPrior]:
        return parameters.default_priors(self.structure, self.options)

    def warn_about_result(self, result: Result) -> None:
        if self.structure.natural.size and not isinstance(result, MaximumLikelihood):
            source = "which are per step and suit the menhaden's months"
            defaults.warn_about_bounds(result, "natural_mortality", self.options.natural_mortality_bounds, source)
        if self.structure.family == "negative_binomial" and isinstance(self.options.dispersion, defaults.Default):
            self._warn_about_dispersion(result)

    def _warn_about_dispersion(self, result: Result) -> None:
        fitted, dispersion = self.observations.fitted, self.structure.dispersion
        recovered = self.returns.recovered[fitted]
        expected = self.mean_expected(result, 20)[fitted]
        if doubt := doubt_about(recovered, expected, dispersion, self.target.problem.size):
            warn(
                f"The default dispersion={dispersion:g} is the menhaden's. It sets the widths of the "
                f'intervals, and {doubt}. Use dispersion="estimate"; or likelihood="multinomial" if fish are '
                f"independent; or give dispersion={dispersion:g} to confirm it."
            )

    def rebuilt(self, changes: Mapping[str, object], data: TagReturns | None = None) -> Self:
        if self.structure.estimates_dispersion and changes.get("likelihood") in ("multinomial", "poisson"):
            changes = {"dispersion": MENHADEN_DISPERSION, **changes}
        return super().rebuilt(changes, data)


def _as_fixed(rates: StepRates) -> StanData:
    """The Stan data that fix M, F, reporting and dispersion at these values."""
    no_parameter = np.ones(rates.fishing.size, int)
    return {
        **dict.fromkeys(("n_mortalities", "n_levels", "n_effects", "n_reporting", "n_dispersions"), 0),
        **dict.fromkeys(("level_index", "effect_index", "reporting_index"), no_parameter),
        "mortality_index": no_parameter[: len(rates.natural)],
        "level_mean": [],
        "reporting_prior": [],
        "effort": rates.fishing.ravel(),
        "fixed_mortality": rates.natural,
        "fixed_reporting": rates.reporting.ravel(),
        "fixed_dispersion": min(rates.dispersion, 1e300),
    }
