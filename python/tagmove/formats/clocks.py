"""What the headers of telemetry tables say about their times: a zone, or a date and a clock in two columns."""

import datetime
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from tagmove.tables.dates import Zone, read_instants
from tagmove.tables.reading import header_key
from tagmove.tables.table import Table, plain

_OFFSET = re.compile(r"(?i)(?:UTC|GMT) ?([-+\u2212]) ?(\d\d?)(?::?([0-5]\d)|(\.\d+))?(?!\d)")
_UTC = re.compile(r"UTC|GMT|(?<![A-Za-z])(?i:utc|gmt)|(?i:utc|gmt)(?![a-z])")
# GLATOS, OTN and ETN define these columns as UTC. Their tables are known by one of the other headers.
_NETWORK_TIMES = re.compile(r"(deploy|recovery?|release|recapture|batteryestimatedend)date.*|lastdownload")
_NETWORK_HEADERS = re.compile(r"glatos.*|insserialno|otnarray|collectioncode|(acoustic|animal)projectcode")


def stated_zone(header: str) -> Zone | None:
    """The zone in a header such as ``Time (UTC)`` or ``Time (UTC+10)``."""
    if offset := _OFFSET.search(header):
        hours = int(offset[2]) + int(offset[3] or 0) / 60 + float(offset[4] or 0)
        if hours < 24:
            return datetime.timezone(datetime.timedelta(hours=hours if offset[1] == "+" else -hours))
        return None
    return "UTC" if _UTC.search(header) else None


def without_offset(header: str) -> str:
    return _OFFSET.sub("UTC", header)


def is_clock(cell: object) -> bool:
    return bool(re.match(r"\d{1,2}:", str(plain(cell))))


def with_clock(table: Table, column: str, dates: pd.Series, clocks: pd.Series) -> Table:
    """The table with a date and a time of day joined in one column."""

    def text(cells: pd.Series) -> pd.Series:
        return pd.Series(cells.astype(str).where(cells.notna(), "").to_numpy(object), table.frame.index)

    joined = text(dates).str.removesuffix(" 00:00:00") + " " + text(clocks)
    return replace(table, frame=table.frame.assign(**{column: joined}))


def clock_header(header: str, others: list[str]) -> str | None:
    """Of the other headers, the one that is to this as ``Release time`` is to ``Release date``."""
    key = header_key(header)
    wanted = key.replace("date", "time") if "date" in key and "time" not in key else None
    return next((other for other in others if header_key(other) == wanted), None)


def read_times(table: Table, column: str, timezone: Zone | None, *, required: bool) -> np.ndarray:
    """A column of tags or deployments in UTC, with its time of day if that has a column of its own."""
    header = table.headers[column]
    others = {**table.unused, **{table.headers[name]: table.frame[name] for name in table.frame}}
    zone = stated_zone(header)
    if (clock := clock_header(header, list(others))) and any(map(is_clock, others[clock])):
        table = with_clock(table, column, table.frame[column], others[clock])
    if _NETWORK_TIMES.fullmatch(header_key(header)) and any(_NETWORK_HEADERS.fullmatch(header_key(h)) for h in others):
        zone = zone or "UTC"
    return read_instants(table, column, zone or timezone, required=required).tz_convert(None).to_numpy()
