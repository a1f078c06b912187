"""Dates and times as people write them."""

import datetime
import re
from collections.abc import Callable
from typing import TypeAlias
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tagmove.errors import DataError
from tagmove.tables.table import Table
from tagmove.tables.threads import in_threads

Zone: TypeAlias = str | datetime.tzinfo
Duration: TypeAlias = str | datetime.timedelta | np.timedelta64  # text has its unit, as in "24h"
Moment: TypeAlias = str | datetime.date | np.datetime64

_DAY_AND_MONTH = r"^(\d{1,2})[-/. ] ?(\d{1,2})[-/. ] ?(\d{4}|\d{2})(?![\d:])"
_YEAR_FIRST = r"^(\d{4})[-/.](\d{1,2})[-/.](\d{1,2})(?!\d)"
_EARLIEST = pd.Timestamp("1800-01-01")
_LATEST = pd.Timestamp("2200-01-01")
_IMPLAUSIBLE = "is not a plausible date. Check its year."


def check_timezone(timezone: Zone | None) -> datetime.tzinfo | None:
    if not isinstance(timezone, str):
        return timezone
    try:
        return ZoneInfo(timezone)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise DataError(
            f"timezone={timezone!r} is not known. Use a name such as 'UTC' or 'America/Anchorage'."
        ) from None


def duration(value: Duration, name: str) -> pd.Timedelta:
    """A positive length of time. A bare number is refused, since it has no unit."""
    try:
        if pd.api.types.is_number(value) and not isinstance(value, np.timedelta64):
            raise ValueError
        length = pd.Timedelta(re.sub(r"(?<=\d)d$", "D", value) if isinstance(value, str) else value)
        if not length > pd.Timedelta(0) or (isinstance(value, str) and not re.search("[a-zA-Z:]", value)):
            raise ValueError
    except (ValueError, TypeError):
        raise DataError(f"{name}={value!r} must be a length of time with its unit, such as '24h' or '7D'.") from None
    return length


def is_date(cell: object) -> bool:
    """Whether a cell looks like a day, a month and a year."""
    return re.search(r"\d[-/. ]\w+[-/. ,]+\d", str(cell)) is not None


def read_dates(table: Table, column: str, *, required: bool = True) -> pd.DatetimeIndex:
    """Calendar dates and clock times as written, without a zone."""
    clock, _ = _parse(table, column, required)
    return clock


def read_instants(table: Table, column: str, timezone: Zone | None, *, required: bool = True) -> pd.DatetimeIndex:
    """Times in UTC. Those that state no zone are taken to be in ``timezone``, which must then be given."""
    clock, offset = _parse(table, column, required)
    bare = clock.notna() & offset.isna()
    if timezone == "UTC" and bare.all():
        return in_utc(clock.to_numpy())
    instants = (clock - offset).to_numpy().copy()
    if bare.any():
        if timezone is None:
            table.refuse(bare, column, "has no time zone. Give one, as in timezone='UTC' or 'America/Anchorage'.")
        if timezone == "UTC":
            return in_utc(np.where(bare, clock, instants))
        local = clock[bare].tz_localize(check_timezone(timezone), ambiguous="NaT", nonexistent="NaT")
        instants[bare] = local.tz_convert(None).to_numpy()
        table.refuse(
            bare & np.isnat(instants),
            column,
            f"is skipped or repeated when the clocks change in {timezone}. If the clock never changed, give its "
            "fixed zone (UTC+1 is 'Etc/GMT-1'); otherwise write the offset after the time.",
        )
    return in_utc(instants)


def in_utc(times: np.ndarray) -> pd.DatetimeIndex:
    """Times that are in UTC already, marked as such without a copy."""
    ticks = times.astype("datetime64[us]", copy=False).view(np.int64)
    return pd.DatetimeIndex(ticks, dtype="datetime64[us, UTC]", copy=False)


def _parse(table: Table, column: str, required: bool) -> tuple[pd.DatetimeIndex, pd.TimedeltaIndex]:
    """Each row's clock time, and its offset from UTC where it states one."""
    series = table.frame[column]
    if pd.api.types.is_datetime64_any_dtype(series):
        stamps = pd.DatetimeIndex(series).as_unit("us")
        clock = stamps.tz_localize(None)
        offset = clock - (pd.NaT if stamps.tz is None else stamps.tz_convert(None))
        table.refuse(clock.isna() & required, column, "needs a value. Fill it in, or remove the row.")
    elif (quick := _uniform_iso(series)) is not None:
        clock, offset = quick
    else:
        codes, cells = table.distinct(column, required=required)
        text = pd.Series(["" if cell is None else str(cell) for cell in cells], dtype=object)
        text = text.mask(text.isin(["NA", "N/A", "NaT"]) & (not required), "")
        text = _as_iso(text, codes, table, column)
        clock, offset = (values[codes] for values in _from_text(text))
        unread = clock.isna() & (text != "").to_numpy()[codes]
        if unread.any():
            problem = "is not a date. Write it as 2018-04-25 or 2018-04-25 13:30:00, or format the cell as a date."
            table.refuse(unread & ~_has_far_off_year(text)[codes], column, problem)
            table.refuse(unread, column, _IMPLAUSIBLE)
    table.refuse((clock < _EARLIEST) | (clock > _LATEST), column, _IMPLAUSIBLE)
    return clock, offset


def _has_far_off_year(text: pd.Series) -> np.ndarray:
    """Before pandas 3, a well-written date outside 1677 to 2262 cannot be parsed at all."""
    year = text.str.extract(r"^(\d{4})-\d\d-\d\d")[0].astype(float)
    return ((year < _EARLIEST.year) | (year > _LATEST.year)).to_numpy()


def _uniform_iso(series: pd.Series) -> tuple[pd.DatetimeIndex, pd.TimedeltaIndex] | None:
    """The times, if all are in ISO form as instruments write them, all with a Z or all without. This is quick."""
    first = series.iloc[0] if len(series) else None
    match = isinstance(first, str) and re.fullmatch(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d:\d\d(?:\.\d+)?(Z?))?", first)
    if not match:
        return None
    try:
        text = pa.array(series)
        if text.null_count or (match[1] and not pc.all(pc.ends_with(text, "Z")).as_py()):
            return None
        if pc.any(pc.equal(pc.binary_length(text), len("2018-04-25 13") + len(match[1] or ""))).as_py():
            return None  # Arrow would take a bare hour
        kind = pa.timestamp("us", "UTC" if match[1] else None)
        chunks = text.chunks if isinstance(text, pa.ChunkedArray) else [text]
        clock = np.concatenate(list(in_threads(lambda chunk: chunk.cast(kind).to_numpy(), chunks)))
    except pa.ArrowException:
        return None
    offset = np.full(len(clock), np.timedelta64(0 if match[1] else "NaT", "us"))
    return pd.DatetimeIndex(clock, copy=False), pd.TimedeltaIndex(offset, copy=False)


def moment(value: Moment, name: str, timezone: Zone | None) -> pd.Timestamp:
    """One date or time that the user gave as an option, in UTC."""
    return _one_option(value, name, lambda table: read_instants(table, "date", timezone or "UTC"))


def read_date(value: Moment, name: str) -> pd.Timestamp:
    """One day that the user gave as an option, as written."""
    return _one_option(value, name, lambda table: read_dates(table, "date")).normalize()


def _one_option(value: Moment, name: str, read: Callable[[Table], pd.DatetimeIndex]) -> pd.Timestamp:
    try:
        return read(Table(name, pd.DataFrame({"date": [value]}, dtype=object), {"date": name}))[0]
    except DataError:
        raise DataError(f"{name} has {value!r}, which is not a clear date. Write it as 2018-04-25.") from None


def has_day_and_month(table: Table, column: str) -> bool:
    """Whether a column starts with a date such as 03/04/2018."""
    return bool(len(table) and re.match(_DAY_AND_MONTH, str(table.cell(0, column))))


def proven_day_first(table: Table, column: str) -> bool | None:
    """Whether the day comes first, if a day past the 12th shows it."""
    text = pd.Series(map(str, table.distinct(column, required=False)[1]), dtype=object)
    return _proven_day_first(text.str.extract(_DAY_AND_MONTH).astype(float))


def _proven_day_first(parts: pd.DataFrame) -> bool | None:
    day_first, month_first = (bool((parts[i] > 12).any()) for i in range(2))
    return None if day_first == month_first else day_first


def _as_iso(text: pd.Series, codes: np.ndarray, table: Table, column: str) -> pd.Series:
    """Rewrite dates whose day and month are both numbers with the year first."""
    text = text.str.replace(_YEAR_FIRST, lambda m: f"{m[1]}-{m[2]:0>2}-{m[3]:0>2}", regex=True)
    parts = text.str.extract(_DAY_AND_MONTH).astype(float)
    first, second, year = (parts[i] for i in range(3))
    table.refuse((year < 100).to_numpy()[codes], column, "has a two-digit year. Write the year in full.")
    day_first = _proven_day_first(parts) if table.day_first is None else table.day_first
    if day_first is None:
        problem = "may have the day or the month first. Say which with tm.File(path, day_first=True) or False."
        table.refuse((first.notna() & (first != second)).to_numpy()[codes], column, problem)
    month, day = (2, 1) if day_first else (1, 2)
    return text.str.replace(_DAY_AND_MONTH, lambda m: f"{m[3]}-{m[month]:0>2}-{m[day]:0>2}", regex=True)


def _from_text(text: pd.Series) -> tuple[pd.DatetimeIndex, pd.TimedeltaIndex]:
    clock = np.full(len(text), np.datetime64("NaT", "us"))
    offset = np.full(len(text), np.timedelta64("NaT", "us"))
    zone = text.str.extract(r"(?i)^(.*\d:\d\d(?:\.\d+)?(?: ?[AP]M)?) ?(Z|UTC|GMT|(?:UTC|GMT)?([-+])(\d\d?):?(\d\d)?)$")
    zoned = zone[1].notna().to_numpy()
    minutes = (60 * zone[3].astype(float).fillna(0) + zone[4].astype(float).fillna(0)) * np.where(zone[2] == "-", -1, 1)
    offset[zoned] = minutes[zoned].to_numpy(int).astype("timedelta64[m]")
    text = text.mask(zoned, zone[0])
    # Only whole dates: pandas would read a bare year, or a month, as its first day.
    time = r"(?:(?:[ T]|, | at ) *\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AaPp][Mm])?)?"
    iso = text.str.fullmatch(rf"(?:\d{{4}}-\d\d-\d\d|(?:19|20)\d{{6}}){time}").to_numpy(bool)
    name, day = r"[A-Za-z]{3,9}\.?", r"\d{1,2}(?:st|nd|rd|th)?"
    worded = rf"(?:{name},? )?(?:{day}[-. /]*{name}|{name}[- /]{day})[-, /]*\d{{4}}{time}"
    for style, chosen in (("ISO8601", iso), ("mixed", iso | text.str.fullmatch(worded).to_numpy(bool))):
        if (chosen := chosen & np.isnat(clock)).any():
            clock[chosen] = pd.to_datetime(text[chosen], format=style, errors="coerce").to_numpy("datetime64[us]")
    return pd.DatetimeIndex(clock), pd.TimedeltaIndex(offset)
