"""Screen detections and bin them into encounter histories, keeping an account of each one."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from tagmove.arguments import check_choice, whole
from tagmove.data.encounters import check_encounters
from tagmove.data.histories import Histories
from tagmove.data.state_codes import MISSED
from tagmove.errors import DataError
from tagmove.facade import wrapped
from tagmove.formats.history_strings import Written, check_cells
from tagmove.tables.dates import Duration, Moment, duration
from tagmove.tables.reading import Source, check_columns
from tagmove.tables.table import Label, Table
from tagmove.telemetry import visits
from tagmove.telemetry.calendar import Calendar, make_calendar
from tagmove.telemetry.network import DEPLOYMENTS, STATIONS, Areas, Network, read_network
from tagmove.telemetry.screening import CODE, screen
from tagmove.telemetry.study import Study
from tagmove.telemetry.tags import TAGS, Tags, read_tags


def prepare(
    detections: Source | Sequence[Source] | None,
    stations: Source,
    tags: Source,
    *,
    areas: Areas | None = None,
    occasion: Duration = "7D",
    start: Moment | None = None,
    end: Moment | None = None,
    seasons: Mapping[Label, Moment] | None = None,
    timezone: str | None = None,
    release_site: Label | None = None,
    deployments: Source | None = None,
    min_lag: Duration | None = None,
    presence_window: Duration = "24h",
    presence_detections: int = 2,
    visit_gap: Duration = "24h",
    coincidence: Duration | None = None,
    jumps: str = "error",
    columns: Mapping[str, str] | None = None,
) -> Study:
    """Turn detections into visits, passages and encounter histories.

    Parameters
    ----------
    detections
        Anything that `read_detections` takes or returns; None for a design to simulate from.
    stations
        ``station, array`` and, at gates, ``line`` (inner or outer). A station with an empty line, or
        with ``paired`` false, has no partner line.
    tags
        ``animal, release`` and optionally ``tag``, ``release_site``, ``battery_days`` or
        ``battery_end``. Other columns are covariates.
    areas
        The unwatched area around each array, or (inner area, outer area) for a gate. By default
        they are ``"inside"`` and ``"outside"``.
    occasion
        The length of an occasion, such as ``"7D"``, ``"12h"`` or ``"month"``.
    start, end
        By default, the day of the first release and the end of the last occasion with a detection.
        Only whole occasions before ``end`` are used.
    seasons
        Names and first days: ``"04-01"`` for every year, or ``"2017-04-01"`` for one period.
    timezone
        The zone of every time that states none, and of the calendar.
    release_site
        The station, array or area where all fish were released, in place of the column.
    deployments
        ``receiver, station, start, stop``, for detections that name only the receiver.
    min_lag
        Leave out, as false, a detection with no other of that fish on that receiver within this time.
        Thirty times the tags' mean delay is usual, such as ``"1h"``.
    presence_window, presence_detections
        A fish is present at an array when it is heard there this often within the window.
    visit_gap
        A longer silence at an array ends a visit.
    coincidence
        Detections this close to a visit's first or last count as simultaneous with it. By default
        only equal times do.
    jumps
        For a sighting that the fish could not have reached through the areas in time: ``"error"``
        lists them, ``"skip"`` leaves that sighting out, ``"allow"`` adds the move to the graph.
    columns
        Your headers for ours in the stations, tags and deployments.
    """
    check_choice("jumps", jumps, ("error", "skip", "allow"))
    presence_detections = whole("presence_detections", presence_detections, 1, 1000)
    window = duration(presence_window, "presence_window").to_timedelta64()
    silence = duration(visit_gap, "visit_gap").to_timedelta64()
    together = np.timedelta64(0, "s") if coincidence is None else duration(coincidence, "coincidence").to_timedelta64()
    columns = check_columns(columns, STATIONS, TAGS, DEPLOYMENTS)
    network = read_network(stations, areas, columns)
    fish = read_tags(tags, network, release_site, timezone, columns)
    screened = screen(
        detections, network, fish, deployments=deployments, timezone=timezone, columns=columns, min_lag=min_lag
    )
    heard, animal, station, time = screened.detections, screened.animal, screened.station, screened.time
    fate = screened.fate
    calendar = make_calendar(
        occasion, start, end, seasons, timezone, (fish.release.min(), time[fate == 0].max(initial=fish.release.max()))
    )
    first, last = _spans(fish, calendar)
    fate[(fate == 0) & (time >= calendar.edges[-1])] = CODE["after the study"]

    rows, pair = _by_array_fish_and_time(np.flatnonzero(fate == 0), animal, station, time, network, len(first))
    present = visits.is_present(pair, time[rows], window, presence_detections)
    fate[rows[~present]] = CODE["lone detection"]
    rows, pair = rows[present], pair[present]
    time = time[rows]
    visit_table = _visit_table(pair, time, network.line[station[rows]], network, fish, calendar, silence, together)

    sightings, sizes = _sightings(pair, time, calendar, len(first))
    codes, allowed = _bin(sightings, first, last, fish, network, calendar, jumps)
    fate[rows] = np.repeat(sightings["fate"].to_numpy(), sizes)
    own = pd.DataFrame({"animal": fish.animals, "last": np.array(calendar.labels)[last]}).join(fish.covariates)
    table = Table("tags", own, {name: name for name in own})
    written = Written(table, codes + 1, ["0", *network.states])
    encounters = check_encounters(
        written, states=network.states, occasions=calendar.table(), simulated="simulated" in heard
    )
    return Study(wrapped(Histories, encounters), visit_table, heard, fate, network, calendar, fish, allowed)


def _spans(fish: Tags, calendar: Calendar) -> tuple[np.ndarray, np.ndarray]:
    """The occasion of release, and the last that the battery covers in full."""
    first = calendar.occasion(fish.release)
    fish.table.refuse(
        (first < 0) | (first >= len(calendar)),
        "release",
        "is outside the study. Change start= or end=, or remove the fish.",
    )
    check_cells(len(first), len(calendar))
    return first, np.maximum(calendar.occasion(fish.expiry) - 1, first)


def _by_array_fish_and_time(
    rows: np.ndarray, animal: np.ndarray, station: np.ndarray, time: np.ndarray, network: Network, n_fish: int
) -> tuple[np.ndarray, np.ndarray]:
    """The rows in that order, and a number for each one's array and fish."""
    pair = network.array.astype(np.int32)[station[rows]] * n_fish + animal[rows]
    order = np.argsort(pair.astype(np.min_scalar_type(len(network.arrays) * n_fish)), kind="stable")
    rows, pair = rows[order], pair[order]
    if ((np.diff(pair) == 0) & (np.diff(time[rows]) < np.timedelta64(0, "s"))).any():  # a fish heard under two names
        rows = rows[np.lexsort((time[rows], pair))]
    return rows, pair


def _visit_table(
    pair: np.ndarray,
    time: np.ndarray,
    line: np.ndarray,
    network: Network,
    fish: Tags,
    calendar: Calendar,
    silence: np.timedelta64,
    together: np.timedelta64,
) -> pd.DataFrame:
    starts = visits.split_visits(pair, time, silence)
    sizes = np.diff(starts, append=len(time))
    array, animal = np.divmod(pair[starts], len(fish.animals))
    first_line, last_line = visits.end_lines(starts, time, line, together)
    direction, reason = visits.directions(first_line, last_line, np.isin(array, network.gates))
    table = pd.DataFrame(
        {
            "animal": pd.Categorical.from_codes(animal, fish.animals),
            "array": pd.Categorical.from_codes(array, network.arrays),
            "start": pd.DatetimeIndex(time[starts], tz="UTC"),
            "end": pd.DatetimeIndex(time[starts + sizes - 1], tz="UTC"),
            "detections": sizes,
            "direction": direction,
            "reason": reason,
            "first_line": first_line,
            "last_line": last_line,
            "occasion": calendar.occasion(time[starts + sizes - 1]),
        }
    )
    return table.sort_values(["animal", "start"], ignore_index=True)


def _sightings(pair: np.ndarray, time: np.ndarray, calendar: Calendar, n_fish: int) -> tuple[pd.DataFrame, np.ndarray]:
    """A row for each array, fish and occasion with detections, and how many each has."""
    occasion = calendar.occasion(time)
    starts = np.flatnonzero(np.append(True, (np.diff(pair) != 0) | (np.diff(occasion) != 0))[: len(time)])
    sizes = np.diff(starts, append=len(time))
    array, animal = np.divmod(pair[starts], n_fish)
    columns = {
        "animal": animal,
        "occasion": occasion[starts],
        "latest": time[starts + sizes - 1],
        "size": sizes,
        "array": array,
    }
    return pd.DataFrame(columns), sizes


def _bin(
    sightings: pd.DataFrame,
    first: np.ndarray,
    last: np.ndarray,
    fish: Tags,
    network: Network,
    calendar: Calendar,
    jumps: str,
) -> tuple[np.ndarray, np.ndarray]:
    """Each fish's state on each occasion, and the allowed moves. Adds each sighting's ``fate``."""
    ranked = sightings.sort_values(["latest", "size"], kind="stable")
    overruled = ranked.duplicated(["animal", "occasion"], keep="last").sort_index().to_numpy()
    animal, occasion, array = (sightings[name].to_numpy() for name in ("animal", "occasion", "array"))
    fate = np.select(
        [occasion > last[animal], overruled],
        [CODE["occasion cut short by the battery"], CODE["heard later at another array"]],
        np.int8(0),
    )
    codes = np.full((len(first), len(calendar)), MISSED, np.int8)
    codes[np.arange(len(first)), first] = fish.site
    codes[animal[fate == 0], occasion[fate == 0]] = array[fate == 0]

    allowed, states = network.allowed(), np.arange(len(network.states))
    beside, reachable, found = allowed.copy(), np.zeros((len(first), len(states)), bool), []
    for step, code in enumerate(codes.T):
        recorded = np.where(code[:, None] == MISSED, states >= len(network.arrays), states == code[:, None])
        onward = reachable @ beside
        stuck = np.flatnonzero((first < step) & (step <= last) & ~(onward & recorded).any(axis=1))
        found += [(fish.animals[i], calendar.labels[step], network.states[code[i]]) for i in stuck]
        if jumps == "allow":
            for i in stuck:
                allowed[reachable[i], code[i]] = True
            onward[stuck] = True
        else:
            code[stuck], recorded[stuck] = MISSED, states >= len(network.arrays)
        reachable = recorded & (onward | (first == step)[:, None])
    if found and jumps == "error":
        listing = pd.DataFrame(found[:20], columns=["animal", "occasion", "array"]).to_string(index=False)
        raise DataError(
            f"{len(found):,} sightings are at an array that the fish had no time to reach, since it must spend an "
            'occasion in each area on the way. Use shorter occasions, leave those sightings out with jumps="skip", '
            f'or add the moves with jumps="allow". The first are:\n{listing}'
        )
    sightings["fate"] = np.where((fate == 0) & (codes[animal, occasion] == MISSED), CODE["forbidden jump"], fate)
    return codes, allowed
