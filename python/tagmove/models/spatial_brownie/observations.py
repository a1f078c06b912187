"""Which recoveries the model fits, and which it leaves out."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tagmove.data.cohorts import Cohorts
from tagmove.errors import DataError
from tagmove.models import cohorts, projection
from tagmove.models.spatial_brownie.rates import interior
from tagmove.models.spatial_brownie.simulator import BrownieSimulator
from tagmove.models.spatial_brownie.structure import BrownieStructure
from tagmove.models.spatial_brownie.unmixed import Unmixed
from tagmove.results.outcomes import Outcomes


@dataclass(frozen=True, eq=False, kw_only=True)
class Observations:
    structure: BrownieStructure
    returns: Cohorts  # without the impossible recoveries
    unmixed: Unmixed | None
    fitted: np.ndarray  # whether each (cohort, time, region) is
    at_large: np.ndarray  # each cohort's releases, less the early recoveries that are not fitted
    left_out: pd.DataFrame

    @classmethod
    def of(cls, given: Cohorts, structure: BrownieStructure, impossible: str) -> "Observations":
        window = structure.window
        returns, dropped = _without_impossible(given, structure, impossible)
        possible = _possible(returns, structure)
        unmixed = _unmixed_cells(returns, structure, possible) if window.unmixed else None
        if unmixed:
            possible |= unmixed.by_cohort(unmixed.own)

        cells = returns.cells
        lag = cells["time"].to_numpy() - returns.release_step[cells["cohort"]]
        unreportable = (lag < window.unmixed) & ~cohorts.at_cells(cells, possible)
        early = cells[(lag < window.removed) | unreportable]
        late = cells[lag >= window.max_liberty]
        unfitted = {
            "impossible": dropped,
            "mixing period": returns.cell_table(early),
            "past max_liberty": returns.cell_table(late),
        }
        left_out = pd.concat([table.assign(reason=why) for why, table in unfitted.items()], ignore_index=True)

        at_large = returns.released - cohorts.by_cohort(returns, early)
        fitted = possible & window.fits(returns.steps_at_liberty) & (at_large > 0)[:, None, None]
        if not fitted.any():
            raise DataError("No cell can hold a fitted recovery. Check effort, reporting, tag_survival and mixing.")
        return cls(
            structure=structure, returns=returns, unmixed=unmixed, fitted=fitted, at_large=at_large, left_out=left_out
        )

    def rows(self, *, unobserved: bool = False) -> pd.DataFrame:
        """The terms of the likelihood: each fate for the multinomial, and otherwise every fitted cell."""
        counts = self.returns.recovered * self.fitted
        if self.structure.is_multinomial:
            return cohorts.fate_rows(self.returns, counts, self.at_large, self.fitted if unobserved else None)
        return cohorts.in_label_order(self.returns, cohorts.cell_rows(counts, self.fitted))

    def outcomes(self) -> Outcomes:
        window = self.structure.window
        is_limited = window.removed or window.max_liberty < len(self.returns.times)
        limits = cohorts.window(window.removed, window.max_liberty) if is_limited else ""
        if self.structure.is_multinomial:
            return cohorts.fate_outcomes(self.returns, self.rows(), limits)
        table = self.returns.cell_table(self.rows()).rename(columns={"count": "recovered"})
        return Outcomes(table.assign(count=1), unit="cell", design=limits + repr(sorted(self.at_large.tolist())))


def _possible(returns: Cohorts, structure: BrownieStructure) -> np.ndarray:
    """Which (cohort, time, region) can hold a recovery of a mixed fish."""
    reached = BrownieSimulator(structure, returns).reachable(interior(structure), shedding=0)
    return reached & (structure.tag_survival.at_release(returns) > 0)[:, None, None]


def _without_impossible(given: Cohorts, structure: BrownieStructure, choice: str) -> tuple[Cohorts, pd.DataFrame]:
    lag, window = given.steps_at_liberty, structure.window
    fitted_as_mixed = window.fits(lag) & (lag >= window.unmixed)
    impossible = fitted_as_mixed & ~_possible(given, structure)
    return cohorts.without_impossible(
        given,
        ~impossible,
        choice,
        "they fall where there is no effort or reporting, or where no fish of their cohort can be yet",
        keep_releases=not structure.is_multinomial,
        advice=_advice_on_strays(given, structure, impossible),
    )


def _advice_on_strays(returns: Cohorts, structure: BrownieStructure, impossible: np.ndarray) -> str:
    """The remedy for fish that were caught elsewhere before the model first moves any."""
    moves_before = np.concatenate([[0], np.cumsum(structure.movement.period >= 0)[:-1]])
    unmoved = (moves_before == moves_before[returns.release_step][:, None])[:, :, None]
    elsewhere = (np.arange(len(returns.regions)) != returns.release_region[:, None])[:, None]
    reported = interior(structure).reporting > 0
    strays = returns.recovered * (impossible & unmoved & elsewhere & reported)
    if not strays.any():
        return ""
    steps = int((returns.steps_at_liberty * (strays > 0)).max()) + 1
    remedies = [f"mixing={steps}"] if steps < structure.window.max_liberty else []
    remedies.append("shorter steps" if steps == 1 else "a schedule that moves them sooner")
    return (
        f"{strays.sum():,} were caught outside their release region before any could get there: this model moves "
        f"fish only after a step. Leaving them out biases the rates. Use {', '.join(remedies)}, or MatrixRecovery."
    )


def _unmixed_cells(returns: Cohorts, structure: BrownieStructure, possible: np.ndarray) -> Unmixed:
    """An early cell has its own F if it is fished, or has recoveries, and its tags can be reported."""
    rates = interior(structure)
    reportable = (rates.reporting > 0) & (structure.tag_survival.at_release(returns) > 0)[:, None, None]
    caught = possible | (reportable & (returns.recovered > 0))
    moves = BrownieSimulator(structure, returns).moves(rates) > 0
    anywhere = np.broadcast_to(np.eye(len(returns.regions), dtype=bool), moves.shape)
    reached = projection.possible_recoveries(returns, moves[:-1], anywhere)
    return Unmixed.of(returns, structure.window.unmixed, caught, reached)
