"""Which detections are of a study's fish, at its stations, while their tags count. Every analysis starts here."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from tagmove.errors import DataError, some, warn
from tagmove.formats.detections import read_exports
from tagmove.tables.dates import Duration, duration
from tagmove.tables.reading import Source
from tagmove.tables.runs import changes, repeats, tied
from tagmove.tables.threads import in_slices
from tagmove.telemetry.calendar import NEVER
from tagmove.telemetry.deployments import OUTSIDE, Deployments, read_deployments
from tagmove.telemetry.identity import identify, near_misses
from tagmove.telemetry.network import Network, lookup
from tagmove.telemetry.tags import Tags

# What became of a detection. Each has the first reason that was found; new reasons go at the end.
REASONS = (
    "kept",
    "duplicate",
    "unknown tag",
    "unknown station",
    "before release",
    "after battery life",
    "after the study",
    "lone detection",
    "occasion cut short by the battery",
    "heard later at another array",
    "forbidden jump",
    "over the minimum lag",
    "outside a deployment",
    "after harvest",
    "occasion of harvest",
    "stationary tag",
    "release record",
    "not detected",
)
_ONLY_IF_ANY = REASONS[REASONS.index("over the minimum lag") :]  # in an account
_WITHIN_THE_DAY = np.timedelta64(1, "D") - np.timedelta64(1, "s")
CODE = {reason: np.int8(i) for i, reason in enumerate(REASONS)}


@dataclass(frozen=True, eq=False)
class Screened:
    """Each array has an entry for every row of ``detections``."""

    detections: pd.DataFrame  # all that were read, as from `read_detections`
    animal: np.ndarray  # a position in the tags; -1 if unknown
    station: np.ndarray  # a position in the network's stations; -1 if unknown
    time: np.ndarray  # UTC
    fate: np.ndarray  # a position in REASONS: 0 if kept. Later steps write their own reasons here
    fish: Tags  # as given, but a tag that was used again ends there
    deployments: Deployments | None

    def pings(self, rows: np.ndarray) -> np.ndarray | int:
        """How many pings each of these rows stands for."""
        return self.detections["count"].to_numpy()[rows] if "count" in self.detections else 1


def screen(
    detections: Source | Sequence[Source] | None,
    network: Network,
    fish: Tags,
    *,
    deployments: Source | None,
    timezone: str | None,
    columns: Mapping[str, str],
    min_lag: Duration | None = None,
    late_record: np.timedelta64 | None = None,
) -> Screened:
    """Read the detections, match each to a fish and a station, and give a reason for each that cannot be used.

    With ``late_record``, a detection that long before the release counts; and in daily summaries, any on its day.
    """
    longest_lag = None if min_lag is None else duration(min_lag, "min_lag").to_timedelta64()
    nothing = pd.DataFrame(columns=["animal", "time", "station"])
    heard = read_exports(nothing if detections is None else detections, timezone, {})
    time = heard["time"].dt.tz_convert(None).to_numpy()
    animal, fish = identify(heard, time, fish)
    deployed = None if deployments is None else read_deployments(deployments, network, timezone, columns)
    if deployed is None:
        station = lookup(heard["station"], network.stations)
    else:
        station = deployed.stations_of(heard, time, network)

    earliest = fish.release
    if late_record is not None:
        earliest = earliest - (_WITHIN_THE_DAY if _is_daily(heard, timezone) else late_record)
    fate = in_slices(partial(_first_faults, fish, earliest), animal, station, time)
    screened = Screened(heard, animal, np.maximum(station, -1, out=station), time, fate, fish, deployed)
    _check_tags(screened)
    _check_stations(heard, fate)
    fate[_exported_twice(screened, network)] = CODE["duplicate"]
    if longest_lag is not None:
        fate[_isolated(screened, longest_lag)] = CODE["over the minimum lag"]
    return screened


def _is_daily(heard: pd.DataFrame, timezone: str | None) -> bool:
    """Whether the rows sum up whole days, and so bear dates without times."""
    if "count" not in heard:
        return False
    clocks = (heard["time"].dt.tz_convert(zone).dt.tz_localize(None) for zone in {timezone or "UTC", "UTC"})
    return any((clock == clock.dt.normalize()).all() for clock in clocks)


def _first_faults(
    fish: Tags, earliest: np.ndarray, animal: np.ndarray, station: np.ndarray, time: np.ndarray
) -> np.ndarray:
    """The reasons that a detection shows by itself. Later lines overrule earlier ones."""
    fate = np.zeros(len(time), np.int8)
    if (fish.expiry < NEVER).any():
        fate[time >= fish.expiry.take(animal)] = CODE["after battery life"]
    if (fish.harvest < NEVER).any():
        fate[time > fish.harvest.take(animal)] = CODE["after harvest"]
    fate[time < earliest.take(animal)] = CODE["before release"]
    fate[(station == OUTSIDE) & (fate == 0)] = CODE["outside a deployment"]
    fate[station == -1] = CODE["unknown station"]
    fate[animal < 0] = CODE["unknown tag"]
    return fate


def account(detections: pd.DataFrame, fate: np.ndarray, reasons: Sequence[str] = REASONS) -> pd.Series:
    """How many detections had each fate. They sum to the number read."""
    counts = pd.Series(np.bincount(fate[fate > 0], minlength=len(reasons)), reasons, name="detections")
    counts.iloc[0] = len(fate) - counts.sum()
    counts["duplicate"] += detections.attrs["duplicates"]
    counts["release record"] = detections.attrs["release_records"]
    counts["not detected"] = detections.attrs.get("not_detected", 0)
    return counts[(counts > 0) | ~counts.index.isin(_ONLY_IF_ANY)]


def left_out(detections: pd.DataFrame, fate: np.ndarray, reasons: Sequence[str] = REASONS) -> pd.DataFrame:
    """The detections that were not kept, other than duplicates, each with its ``reason``."""
    out = fate > CODE["duplicate"]
    return detections[out].assign(reason=pd.Categorical.from_codes(fate[out], reasons))


def _isolated(screened: Screened, longest_lag: np.timedelta64) -> np.ndarray:
    """The kept rows with no other detection of that fish on that receiver within the lag (Pincock's filter)."""
    rows = np.flatnonzero(screened.fate == 0)
    receiver = screened.detections["receiver"].cat.codes.to_numpy()
    keys = screened.station[rows], receiver[rows], screened.animal[rows]
    order = np.lexsort((screened.time[rows], *keys))
    same_source = ~changes(*(key[order] for key in keys))[1:]
    close = same_source & (np.diff(screened.time[rows[order]]) <= longest_lag)
    supported = (np.append(close, False) | np.append(False, close))[: len(rows)]
    return rows[order][~supported & (screened.pings(rows[order]) == 1)]


def _exported_twice(screened: Screened, network: Network) -> np.ndarray:
    """The kept rows that repeat a ping under another name for its fish, station or receiver, or a rounder time."""
    detections = screened.detections
    names = detections["animal"].cat
    receivers = detections["receiver"].cat
    name = names.codes.to_numpy()
    firsts = np.searchsorted(name, np.arange(len(names.categories), dtype=name.dtype))
    bearers = screened.animal[firsts[firsts < len(name)]]
    has_aliases = pd.Index(bearers[bearers >= 0]).has_duplicates
    if not has_aliases and not len(receivers.categories):
        return np.zeros(0, int)

    rows = np.flatnonzero(screened.fate == 0)
    if has_aliases:
        rows = rows[np.lexsort((screened.time[rows], screened.animal[rows]))]
    second = in_slices(lambda own: screened.time.view(np.int64)[own] // 1_000_000, rows)
    suspects = tied(second)
    rows = rows[suspects]
    moment = np.cumsum(changes(second[suspects], screened.animal[rows]))
    receiver = receivers.codes.to_numpy()[rows]
    station = screened.station[rows]
    serials = pd.factorize(np.array([*(label.rpartition("-")[2] for label in receivers.categories), None], object))[0]
    # One receiver with antennas on two lines or arrays can hear a ping on both, and that is no repeat.
    place = (network.array * 8 + network.line)[station]
    return rows[repeats(moment, station, serials[receiver]) | (repeats(moment, place, receiver) & (receiver >= 0))]


def _check_tags(screened: Screened) -> None:
    """Foreign tags are normal. But when nothing matches, or nearly matches, the tables may be at fault."""
    heard, animal = screened.detections, screened.animal
    alike = near_misses(heard, animal, screened.fish)
    has_spaces = "code_space" in screened.fish.table
    if len(animal) and (animal < 0).all() and not (alike and has_spaces):
        raise DataError(
            f"No detection is of a listed fish. They name {some(heard['animal'].unique(), 4)}: "
            "add a tag column with such codes to the tags."
        )
    if alike:
        warn(
            f"These listed tags were never heard, while a similar unknown one was: {some(alike, 6)}. If that is the "
            "same tag, list its whole code in the tag column, as in 'A69-9002-10,A69-9002-11'. If not, remove its "
            "detections."
        )


def _check_stations(heard: pd.DataFrame, fate: np.ndarray) -> None:
    if (strange := fate == CODE["unknown station"]).any():
        names = some(heard["station"][strange].unique(), 6)
        if not np.isin(fate, [CODE["kept"], CODE["outside a deployment"]]).any():
            raise DataError(
                f"No detection is at a listed station. They name {names}. For receivers, give deployments=."
            )
        warn(f"{strange.sum():,} detections of listed fish are left out, because their station is not listed: {names}.")
    if (outside := fate == CODE["outside a deployment"]).any():
        first = heard[outside].iloc[0]
        problem = (
            f"{outside.sum():,} detections of listed fish fall outside every deployment of their receiver, at "
            f"{some(heard['station'][outside].unique(), 6)}; one is at {first['time']:%Y-%m-%d %H:%M} UTC."
        )
        remedy = "Check the receivers, dates and time zone of the deployments, or remove those detections."
        if not (fate == 0).any():
            raise DataError(f"{problem} No others are left. {remedy}")
        warn(f"{problem} They are left out. {remedy}")
