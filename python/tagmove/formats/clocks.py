"""What the headers of telemetry tables say about their times: a zone, or a date and a clock in two columns."""

import datetime
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from tagmove.errors import DataError
from tagmove.tables.dates import Zone, check_timezone, has_day_and_month, proven_day_first, read_instants
from tagmove.tables.reading import header_key
from tagmove.tables.table import Table, plain

_OFFSET = re.compile(r"(?i)(?:UTC|GMT) ?([-+\u2010-\u2015\u2212]) ?(\d\d?)(?::?([0-5]\d)|(\.\d+))?(?!\d)")
_ZONE_NAME = re.compile(r"[A-Z][A-Za-z]+(?:/[\w+-]+)+")  # such as America/Halifax or Etc/GMT+8
_UTC = re.compile(r"UTC|GMT|(?<![A-Za-z])(?i:utc|gmt)|(?i:utc|gmt)(?![a-z])")
_NOT_PLAIN_UTC = re.compile(r"(?i)(utc|gmt).*[1-9]|local")  # as when R makes UTC.08.00 of an offset, without its sign
# GLATOS, OTN and ETN define these columns as UTC. Their tables are known by one of the other headers.
_NETWORK_TIMES = re.compile(r"(deploy|recovery?|release|recapture|batteryestimatedend)date.*|lastdownload")
_NETWORK_HEADERS = re.compile(r"glatos.*|insserialno|otnarray|collectioncode|(acoustic|animal)projectcode")


def stated_zone(header: str) -> Zone | None:
    """The zone in a header such as ``Time (UTC)``, ``Time (UTC+10)`` or ``Time (Etc/GMT-10)``; None if in doubt."""
    for name in _ZONE_NAME.findall(header):
        with suppress(DataError):
            return check_timezone(name)
    if offset := _OFFSET.search(header):
        hours = int(offset[2]) + int(offset[3] or 0) / 60 + float(offset[4] or 0)
        if hours < 24:
            return datetime.timezone(datetime.timedelta(hours=hours if offset[1] == "+" else -hours))
        return None
    return "UTC" if _UTC.search(header) and not _NOT_PLAIN_UTC.search(header) else None


def without_offset(header: str) -> str:
    """The header as it would be for UTC."""
    return _OFFSET.sub("UTC", _ZONE_NAME.sub(lambda name: "UTC" if stated_zone(name[0]) else name[0], header))


def read_by_zone_column(table: Table, of_header: Zone | None, given: Zone | None) -> np.ndarray:
    """The times in UTC, each by the zone in its own row. ``given`` serves for rows that name none that is known."""
    codes, cells = table.distinct("timezone", required=False)
    times = np.empty(len(table), "datetime64[us]")
    for code, cell in enumerate(cells):
        rows = codes == code
        zone = None if cell in (None, "NA") else _named_zone(str(cell))
        if zone is None and cell not in (None, "NA") and (of_header or given) in (None, "UTC"):
            problem = "is not a known zone. Write one such as 'America/Halifax' or 'UTC-4', or give it in timezone=."
            table.refuse(rows, "timezone", problem)
        part = table.take(rows)
        times[rows] = read_instants(part, "time", zone or of_header or given).to_numpy("datetime64[us]")
        if zone and of_header:
            differs = times[rows] != read_instants(part, "time", of_header).to_numpy("datetime64[us]")
            part.refuse(differs, "timezone", f"is not {of_header}, as the times' header or format says. Correct one.")
    return times


def _named_zone(text: str) -> Zone | None:
    with suppress(DataError):
        return stated_zone(text) or check_timezone(text)
    return None


def with_one_day_order(tables: Iterable[Table]) -> Iterator[Table]:
    """The blocks of one source, which settle together whether days or months come first."""
    day_first, waiting = None, []
    for table in tables:
        columns = [name for name in ("date", "time") if name in table and has_day_and_month(table, name)]
        is_open = bool(columns) and day_first is None and table.day_first is None
        day_first = proven_day_first(table, columns[0]) if is_open else day_first
        waiting.append(table)
        if day_first is not None or not is_open:
            yield from (each if day_first is None else replace(each, day_first=day_first) for each in waiting)
            waiting = []
    yield from waiting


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
