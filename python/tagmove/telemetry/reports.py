"""The fates of a prepared study's fish as a table and as histories, and what a printed study says of them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from tagmove.data.histories import Histories
from tagmove.errors import DataError, is_many, some, warn
from tagmove.facade import inside, wrapped
from tagmove.telemetry.calendar import NEVER
from tagmove.telemetry.fates import NONE
from tagmove.telemetry.losses import CARCASSES_IN_RANGE
from tagmove.telemetry.prepared import Prepared

_TREATED = {"warn": "counted as alive", "keep": "counted as alive", "dead": "found dead", "censor": "censored"}


def fate_table(study: Prepared) -> pd.DataFrame:
    fish, still = study.tags, study.fates.stationary
    final = _final_visits(study)
    last_heard = final["end"].dt.tz_convert(None).to_numpy("datetime64[us]")
    stations = np.array(study.network.stations, object)
    endings = {
        "stationary": (still.flagged, still.since, stations[still.station]),
        "harvested": (fish.harvest < NEVER, fish.harvest, None),
        "left": (_has_left(study, final), last_heard, final["array"].to_numpy(object)),
        "battery ended": (fish.expiry < study.calendar.edges[-1], fish.expiry, None),
    }
    happened, times, places = (list(each) for each in zip(*endings.values(), strict=True))
    table = pd.DataFrame(
        {
            "animal": fish.animals,
            "fate": pd.Categorical(np.select(happened, list(endings), "unknown"), [*endings, "unknown"]),
            "time": pd.DatetimeIndex(np.select(happened, times, np.datetime64("NaT", "us")), tz="UTC"),
            "place": np.select(happened, [np.array(place, object) for place in places], np.array(None)),
            "last_heard": pd.DatetimeIndex(last_heard, tz="UTC"),
        }
    )
    return table.iloc[study.in_tags].reset_index(drop=True)


def fate_histories(study: Prepared) -> Histories:
    fates, calendar, encounters = study.fates, study.calendar, study.encounters
    fish = np.arange(len(fates.first))
    cells = np.full((len(fish), len(calendar)), "0", object)
    cells[:, study.effort.out.all(axis=1)] = "."
    animal, occasion = (study.sightings[name].to_numpy() for name in ("animal", "occasion"))
    powered = occasion <= fates.powered[animal]
    cells[animal[powered], occasion[powered]] = "alive"
    cells[fish, fates.first] = "alive"

    # A tag that stopped moving was still alive as it arrived, so it is found dead on the next occasion.
    dead = np.flatnonzero(fates.death < fates.powered)
    cells[dead, fates.death[dead] + 1] = "dead"
    has_left = _has_left(study, _final_visits(study)) & (study.tags.harvest == NEVER)
    censored = (has_left | (fates.still < NONE)) & (fates.death == NONE)
    rows = study.in_tags
    if not (cells[rows] != "0")[:, 1:].any():
        raise DataError("No fish was heard after the first occasion, so there are no fates to model.")
    reports_harvest = "harvest_date" in study.tags.table
    harvest_ends = study.harvest_ends
    is_harvested = harvest_ends < NONE
    cells[is_harvested, harvest_ends[is_harvested]] = "dead"
    finds_carcasses = np.isin(rows, dead).any()
    vanished = (fates.death == NONE) & ~censored & (cells[fish, fates.powered] == "0")
    is_in_doubt = finds_carcasses and not reports_harvest and is_many(vanished[rows].sum(), len(rows))
    if is_in_doubt and CARCASSES_IN_RANGE not in study.confirmed:
        warn(
            f"The tags have no harvest dates, so each of the {vanished[rows].sum():,} fish that vanish counts as "
            "fished. That is right only if every fish that dies otherwise lies where a receiver hears it. If so, give "
            f"prepare confirm=[{CARCASSES_IN_RANGE!r}]. If not, give the tags a harvest_date."
        )
    histories = Histories(
        cells[rows].tolist(),
        animals=encounters.rows["animal"].tolist(),
        covariates=encounters.covariates,
        last=np.array(calendar.labels)[fates.powered[rows]].tolist(),
        lost=censored[rows].tolist(),
        states=["alive"],
        dead="dead" if finds_carcasses or reports_harvest else None,
        occasions=calendar.table(),
        simulated=inside(study.histories).simulated,
    )
    written = inside(histories)
    if reports_harvest:
        written = replace(written, reports_harvest=True, rows=written.rows.assign(harvested=is_harvested[rows]))
    return wrapped(Histories, replace(written, dead_are="carcasses" if finds_carcasses else None))


def notes(study: Prepared) -> list[str]:
    """Lines for a printed study."""
    lines, effort = [], study.effort
    gaps = []
    for array, out, reduced in zip(study.network.arrays, effort.out.sum(0), effort.reduced.sum(0), strict=True):
        counts = [f"{what} on {n}" for what, n in (("out", out), ("short of receivers", reduced)) if n]
        if counts:
            gaps.append(f"{array} is {' and '.join(counts)}")
    if gaps:
        lines.append(f"coverage, of {len(study.calendar)} occasions: {some(gaps, 12, '; ')}")
    else:
        assumed = ", as assumed without deployments" if study.deployments is None else ""
        lines.append(f"coverage: every array listens throughout{assumed}")

    rows = study.in_tags
    if (study.tags.expiry == NEVER).all():
        lines.append("batteries: they outlast the study, as assumed without battery_days or battery_end")
    known = (study.tags.harvest[rows] < NEVER).sum()
    used = (study.fates.harvest[rows] < NONE).sum()
    if known:
        unused = f", and {known - used:,} more after their histories end" if known > used else ""
        lines.append(f"fish harvested: {used:,}{unused}")
    if flagged := study.fates.stationary.flagged[rows].sum():
        lines.append(f"stationary tags: {flagged:,}, {_TREATED[study.fates.stationary.treatment]}")
    if not study.network.gates:
        lines.append("the areas leave no way out, so a fish that emigrates counts as dead")
    if study.tags.renamed:
        lines.append(f"columns of the tags renamed: {some(study.tags.renamed)}")
    return lines


def _final_visits(study: Prepared) -> pd.DataFrame:
    """A row for each fish in the tags; empty if it was never heard."""
    final = study.visits.sort_values("end").drop_duplicates("animal", keep="last")
    return final.set_axis(final["animal"].cat.codes.to_numpy()).reindex(range(len(study.tags.animals)))


def _has_left(study: Prepared, final: pd.DataFrame) -> np.ndarray:
    """Whether each fish was last heard leaving by a gate, or at one with no lines, beyond which nothing lies further.

    Several gates can open on the same outer area. An area that is also the inner side of an array is no exit.
    """
    network = study.network
    inner_sides = {sides[0] for sides in network.sides}
    exits = [network.arrays[gate] for gate in network.gates if network.sides[gate][1] not in inner_sides]
    unpaired = [array for array in exits if len(set(network.line[network.array == network.arrays.index(array)])) == 1]
    outward = final["array"].isin(exits) & (final["direction"] == "outward")
    return (outward | final["array"].isin(unpaired)).to_numpy()
