"""The model's checked options, laid out over times and regions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from tagmove import arguments
from tagmove.arguments import check_choice, whole
from tagmove.data.cohorts import Cohorts
from tagmove.errors import DataError
from tagmove.models import inputs
from tagmove.models.movement import allowed_moves, n_logits, row_slots
from tagmove.models.spatial_brownie import process, unmixed
from tagmove.models.spatial_brownie.calendar import Calendar
from tagmove.results.rate_sets import named_rates
from tagmove.tables.grids import Axes, rate_array, refuse_cell, unit_rows
from tagmove.tables.times import as_period

FAMILIES = ("multinomial", "poisson", "negative_binomial")
DERIVED = ("fishing_mortality", "yearly_fishing_mortality", "yearly_natural_mortality")


class Setup:
    """Each ``*_index`` gives a cell's parameter, counted from 0, or -1 if it has none."""

    def __init__(self, returns: Cohorts, options: Mapping[str, Any]) -> None:
        self.options, self.regions = options, {"region": returns.regions}
        self.cells: Axes = {"time": returns.times, **self.regions}
        self.calendar = Calendar.of(returns.times, options["steps_per_year"], options["first_season"])
        self.shape = len(returns.times), len(returns.regions)
        self.tag_survival = self._grid("tag_survival", self.cells, ("tagging survival",), high=1)
        self.shedding = arguments.number("shedding", options["shedding"], zero=True)
        limit = options["max_liberty"]
        self.max_liberty = self.shape[0] if limit is None else min(whole("max_liberty", limit, 1, 10**6), self.shape[0])
        steps = whole("mixing", options["mixing"], 0, self.max_liberty - 1)
        check_choice("unmixed_fishing", options["unmixed_fishing"], (None, "own", "mixed"))
        # The first steps either have their own F, or have their recoveries removed and not fitted.
        self.unmixed_steps, self.mixing = (0, steps) if options["unmixed_fishing"] == "mixed" else (steps, 0)
        check_choice("likelihood", options["likelihood"], FAMILIES)
        self.family = options["likelihood"]
        self.estimates_dispersion = options["dispersion"] == "estimate"
        if self.estimates_dispersion and self.family != "negative_binomial":
            raise DataError(
                f'likelihood="{self.family}" has no dispersion to estimate. '
                'Use likelihood="negative_binomial", or leave dispersion out.'
            )
        fixed = self.family == "negative_binomial" and not self.estimates_dispersion
        self.dispersion = arguments.number("dispersion", options["dispersion"]) if fixed else np.inf
        self._set_fishing()
        self._set_natural_mortality()
        self._set_reporting()
        self._set_movement()

    def _grid(self, name: str, axes: Axes, synonyms: tuple[str, ...] = (), high: float = np.inf) -> np.ndarray:
        return inputs.read_input(self.options, name, axes, synonyms=synonyms, high=high)

    def _set_fishing(self) -> None:
        calendar, size = self.calendar, self.shape[1]
        median, self.level_sd = arguments.pair("fishing_prior", self.options["fishing_prior"])
        self.effect_sd = arguments.number("catchability_sd", self.options["catchability_sd"])
        self.has_effort = self.options["effort"] is not None
        self.effort = self._grid("effort", self.cells) if self.has_effort else np.ones(self.shape)
        self.season_axes = {"season": range(1, calendar.steps_per_year + 1)} if calendar.steps_per_year > 1 else {}
        self.fished = np.zeros((calendar.steps_per_year, size), bool)
        np.logical_or.at(self.fished, calendar.season, self.effort > 0)
        varies = self.fished & self.has_effort & (calendar.steps_per_year > 1)
        if (month := self.options["reference_month"]) is not None:
            varies[(whole("reference_month", month, 1, 12) - 1) * calendar.steps_per_year // 12] = False
        self.effect_index = _numbered(varies)
        levels = self.fished.any(axis=0) if self.has_effort else np.ones(self.shape, bool)
        self.level_index = _numbered(levels)
        usual = self.effort.sum(axis=0) / np.maximum((self.effort > 0).sum(axis=0), 1)
        self.unmixed_mean = float(np.log(median / calendar.steps_per_year))
        self.level_mean = np.log(median / calendar.steps_per_year / np.broadcast_to(usual, levels.shape)[levels])

    def _set_natural_mortality(self) -> None:
        given, size = self.options["natural_mortality"], self.shape[1]
        self.mortality_bounds = arguments.bounds("natural_mortality_bounds", self.options["natural_mortality_bounds"])
        if isinstance(given, str):
            check_choice("natural_mortality", given, ("shared", "region"))
            self.mortality_index, self.fixed_mortality = np.arange(size) * (given == "region"), np.zeros(size)
        else:
            self.mortality_index, self.fixed_mortality = (
                np.full(size, -1),
                self._grid("natural_mortality", self.regions),
            )
        by_region = given == "region" if isinstance(given, str) else np.ptp(self.fixed_mortality) > 0
        self.mortality_axes = self.regions if by_region else {}

    def _set_reporting(self) -> None:
        prior, size = self.options["reporting_prior"], self.shape[1]
        if (prior is None) == (self.options["reporting"] is None):
            raise DataError("Give either reporting (the share of caught tags that is reported) or reporting_prior.")
        self.reporting_axes = self.regions if isinstance(prior, Mapping) else {}
        if prior is None:
            self.fixed_reporting = self._grid("reporting", self.cells, ("reporting rate", "magnet efficiency"), high=1)
            self.reporting_index, self.reporting_prior = np.full(size, -1), np.zeros((0, 2))
            return
        shapes = {
            key: arguments.pair("reporting_prior", value)
            for key, value in (prior if self.reporting_axes else {0: prior}).items()
        }
        columns = [{key: pair[i] for key, pair in shapes.items()} for i in (0, 1)]
        axes = self.reporting_axes or {"region": (0,)}
        self.reporting_prior = np.column_stack([rate_array(c, "reporting_prior", axes, high=np.inf) for c in columns])
        self.fixed_reporting, self.reporting_index = np.zeros(self.shape), np.arange(size) * bool(self.reporting_axes)

    def _set_movement(self) -> None:
        regions = self.regions["region"]
        names, self.period = self.calendar.periods(self.options["schedule"])
        if len(regions) == 1:
            names, self.period = (), np.full(self.shape[0], -1)
        self.n_periods, self.allowed = len(names), allowed_moves(self.options["moves"], regions)
        periods = {} if self.options["schedule"] is None else {"period": names}
        self.movement_axes = {**periods, "origin": regions, "destination": regions}
        self.slots = row_slots(np.tile(self.allowed, (len(names), 1)), np.tile(np.arange(len(regions)), len(names)))
        prior = rate_array(self.options["movement_prior"], "movement_prior", self.movement_axes, high=np.inf)
        floor = arguments.number("concentration_floor", self.options["concentration_floor"])
        stated = prior.reshape(-1, len(regions))[: len(self.slots)][self.slots > 1]
        self.concentration, self.n_floored = np.maximum(stated, floor), int((stated < floor).sum())

    def inapplicable(self) -> dict[str, str]:
        """Why each option that can have no effect on this model has none."""
        reasons = {}
        if self.family != "negative_binomial":
            reasons["dispersion"] = f"the likelihood is {self.family}"
        if not self.has_effort or self.calendar.steps_per_year == 1:
            reason = "steps are years" if self.has_effort else "without effort there is no catchability"
            reasons |= dict.fromkeys(("catchability_sd", "reference_month"), reason)
        if self.mortality_index.max() < 0:
            reasons["natural_mortality_bounds"] = "M is fixed"
        if self.shape[1] == 1:
            reasons["schedule"] = "there is only one region"
        if not self.n_periods:
            reasons["moves"] = "no fish move"
        if not n_logits(self.slots):
            reasons |= dict.fromkeys(("movement_prior", "concentration_floor"), "no fish move")
        if as_period(self.cells["time"][0]) is not None:
            reasons["first_season"] = "the times name their own seasons"
        if not self.unmixed_steps + self.mixing:
            reasons["unmixed_fishing"] = "mixing is 0"
        return reasons

    @property
    def parameters(self) -> dict[str, int]:
        return {
            "mortality_logit": int(self.mortality_index.max()) + 1,
            "level": len(self.level_mean),
            "season_effect": int(self.effect_index.max()) + 1,
            "movement_root": n_logits(self.slots),
            "reporting_logit": len(self.reporting_prior),
            "log_dispersion": int(self.estimates_dispersion),
        }

    def stan_data(self) -> dict[str, Any]:
        def by_cell(index: np.ndarray) -> np.ndarray:
            return np.broadcast_to(index, self.shape).ravel() + 2

        sizes = ("n_mortalities", "n_levels", "n_effects", "n_movement", "n_reporting", "n_dispersions")
        return {
            **dict(zip(sizes, self.parameters.values(), strict=True)),
            "mixing": self.mixing,
            "max_liberty": self.max_liberty,
            "family": FAMILIES.index(self.family) + 1,
            "effort": self.effort.ravel(),
            "level_index": by_cell(self.level_index),
            "level_mean": self.level_mean,
            "level_sd": self.level_sd,
            "effect_index": by_cell(self.effect_index[self.calendar.season]),
            "effect_sd": self.effect_sd,
            "mortality_index": self.mortality_index + 2,
            "fixed_mortality": self.fixed_mortality,
            "mortality_bounds": self.mortality_bounds,
            "shedding": self.shedding,
            "reporting_index": by_cell(self.reporting_index),
            "fixed_reporting": self.fixed_reporting.ravel(),
            "reporting_prior": self.reporting_prior,
            "n_periods": self.n_periods,
            "period": self.period + 1,
            "movement_slots": self.slots.ravel(),
            "concentration": self.concentration,
            "fixed_dispersion": self.dispersion if np.isfinite(self.dispersion) else 1.0,
            "use_prior": 1,
        }

    def interior(self) -> process.Rates:
        """Rates at which everything that the model allows can happen."""
        size = self.shape[1]
        movement = np.tile(self.allowed / self.allowed.sum(axis=1, keepdims=True), (self.n_periods, 1, 1))
        return process.Rates(
            np.zeros(size), 1.0 * (self.effort > 0), self.fixed_reporting + (self.reporting_index >= 0), movement, 1
        )

    def read(self, rates: Any) -> process.Rates:
        """A user's rates. Those that the model fixes come from the model."""
        fishing = "catchability" if self.has_effort else "fishing_mortality"
        estimated = {
            "natural_mortality": self.mortality_index.max() >= 0,
            fishing: True,
            "movement": self.n_periods > 0,
            "reporting": len(self.reporting_prior) > 0,
            "dispersion": self.estimates_dispersion,
        }
        optional = (*DERIVED, "natural_mortality", *([unmixed.NAME] if self.unmixed_steps else []))
        given = named_rates(rates, [name for name, free in estimated.items() if free], optional)
        natural = rate_array(
            given.get("natural_mortality", self.fixed_mortality), "natural_mortality", self.regions, high=np.inf
        )
        if not estimated["natural_mortality"] and not np.allclose(natural, self.fixed_mortality):
            raise DataError("natural_mortality differs from the value at which the model fixes it. Leave it out.")
        if self.has_effort:
            by_season = rate_array(given[fishing], fishing, {**self.season_axes, **self.regions}, high=np.inf)
            fishing_mortality = by_season.reshape(self.fished.shape)[self.calendar.season] * self.effort
        else:
            fishing_mortality = rate_array(given[fishing], fishing, self.cells, high=np.inf)
        return process.Rates(
            natural,
            fishing_mortality,
            rate_array(given.get("reporting", self.fixed_reporting), "reporting", self.cells),
            self.movement(given["movement"]) if self.n_periods else self.interior().movement,
            float(rate_array(given["dispersion"], "dispersion", {}, low=1e-9, high=np.inf))
            if self.estimates_dispersion
            else self.dispersion,
        )

    def is_within(self, other: "Setup") -> bool:
        """Whether every set of rates that this allows, ``other`` allows too."""

        def refines(fine: np.ndarray, coarse: np.ndarray) -> bool:
            """Whether cells that share a value of ``fine`` share one of ``coarse``."""
            pairs = np.unique(np.column_stack([np.broadcast_to(a, self.shape).ravel() for a in (fine, coarse)]), axis=0)
            return len(pairs) == len(np.unique(pairs[:, 0]))

        def covers(index: str, fixed: str) -> bool:
            ours, theirs, values = getattr(self, index), getattr(other, index), getattr(self, fixed)
            if theirs.max() < 0:
                return ours.max() < 0 and np.array_equal(values, getattr(other, fixed))
            return refines(theirs, ours) and refines(theirs, values)

        return (
            self.regions == other.regions
            and self.shedding == other.shedding
            and self.unmixed_steps <= other.unmixed_steps
            and np.array_equal(self.tag_survival, other.tag_survival)
            and (other.estimates_dispersion or (self.dispersion == other.dispersion and not self.estimates_dispersion))
            and (not other.has_effort or (self.has_effort and np.array_equal(self.effort, other.effort)))
            and covers("mortality_index", "fixed_mortality")
            and covers("reporting_index", "fixed_reporting")
            and not (self.allowed & ~other.allowed).any()
            and refines(other.period[:, None], self.period[:, None])
            and not ((other.period < 0) & (self.period >= 0)).any()
        )

    def movement(self, given: Any) -> np.ndarray:
        movement = rate_array(given, "movement", self.movement_axes)
        refuse_cell(
            (movement > 0) & ~self.allowed, "movement", self.movement_axes, "is {:g}, but moves forbids it.", movement
        )
        return unit_rows(movement, "movement", self.movement_axes).reshape(-1, *self.allowed.shape)


def _numbered(marked: Any) -> np.ndarray:
    return np.where(marked, np.cumsum(marked).reshape(marked.shape) - 1, -1)


def yearly(setup: Setup, rates: dict[str, xr.DataArray]) -> dict[str, xr.DataArray]:
    """The rates with their units, and their yearly forms. A year's F sums the steps that the study has of it."""
    calendar, fishing = setup.calendar, rates["fishing_mortality"]
    years, first, steps = np.unique(calendar.year, return_index=True, return_counts=True)
    totals = np.add.reduceat(fishing.values, first, axis=1)
    by_year = xr.DataArray(
        totals, {"year": years, "steps": ("year", steps), "region": fishing["region"]}, ["sample", "year", "region"]
    )
    rates = {
        name: array.assign_attrs(units=calendar.unit) if name.endswith("mortality") else array
        for name, array in rates.items()
    }
    per_year = {
        "yearly_natural_mortality": rates["natural_mortality"].drop_attrs() * calendar.steps_per_year,
        "yearly_fishing_mortality": by_year,
    }
    return rates | {name: array.assign_attrs(units="per year") for name, array in per_year.items()}
