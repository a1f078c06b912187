"""The occasions of a telemetry study, and their seasons."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tagmove.errors import DataError
from tagmove.formats.occasions import date_labels
from tagmove.tables.dates import Duration, Moment, Zone, check_timezone, duration, moment
from tagmove.tables.table import Label, check_labels
from tagmove.tables.times import MAX_STEPS

NEVER = np.datetime64("2200-01-01", "us")


@dataclass(frozen=True)
class Calendar:
    edges: np.ndarray  # in UTC; an occasion includes its start and not its end
    labels: list[str]
    seasons: pd.Categorical

    def __len__(self) -> int:
        return len(self.labels)

    def occasion(self, times: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.edges, times, side="right") - 1

    def table(self) -> pd.DataFrame:
        return pd.DataFrame({"time": self.labels, "season": self.seasons})


def make_calendar(
    occasion: Duration,
    start: Moment | None,
    end: Moment | None,
    seasons: Mapping[Label, Moment] | None,
    timezone: Zone | None,
    span: tuple[np.datetime64, np.datetime64],
) -> Calendar:
    """``span`` runs from the first release to the last release or detection."""
    zone = check_timezone(timezone or "UTC")
    earliest, latest = (pd.Timestamp(time, tz="UTC").tz_convert(zone) for time in span)
    monthly = occasion == "month"
    default = earliest.normalize().replace(day=1) if monthly else earliest.normalize()
    first = default if start is None else moment(start, "start", timezone).tz_convert(zone)
    length = pd.Timedelta("28D") if monthly else duration(occasion, "occasion")
    last = latest if end is None else moment(end, "end", timezone)
    if (last - first) / length > MAX_STEPS:
        raise DataError(
            f"From {first:%Y-%m-%d} to {last:%Y-%m-%d} there are over the limit of {MAX_STEPS:,} occasions. "
            "Use longer ones, or give start= and end=."
        )
    # Whole days follow the local clock, so that they start at the same hour all year.
    by_clock = monthly or length % pd.Timedelta("1D") == pd.Timedelta(0)
    steps = range(int((last - first) / length) + 3)
    edges = pd.DatetimeIndex(
        [first + k * length for k in steps]
        if not by_clock
        else [first.tz_localize(None) + (pd.DateOffset(months=k) if monthly else k * length) for k in steps]
    )
    if by_clock:
        edges = edges.tz_localize(zone, ambiguous=np.ones(len(edges), bool), nonexistent="shift_forward")
    edges = edges[: int((edges <= last).sum()) + (end is None)]
    if len(edges) < 3:
        raise DataError("The study has fewer than two whole occasions. Use shorter ones, or check start= and end=.")
    local = edges[:-1].tz_localize(None)
    labels = date_labels(local) if local.is_unique else list(edges[:-1].strftime("%Y-%m-%d %H:%M:%S%z"))
    return Calendar(edges.tz_convert(None).to_numpy("datetime64[us]"), labels, _seasons(edges[:-1], seasons, timezone))


def _opening(day: Moment, timezone: Zone | None) -> pd.Timestamp:
    """The start of a season. A plain ISO date needs none of the slow search for its format."""
    if isinstance(day, str) and re.fullmatch(r"(19|20)\d\d-\d\d-\d\d", day):
        start = pd.to_datetime(day, format="%Y-%m-%d", errors="coerce")
        start = start.tz_localize(check_timezone(timezone or "UTC"), ambiguous="NaT", nonexistent="NaT")
        if start is not pd.NaT:
            return start
    return moment(day, "seasons", timezone)


def _seasons(starts: pd.DatetimeIndex, seasons: Mapping[Label, Moment] | None, timezone: Zone | None) -> pd.Categorical:
    """The season in which each occasion starts."""
    if seasons is None:
        return pd.Categorical(["all"] * len(starts))
    if not isinstance(seasons, Mapping):
        raise DataError("seasons must be a dict of names and first days: {'summer': '04-01', 'winter': '09-01'}.")
    names = check_labels(list(seasons), "seasons")
    yearly = all(re.fullmatch(r"\d\d-\d\d", str(day)) for day in seasons.values())
    if yearly:
        opening = np.array([_opening(f"2000-{day}", None).strftime("%m-%d") for day in seasons.values()])
        when = starts.strftime("%m-%d").to_numpy(str)
    else:
        opening = np.array([_opening(day, timezone).to_datetime64() for day in seasons.values()])
        when = starts.tz_convert(None).to_numpy()
    if len(set(opening)) < len(opening):
        raise DataError("Two seasons start on the same day. Give each its own.")
    order = np.argsort(opening)
    latest = np.searchsorted(opening[order], when, side="right") - 1  # before the first of a year comes its last
    if not yearly and latest[0] < 0:
        raise DataError(f"The study starts on {starts[0]:%Y-%m-%d}, before any season. Start the first season earlier.")
    return pd.Categorical.from_codes(order[latest], names).remove_unused_categories()
