"""Stan data, labels and likelihood for ``stan/age_structured.stan``."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.special import xlogy

from tagmove.data.keys import AgeLengthKey
from tagmove.data.returns import TagReturns
from tagmove.engines.interface import StanData
from tagmove.facade import inside, wrapped
from tagmove.inference.blocks import Block, Quantities
from tagmove.inference.definition import Definition, Tuning
from tagmove.inference.plain import Plain
from tagmove.inference.predictive import Cells
from tagmove.inference.prior_sensitivity import DefaultPrior
from tagmove.models import cohorts, defaults
from tagmove.models.age_structured import notes, parameters
from tagmove.models.age_structured.ages import in_length_classes, read_ageing
from tagmove.models.age_structured.options import AgeOptions
from tagmove.models.age_structured.plain import plain_form
from tagmove.models.age_structured.rates import SCALES, YearRates, labelled, read_rates
from tagmove.models.age_structured.simulator import AgeSimulator
from tagmove.models.age_structured.structure import AgeStructure
from tagmove.models.movement import log_odds, row_logits
from tagmove.models.projection import baranov_catch
from tagmove.results.outcomes import Outcomes
from tagmove.results.rate_sets import Rates, Result


class AgeDefinition(Definition[TagReturns, AgeOptions]):
    program = "age_structured"
    scales = SCALES

    def __init__(self, data: TagReturns, options: AgeOptions) -> None:
        super().__init__(data, options)
        key = options.age_length_key
        given = in_length_classes(cohorts.check_returns(data), key)
        structure = AgeStructure.of(given, options)
        self._pooling = cohorts.warn_of_pooling(given, options.classes_used)

        reason = "they fall where reporting is 0, or no fish of their cohort is selected"
        possible = AgeSimulator(structure, given).possible()
        self.returns, self.left_out = cohorts.without_impossible(given, possible, options.impossible, reason)
        self.structure = replace(structure, ageing=read_ageing(self.returns, options))  # whole cohorts may have gone
        self.simulator = AgeSimulator(self.structure, self.returns)
        self.outcomes = self._outcomes()
        self.simulated = given.simulated or (isinstance(key, AgeLengthKey) and key.simulated)
        self.tags = int(given.released.sum())
        self.has_random_effects = bool(structure.variant.levels)
        self.description = notes.description(self.structure, options)
        self.tuning = self._tuning()

    def _tuning(self) -> Tuning:
        """A short pilot run learns too little of an estimated key, or of many matrices of movement."""
        if self.structure.ageing.estimated or self.structure.variant.dims:
            return Tuning(target_accept=0.93)
        return Tuning(target_accept=0.93, dense_metric=True, long_tailed=("inflection_logit", "slope_logit"))

    def _outcomes(self) -> Outcomes:
        """The aged samples follow the tagged fish in ``log_probability``, and are not outcomes."""
        fish = cohorts.fate_outcomes(self.returns, cohorts.fates(self.returns))
        ageing = self.structure.ageing
        n_fates = len(fish.table)
        n_aged = ageing.table.size if ageing.estimated else 0
        return replace(fish, terms=sparse.eye_array(n_fates, n_fates + n_aged, format="csr"), kind=np.arange(n_fates))

    @property
    def blocks(self) -> list[Block]:
        return parameters.blocks(self.structure)

    def stan_data(self, *, unobserved: bool = False) -> StanData:
        returns, structure = self.returns, self.structure
        ageing, bounds = structure.ageing, structure.bounds
        return {
            **cohorts.fate_data(returns, cohorts.fates(returns, self.simulator.possible() if unobserved else None)),
            "n_ages": len(ageing.ages),
            "ages": np.array(ageing.ages, float),
            "tag_survival": structure.tag_survival.at_release(returns),
            "reporting": structure.reporting.values.ravel(),
            "n_classes": len(ageing.classes),
            "length_class": ageing.of_cohort + 1,
            "estimate_key": int(ageing.estimated),
            "key": ageing.table,
            "key_prior": structure.key_prior,
            "key_slots": parameters.key_slots(ageing).ravel() if ageing.estimated else [],
            "n_limbs": structure.n_limbs,
            "fixed_selectivity": structure.fixed_selectivity,
            "reshape": int(structure.n_limbs > 0),
            "exposure": ageing.exposure(returns.released),
            "n_matrices": structure.n_matrices,
            "matrix_index": structure.matrix_index.ravel() + 1,
            "n_centres": structure.n_centres,
            "n_levels": len(structure.variant.levels),
            "n_ratios": int(structure.variant.first_year),
            "fishing_bounds": bounds.fishing,
            "mortality_bounds": bounds.natural,
            "inflection_bounds": bounds.inflection,
            "slope_bounds": bounds.slope,
            "variance_bounds": bounds.variance,
            "use_prior": 1,
            **({"shared_sd": structure.shared_sd} if structure.shared_sd else {}),
        }

    def data_for_prior(self) -> StanData:
        """Under these the parameters are plain logits, which is how the blocks draw them."""
        return {**self.stan_data(), "reshape": 0, "key_prior": 1.0}

    def data_labels(self) -> dict[str, object]:
        ageing = self.structure.ageing
        return {**cohorts.labels(self.returns), "ages": ageing.ages, "length_classes": ageing.classes}

    def derived(self, quantities: Quantities) -> Quantities:
        fishing = quantities["fishing_mortality"] * quantities["selectivity"]
        fishing = fishing.transpose("sample", "time", "age", "region").drop_attrs()
        total = fishing + quantities["natural_mortality"].drop_attrs()
        survival = total.copy(data=np.exp(-total.values))
        return quantities | {
            "survival": survival,
            "exploitation": fishing.copy(data=baranov_catch(fishing.values, total.values)),
            "total_mortality": total.assign_attrs(units="per year"),
            "yearly_survival": survival,
        }

    def plain(self) -> Plain:
        return plain_form(self.returns, self.structure, self.options)

    def notes(self) -> list[str]:
        structure, options = self.structure, self.options
        return [*self._pooling, *notes.assumed(structure, options), *notes.unused(structure, options)]

    def read(self, rates: Rates) -> YearRates:
        return read_rates(self.structure, rates)

    def label_rates(self, rates: Rates) -> xr.Dataset:
        return labelled(self.structure, self.read(rates))

    def probabilities(self, rates: Rates) -> np.ndarray:
        return self.simulator.probabilities(self.read(rates))

    def log_likelihood(self, rates: Rates, engine: str | None) -> float:
        given = self.read(rates)
        if not self.simulator.probabilities(given)[self.returns.recovered > 0].all():
            return -np.inf
        by_fate = self.log_probability(*self._unrestricted(given), engine)
        return float(by_fate @ cohorts.fates(self.returns)["count"] + self.auxiliary_log_likelihood(rates))

    def _unrestricted(self, rates: YearRates) -> tuple[StanData, dict[str, np.ndarray]]:
        """The data of a model with a matrix for each year and age and wide bounds, and its point at these rates."""
        size = self.structure.n_regions
        rows = rates.movement.reshape(-1, size)
        n_matrices = len(rows) // size
        top = 2 * max(rates.fishing.max(), rates.natural) + 1
        changes = {
            **dict.fromkeys(("estimate_key", "n_limbs", "n_levels", "reshape"), 0),
            **dict.fromkeys(("n_matrices", "n_centres"), n_matrices),
            **dict.fromkeys(("fishing_bounds", "mortality_bounds"), (0, top)),
            "key": rates.composition,
            "key_slots": [],
            "fixed_selectivity": np.maximum(rates.selectivity, 1e-100),
            "matrix_index": np.arange(n_matrices) + 1,
            "n_ratios": 1,
        }
        parts = {
            "mortality_logit": log_odds(np.array([rates.natural]), np.array([top - rates.natural])),
            "fishing_logit": log_odds(rates.fishing, top - rates.fishing).ravel(),
            "centre_logit": row_logits(rows, parameters.movement_slots(n_matrices, size)),
            "ratio_logit": log_odds(np.array([max(rates.ratio, 1e-15)]), np.array([1 - rates.ratio])),
        }
        return {**self.target.problem.data, **changes}, parts

    def auxiliary_log_likelihood(self, rates: Rates) -> float:
        """That of the aged samples."""
        ageing = self.structure.ageing
        return float(xlogy(ageing.table, self.read(rates).composition).sum()) if ageing.estimated else 0.0

    def simulate(self, rates: Rates, rng: np.random.Generator) -> TagReturns:
        return cohorts.simulated_returns(self.returns, self.simulator.recoveries(self.read(rates), rng))

    def simulated_options(self, rates: Rates, rng: np.random.Generator) -> Mapping[str, object]:
        key, ageing = self.options.age_length_key, self.structure.ageing
        if not ageing.estimated or not isinstance(key, AgeLengthKey):
            return {}
        shares = dict(zip(ageing.classes, self.read(rates).composition, strict=True))
        return {"age_length_key": wrapped(AgeLengthKey, inside(key).redrawn(shares, rng))}

    def cells(self) -> Cells:
        listed = self.simulator.possible()
        return cohorts.recovery_cells(
            self.returns, listed, self.returns.released, lambda r: (self.probabilities(r), None)
        )

    def saturated(self) -> tuple[float, int]:
        log_likelihood, size = cohorts.saturated(cohorts.fates(self.returns), self.simulator.possible())
        ageing = self.structure.ageing
        if not ageing.estimated:
            return log_likelihood, size
        aged = ageing.table[ageing.table.any(axis=1)]
        shares = aged / aged.sum(axis=1, keepdims=True)
        return log_likelihood + xlogy(aged, shares).sum(), size + aged[:, 1:].size

    def is_special_case_of(self, other: object) -> bool:
        return isinstance(other, AgeDefinition) and self.structure.is_within(other.structure)

    def default_priors(self) -> list[DefaultPrior]:
        return parameters.default_priors(self.structure, self.options)

    def warn_about_result(self, result: Result) -> None:
        source = "which suit Lake Erie's perch"
        defaults.warn_about_bounds(result, "natural_mortality", self.options.natural_mortality_bounds, source)
        defaults.warn_about_bounds(result, "fishing_mortality", self.options.fishing_mortality_bounds, source)
