"""What happens to the fish, in NumPy: independent of the Stan program."""

from dataclasses import dataclass

import numpy as np

from tagmove.data.cohorts import Cohorts
from tagmove.models import counts, projection
from tagmove.models.spatial_brownie.rates import StepRates
from tagmove.models.spatial_brownie.structure import BrownieStructure
from tagmove.models.spatial_brownie.unmixed import Unmixed


@dataclass(frozen=True, eq=False)
class BrownieSimulator:
    """Its arrays are by cohort, time and region."""

    structure: BrownieStructure
    returns: Cohorts
    unmixed: Unmixed | None = None

    def moves(self, rates: StepRates) -> np.ndarray:
        """The movement matrix that follows each step."""
        staying = np.eye(len(rates.natural))
        return np.concatenate([rates.movement, staying[None]])[self.structure.movement.period]

    def matrices(self, rates: StepRates, shedding: float) -> tuple[np.ndarray, np.ndarray]:
        """The transition and recovery matrices of each step: for mixed fish, this is a matrix recovery model."""
        total = rates.fishing + rates.natural + shedding
        transition = np.exp(-total)[:, :, None] * self.moves(rates)
        recovery = projection.diagonal(projection.baranov_catch(rates.fishing, total) * rates.reporting)
        return transition[:-1], recovery

    def reachable(self, rates: StepRates, shedding: float) -> np.ndarray:
        """Where a mixed fish can be recovered, however small the chance."""
        return projection.possible_recoveries(self.returns, *self.matrices(rates, shedding))

    def steps(self, rates: StepRates) -> projection.Steps:
        if self.unmixed:
            return self.unmixed.steps(rates, self.moves(rates), self.structure.shedding)
        return projection.matrix_steps(*self.matrices(rates, self.structure.shedding))

    def probabilities(self, rates: StepRates) -> np.ndarray:
        """The chance that a released fish is recovered."""
        tagged = self.structure.tag_survival.at_release(self.returns)
        return projection.expected_recoveries(self.returns, self.steps(rates), tagged)

    def expected(self, rates: StepRates, found: np.ndarray) -> np.ndarray:
        """Expected recoveries, given those ``found`` in any steps whose recoveries are removed."""
        probabilities = self.probabilities(rates)
        removed = self.returns.steps_at_liberty < self.structure.window.removed
        remaining = self.returns.released - (found * removed).sum(axis=(1, 2))
        chance_of_remaining = 1 - (probabilities * removed).sum(axis=(1, 2))
        return probabilities * (remaining / chance_of_remaining)[:, None, None]

    def recoveries(self, rates: StepRates, rng: np.random.Generator) -> np.ndarray:
        """Counts drawn with the model's likelihood."""
        window, lag = self.structure.window, self.returns.steps_at_liberty
        found = self._follow_fish(rates, rng)
        if not self.structure.is_multinomial:
            found *= lag < window.removed
            expected = self.expected(rates, found) * window.fits(lag)
            remaining = self.returns.released - found.sum(axis=(1, 2))
            found += counts.draw_counts(expected, rates.dispersion, remaining, rng)
        return found * (lag < window.max_liberty)

    def _follow_fish(self, rates: StepRates, rng: np.random.Generator) -> np.ndarray:
        tagged = rng.binomial(self.returns.released, self.structure.tag_survival.at_release(self.returns))
        return projection.simulate_recoveries(self.returns, self.steps(rates), tagged, rng)
