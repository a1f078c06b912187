"""The doors from the data classes to MARK's records."""

import os

import numpy as np
import pandas as pd

from tagmove.data.cohorts import Cohorts
from tagmove.data.encounters import Encounters
from tagmove.data.state_codes import FOUND_DEAD, NOT_SOUGHT
from tagmove.errors import DataError, warn
from tagmove.formats.mark_writing import ReadingOptions, Records, live_dead_letters, state_letters, write_inp


def write_histories(histories: Encounters, path: str | os.PathLike[str]) -> ReadingOptions:
    if histories.uncertain:
        raise DataError("MARK's input files have no place for uncertain states, so these histories cannot be written.")
    states = dict(zip(state_letters(histories.states), histories.states, strict=True))
    letters = np.array([*states, "0", ".", "0"])[histories.codes]  # the negative codes count from the end
    after_end = np.arange(len(histories.times)) > histories.end[:, None]
    letters[after_end & ~(histories.lost | histories.found_dead)[:, None]] = "."
    layout = "inp"
    occasions = histories.occasions.copy()
    intervals = histories.intervals.tolist()
    if histories.dead or histories.found_dead.any():
        layout = "live_dead"
        letters = _pairs(histories, letters)
        if letters.shape[1] == 2 * len(histories.times):  # the last pair opens an interval that nobody watched
            occasions = occasions.drop(columns="date", errors="ignore")
            intervals.append(intervals[-1])
    counts = np.where(histories.lost, -histories.count, histories.count)
    animals = histories.rows["animal"] if histories.named else None
    notes = [
        f"{len(histories.times)} occasions: {', '.join(map(str, histories.times))}",
        f"intervals: {' '.join(f'{length:g}' for length in intervals)}",
        f"states: {', '.join(f'{code} = {state}' for code, state in states.items())}",
    ]
    if layout == "live_dead":
        notes.insert(0, f"live and dead encounters (LDLD), {letters.shape[1] // 2} pairs")
    covariates = histories.covariates.join(histories.varying_columns())
    options = write_inp(path, Records(letters, counts, covariates, animals), notes, histories.simulated)
    if histories.varying:
        options["varying"] = list(histories.varying)
    return {"layout": layout, "states": states, **options, "occasions": occasions, "intervals": intervals}


def _pairs(histories: Encounters, live: np.ndarray) -> np.ndarray:
    """LD pairs. A last occasion on which no live animal was looked for only ends the last interval."""
    ends = np.arange(1, len(histories.times) + 1)
    dead = np.where(ends > histories.last[:, None], ".", "0")
    dead[:, list(histories.unreported)] = "."
    dead[:, :-1][histories.codes[:, 1:] == FOUND_DEAD] = "1"
    live = np.where(ends - 1 > histories.last[:, None], ".", live)
    pairs = np.stack([live, dead], axis=2).reshape(len(live), -1)
    closing = histories.codes[:, -1]
    sought = (histories.end == len(ends) - 1) & (closing != NOT_SOUGHT) & (closing != FOUND_DEAD)
    return pairs if sought.any() else pairs[:, :-2]


def write_returns(returns: Cohorts, path: str | os.PathLike[str]) -> ReadingOptions:
    if len(returns.regions) > 1:
        raise DataError("MARK's dead-recovery layout has no regions, so only a study of one region can be written.")
    if returns.tags_returned:
        warn("MARK's dead-recovery layout has no double tags, so they are summed. Use pool('tags_at_release').")
    for name in (name for name in ("fate", "fleet") if name in returns.pooled()):
        warn(
            f"MARK's dead-recovery layout has no {name}s, so they are summed. Use select({name}=...) or pool({name!r})."
        )
    returns.refuse_fractions("MARK's histories are of whole fish, so give raw counts.")
    if returns.dates:
        returns.dates.warn_if_needed()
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
