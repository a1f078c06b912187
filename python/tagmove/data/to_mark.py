"""The doors from the data classes to MARK's records."""

import os

import numpy as np
import pandas as pd

from tagmove.data.cohorts import Cohorts
from tagmove.data.encounters import Encounters
from tagmove.errors import DataError, warn
from tagmove.formats.mark_writing import ReadingOptions, Records, live_dead_letters, state_letters, write_inp


def write_histories(histories: Encounters, path: str | os.PathLike[str]) -> ReadingOptions:
    states = dict(zip(state_letters(histories.states), histories.states, strict=True))
    letters = np.array([*states, ".", "0"])[histories.codes]  # the negative codes count from the end
    after_end = np.arange(len(histories.times)) > histories.end[:, None]
    letters[after_end & ~histories.lost[:, None]] = "."
    counts = np.where(histories.lost, -histories.count, histories.count)
    animals = histories.rows["animal"] if histories.named else None
    notes = [
        f"{len(histories.times)} occasions: {', '.join(map(str, histories.times))}",
        f"intervals: {' '.join(f'{length:g}' for length in histories.intervals)}",
        f"states: {', '.join(f'{code} = {state}' for code, state in states.items())}",
    ]
    options = write_inp(path, Records(letters, counts, histories.covariates, animals), notes, histories.simulated)
    calendar = {"occasions": histories.occasions.copy(), "intervals": histories.intervals.tolist()}
    return {"layout": "inp", "states": states, **options, **calendar}


def write_returns(returns: Cohorts, path: str | os.PathLike[str]) -> ReadingOptions:
    if len(returns.regions) > 1:
        raise DataError("MARK's dead-recovery layout has no regions, so only a study of one region can be written.")
    if "fate" in returns.pooled():
        warn("MARK's dead-recovery layout has no fates, so they are summed. Use select(fate=...) or pool('fate').")
    # A record for each cell, and then one for the fish of each cohort that were never recovered.
    cells = returns.cells
    unseen = returns.released - np.bincount(cells["cohort"], cells["count"], len(returns)).astype(np.int64)
    cohort = np.append(cells["cohort"], np.arange(len(returns))).astype(int)
    recovery = np.append(cells["time"], np.full(len(returns), -1)).astype(int)
    letters = live_dead_letters(returns.release_step[cohort], recovery, len(returns.times))
    classes = returns.releases[list(returns.classes)].iloc[cohort].reset_index(drop=True)
    if "group" in classes:
        classes["group"] = pd.Categorical(classes["group"], returns.classes["group"])
    notes = [f"dead recoveries (LDLD), {len(returns.times)} occasions: {', '.join(map(str, returns.times))}"]
    options = write_inp(path, Records(letters, np.append(cells["count"], unseen), classes), notes, returns.simulated)
    if not isinstance(returns.times[0], str):
        options["first_time"] = returns.times[0]
    return options
