"""Histories that lack our kind of header: files with none at all, and E-SURGE's headed format."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tagmove.errors import DataError
from tagmove.formats import mark
from tagmove.tables import delimited, whole_columns
from tagmove.tables.delimited import Rows
from tagmove.tables.files import File, OpenFile, Row
from tagmove.tables.frames import TypedTable
from tagmove.tables.reading import Document, as_typed
from tagmove.tables.table import Table, plain

_CODE = re.compile(r"(?i)[\w.]?|\d\.0|na|true|false")
_HISTORY = re.compile(r"[0-9A-Z.]{2,}")
_HEAD_ROWS = 50
_LONGEST_LINE = 100_000
_HEADED = re.compile(r"(?i)(H|S|RC|\$?COV):(.*)")


@dataclass(frozen=True, eq=False)
class Bare:
    """A source whose first rows have shown it to be of this kind."""

    document: Document
    head: list[Row]  # the first filled rows, less any titles; for a typed table, its header alone
    text: str = ""  # of a text file, less any comments
    delimiter: str = ""
    head_ends: int = 0  # the last line that ``head`` covers


def recognise(document: Document) -> Bare | None:
    """None if the source has an ordinary header."""
    if isinstance(document, TypedTable):
        return _recognise_typed(document)
    if document.is_workbook:
        sheets = list(document.sheets.values())
        bare = Bare(document, _without_titles(_filled(sheets[0])) if len(sheets) == 1 else [])
    else:
        bare = _head_of_text(document)
    if not bare.head:
        return None
    first = bare.head[0][1]
    is_bare = _is_headed(first) or _is_row_of_codes(first) or _starts_with_history(delimited.grouped(bare.head))
    return bare if is_bare else None


def parse(bare: Bare) -> tuple[Table, list[str] | None]:
    """A table with a ``history`` column, and any labels of the occasions."""
    document = bare.document
    first = bare.head[0][1]
    if isinstance(document, TypedTable):
        cells = document.frame.set_axis(range(len(first)), axis=1).astype(object)
        return _headed(first, Table("histories", cells, dict(enumerate(first))))
    file = document.file
    blocks = delimited.read(delimited.as_stream(bare.text), bare.delimiter, file) if bare.text else ()
    rest = _filled_groups(rows.where(rows.lines > bare.head_ends) for block in blocks for rows in block)
    if _is_headed(first):
        return _headed(first, _as_table(file, delimited.grouped(bare.head[1:]) + rest, first))
    table = _as_table(file, delimited.grouped(bare.head) + rest, _places(first))
    return _matrix(table) if _is_row_of_codes(first) else _strings(table), None


def _recognise_typed(table: TypedTable) -> Bare | None:
    names = list(table.without_rows.columns)
    header = [str(name) for name in as_typed(names)]
    if _is_headed(header):
        return Bare(table, [(0, header)])
    if all(isinstance(name, str) for name in names) and _is_row_of_codes(header):
        raise DataError(
            f"The headers of histories ({', '.join(header[:8])}) look like an animal's history. If the file has "
            "no header, give its path, or read it with header=None."
        )
    return None


def _head_of_text(opened: OpenFile) -> Bare:
    text = opened.text()
    if "*" in text and "/*" in text and re.search(r"(?im)(^|\s)H:", text):
        text = mark.without_comments(text, opened.file)
    # The last line shows the delimiter, since the first may be a title.
    last = text[-_LONGEST_LINE:].rstrip().rpartition("\n")[2]
    delimiter = max(delimited.DELIMITERS, key=last.count)
    if delimiter not in last or (delimiter == "\t" and re.search(r"\S +\S", last)):
        delimiter = delimited.SPACES
    top = list(islice(delimited.text_rows(text, delimiter, opened.file), _HEAD_ROWS))
    return Bare(opened, _without_titles(_filled(top)), text, delimiter, top[-1][0] if top else 0)


def _filled_groups(groups: Iterable[Rows]) -> list[Rows]:
    """As `_filled`."""
    tidied = (
        Rows(rows.lines, pa.table([_tidied(column) for column in rows.cells.columns], rows.cells.column_names))
        for rows in groups
    )
    filled = [rows for rows in (rows.where(~rows.blank()) for rows in tidied) if len(rows.lines)]
    width = max((rows.cells.num_columns for rows in filled), default=0)
    while filled and all(rows.blank(width - 1).all() for rows in filled):
        width -= 1
    return [Rows(rows.lines, rows.fitted(min(width, rows.cells.num_columns))) for rows in filled]


def _tidied(column: pa.ChunkedArray) -> pa.Array:
    text = column.combine_chunks()
    untidy = ~whole_columns.tidy(text) & (np.asarray(pc.binary_length(text)) > 0)
    if not untidy.any():
        return text
    mended = [plain(cell) or "" for cell in text.filter(untidy).to_pylist()]
    return pc.replace_with_mask(text, untidy, pa.array(mended, pa.string()))


def _filled(rows: Sequence[Row]) -> list[Row]:
    """The rows that hold anything, as text, less the empty columns at their end."""
    texts = [(line, ["" if cell is None else str(cell) for cell in map(plain, cells)]) for line, cells in rows]
    width = max((i + 1 for _, cells in texts for i, cell in enumerate(cells) if cell), default=0)
    return [(line, cells[:width]) for line, cells in texts if any(cells)]


def _without_titles(rows: list[Row]) -> list[Row]:
    """The rows less those of words that stand above a matrix of codes, and are too narrow to be its header."""
    for i, (_, cells) in enumerate(rows):
        if _is_row_of_codes(cells) and all(map(_CODE.fullmatch, cells)):
            return rows[i:]
        if sum(map(bool, cells)) > min(2, len(rows[-1][1]) - 2) or _HISTORY.fullmatch(cells[0]):
            break
    return rows


def _is_headed(cells: Sequence[str]) -> bool:
    return any(cell.upper().startswith("H:") for cell in cells)


def _is_row_of_codes(cells: Sequence[str]) -> bool:
    """Whether a first row is an animal's codes, perhaps beside an ID or count, and not headers like 1, 2, 3."""
    codes = [cell for cell in cells if cell and _CODE.fullmatch(cell)]
    if len(codes) < 2 or not all(_CODE.fullmatch(cell) for cell in cells[1:-1]):
        return False
    return len(set(codes)) < len(codes) or "0" in codes[1:] or (codes[0] == "0" and codes != sorted(codes))


def _starts_with_history(rows: list[Rows]) -> bool:
    column = delimited.as_frame(rows, 1)[0]
    first = column.iloc[0]
    others = column.iloc[1:]
    if not len(others) or first in ("CH", "ID", "TAG") or not column.str.fullmatch(_HISTORY.pattern).all():
        return False
    recurs = all(symbol.isdecimal() or others.str.contains(symbol, regex=False).any() for symbol in set(first))
    return recurs and len(first) == np.bincount(others.str.len().to_numpy(int)).argmax()


def _places(cells: Sequence[str]) -> list[str]:
    return [f"column {i + 1}" for i in range(len(cells))]


def _as_table(file: File, groups: list[Rows], header: Sequence[str]) -> Table:
    name = f"histories ({file})"
    if odd := [(rows.lines[0], rows.cells.num_columns) for rows in groups if rows.cells.num_columns != len(header)]:
        line, width = min(odd)
        raise DataError(f"{name}, row {line}: {width} cells, where the first row has {len(header)}.")
    frame = delimited.as_frame(groups, len(header))
    return Table(name, frame, dict(enumerate(header)), from_file=True, decimal=file.decimal)


def _named(table: Table, columns: dict[str, pd.Series]) -> Table:
    return replace(table, frame=pd.DataFrame(columns, table.frame.index), headers={name: name for name in columns})


def _joined(frame: pd.DataFrame) -> pd.Series:
    """A column for each occasion, as one column of strings or else of lists."""
    letters = whole_columns.single_letters(frame)
    if letters is not None and not (letters == ord(",")).any():
        text = pa.Array.from_buffers(pa.binary(frame.shape[1]), len(frame), [None, pa.py_buffer(letters)])
        return pd.Series(pd.arrays.ArrowExtensionArray(text.cast(pa.string())), frame.index)
    return pd.Series(frame.to_numpy(object).tolist(), frame.index, dtype=object)


def _matrix(table: Table) -> Table:
    frame = table.frame
    codes = [set(frame[place].unique()) for place in frame]
    for edge in (0, len(codes) - 1):
        own = codes[edge]
        others = set().union(*codes[:edge], *codes[edge + 1 :])
        never_missed = not {cell.lower() for cell in own} & {"0", "0.0", "", ".", "na", "false", "f", "n"}
        all_seen_last = edge > 0 and len(frame) > 4  # a first column with no 0 is one cohort
        foreign = bool(own - others) and (edge > 0 or len(own) > 1)
        if not all(map(_CODE.fullmatch, own)) or (never_missed and (all_seen_last or foreign)):
            raise DataError(
                f"{table.name} has no header, and its column {edge + 1} may be an ID, count or class and not an "
                "occasion. Add a first row that names the columns, such as: animal y1 y2 y3 count."
            )
    return _named(table, {"history": _joined(frame)})


def _strings(table: Table) -> Table:
    frame = table.frame
    if frame.shape[1] == 1:
        return _named(table, {"history": frame[0]})
    if frame.shape[1] > 2 or any(re.search(r"\d", cell) for cell in frame[1].unique()):
        raise DataError(
            f"{table.name} has no header, and IDs, histories, counts and covariates look alike. "
            "Add a first row that names the columns, such as: history count sex."
        )
    return _named(table, {"history": frame[0], "group": frame[1]})


def _headed(header: Sequence[str], table: Table) -> tuple[Table, list[str] | None]:
    """``H:`` heads the history or each occasion, ``S:`` the count, ``RC:`` removals, and ``COV:`` a covariate."""
    places: dict[str, list[int]] = {"H": [], "S": [], "RC": []}
    columns: dict[str, pd.Series] = {}
    labels = []
    for i, text in enumerate(header):
        match = _HEADED.fullmatch(text)
        kind, label = (match[1].upper(), match[2].strip()) if match else ("COV", text)
        if kind in places:
            places[kind].append(i)
            labels += [label] if kind == "H" else []
        elif not label or label in (*columns, "history", "count", "lost"):
            raise DataError(f"{table.name}: the covariate {text!r} needs a name of its own, as in $COV:sex.")
        elif kind == "$COV":  # a class, even if its labels are numbers
            positions, classes = table.labels(i)
            columns[label] = pd.Series(pd.Categorical.from_codes(positions, classes), table.frame.index)
        else:
            columns[label] = table.frame[i]
    if len(places["S"]) > 1 or len(places["RC"]) > 1:
        raise DataError(f"{table.name} has several S: or RC: columns. Keep one, and give groups in $COV:group.")
    occasions = places["H"]
    columns["history"] = table.frame[occasions[0]] if len(occasions) == 1 else _joined(table.frame[occasions])
    counts = table.counts(places["S"][0], low=-(10**9)) if places["S"] else np.ones(len(table), int)
    censored = table.numbers(places["RC"][0]) != 0 if places["RC"] else False
    columns["count"] = pd.Series(np.abs(counts), table.frame.index)
    columns["lost"] = pd.Series((counts < 0) | censored, table.frame.index)
    return _named(table, columns), labels if len(set(labels) - {""}) == len(labels) > 1 else None
