"""Split delimited text into cells, with Arrow's CSV parser. Every cell stays text, and every row knows its line."""

import io
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from csv import Error as MalformedRow
from csv import reader
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from tagmove.errors import DataError, warn
from tagmove.tables.files import File, Row, read_text
from tagmove.tables.threads import in_threads

DELIMITERS = ",;\t|"
SPACES = " "  # as a delimiter: any run of spaces and tabs
BLOCK_CHARACTERS = 2_000_000
_LONGEST_QUOTE = 131_072
_SEPARATOR = "\x1f"  # takes the place of SPACES
_BLANKS = "".join(filter(str.isspace, map(chr, range(0x3001)))) + "\u200b\ufeff"


@dataclass(frozen=True)
class Rows:
    """Rows that have equally many cells, since Arrow reads no others together."""

    lines: np.ndarray
    cells: pa.Table

    def where(self, chosen: np.ndarray) -> "Rows":
        skipped = len(chosen) - np.count_nonzero(chosen)
        if chosen[skipped:].all():  # all the rows, or all below a header: no copy is needed
            return Rows(self.lines[skipped:], self.cells.slice(skipped)) if skipped else self
        return Rows(self.lines[chosen], self.cells.filter(chosen))

    def blank(self, start: int = 0) -> np.ndarray:
        """Which rows have nothing in the columns from ``start`` on."""
        blank = np.ones(len(self.lines), bool)
        for column in self.cells.columns[start:]:
            initials = _initials(column)
            blank &= (initials <= ord(" ")) | (initials > ord("~"))
            if (doubtful := blank & (initials > 0)).any():
                blank[doubtful] = pc.binary_length(pc.utf8_ltrim(column.filter(doubtful), _BLANKS)).to_numpy() == 0
            if not blank.any():
                break
        return blank

    def fitted(self, width: int) -> pa.Table:
        """The cells, cut or padded to ``width`` columns."""
        kept = self.cells.columns[:width]
        padding = [pa.repeat("", len(self.lines))] * (width - len(kept)) if len(kept) < width else []
        return pa.table([*kept, *padding], _names(width))


@dataclass(frozen=True)
class _Block:
    """Whole lines of text, split on the assumption that they start outside quotation marks."""

    text: str
    groups: list[Rows]  # numbered by row from 0
    heights: np.ndarray  # how many lines each row takes
    unclosed: list[int]  # the rows whose cells have swallowed other rows
    ends_in_quote: bool


def text_rows(text: str, delimiter: str, file: File) -> Iterator[Row]:
    """The rows one by one: for finding a header, and for layouts that have no regular columns."""
    return listed(read(as_stream(text), delimiter, file, size=20_000))


def as_stream(text: str) -> IO[str]:
    return io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8")  # StringIO takes four bytes for each character


def listed(blocks: Iterable[list[Rows]]) -> Iterator[Row]:
    for block in blocks:
        found: dict[int, list[str]] = {}
        for rows in block:
            cells = zip(*(column.to_pylist() for column in rows.cells.columns), strict=True)
            found.update(zip(rows.lines.tolist(), map(list, cells), strict=True))
        yield from sorted(found.items())


def grouped(rows: Iterable[Row]) -> list[Rows]:
    """The reverse of `listed`."""
    by_width: dict[int, list[Row]] = defaultdict(list)
    for row in rows:
        by_width[len(row[1])].append(row)
    groups = []
    for width, alike in by_width.items():
        lines, cells = zip(*alike, strict=True)
        groups.append(Rows(np.array(lines), pa.table(list(map(list, zip(*cells, strict=True))), _names(width))))
    return groups


def lines_of(text: str) -> pa.Array:
    return pc.split_pattern(pa.array([text.removesuffix("\n")]), "\n").values


def _as_text(lines: pa.Array) -> str:
    return pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")[0].as_py() + "\n"


def split_lines(lines: pa.Array, delimiter: str) -> list[Rows]:
    """Each line as a row, whatever its quotation marks, numbered from 0."""
    whole = _as_text(lines)
    groups = _split(whole, delimiter)
    if '"' in whole and any(_has_line_break(column) for rows in groups for column in rows.cells.columns):
        cells = (next(reader([line], delimiter=delimiter)) for line in lines.to_pylist())
        return grouped(enumerate(cells))
    return groups


def as_frame(groups: list[Rows], width: int) -> pd.DataFrame:
    """Rows in the order of their lines, which are the index, with numbered columns."""
    if not groups or not width:
        return pd.DataFrame(columns=range(width), dtype=object)
    cells = pa.concat_tables([rows.fitted(width) for rows in groups])
    first = groups[0].lines[0]
    last = groups[-1].lines[-1]
    is_in_order = all(above.lines[-1] < below.lines[0] for above, below in pairwise(groups))
    if is_in_order and last - first + 1 == len(cells):
        index = pd.RangeIndex(first, last + 1)
    else:
        lines = np.concatenate([rows.lines for rows in groups])
        if not is_in_order:
            order = np.argsort(lines, kind="stable")
            lines = lines[order]
            cells = cells.take(order)
        index = pd.Index(lines)
    columns = {i: pd.arrays.ArrowExtensionArray(column) for i, column in enumerate(cells.columns)}
    return pd.DataFrame(columns, index, copy=False)


def read(
    stream: IO[str], delimiter: str, file: File, *, size: int | None = None, announce: bool = False
) -> Iterator[list[Rows]]:
    """The rows of each block of text. Those above an unclosed quotation mark come before its error.

    ``announce`` warns of cells that run over several lines. Unless a ``size`` is given, threads work ahead.
    """
    texts = iter(partial(read_text, stream, file, size or BLOCK_CHARACTERS), "")
    split = partial(_split_block, delimiter=delimiter)
    blocks = map(split, texts) if size else in_threads(split, texts)
    line, joined, carried = 1, 0, ""
    while (fresh := next(blocks, None)) or carried:
        block = fresh if fresh and not carried else split(carried + (fresh.text if fresh else ""))
        heights, unclosed = block.heights, block.unclosed
        is_cut = fresh is not None and block.ends_in_quote
        starts = line + np.cumsum(heights) - heights
        carried = block.text.split("\n", starts[-1] - line)[-1] if is_cut else ""
        if is_cut and len(carried) <= _LONGEST_QUOTE:  # that row is judged once it is whole
            unclosed = [row for row in unclosed if row < len(starts) - 1]
        elif is_cut:
            unclosed.append(len(starts) - 1)
        end = min(unclosed, default=len(starts) - is_cut)
        yield [Rows(starts[rows.lines], rows.cells).where(rows.lines < end) for rows in block.groups]
        if unclosed:
            raise DataError(f"{file}, row {starts[end]}: a quotation mark is not closed. Close or remove it.")
        line += int(heights[:end].sum())
        joined += int(heights[:end].sum()) - end
    if announce and joined:
        warn(f"{file}: {joined:,} lines lie inside quotation marks and are not rows. Check for a stray quotation mark.")


def _split_block(text: str, delimiter: str) -> _Block:
    regular = _regular(text if text.endswith("\n") else text + "\n", delimiter)
    groups = _split(regular, delimiter)
    heights = np.ones(sum(len(rows.lines) for rows in groups), np.int64)
    if delimiter == SPACES or '"' not in text:
        return _Block(text, groups, heights, [], ends_in_quote=False)
    _count_quoted_lines(groups, heights)
    unclosed = list(_unclosed_rows(regular, heights, delimiter))
    ends_in_quote = heights.max() > 1 and heights.sum() > regular.count("\n")
    return _Block(text, groups, heights, unclosed, ends_in_quote)


def _regular(text: str, delimiter: str) -> str:
    """The text as Arrow needs it: one character between cells, and no space before an opening quotation mark."""
    if delimiter == SPACES and '"' in text:
        return "\n".join(_SEPARATOR.join(_spaced_cells(line)) for line in text.split("\n"))
    if delimiter == SPACES:
        cells = pc.utf8_split_whitespace(pc.utf8_trim_whitespace(lines_of(text)))
        return _as_text(pc.binary_join(cells, _SEPARATOR))
    if '"' not in text or ' "' not in text:
        return text
    return re.sub(rf'(?<![^\n{delimiter}]) *("(?:[^"]++|"")*+"?)', r"\1", text)


def _spaced_cells(line: str) -> list[str]:
    return [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|(\S+)', line)]


def _split(text: str, delimiter: str) -> list[Rows]:
    """The rows by their number of cells, numbered from 0. Those of the usual width take one pass."""
    usual, ragged = _parse(text, delimiter, _likely_width(text, delimiter))
    others = defaultdict(list)
    for row in ragged:
        others[row.actual_columns].append(row)
    numbers = np.arange(len(usual) + len(ragged))
    groups = [Rows(np.delete(numbers, [row.number - 1 for row in ragged]) if ragged else numbers, usual)]
    for width, rows in others.items():
        cells, _ = _parse("".join(f"{row.text}\n" for row in rows), delimiter, width)
        groups.append(Rows(np.array([row.number - 1 for row in rows]), cells))
    return groups


def _likely_width(text: str, delimiter: str) -> int:
    """The commonest number of cells in the first rows. A wrong guess costs only time."""
    if delimiter == SPACES:
        sample = text[:5000]
        delimiter = _SEPARATOR
    else:
        sample = re.sub(r'"[^"]*"', "", text[:5000])
    widths = Counter(line.count(delimiter) + 1 for line in sample.removesuffix("\n").split("\n"))
    return widths.most_common(1)[0][0]


def _parse(text: str, delimiter: str, width: int) -> tuple[pa.Table, list[csv.InvalidRow]]:
    """The rows that have ``width`` cells or none, and the others."""
    ragged: list[csv.InvalidRow] = []

    def set_aside(row: csv.InvalidRow) -> str:
        ragged.append(row)
        return "skip"

    # Arrow drops one byte-order mark. A second keeps it from taking a row's own.
    content = ("\ufeff" + text if text.startswith("\ufeff") else text).encode()
    names = _names(width)
    spaced = delimiter == SPACES
    cells = csv.read_csv(
        pa.BufferReader(content),
        # Only on one thread does Arrow number the ragged rows.
        csv.ReadOptions(column_names=names, use_threads=False, block_size=len(content) + 1),
        csv.ParseOptions(
            delimiter=_SEPARATOR if spaced else delimiter,
            quote_char=False if spaced else '"',
            newlines_in_values='"' in text,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
    )
    if " " in text:
        cells = pa.table([_without_indent(column) for column in cells.columns], names)
    return cells, ragged


def _without_indent(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.ascii_ltrim(column, " ") if (_initials(column) == ord(" ")).any() else column


def _initials(column: pa.ChunkedArray) -> np.ndarray:
    """The first byte of each cell, or 0 for an empty one."""
    cells = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    _, offsets, content = cells.buffers()
    if not len(cells) or not content:
        return np.zeros(len(cells), np.uint8)
    edges = np.frombuffer(offsets, np.int32, len(cells) + 1, 4 * cells.offset)
    return np.frombuffer(content, np.uint8).take(edges[:-1], mode="clip") * (edges[1:] > edges[:-1])


def _names(width: int) -> list[str]:
    return [str(i) for i in range(width)]


def _has_line_break(column: pa.ChunkedArray) -> bool:
    contents = (chunk.buffers()[2] for chunk in column.chunks)
    return any(content is not None and b"\n" in content.to_pybytes() for content in contents)


def _count_quoted_lines(groups: list[Rows], heights: np.ndarray) -> None:
    """Add the line breaks inside cells to ``heights``."""
    for rows in groups:
        for column in rows.cells.columns:
            if _has_line_break(column):
                heights[rows.lines] += pc.count_substring(column, "\n").to_numpy()


def _unclosed_rows(text: str, heights: np.ndarray, delimiter: str) -> Iterator[int]:
    """The rows that run over several lines because of a stray quotation mark, and not for a note's sake."""
    tall = np.flatnonzero(heights > 1)
    if not len(tall):
        return
    lines = text.split("\n")
    starts = np.cumsum(heights) - heights
    for row in tall.tolist():
        first, *below = lines[starts[row] : starts[row] + heights[row]]
        if any(below) and _has_swallowed_rows(first, below, delimiter):
            yield row


def _has_swallowed_rows(first: str, below: list[str], delimiter: str) -> bool:
    """Arrow forgives any quotation mark, so Python's strict parser judges these few rows."""
    whole = re.sub(rf'" +(?=[{delimiter}]|$)', '"', "\n".join([first, *below]))
    try:
        (cells,) = reader([whole], delimiter=delimiter, strict=True)
    except MalformedRow:
        return True
    # Two stray marks, such as ditto marks, make a well-formed cell. Then a line inside it is like a row.
    quoted = next((i for i, cell in enumerate(cells) if "\n" in cell), 0)
    above = _loose_cells(first, delimiter)
    is_ditto = above[quoted : quoted + 1] == ['"']
    for line in below:
        under = _loose_cells(line, delimiter)
        pairs = [pair for i, pair in enumerate(zip(above, under, strict=False)) if i != quoted]
        is_alike = any(cell.strip(' "') for _, cell in pairs) and all(_are_alike(*pair) for pair in pairs)
        if len(under) >= max(len(cells), 2) and (is_ditto or is_alike):
            return True
    return False


def _loose_cells(line: str, delimiter: str) -> list[str]:
    """The cells of one line, where a quotation mark that is not closed in its cell is an ordinary character."""
    return re.findall(rf'("[^"]*"|[^{delimiter}]*)[{delimiter}]', line + delimiter)


def _are_alike(cell: str, other: str) -> bool:
    """Whether two cells could share a column: both are numbers or dates, or neither is."""
    texts = [text.strip(' "') for text in (cell, other)]
    return len({text.lstrip("-+.")[:1].isdigit() for text in texts if text not in ("", "NA")}) < 2
