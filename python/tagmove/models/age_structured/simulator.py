"""What happens to the fish, in NumPy: independent of the Stan program."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tagmove.data.cohorts import Cohorts
from tagmove.models.age_structured.rates import YearRates, interior
from tagmove.models.age_structured.structure import AgeStructure

_RECOVERED, _SURVIVES = 0, 1  # the third fate is to be lost unseen


@dataclass(frozen=True, eq=False)
class AgeSimulator:
    """Its results are by cohort, time and region. The fish alive are by cohort, age and region."""

    structure: AgeStructure
    returns: Cohorts

    def probabilities(self, rates: YearRates) -> np.ndarray:
        """The chance that a released fish is recovered."""
        ages = rates.composition[self.structure.ageing.of_cohort]
        released = self._at_release(ages * self.structure.tag_survival.at_release(self.returns)[:, None])
        alive, found = np.zeros_like(released), []
        for new, moves, fates in self._years(rates):
            present = alive + released * new[:, None, None]
            moved = (present[..., None] * moves).sum(axis=2)
            found.append((moved * fates[..., _RECOVERED]).sum(axis=1))
            alive = _aged(moved * fates[..., _SURVIVES])
        return np.stack(found, axis=1)

    def possible(self) -> np.ndarray:
        return self.probabilities(interior(self.structure)) > 0

    def recoveries(self, rates: YearRates, rng: np.random.Generator) -> np.ndarray:
        tagged = rng.binomial(self.returns.released, self.structure.tag_survival.at_release(self.returns))
        released = self._at_release(rng.multinomial(tagged, rates.composition[self.structure.ageing.of_cohort]))
        alive, found = np.zeros_like(released), []
        for new, moves, fates in self._years(rates):
            present = alive + released * new[:, None, None]
            moved = rng.multinomial(present, moves).sum(axis=2)
            outcome = rng.multinomial(moved, fates)
            found.append(outcome[..., _RECOVERED].sum(axis=1))
            alive = _aged(outcome[..., _SURVIVES])
        return np.stack(found, axis=1)

    def _at_release(self, by_age: np.ndarray) -> np.ndarray:
        home = np.eye(self.structure.n_regions, dtype=int)[self.returns.release_region]
        return by_age[:, :, None] * home[:, None]

    def _years(self, rates: YearRates) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each year: the cohorts released, moves (cohort, age, origin, destination), fates (age, region, fate)."""
        stay = np.eye(self.structure.n_regions)
        for time, movement in enumerate(rates.movement):
            new = self.returns.release_step == time
            first_movement = rates.ratio * movement + (1 - rates.ratio) * stay
            moves = np.where(new[:, None, None, None], first_movement, movement)

            fishing = rates.selectivity[:, None] * rates.fishing[time]
            total = fishing + rates.natural
            survives = np.exp(-total)
            caught = np.divide(fishing, total, out=np.zeros(total.shape), where=total > 0) * (1 - survives)
            recovered = caught * self.structure.reporting.values[time]
            lost = np.maximum(1 - recovered - survives, 0)
            yield new, moves, np.stack([recovered, survives, lost], axis=-1)


def _aged(survivors: np.ndarray) -> np.ndarray:
    older = np.concatenate([0 * survivors[:, :1], survivors[:, :-1]], axis=1)
    older[:, -1] += survivors[:, -1]
    return older
