"""The data block of ``stan/arnason_schwarz.stan``, for the observed gaps or for others."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tagmove.data.state_codes import MISSED
from tagmove.engines.interface import StanData
from tagmove.models.arnason_schwarz.chain import Steps, onward_from
from tagmove.models.arnason_schwarz.plan import SAFE_STEPS, plan_gaps
from tagmove.models.arnason_schwarz.planned import Planned
from tagmove.models.arnason_schwarz.structure import RELEASE, Structure, Values
from tagmove.rates.parameters import Arrays, parameters_of
from tagmove.rates.variables import combine

_GAP = [*RELEASE, "stop", "to"]
_PROGRAM_NAMES = {
    "n_movement_prior_cells": "n_prior_cells",
    "movement_prior_cell": "prior_cell",
    "movement_effect_slots": "effect_slots",
    "n_movement_reported": "n_reported",
}


@dataclass(frozen=True)
class Pooled:
    structure: Structure
    file = "arnason_schwarz"

    def observed(self, given: Values | None = None) -> Planned:
        return Planned.of_gaps(self.structure, *planned(self.structure, self.structure.gaps, given))

    def with_unobserved(self) -> StanData:
        return planned(self.structure, with_unobserved_gaps(self.structure))[0]

    def for_prior(self) -> StanData:
        return planned(self.structure, one_short_gap(self.structure))[0]


def planned(structure: Structure, gaps: pd.DataFrame, given: Values | None = None) -> tuple[StanData, np.ndarray]:
    """The data, and each gap's position in ``log_probability``. With ``given``, every rate is fixed at those values."""
    steps = structure.interior if given is None else structure.steps(given)
    safe_steps = SAFE_STEPS if given is None else _safe_steps(steps)
    regimes = regimes_crossed(structure.timelines, gaps)
    timelines = np.searchsorted(regimes, structure.timelines)
    distinct, which = _distinct(gaps)
    positions, plan = plan_gaps(distinct, timelines, steps.missed[regimes] > 0, steps.seen[regimes] > 0, safe_steps)
    data = {
        **plan,
        **_rate_arrays(structure, regimes, given),
        "n_states": len(structure.states.labels),
        "n_regimes": len(regimes),
        "effect_sd": [float(design.rate.effect_sd) for design in structure.designs.values()],
        "gap_count": np.bincount(positions[which], gaps["count"]),
        "use_prior": 1,
    }
    return data, positions[which]


def regime_work(structure: Structure, n_regimes: int) -> float:
    """That of a gradient over so many distinct steps, in cells of the exact pass: one history in one step and state."""
    return 2.5 * n_regimes * (len(structure.states.labels) + 1) ** 2


def with_unobserved_gaps(structure: Structure) -> pd.DataFrame:
    """The gaps, and possible ones that end in a sighting: all in a small study, and the short ones in a large one."""
    found, total = [structure.gaps], 0
    for taken, rows, fates in onward_from(structure.releases, structure.timelines, structure.interior):
        if taken > 3 and total > 5000:
            break
        row, to = np.nonzero(fates[:, :-1])
        starts = structure.releases.iloc[rows[row]]
        found.append(starts.assign(stop=starts["start"] + taken, to=to, count=0))
        total += len(row)
    return pd.concat(found, ignore_index=True)


def one_short_gap(structure: Structure) -> pd.DataFrame:
    """A gap of one step, which is quick to compute and cannot underflow."""
    release = structure.releases[:1]
    _, _, (fates,) = next(onward_from(release, structure.timelines, structure.interior))
    return release.assign(stop=release["start"] + 1, to=MISSED if fates[-1] else fates.argmax(), count=1)


def _rate_arrays(structure: Structure, regimes: np.ndarray, given: Values | None) -> Arrays:
    arrays: Arrays = {}
    for name, design in structure.designs.items():
        parameters = parameters_of(design, None if given is None else given[name].in_contexts())
        arrays |= {_PROGRAM_NAMES.get(key, key): value for key, value in parameters.arrays.items()}
        arrays |= parameters.random_arrays if parameters.n_deviations else {}
        if structure.roles[name].per_unit_time:  # given values are over their intervals already
            arrays["interval_length"] = design.duration if given is None else np.ones(len(design.duration))
        arrays[f"{name}_context"] = parameters.rows[structure.contexts[name][regimes]].ravel() + 1
    return arrays


def _safe_steps(steps: Steps) -> int:
    """How many of these steps can be multiplied with no risk of underflow."""
    smallest = min(chances[chances > 0].min(initial=0.5) for chances in (steps.seen, steps.missed))
    return min(SAFE_STEPS, int(600 / -np.log(smallest)))


def regimes_crossed(timelines: np.ndarray, gaps: pd.DataFrame) -> np.ndarray:
    """Stan gets only the regimes that some gap passes through."""
    changes = np.zeros((len(timelines), timelines.shape[1] + 1), int)
    np.add.at(changes, (gaps["profile"], gaps["start"]), 1)
    np.add.at(changes, (gaps["profile"], gaps["stop"]), -1)
    open_gaps = np.cumsum(changes, axis=1)[:, :-1]
    return np.unique(timelines[open_gaps > 0])


def _distinct(gaps: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """The distinct gaps in sorted order, and which of them each gap is."""
    keys = gaps[_GAP].to_numpy()
    which, first = combine(keys.T, (len(gaps),))
    order = np.lexsort(keys[first].T[::-1])
    return gaps.iloc[first[order]], np.argsort(order)[which]
