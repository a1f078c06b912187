"""Options, Stan data and labels for ``stan/age_structured.stan``."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.special import expit, logit, xlogy

from tagmove import arguments, engines
from tagmove.arguments import check_choice
from tagmove.data.keys import AgeLengthKey
from tagmove.data.returns import TagReturns
from tagmove.engines.interface import Problem, read_program
from tagmove.errors import DataError
from tagmove.inference import priors
from tagmove.inference.predictive import Cells
from tagmove.models import cohorts, defaults, inputs, pooling
from tagmove.models.age_structured import process
from tagmove.models.age_structured.ages import in_length_classes, read_ageing
from tagmove.models.age_structured.variants import VARIANTS
from tagmove.models.base import Model
from tagmove.models.movement import log_odds, row_logits, row_slots
from tagmove.results.container import Fit
from tagmove.results.criteria import compare
from tagmove.results.rate_sets import named_rates
from tagmove.tables.grids import Axes, rate_array, sampled, unit_rows
from tagmove.tables.times import as_period

_LIMBS = {"logistic": 1, "dome": 2}
_DERIVED = (
    *("selectivity_inflection", "selectivity_slope", "survival", "exploitation"),
    *("movement_variance", "movement_by_age", "movement_by_time", "mean_movement"),
)
_MAX_WORK = 50_000_000
_INPUTS = ("reporting", "tag_survival")
_PERCH_F, _PERCH_M = defaults.Bounds((0, 1)), defaults.Bounds((0.2, 2))


class AgeStructured(Model):
    """The age-structured spatial tag-return model of Bi, Zhou & Jiao (2020), in yearly steps.

    Each year fish first move, and then are caught or die. A tagged fish's age is known only through
    its length, and the uncertainty of the age-length key carries into every estimate.

    Parameters
    ----------
    returns
        The tagging data, with a ``length`` (raw, or the key's classes) or an ``age`` for each fish.
    age_length_key
        An `AgeLengthKey`; a dict of each age's assumed share of all tagged fish; or None for known ages.
    reporting, tag_survival
        The share of caught tags that is reported, and of fish alive and still tagged just after
        release: a number, a dict by region or by time, or a table with ``time`` and ``region``.
    movement
        ``"C"`` constant; ``"YF"``, ``"AF"`` fixed and ``"YR"``, ``"AR"`` random effects by year or by
        age; ``"AY"`` random by age and year; ``"AYc"`` that with less movement in the year of release.
    selectivity
        ``"dome"``, ``"logistic"``, or a fixed value for each age.
    exact_key
        Treat the key's proportions as known, which understates uncertainty.
    empty_classes
        For tagged length classes with no aged fish: ``"error"``, ``"nearest"`` to pool each with the
        nearest class that has some, or ``"prior"``.
    plus_group
        With known ages, the oldest age to tell apart; by default the oldest at release.
    key_prior
        The Dirichlet concentration of each age in each length class: fish added to the aged ones.
        By default 1 / ages, which is one fish a class. Release 0.1.0 had ``key_prior=1``.
    fishing_mortality_bounds, natural_mortality_bounds, inflection_bounds, slope_bounds, variance_bounds
        Those of the uniform priors. The inflections' are by default the youngest and oldest ages.
        The defaults for F and M suit perch, and a fit warns if they limit an estimate.
    columns
        Your headers for ``time`` and ``region`` in the table of reporting.
    impossible
        ``"error"`` refuses recoveries that the model cannot produce, and ``"drop"`` leaves those fish out.
    """

    _program = "age_structured"
    _first_target = 0.93

    def __init__(
        self,
        returns: TagReturns,
        *,
        age_length_key: AgeLengthKey | Mapping[int, float] | None = None,
        reporting: Any = None,
        movement: str = "C",
        selectivity: Any = "dome",
        tag_survival: Any = 1.0,
        exact_key: bool = False,
        empty_classes: str = "error",
        plus_group: int | None = None,
        key_prior: float | None = None,
        fishing_mortality_bounds: tuple[float, float] = _PERCH_F,
        natural_mortality_bounds: tuple[float, float] = _PERCH_M,
        inflection_bounds: tuple[float, float] | None = None,
        slope_bounds: tuple[float, float] = (0, 10),
        variance_bounds: tuple[float, float] = (0, 1),
        columns: Mapping[str, str] | None = None,
        impossible: str = "error",
    ) -> None:
        self._remember(returns, locals())
        view = cohorts.check_returns(returns)
        check_choice("movement", movement, list(VARIANTS))
        if key_prior is not None:
            arguments.number("key_prior", key_prior)
        if reporting is None:
            raise DataError("Give reporting: the share of caught tags that is reported.")
        view = in_length_classes(view, age_length_key)
        by_length = isinstance(age_length_key, AgeLengthKey)
        self._pooling = pooling.announce(view, ["age"] if age_length_key is None else ["length"] * by_length)
        if as_period(view.times[0]) or (not isinstance(view.times[0], str) and (np.diff(view.times) != 1).any()):
            raise DataError("Fish age by a year in each step, so the times must be consecutive years.")
        if len(view.regions) == 1 and movement != "C":
            raise DataError('With one region there is no movement to vary. Use movement="C".')
        self._variant, self._grid = VARIANTS[movement], {"time": view.times, "region": view.regions}
        self._has_random_effects = bool(self._variant.levels)
        self._reporting, self._tag_survival = (
            inputs.read_input(self._options, name, self._grid, high=1) for name in _INPUTS
        )
        self._returns, self._ageing = view, read_ageing(view, self._options)
        ages = self._ageing.ages
        if isinstance(selectivity, str):
            check_choice("selectivity", selectivity, list(_LIMBS))
        self._limbs = _LIMBS[selectivity] if isinstance(selectivity, str) and len(ages) > 1 else 0
        self._selectivity = rate_array(1 if isinstance(selectivity, str) else selectivity, "selectivity", {"age": ages})
        given = self._options | {"inflection_bounds": inflection_bounds or (ages[0], max(ages[-1], ages[0] + 1))}
        names = ("fishing_mortality", "natural_mortality", "inflection", "slope", "variance")
        self._bounds = {name: arguments.bounds(f"{name}_bounds", given[f"{name}_bounds"], zero=True) for name in names}
        if (
            len(view.table[["time", "region"]].drop_duplicates()) * len(ages) * self._reporting.size * len(view.regions)
            > _MAX_WORK
        ):
            raise DataError("The model has too many releases, ages, years and regions to compute. Pool some of them.")

        reason = "they fall where reporting is 0, or no fish of their cohort is selected"
        self._returns, self.left_out = cohorts.without_impossible(view, self._possible(), impossible, reason)
        self._ageing = read_ageing(self._returns, self._options)
        self._simulated = view.simulated or getattr(age_length_key, "simulated", False)
        # The aged samples follow the tagged fish in log_probability, and are not outcomes.
        fish = cohorts.fate_outcomes(self._returns, cohorts.fates(self._returns))
        size = len(fish.table)
        terms = sparse.eye_array(size, size + self._ageing.estimated * self._ageing.table.size, format="csr")
        self._outcomes = replace(fish, terms=terms, kind=np.arange(size))

    def compare_movement(
        self, variants: Sequence[str] = tuple(VARIANTS), **settings: Any
    ) -> tuple[pd.DataFrame, dict[str, Fit]]:
        """Fit each movement variant, with ``settings`` passed to `fit`.

        Returns the table of the paper's Table 3, best first by LOO, and the fits by name.
        """
        models = {name: self._rebuilt(movement=name) for name in variants}
        fits = {name: model.fit(**settings) for name, model in models.items()}
        table = compare(fits)
        table["description"] = [VARIANTS[name].description for name in table.index]
        return table[
            ["description", "dic", "delta_dic", "waic", "delta_waic", "loo", "delta_loo", "delta_se", "warnings"]
        ], fits

    def log_likelihood(self, *, engine: str | None = None, **rates: Any) -> float:
        """The log-likelihood of the tagged fish and, for an uncertain key, the aged samples.

        Give ``natural_mortality``, ``fishing_mortality``, ``movement`` and, where the model estimates
        them, ``selectivity``, ``age_composition`` and ``first_year_ratio``.
        """
        given, ageing, fates = self._read(rates), self._ageing, cohorts.fates(self._returns)
        if not cohorts.at_cells(fates[fates["time"] != cohorts.NEVER], self._chances(given)).all():
            return -np.inf
        size, problem = len(self._returns.regions), self._problem()
        rows, top = given.movement.reshape(-1, size), 2 * max(given.fishing.max(), given.natural) + 1
        data = {
            **problem.data,
            **dict.fromkeys(("estimate_key", "n_limbs", "n_levels", "reshape"), 0),
            **dict.fromkeys(("n_matrices", "n_centres"), len(rows) // size),
            **dict.fromkeys(("fishing_bounds", "mortality_bounds"), (0, top)),
            "key": given.composition,
            "key_slots": [],
            "fixed_selectivity": np.maximum(given.selectivity, 1e-100),
            "matrix_index": np.arange(len(rows) // size) + 1,
            "n_ratios": 1,
        }
        point = {name: np.zeros(0) for name in problem.parameters} | {
            "mortality_logit": log_odds(np.array([given.natural]), np.array([top - given.natural])),
            "fishing_logit": log_odds(given.fishing, top - given.fishing).ravel(),
            "centre_logit": row_logits(rows, row_slots(np.ones(rows.shape, bool), np.arange(len(rows)) % size)),
            "ratio_logit": log_odds(np.array([max(given.ratio, 1e-15)]), np.array([1 - given.ratio])),
        }
        density = engines.start(
            Problem(problem.source, data, {name: len(part) for name, part in point.items()}), engine
        )
        tagged = density.outputs(np.concatenate(list(point.values()))[None])["log_probability"][0] @ fates["count"]
        return float(tagged + (xlogy(ageing.table, given.composition).sum() if ageing.estimated else 0))

    def simulate(self, rates: Any, *, seed: int | None = None) -> TagReturns:
        """Simulated recoveries of the same releases, by length class. The key's aged samples stay as they are."""
        given, returns, rng = self._read(rates), self._returns, arguments.generator(seed)
        released = returns.released
        tagged = rng.multinomial(
            rng.binomial(released, self._cohort_survival()), given.composition[self._ageing.of_cohort]
        )
        found = process.simulate(returns, given, self._reporting, tagged, rng)
        return cohorts.simulated_returns(returns, found)

    def expected_recoveries(self, result: Any) -> pd.DataFrame:
        """A row for each possible cell, with its observed ``count`` and the number ``expected``.

        ``result`` is a dict of rates, a maximum, or a fit, for which this is the posterior mean.
        """
        chances = np.mean([self._chances(self._read(rates)) for rates in self._rate_sets(result)], axis=0)
        expected = chances * self._returns.released[:, None, None]
        return cohorts.expected_table(self._returns, expected, self._possible())

    @property
    def _key_prior(self) -> float:
        if (given := self._options["key_prior"]) is not None:
            return float(given)
        return 1 / len(self._ageing.ages) if self._ageing.estimated else 1.0

    def _earlier_options(self) -> dict[str, Any]:
        return {"key_prior": 1} if self._ageing.estimated and self._options["key_prior"] is None else {}

    def _notes(self) -> list[str]:
        notes = []
        for letter, name in (("M", "natural_mortality"), ("F", "fishing_mortality")):
            (low, high), origin = self._bounds[name], defaults.origin(self._options[f"{name}_bounds"])
            notes.append(f"{letter} is held to {name}_bounds=({low:g}, {high:g}) a year{origin}")
        if self._ageing.estimated:
            fish = self._key_prior * len(self._ageing.ages)
            notes.append(f"key_prior={self._key_prior:.3g} adds {fish:.3g} fish to each length class of the key")
        given = defaults.chosen(AgeStructured.__init__, self._options)
        return [
            *notes,
            *defaults.unused_notes(given, self._inapplicable()),
            *inputs.unused_input_notes(self._options, _INPUTS, self._grid),
        ]

    def _inapplicable(self) -> dict[str, str]:
        """Why each option that can have no effect on this model has none."""
        reasons = {}
        if not self._ageing.estimated:
            reasons["key_prior"] = "no key is estimated"
        if not isinstance(self._options["age_length_key"], AgeLengthKey):
            reasons |= dict.fromkeys(("exact_key", "empty_classes"), "there is no key of aged fish")
        if not self._limbs:
            reasons |= dict.fromkeys(("inflection_bounds", "slope_bounds"), "selectivity is fixed")
            if isinstance(self._options["selectivity"], str):
                reasons["selectivity"] = "there is only one age"
        if not self._variant.levels:
            reasons["variance_bounds"] = "movement has no random effects"
        return reasons

    def _review(self, result: Any) -> None:
        for name in ("natural_mortality", "fishing_mortality"):
            defaults.review_bounds(result, name, self._options[f"{name}_bounds"], "which suit Lake Erie's perch")

    def _unscored(self, rates: xr.Dataset) -> float:
        return float(xlogy(self._ageing.table, self._read(rates).composition).sum()) if self._ageing.estimated else 0.0

    def _replicate(self, rates: Any, seed: int) -> tuple[Any, dict[str, Any]]:
        returns, key = self.simulate(rates, seed=seed), self._options["age_length_key"]
        if not self._ageing.estimated:
            return returns, {}
        counts, rng = key._counts.copy(), np.random.default_rng([seed, 1])
        for length, shares in zip(self._ageing.classes, self._read(rates).composition, strict=True):
            if length in key.lengths:
                counts[key.lengths.index(length)] = rng.multinomial(counts[key.lengths.index(length)].sum(), shares)
        return returns, {"age_length_key": key._with(counts)}

    @property
    def _axes(self) -> dict[str, Axes]:
        regions, by_age = self._returns.regions, {"age": self._ageing.ages}
        return {
            "selectivity": by_age,
            "movement": {"time": self._returns.times, **by_age, "origin": regions, "destination": regions},
            "age_composition": {"length": self._ageing.classes, **by_age},
        }

    def _read(self, rates: Any) -> process.Rates:
        axes, ageing = self._axes, self._ageing
        estimated = {
            "selectivity": self._limbs > 0,
            "movement": len(self._returns.regions) > 1,
            "age_composition": ageing.estimated,
            "first_year_ratio": self._variant.first_year,
        }
        needed = ["natural_mortality", "fishing_mortality", *(name for name, free in estimated.items() if free)]
        given = named_rates(rates, needed, (*_DERIVED, "selectivity"))
        selectivity = rate_array(given.get("selectivity", self._selectivity), "selectivity", axes["selectivity"])
        if not self._limbs and not np.allclose(selectivity, self._selectivity):
            raise DataError("selectivity differs from the values at which the model fixes it. Leave it out.")
        movement = given.get("movement", 1)
        if self._variant.dims == ("time",) and not isinstance(movement, xr.DataArray) and np.ndim(movement) == 3:
            movement = np.repeat(np.asarray(movement)[:, None], len(ageing.ages), axis=1)
        shares = {"movement": movement, "age_composition": given.get("age_composition", ageing.shares)}
        shares = {
            name: unit_rows(rate_array(value, name, axes[name]), name, axes[name]) for name, value in shares.items()
        }
        return process.Rates(
            float(rate_array(given["natural_mortality"], "natural_mortality", {}, high=np.inf)),
            rate_array(given["fishing_mortality"], "fishing_mortality", self._grid, high=np.inf),
            selectivity,
            shares["movement"],
            float(rate_array(given.get("first_year_ratio", 1), "first_year_ratio", {})),
            shares["age_composition"],
        )

    def _cohort_survival(self) -> np.ndarray:
        return self._tag_survival[self._returns.table["time"], self._returns.release_region]

    def _chances(self, given: process.Rates) -> np.ndarray:
        tagged = given.composition[self._ageing.of_cohort] * self._cohort_survival()[:, None]
        return process.cell_probabilities(self._returns, given, self._reporting, tagged)

    def _possible(self) -> np.ndarray:
        shape = [len(labels) for labels in self._axes["movement"].values()]
        movement, fishing = np.full(shape, 1 / shape[-1]), np.full(self._reporting.shape, 0.01)
        return self._chances(process.Rates(0, fishing, self._selectivity, movement, 1, self._ageing.shares)) > 0

    def _exposure(self) -> np.ndarray:
        """Roughly the ages of the tagged fish at large, if a third survive each year."""
        fish = self._returns.released @ self._ageing.shares[self._ageing.of_cohort]
        total = np.full(len(fish), 1e-3 * fish.sum())
        for lag in range(4):
            np.add.at(total, np.minimum(np.arange(len(fish)) + lag, len(fish) - 1), fish * 0.3**lag)
        return total / total.sum()

    def _problem(self, *, unobserved: bool = False) -> Problem:
        returns, ageing, variant = self._returns, self._ageing, self._variant
        size, ages = len(returns.regions), len(ageing.ages)
        index = variant.matrix_index(len(returns.times), ages)
        matrices, levels = int(index.max()) + 1, len(variant.levels)
        centres = 1 if levels else matrices
        key_slots = row_slots(np.ones(ageing.table.shape, bool), ageing.table.argmax(axis=1))
        data = {
            **cohorts.fate_data(returns, cohorts.fates(returns, self._possible() if unobserved else None)),
            "n_ages": ages,
            "ages": np.array(ageing.ages, float),
            "tag_survival": self._cohort_survival(),
            "reporting": self._reporting.ravel(),
            "n_classes": len(ageing.classes),
            "length_class": ageing.of_cohort + 1,
            "estimate_key": int(ageing.estimated),
            "key": ageing.table,
            "key_prior": self._key_prior,
            "key_slots": key_slots.ravel() if ageing.estimated else [],
            "n_limbs": self._limbs,
            "fixed_selectivity": self._selectivity,
            "reshape": int(self._limbs > 0),
            "exposure": self._exposure(),
            "n_matrices": matrices,
            "matrix_index": index.ravel() + 1,
            "n_centres": centres,
            "n_levels": levels,
            "n_ratios": int(variant.first_year),
            "fishing_bounds": self._bounds["fishing_mortality"],
            "mortality_bounds": self._bounds["natural_mortality"],
            **{f"{name}_bounds": self._bounds[name] for name in ("inflection", "slope", "variance")},
            "use_prior": 1,
        }
        parameters = {
            "mortality_logit": 1,
            "fishing_logit": self._reporting.size,
            "inflection_logit": self._limbs,
            "slope_logit": self._limbs,
            "centre_logit": centres * size * (size - 1),
            "variance_logit": levels,
            "movement_effect": ((levels > 0) * matrices + (levels > 1) * ages) * size * (size - 1),
            "ratio_logit": int(variant.first_year),
            "key_logit": ageing.estimated * len(ageing.classes) * (ages - 1),
        }
        return Problem(read_program(self._program), data, parameters)

    def _guess(self, problem: Problem) -> np.ndarray:
        return np.repeat([0, logit(0.15), 2, 0, -1, 0, 0, 0, -1], list(problem.parameters.values()))

    def _label(self, outputs: Mapping[str, np.ndarray]) -> xr.Dataset:
        axes, variant = self._axes, self._variant

        def bounded(stan_name: str, axes: Axes, bounds: str) -> xr.DataArray:
            return sampled(outputs[stan_name], axes).assign_attrs(prior_bounds=list(self._bounds[bounds]))

        rates = {
            "natural_mortality": bounded("natural_mortality", {}, "natural_mortality").assign_attrs(units="per year"),
            "fishing_mortality": bounded("fishing_mortality", self._grid, "fishing_mortality").assign_attrs(
                units="per year"
            ),
            "selectivity": sampled(outputs["selectivity"], axes["selectivity"]),
        }
        if self._limbs:
            limbs = {"limb": ("rising", "falling")[: self._limbs]}
            rates |= {f"selectivity_{name}": bounded(name, limbs, name) for name in ("inflection", "slope")}
        if len(self._returns.regions) > 1:
            kept = (*variant.dims, "origin", "destination")
            rates["movement"] = movement = sampled(outputs["movement"], {dim: axes["movement"][dim] for dim in kept})
            if len(variant.dims) == 2:
                rates |= {"movement_by_time": movement.mean("age"), "movement_by_age": movement.mean("time")}
            if variant.dims:
                rates["mean_movement"] = movement.mean(variant.dims)
        if variant.levels:
            rates["movement_variance"] = bounded("movement_variance", {"level": variant.levels}, "variance")
        if variant.first_year:
            rates["first_year_ratio"] = sampled(expit(outputs["ratio_logit"]), {})
        if self._ageing.estimated:
            rates["age_composition"] = sampled(outputs["age_composition"], axes["age_composition"])
        fishing = (
            (rates["fishing_mortality"] * rates["selectivity"])
            .transpose("sample", "time", "age", "region")
            .drop_attrs()
        )
        total = fishing + rates["natural_mortality"].drop_attrs()
        return xr.Dataset(rates | {"survival": np.exp(-total), "exploitation": -fishing / total * np.expm1(-total)})

    def _prior_points(self, draws: int, rng: np.random.Generator) -> tuple[Problem, list[np.ndarray]]:
        problem, size = self._problem(), len(self._returns.regions)
        parts = {name: rng.logistic(size=(draws, length)) for name, length in problem.parameters.items()}
        rows = np.arange(problem.data["n_centres"] * size)
        parts["centre_logit"] = priors.dirichlet_logits(
            row_slots(np.ones((len(rows), size), bool), rows % size), 1, draws, rng
        )
        parts["movement_effect"] = rng.normal(size=parts["movement_effect"].shape)
        if self._ageing.estimated:
            slots = problem.data["key_slots"].reshape(self._ageing.table.shape)
            parts["key_logit"] = priors.dirichlet_logits(slots, problem.data["key_prior"], draws, rng)
        plain_logits = {"reshape": 0, "key_prior": 1.0}
        return replace(problem, data={**problem.data, **plain_logits}), list(parts.values())

    def _cells(self) -> Cells:
        size = self._returns.released
        return cohorts.recovery_cells(
            self._returns, self._possible(), size, lambda rates: (self._chances(self._read(rates)), None)
        )

    def _truth(self, rates: Any) -> xr.Dataset:
        given, axes = self._read(rates), self._axes | {"fishing_mortality": self._grid}
        values = {
            "natural_mortality": given.natural,
            "fishing_mortality": given.fishing,
            "selectivity": given.selectivity,
            **({"movement": given.movement} if len(self._returns.regions) > 1 else {}),
            **({"age_composition": given.composition} if self._ageing.estimated else {}),
            **({"first_year_ratio": given.ratio} if self._variant.first_year else {}),
        }
        truth = {name: sampled(np.array([value]), axes.get(name, {})) for name, value in values.items()}
        return xr.Dataset(truth).isel(sample=0)

    def _labels(self) -> dict[str, Any]:
        return {**cohorts.labels(self._returns), "ages": self._ageing.ages, "length_classes": self._ageing.classes}

    def _description(self) -> str:
        curve = self._options["selectivity"] if self._limbs else "fixed"
        return f"AgeStructured(movement={self._options['movement']!r}, {curve} selectivity, {self._ageing.kind})"

    def _is_special_case_of(self, other: Any) -> bool:
        if not isinstance(other, AgeStructured):
            return False
        inputs = [(m._reporting, m._tag_survival, m._ageing.table, list(m._bounds.values())) for m in (self, other)]
        same_curve = self._limbs == other._limbs and np.array_equal(self._selectivity, other._selectivity)
        same_inputs = all(np.array_equal(a, b) for a, b in zip(*inputs, strict=True))
        return same_curve and same_inputs and set(self._variant.dims) <= set(other._variant.dims)

    def _saturated(self) -> tuple[float, int]:
        log_likelihood, parameters = cohorts.saturated(cohorts.fates(self._returns), self._possible())
        if not self._ageing.estimated:
            return log_likelihood, parameters
        aged = self._ageing.table[self._ageing.table.any(axis=1)]
        return log_likelihood + xlogy(aged, aged / aged.sum(axis=1, keepdims=True)).sum(), parameters + aged[:, 1:].size
