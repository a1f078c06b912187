"""What happens to the fish, in NumPy: independent of the Stan program."""

from dataclasses import dataclass

import numpy as np

from tagmove.data.cohorts import Cohorts
from tagmove.models import projection
from tagmove.models.age_structured.rates import YearRates, interior
from tagmove.models.age_structured.structure import AgeStructure
from tagmove.models.projection import Stage, diagonal


@dataclass(frozen=True, eq=False)
class AgeSimulator:
    """Its results are by cohort, time and region."""

    structure: AgeStructure
    returns: Cohorts

    def probabilities(self, rates: YearRates) -> np.ndarray:
        """The chance that a released fish is recovered."""
        ages = rates.composition[self.structure.ageing.of_cohort]
        tagged = ages * self.structure.tag_survival.at_release(self.returns)[:, None]
        return projection.expected_recoveries(self.returns, self._years(rates), tagged)

    def possible(self) -> np.ndarray:
        return self.probabilities(interior(self.structure)) > 0

    def recoveries(self, rates: YearRates, rng: np.random.Generator) -> np.ndarray:
        tagged = rng.binomial(self.returns.released, self.structure.tag_survival.at_release(self.returns))
        by_age = rng.multinomial(tagged, rates.composition[self.structure.ageing.of_cohort])
        return projection.simulate_recoveries(self.returns, self._years(rates), by_age, rng)

    def _years(self, rates: YearRates) -> projection.Steps:
        """In each, fish first move, and then are caught or die."""
        stay = np.eye(self.structure.n_regions)
        for time, movement in enumerate(rates.movement):
            is_new = self.returns.release_step == time
            first_movement = rates.ratio * movement + (1 - rates.ratio) * stay
            moves = np.where(is_new[:, None, None, None], first_movement, movement)
            fishing = rates.selectivity[:, None] * rates.fishing[time]
            total = fishing + rates.natural
            recovered = projection.baranov_catch(fishing, total) * self.structure.reporting.values[time]
            yield Stage(moves), Stage(diagonal(np.exp(-total)), diagonal(recovered))
