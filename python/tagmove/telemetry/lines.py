"""The lines of a gate on which fish were first and last heard, as evidence of where they came from and went."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tagmove.telemetry.network import INNER, OUTER, UNPAIRED
from tagmove.telemetry.prepared import Prepared

# What the lines say of one step. A fish that is at an array at both ends of a step needs no such evidence.
NO_LINE, LEFT_INNER, LEFT_OUTER, ENTERED_INNER, ENTERED_OUTER = range(5)
N_MARKS = 5


@dataclass(frozen=True, eq=False)
class Lines:
    marks: pd.DataFrame  # by (animal, step)
    gates: Mapping[str, tuple[str, ...]]  # the inner and outer area of each gate that has both lines


def read_lines(study: Prepared) -> Lines:
    """Each end of a stay at a gate gives at most one mark, so no passage counts twice."""
    network, encounters = study.network, study.encounters
    gates = network.lined_gates
    visits = pd.DataFrame(
        {
            "fish": pd.Index(encounters.rows["animal"]).get_indexer(study.visits["animal"].astype(object)),
            "array": study.visits["array"].cat.codes.to_numpy(),
            "start": study.visits["start"].dt.tz_convert(None).to_numpy(),
            "end": study.visits["end"].dt.tz_convert(None).to_numpy(),
            "first_line": _known(study, "first_line", "start"),
            "last_line": _known(study, "last_line", "end"),
        }
    ).query("fish >= 0")
    visits["arrived"], visits["left"] = (study.calendar.occasion(visits[end].to_numpy()) for end in ("start", "end"))

    away = (encounters.codes < 0) | (encounters.codes >= len(network.arrays))  # unheard, or released in an area
    steps = np.arange(len(encounters.times) - 1)
    followed = (encounters.first[:, None] <= steps) & (steps < encounters.end[:, None])
    marks = np.full(followed.shape, NO_LINE, np.int8)

    def mark(ends: pd.DataFrame, line: str, occasion: str, towards: int, inner: int, outer: int) -> None:
        """``towards`` leads from the occasion at the gate to the one that the line speaks of."""
        step = ends[occasion] + min(towards, 0)
        usable = ends["array"].isin(gates) & ends[line].isin([INNER, OUTER]) & step.isin(steps)
        fish, array, heard_on, at = (ends[name][usable].to_numpy() for name in ("fish", "array", line, occasion))
        step = step[usable].to_numpy()
        tells = followed[fish, step] & (encounters.codes[fish, at] == array) & away[fish, at + towards]
        marks[fish[tells], step[tells]] = np.where(heard_on[tells] == INNER, inner, outer)

    departures = visits.sort_values("end").drop_duplicates(["fish", "left"], keep="last")
    arrivals = visits.sort_values("start").drop_duplicates(["fish", "arrived"])
    mark(departures, "last_line", "left", 1, LEFT_INNER, LEFT_OUTER)
    mark(arrivals, "first_line", "arrived", -1, ENTERED_INNER, ENTERED_OUTER)
    sides = {network.states[gate]: tuple(network.states[side] for side in network.sides[gate]) for gate in gates}
    return Lines(pd.DataFrame(marks, encounters.rows["animal"]), sides)


def _known(study: Prepared, line: str, moment: str) -> np.ndarray:
    """The line at one end of each visit. While its partner is out of the water, it says nothing."""
    heard_on = study.visits[line].to_numpy()
    network = study.network
    if study.deployments is None:
        return heard_on
    array = study.visits["array"].cat.codes.to_numpy()
    time = study.visits[moment].dt.tz_convert(None).to_numpy()
    listening = np.zeros(len(time), np.int8)
    for station in np.flatnonzero(network.line != UNPAIRED):
        rows = np.flatnonzero(array == network.array[station])
        listening[rows] |= network.line[station] * study.deployments.covers(np.full(len(rows), station), time[rows])
    return np.where(listening == INNER | OUTER, heard_on, UNPAIRED)
