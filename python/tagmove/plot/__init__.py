"""Figures of data and results. Each takes optional axes and returns them."""

from tagmove.plot.arrows import flows
from tagmove.plot.effort import coverage
from tagmove.plot.fit import comparison, recoveries, residuals, totals
from tagmove.plot.matrices import movement
from tagmove.plot.observations import age_length_key, detections, passages, state_probabilities
from tagmove.plot.populations import exploitation, habitat_biomass, site_biomass, trajectory
from tagmove.plot.priors import prior_posterior
from tagmove.plot.rates import fishing_and_natural, mortality, rate, rate_against, selectivity
from tagmove.plot.rivers import cumulative_survival
from tagmove.plot.studies import study_errors, study_precision

__all__ = [
    "age_length_key",
    "comparison",
    "coverage",
    "cumulative_survival",
    "detections",
    "exploitation",
    "fishing_and_natural",
    "flows",
    "habitat_biomass",
    "mortality",
    "movement",
    "passages",
    "prior_posterior",
    "rate",
    "rate_against",
    "recoveries",
    "residuals",
    "selectivity",
    "site_biomass",
    "state_probabilities",
    "study_errors",
    "study_precision",
    "totals",
    "trajectory",
]
