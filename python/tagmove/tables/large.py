"""Read a table too large for `read_table`, a block of rows at a time."""

import io
import re
from collections.abc import Iterator, Mapping
from functools import cache, reduce
from itertools import islice

import numpy as np
import pandas as pd

from tagmove.errors import DataError, warn
from tagmove.tables import files
from tagmove.tables.files import File
from tagmove.tables.reading import Layout, find_delimiter
from tagmove.tables.table import Table

HEAD_BYTES = 4_000_000
_BLOCK_ROWS = 500_000
_STAMP = re.compile(rb"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(\.\d{1,6})?Z?")
_STAMP_BYTES = 40


class _LineCounter(io.TextIOBase):
    def __init__(self, stream: io.TextIOWrapper) -> None:
        self._stream, self._breaks, self._last = stream, 0, "\n"

    def read(self, size: int | None = -1) -> str:
        text = self._stream.read(size)
        self._breaks, self._last = self._breaks + text.count("\n"), text[-1:] or self._last
        return text

    @property
    def lines(self) -> int:
        return self._breaks + (self._last != "\n")


def read_head(file: File, *, announce: bool = True) -> tuple[str, str, bool]:
    """The start of a text file, its encoding, and whether there is more. The text is empty for a workbook."""
    with files.open_bytes(file) as stream:
        head = stream.read(HEAD_BYTES)
    if files.is_workbook(head, file):
        return "", "", False
    encoding = files.find_encoding(head, file, announce=announce and len(head) == HEAD_BYTES)
    return head.decode(encoding, "replace"), encoding, len(head) == HEAD_BYTES


def find_header(head: str, file: File, layout: Layout, columns: Mapping[str, str]) -> tuple[str, int, list[str]]:
    """The delimiter, and the header's line number and cells."""
    delimiter, above = find_delimiter(head, file, layout, columns)
    return delimiter, *next(islice(files.text_rows(head, delimiter, file), above, None), (1, []))


def read_blocks(file: File, head: str, encoding: str, layout: Layout, columns: Mapping[str, str]) -> Iterator[Table]:
    """Blocks of the table, with every cell as text, bar times that are all in one ISO form."""
    name = f"{layout.what} ({file})"
    delimiter, line, header = find_header(head, file, layout, columns)
    positions = layout.match(header, columns, name)
    headers, rows = {column: header[i] for column, i in positions.items()}, 0
    # Times are read as bytes, since a Python string for each is most of the cost of reading.
    # Labels are not read as categories, for which pandas turns 007 into 7.
    types = dict.fromkeys(positions.values(), "object")
    rest = islice(files.text_rows(head, delimiter, file), 200)
    first, at = next((cells for number, cells in rest if number > line), []), positions.get("time", len(header))
    if at in types and at < len(first) and _STAMP.fullmatch(first[at].encode()):
        types[at] = f"S{_STAMP_BYTES}"
    try:
        with files.open_bytes(file) as raw:
            stream = io.TextIOWrapper(raw, encoding)
            for _ in range(line - 1):
                stream.readline()
            counter = _LineCounter(stream)
            blocks = pd.read_csv(
                counter,
                sep=delimiter,
                header=0,
                names=range(len(header)),
                index_col=False,
                usecols=sorted(positions.values()),
                dtype=types,
                low_memory=False,
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                chunksize=_BLOCK_ROWS,
            )
            for block in blocks:
                rows += len(block)
                frame = block.rename(columns={i: column for column, i in positions.items()}).set_axis(
                    block.index + line + 1
                )
                if types.get(at, "").startswith("S"):
                    frame["time"] = _stamps(np.asarray(frame["time"], types[at]))
                blank = np.ones(len(frame), bool)
                for column in sorted(frame, key=lambda column: column != "time"):
                    blank = blank & np.asarray(frame[column] == "") if blank.any() else blank
                yield Table(
                    name, frame[~blank] if blank.any() else frame, headers, from_file=True, day_first=file.day_first
                )
    except (pd.errors.ParserError, UnicodeError) as error:
        raise DataError(
            f"{name}, after row {line + rows:,}: {error}. Look for an unclosed quotation mark, or name the file's "
            "encoding with tm.File(path, encoding=...)."
        ) from error
    if (joined := counter.lines - 1 - rows) > 0:
        warn(f"{name}: {joined:,} lines lie inside quotation marks and are not rows. Check for a stray quotation mark.")


def _stamps(cells: np.ndarray) -> pd.DatetimeIndex | np.ndarray:
    """Times, if every cell is spelled like the first and is a real date. Otherwise the cells as text."""
    grid = np.ascontiguousarray(cells).view(np.uint8).reshape(len(cells), _STAMP_BYTES)
    if len(cells) and _STAMP.fullmatch(first := bytes(cells[0])):
        model, is_utc = grid[0, : len(first) + 1], first.endswith(b"Z")
        digit = (model >= ord("0")) & (model <= ord("9"))
        floor, span = np.where(digit, ord("0"), model).astype(np.uint8), (9 * digit).astype(np.uint8)
        digits = np.ascontiguousarray(grid[:, : len(model)].T) - floor[:, None]
        if (digits.max(axis=1) <= span).all() and (times := _from_digits(digits[: len(first) - is_utc])) is not None:
            return times.tz_localize("UTC") if is_utc else times
    # A cell that fills the width was cut short, and must not pass for a time.
    return np.array([cell.decode(errors="replace") + "..." * (len(cell) == _STAMP_BYTES) for cell in cells], object)


@cache
def _month_starts() -> np.ndarray:
    """Days from 1970 to the start of each month since the year 0."""
    return np.arange("0000-01", "10010-01", dtype="datetime64[M]").astype("datetime64[D]").view(np.int64)


def _from_digits(digits: np.ndarray) -> pd.DatetimeIndex | None:
    """Times from (place, row) digits; None if any is unreal. NumPy's cast from bytes can crash on those."""

    def number(start: int, stop: int) -> np.ndarray:
        return reduce(lambda total, row: 10 * total + row, digits[start:stop], np.zeros(digits.shape[1], np.int32))

    month, day, hour, minute, second = (number(start, start + 2) for start in (5, 8, 11, 14, 17))
    firsts = _month_starts()
    months = 12 * number(0, 4) + month - 1
    days = firsts[months] + day - 1
    real = (month >= 1) & (month <= 12) & (day >= 1) & (days < firsts[months + 1])
    if not (real & (hour < 24) & (minute < 60) & (second < 60)).all():
        return None
    fraction = number(20, 26) * 10 ** (26 - max(len(digits), 20))
    ticks = (86_400 * days + (3600 * hour + 60 * minute + second)) * 10**6 + fraction
    return pd.DatetimeIndex(ticks.view("datetime64[us]"))
