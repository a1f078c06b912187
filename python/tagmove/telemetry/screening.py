"""Which detections are of a study's fish, at its stations, while their tags count. Every analysis starts here."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tagmove.errors import DataError, some, warn
from tagmove.formats.detections import read_detections
from tagmove.tables.dates import Duration, duration
from tagmove.tables.reading import Source
from tagmove.telemetry.network import Network, deployed_stations, lookup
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
)
CODE = {reason: np.int8(i) for i, reason in enumerate(REASONS)}


@dataclass(frozen=True, eq=False)
class Screened:
    """Each array has an entry for every row of ``detections``."""

    detections: pd.DataFrame  # all that were read, as from `read_detections`
    animal: np.ndarray  # a position in the tags; -1 if unknown
    station: np.ndarray  # a position in the network's stations; -1 if unknown
    time: np.ndarray  # UTC
    fate: np.ndarray  # a position in REASONS: 0 if kept. Later steps write their own reasons here


def screen(
    detections: Source | Sequence[Source] | None,
    network: Network,
    fish: Tags,
    *,
    deployments: Source | None,
    timezone: str | None,
    columns: Mapping[str, str],
    min_lag: Duration | None = None,
) -> Screened:
    """Read the detections, match each to a fish and a station, and give a reason for each that cannot be used."""
    longest_lag = None if min_lag is None else duration(min_lag, "min_lag").to_timedelta64()
    nothing = pd.DataFrame(columns=["animal", "time", "station"])
    heard = read_detections(nothing if detections is None else detections, timezone=timezone)
    animal, time = fish.match(heard), heard["time"].dt.tz_convert(None).to_numpy()
    if deployments is None:
        station = lookup(heard["station"], network.stations)
    else:
        station = deployed_stations(heard, deployments, network, timezone, columns)
    faults = {
        "unknown tag": animal < 0,
        "unknown station": station < 0,
        "before release": time < fish.release[animal],
        "after battery life": time >= fish.expiry[animal],
    }
    fate = np.select(list(faults.values()), [CODE[reason] for reason in faults], CODE["kept"])
    _check_matches(heard, fate)
    screened = Screened(heard, animal, station, time, fate)
    if longest_lag is not None:
        fate[_isolated(screened, longest_lag)] = CODE["over the minimum lag"]
    return screened


def account(detections: pd.DataFrame, fate: np.ndarray, reasons: Sequence[str] = REASONS) -> pd.Series:
    """How many detections had each fate. They sum to the number read."""
    counts = pd.Series(np.bincount(fate, minlength=len(reasons)), reasons, name="detections")
    counts["duplicate"] += detections.attrs["duplicates"]
    return counts


def left_out(detections: pd.DataFrame, fate: np.ndarray, reasons: Sequence[str] = REASONS) -> pd.DataFrame:
    """The detections that were not kept, each with its ``reason``."""
    out = fate > 0
    return detections[out].assign(reason=pd.Categorical.from_codes(fate[out], reasons))


def _isolated(screened: Screened, longest_lag: np.timedelta64) -> np.ndarray:
    """The kept rows with no other detection of that fish on that receiver within the lag (Pincock's filter)."""
    rows = np.flatnonzero(screened.fate == 0)
    receiver = screened.detections["receiver"].cat.codes.to_numpy()
    keys = screened.station[rows], receiver[rows], screened.animal[rows]
    order = np.lexsort((screened.time[rows], *keys))
    same_source = np.all([np.diff(key[order]) == 0 for key in keys], axis=0)
    close = same_source & (np.diff(screened.time[rows[order]]) <= longest_lag)
    supported = (np.append(close, False) | np.append(False, close))[: len(rows)]
    return rows[order][~supported]


def _check_matches(heard: pd.DataFrame, fate: np.ndarray) -> None:
    """Foreign tags are normal. But when nothing matches, or a station of ours is missing, the tables are at fault."""
    if len(fate) and (fate == CODE["unknown tag"]).all():
        raise DataError(
            f"No detection is of a listed fish. They name {some(heard['animal'].unique(), 4)}: "
            "add a tag column to the tags."
        )
    if (strange := fate == CODE["unknown station"]).any():
        names = some(heard["station"][strange].unique(), 6)
        if not (fate == 0).any():
            raise DataError(
                f"No detection is at a listed station. They name {names}. For receivers, give deployments=."
            )
        warn(f"{strange.sum():,} detections of listed fish are left out, because their station is not listed: {names}.")
