"""Histories that lack our kind of header: files with none at all, and E-SURGE's headed format."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd

from tagmove.errors import DataError
from tagmove.formats import mark
from tagmove.tables import delimited, files, frames
from tagmove.tables.files import File, Row
from tagmove.tables.reading import Source, as_typed
from tagmove.tables.table import Table, plain

_CODE = re.compile(r"(?i)[\w.]?|\d\.0|na|true|false")
_HISTORY = re.compile(r"[0-9A-Z.]{2,}")
_HEADED = re.compile(r"(?i)(H|S|RC|\$?COV):(.*)")


def read_bare(source: Source) -> tuple[Table, list[str] | None] | None:
    """A table with a ``history`` column, and any labels of the occasions; or None if ``source`` is another kind."""
    if frames.is_typed(source):
        names = list(frames.without_rows(source).columns)
        header = [str(name) for name in as_typed(names)]
        if _is_headed(header):
            cells = frames.as_frame(source).set_axis(range(len(header)), axis=1).astype(object)
            return _headed(header, Table("histories", cells, dict(enumerate(header))))
        if all(isinstance(name, str) for name in names) and _is_row_of_codes(header):
            raise DataError(
                f"The headers of histories ({', '.join(header[:8])}) look like an animal's history. If the file has "
                "no header, give its path, or read it with header=None."
            )
        return None
    file = files.as_file(source, "histories")
    content = files.read_bytes(file)
    if files.is_workbook(content, file):
        sheets = list(files.worksheets(content, file).values())
        rows = _without_titles(_filled(sheets[0])) if len(sheets) == 1 else []
    else:
        rows = _text_rows(files.decode(content, file, announce=False), file)
    if not rows:
        return None
    first = rows[0][1]
    if _is_headed(first):
        return _headed(first, _as_table(file, rows[1:], first))
    if _is_row_of_codes(first):
        return _matrix(_as_table(file, rows, _places(first))), None
    if _starts_with_history(rows):
        return _strings(_as_table(file, rows, _places(first))), None
    return None


def _text_rows(text: str, file: File) -> list[Row]:
    """The rows, or none if the first has an ordinary header."""
    if "*" in text and "/*" in text and re.search(r"(?im)(^|\s)H:", text):
        text = mark.without_comments(text, file)
    # The last line shows the delimiter, since the first may be a title.
    last = re.split(r"[\r\n]", text[-100_000:].rstrip())[-1]
    delimiter = max(delimited.DELIMITERS, key=last.count)
    spaced = delimiter not in last or (delimiter == "\t" and re.search(r"\S +\S", last))
    rows = delimited.text_rows(text, delimited.SPACES if spaced else delimiter, file)
    head = _without_titles(_filled(list(islice(rows, 50))))
    if head and (_is_headed(head[0][1]) or _is_row_of_codes(head[0][1]) or _starts_with_history(head)):
        return head + _filled(list(rows))
    return []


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


def _starts_with_history(rows: Sequence[Row]) -> bool:
    column = [cells[0] for _, cells in rows]
    if len(column) < 2 or not all(_HISTORY.fullmatch(cell) for cell in column) or column[0] in ("CH", "ID", "TAG"):
        return False
    lengths = [len(cell) for cell in column[1:]]
    symbols = set("".join(column[1:]))
    return len(column[0]) == max(set(lengths), key=lengths.count) and set(column[0]) <= symbols | set("0123456789")


def _places(cells: Sequence[str]) -> list[str]:
    return [f"column {i + 1}" for i in range(len(cells))]


def _as_table(file: File, rows: Sequence[Row], header: Sequence[str]) -> Table:
    name = f"histories ({file})"
    for line, cells in rows:
        if len(cells) != len(header):
            raise DataError(f"{name}, row {line}: {len(cells)} cells, where the first row has {len(header)}.")
    frame = pd.DataFrame([cells for _, cells in rows], [line for line, _ in rows], range(len(header)), dtype=object)
    return Table(name, frame, dict(enumerate(header)), from_file=True, decimal=file.decimal)


def _named(table: Table, columns: dict[str, pd.Series]) -> Table:
    return replace(table, frame=pd.DataFrame(columns, table.frame.index), headers={name: name for name in columns})


def _joined(frame: pd.DataFrame) -> pd.Series:
    """A column for each occasion, as one column of lists."""
    return pd.Series(frame.to_numpy(object).tolist(), frame.index, dtype=object)


def _matrix(table: Table) -> Table:
    frame = table.frame
    for edge in (frame.columns[0], frame.columns[-1]):
        own, others = set(frame[edge]), set(frame.drop(columns=edge).to_numpy().ravel())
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
    if frame.shape[1] > 2 or frame[1].str.contains(r"\d").any():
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
