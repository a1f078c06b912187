"""The public face of the age-structured model."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from tagmove.arguments import generator
from tagmove.data.keys import AgeLengthKey
from tagmove.data.returns import TagReturns
from tagmove.facade import wrapped
from tagmove.models import cohorts
from tagmove.models.age_structured.definition import AgeDefinition
from tagmove.models.age_structured.options import PERCH_F, PERCH_M, VARIANTS, AgeOptions
from tagmove.models.matching import validate_result
from tagmove.models.model import Model
from tagmove.results.container import Fit
from tagmove.results.criteria import compare
from tagmove.results.rate_sets import Rates, RateValue, Result
from tagmove.tables.grids import Grid

_COMPARED = ["description", "dic", "delta_dic", "waic", "delta_waic", "loo", "delta_loo", "delta_se", "warnings"]


class AgeStructured(Model[AgeDefinition]):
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
        By default 1 / ages, which is one fish a class.
    fishing_mortality_bounds, natural_mortality_bounds, inflection_bounds, slope_bounds, variance_bounds
        Those of the uniform priors. The inflections' are by default the youngest and oldest ages.
        The defaults for F and M suit perch, and a fit warns if they limit an estimate.
    columns
        Your headers for ``time`` and ``region`` in the table of reporting.
    shared_level
        Let the values of F vary around one level that is learned from the data. By default each has the paper's
        prior by itself, and where many have few recoveries, together they bias M. It has no bearing on `maximize`.
    impossible
        ``"error"`` refuses recoveries that the model cannot produce, and ``"drop"`` leaves those fish out.
    """

    def __init__(
        self,
        returns: TagReturns,
        *,
        age_length_key: AgeLengthKey | Mapping[int, float] | None = None,
        reporting: Grid = None,
        movement: str = "C",
        selectivity: str | RateValue = "dome",
        tag_survival: Grid = 1.0,
        exact_key: bool = False,
        empty_classes: str = "error",
        plus_group: int | None = None,
        key_prior: float | None = None,
        fishing_mortality_bounds: tuple[float, float] = PERCH_F,
        natural_mortality_bounds: tuple[float, float] = PERCH_M,
        inflection_bounds: tuple[float, float] | None = None,
        slope_bounds: tuple[float, float] = (0, 10),
        variance_bounds: tuple[float, float] = (0, 1),
        columns: Mapping[str, str] | None = None,
        shared_level: bool = False,
        impossible: str = "error",
    ) -> None:
        options = AgeOptions(
            age_length_key=age_length_key,
            reporting=reporting,
            movement=movement,
            selectivity=selectivity,
            tag_survival=tag_survival,
            exact_key=exact_key,
            empty_classes=empty_classes,
            plus_group=plus_group,
            key_prior=key_prior,
            fishing_mortality_bounds=fishing_mortality_bounds,
            natural_mortality_bounds=natural_mortality_bounds,
            inflection_bounds=inflection_bounds,
            slope_bounds=slope_bounds,
            variance_bounds=variance_bounds,
            columns=columns,
            shared_level=shared_level,
            impossible=impossible,
        )
        self._inside = AgeDefinition(returns, options)

    def compare_movement(
        self, variants: Sequence[str] = tuple(VARIANTS), **settings: Any
    ) -> tuple[pd.DataFrame, dict[str, Fit]]:
        """Fit each movement variant, with ``settings`` passed to `fit`.

        Returns the table of the paper's Table 3, best first by LOO, and the fits by name.
        """
        models = {name: wrapped(type(self), self._inside.rebuilt({"movement": name})) for name in variants}
        fits = {name: model.fit(**settings) for name, model in models.items()}
        table = compare(fits)
        table["description"] = [VARIANTS[name].description for name in table.index]
        return table[_COMPARED], fits

    def log_likelihood(self, *, engine: str | None = None, **rates: RateValue) -> float:
        """The log-likelihood of the tagged fish and, for an uncertain key, the aged samples.

        Give ``natural_mortality``, ``fishing_mortality``, ``movement`` and, where the model estimates
        them, ``selectivity``, ``age_composition`` and ``first_year_ratio``.
        """
        return self._inside.log_likelihood(rates, engine)

    def simulate(self, rates: Rates, *, seed: int | None = None) -> TagReturns:
        """Simulated recoveries of the same releases, by length class. The key's aged samples stay as they are."""
        return self._inside.simulate(rates, generator(seed))

    def expected_recoveries(self, result: Result) -> pd.DataFrame:
        """A row for each possible cell, with its observed ``count`` and the number ``expected``.

        ``result`` is a dict of rates, a maximum, or a fit, for which this is the posterior mean.
        """
        model = self._inside
        expected = cohorts.mean_expected(model.returns, model.probabilities, validate_result(model, result))
        return cohorts.expected_table(model.returns, expected, model.simulator.possible())
