"""Turn a DataFrame or a file into a Table: name the columns, skip the decoration."""

import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import pandas as pd

from tagmove.errors import DataError, warn
from tagmove.tables import files, frames, split_times
from tagmove.tables.files import File, OpenFile
from tagmove.tables.frames import TypedTable
from tagmove.tables.layout import Layout
from tagmove.tables.layout import header_key as header_key
from tagmove.tables.sheets import Text, Worksheet, find_sheet, frame_of_rows, is_empty, padded
from tagmove.tables.table import Table, plain

Source: TypeAlias = pd.DataFrame | frames.ArrowTable | str | os.PathLike[str] | File
Document: TypeAlias = TypedTable | OpenFile  # a source that has been opened

# Other headers for the three columns that most tables have.
TIME = ("year", "month", "quarter", "step", "period", "yr")
REGION = ("area", "stratum", "zone", "site")
COUNT = ("n", "number", "freq", "frequency")
BLOCK_ROWS = 500_000


def check_columns(columns: Mapping[str, str] | None, *layouts: Layout) -> dict[str, str]:
    """The user's ``columns=`` as {our name: their header}."""
    ours = list(dict.fromkeys(name for layout in layouts for name in layout.names))
    if not isinstance(columns or {}, Mapping):
        raise DataError(f"columns must be a dict, such as {{{ours[0]!r}: 'your header'}}.")
    columns = dict(columns or {})
    if all(name in ours for name in columns):
        return columns
    if all(name in ours for name in columns.values()) and len(set(columns.values())) == len(columns):
        return {name: header for header, name in columns.items()}  # written as for DataFrame.rename
    unknown = next(name for name in columns if name not in ours)
    raise DataError(f"columns has the key {unknown!r}. Map our names ({', '.join(ours)}) to your headers.")


def open_source(source: Source | Document, what: str, *, whole: bool = True) -> Document:
    """A reader that must look at its source before it parses it opens it once, and passes on the result."""
    if isinstance(source, TypedTable | OpenFile):
        return source
    if frames.is_frame(source):
        return TypedTable(frames.in_pandas(source))
    file = files.as_file(source, what)
    return TypedTable(file) if frames.is_parquet(file) else OpenFile.of(file, whole=whole)


def read_table(source: Source | Document, layout: Layout, columns: Mapping[str, str] | None = None) -> Table:
    table = _read(open_source(source, layout.what), layout, columns or {})
    absent = {name: value for name, value in layout.defaults.items() if name not in table}
    headers = table.headers | {name: name for name in absent}
    return replace(table, frame=table.frame.assign(**absent), headers=headers, assumed=tuple(absent))


def read_blocks(source: Source, layout: Layout, columns: Mapping[str, str]) -> Iterator[Table]:
    """A table of any size, some rows at a time. The layout's defaults are not filled in."""
    document = open_source(source, layout.what, whole=False)
    if isinstance(document, OpenFile):
        yield from _read_sheet(document, layout, columns, BLOCK_ROWS)
    elif isinstance(file := document.source, File):
        yield from (_read_typed(file, frame, layout, columns) for frame in frames.parquet_blocks(file, BLOCK_ROWS))
    else:
        yield _read(document, layout, columns)


def frame_headers(frame: pd.DataFrame) -> list[object]:
    """A DataFrame's headers, with None where pandas made one up for an empty cell."""
    return [None if re.fullmatch(r"Unnamed: \d+", str(header)) else header for header in frame.columns]


def as_typed(headers: Sequence[object]) -> list[object]:
    """Headers less the numbers that pandas adds to repeats: 1946, 1946.1 were typed 1946, 1946."""
    stems = [re.sub(r"\.\d+$", "", header) if isinstance(header, str) else header for header in headers]
    return [stem if stem in headers[:i] else headers[i] for i, stem in enumerate(stems)]


def read_headers(source: Source | Document, layout: Layout, columns: Mapping[str, str]) -> list[str]:
    """The row that would be taken for the header."""
    document = open_source(source, layout.what, whole=False)
    if isinstance(document, TypedTable):
        frame = document.without_rows
        return [str(name) for name in (*frame.index.names, *frame.columns) if name is not None]
    header = find_sheet(document, layout, columns).header
    return [str(cell) for cell in map(plain, header) if cell is not None]


def read_grid_of_cells(source: Source, layout: Layout, columns: Mapping[str, str]) -> tuple[list[object], Table]:
    """The header and every cell below it, in numbered columns: for tables whose headers are data."""
    document = open_source(source, layout.what)
    if isinstance(document, TypedTable):
        frame = document.frame
        frame = (frame.reset_index() if any(frame.index.names) else frame).dropna(how="all")
        names = as_typed(frame_headers(frame))
        header = [" ".join(map(str, name)).strip() if isinstance(name, tuple) else name for name in names]
        table = Table(layout.what, frame.set_axis(range(len(header)), axis=1).astype(object), {})
        return header, _with_file(table, document.source)
    file = document.file
    sheet = _sheet_to_read(document, layout, columns)
    filled = [(line, cells) for line, cells in sheet.rows() if not is_empty(cells)]
    width = max([len(sheet.header), *(len(cells) for _, cells in filled)])
    frame = frame_of_rows(filled, width)
    table = Table(f"{layout.what} ({file})", frame, {}, True, file.decimal, usual_decimal=sheet.usual_decimal)
    return list(map(plain, padded(sheet.header, width))), table


def _read(document: Document, layout: Layout, columns: Mapping[str, str]) -> Table:
    if isinstance(document, TypedTable):
        return _read_typed(document.source, document.frame, layout, columns)
    (table,) = _read_sheet(document, layout, columns, math.inf)
    return table


def _sheet_to_read(opened: OpenFile, layout: Layout, columns: Mapping[str, str]) -> Text | Worksheet:
    if not opened.is_workbook:
        opened.warn_if_encoding_is_guessed()
    return find_sheet(opened, layout, columns)


def _with_file(table: Table, source: Source) -> Table:
    """The table with the name and options of its Parquet file, if it came from one."""
    if frames.is_frame(source):
        return table
    file = files.as_file(source, table.name)
    return replace(table, name=f"{table.name} ({file})", decimal=file.decimal, day_first=file.day_first)


def _read_typed(source: Source, frame: pd.DataFrame, layout: Layout, columns: Mapping[str, str]) -> Table:
    named_index = [name for name in frame.index.names if name is not None and name not in frame]
    frame = frame.reset_index(named_index) if named_index else frame
    blank = _with_file(Table(layout.what, frame, {}), source)
    header = frame_headers(frame)
    positions, parts = _match(layout, header, columns, blank.name)
    headers = {name: str(header[i]) for name, i in positions.items()}

    def as_table(rows: pd.DataFrame) -> Table:
        return _named(replace(blank, frame=rows, headers=headers), header, positions, parts)

    if not layout.required:  # rows that describe histories or occasions count even when empty
        return as_table(frame)
    # pandas keeps a file's empty rows and its totals.
    if frame.iloc[:, 0].hasnans:
        frame = frame.dropna(how="all")
    if len(frame) > 1 and _is_totals_row(list(frame.iloc[-1])):
        _check_total(as_table(frame.iloc[:-1]), as_table(frame.iloc[-1:]))
        frame = frame.iloc[:-1]
    return as_table(frame)


def _read_sheet(opened: OpenFile, layout: Layout, columns: Mapping[str, str], size: float) -> Iterator[Table]:
    """The rows below the header, about ``size`` at a time, less any rows of units and totals."""
    file = opened.file
    sheet = _sheet_to_read(opened, layout, columns)
    name = f"{layout.what} ({file})"
    positions, parts = _match(layout, sheet.header, columns, name)
    headers = {column: str(plain(sheet.header[i])) for column, i in positions.items()}

    def as_table(rows: pd.DataFrame) -> Table:
        table = Table(name, rows, headers, True, file.decimal, file.day_first, usual_decimal=sheet.usual_decimal)
        return _named(table, sheet.header, positions, parts)

    blocks = sheet.frames(name, size)
    rows = next(blocks)
    has_several = len(rows) > 1
    if _starts_with_units(rows, name):
        rows = rows.iloc[1:]
    for following in blocks:
        yield as_table(rows)
        rows, has_several = following, True
    if has_several and _is_totals_row(list(rows.iloc[-1])):
        _check_total(as_table(rows.iloc[:-1]), as_table(rows.iloc[-1:]))
        rows = rows.iloc[:-1]
    yield as_table(rows)


def _match(
    layout: Layout, header: Sequence[object], columns: Mapping[str, str], name: str
) -> tuple[dict[str, int], dict[str, tuple[str, str]]]:
    """The position of each of our columns, and the quarters or months that go with its years."""
    parts = split_times.find_parts(layout, header, columns)
    aside = [*layout.ignored, *(part for part, _ in parts.values())]
    return layout.ignoring(aside).match(header, columns, name), parts


def _named(
    table: Table, header: Sequence[object], positions: Mapping[str, int], parts: Mapping[str, tuple[str, str]]
) -> Table:
    """Our columns under our names, and the others under the user's. One with no header goes by its place."""
    frame, unused = table.frame, {}
    for i in sorted(set(range(frame.shape[1])) - set(positions.values())):
        if plain(header[i]) is not None:
            unused[str(plain(header[i]))] = frame.iloc[:, i]
        elif not is_empty(frame.iloc[:, i]):
            unused[f"column {i + 1}"] = frame.iloc[:, i]
    ours = frame.iloc[:, list(positions.values())].set_axis(list(positions), axis=1)
    table = replace(table, frame=ours, unused=unused)
    for column, (part, kind) in parts.items():
        if len(table) and not _is_totals_row(list(frame.iloc[0])):
            table = split_times.joined(table, column, part, kind)
    return table


def _starts_with_units(rows: pd.DataFrame, name: str) -> bool:
    """Whether the first row has words in every column where the second has a number or date."""
    if len(rows) < 2:
        return False
    first, second = rows.iloc[:2].to_numpy(object)
    above = [plain(a) for a, b in zip(first, second, strict=True) if re.match(r"[-+]?\d", str(plain(b)))]
    if not any(above) or any(re.match(r"[-+.,]?\d", str(cell)) for cell in above):
        return False
    words = set(map(plain, first)) - {None}
    recurs = any(plain(cell) in words for column in rows for cell in rows[column].iloc[1:].unique().tolist())
    if recurs or any(str(word).upper() in ("NA", "N/A", "NAN") for word in words):
        return False  # a row of data with its numbers missing
    if not all(re.fullmatch(r"[(\[].*[)\]]", str(word)) for word in words):
        warn(f"{name}, row {rows.index[0]} holds words where numbers belong, and is skipped as a row of units.")
    return True


def _is_totals_row(cells: list[object]) -> bool:
    words = [str(cell) for cell in map(plain, cells) if cell is not None]
    return bool(words and re.fullmatch(r"(grand )?(totals?|sum):?", words[0], re.IGNORECASE))


def _check_total(table: Table, totals: Table) -> None:
    """A totals row that does not add up means that rows are missing, or that it is data after all."""
    if "count" not in table or totals.cell(0, "count") is None:
        warn(f"{totals.place(0)} is skipped as a row of totals.")
    elif (total := table.numbers("count").sum()) != totals.numbers("count")[0]:
        totals.fail(0, "count", f"is given as the total, but the rows add up to {total:,.0f}. Correct or remove it.")
