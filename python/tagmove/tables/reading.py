"""Turn a DataFrame or a file into a Table: find the header, name the columns, skip the decoration."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import islice
from typing import TypeAlias

import pandas as pd

from tagmove.errors import DataError, some, warn
from tagmove.tables import files
from tagmove.tables.files import File, Row
from tagmove.tables.table import Table, plain

Source: TypeAlias = pd.DataFrame | str | os.PathLike[str] | File

# Other headers for the three columns that most tables have.
TIME = ("year", "month", "quarter", "step", "period", "yr")
REGION = ("area", "stratum", "zone", "site")
COUNT = ("n", "number", "freq", "frequency")
_TITLE_ROWS = 50
_NO_HEADER = (-1, 0)  # the score of an empty row


def header_key(header: object) -> str:
    """What two headers share if they differ only by case, spaces or punctuation."""
    return _key(header if type(header) is str else str(plain(header)))


@lru_cache(maxsize=4096)
def _key(header: str) -> str:
    return re.sub(r"[\W_]+", "", str(plain(header))).casefold()


@dataclass(frozen=True)
class Layout:
    """The columns of one kind of table, each with the other headers it goes by."""

    what: str
    required: Mapping[str, Sequence[str]]
    optional: Mapping[str, Sequence[str]] = field(default_factory=dict)
    keep_others: bool = False  # under the user's own headers
    defaults: Mapping[str, str] = field(default_factory=dict)  # for required columns that a table may lack
    ignored: Sequence[str] = ()  # the user's headers that are to be left unused

    def ignoring(self, headers: Sequence[str]) -> "Layout":
        return replace(self, ignored=headers)

    def ignores(self, header: object) -> bool:
        return header_key(header) in map(header_key, self.ignored)

    @property
    def names(self) -> dict[str, Sequence[str]]:
        return {**self.required, **self.optional}

    def candidates(self, headers: Sequence[object], columns: Mapping[str, str]) -> dict[str, list[int]]:
        """For each of our columns, the headers that could be it: the user's choice, ours, or a synonym."""
        keys = ["" if self.ignores(header) else header_key(header) for header in headers]
        chosen = {header_key(theirs): ours for ours, theirs in columns.items() if ours in self.names}
        found, words = {}, [header_key(theirs) for theirs in columns.values()]
        for name, synonyms in self.names.items():
            tiers = [[columns[name]] if name in columns else [], [name], synonyms]
            for tier in tiers:
                wanted = {key for key in map(header_key, tier) if chosen.get(key, name) == name}
                if matches := [i for i, key in enumerate(keys) if key in wanted]:
                    # A user who chose "month" over "step" means "release_month" over "release_step" too.
                    found[name] = [i for i in matches if any(word in keys[i] for word in words)] or matches
                    break
        return found

    def score(self, headers: Sequence[object], columns: Mapping[str, str]) -> int:
        return len(self.required.keys() & self.candidates(headers, columns).keys())

    def match(self, headers: Sequence[object], columns: Mapping[str, str], name: str) -> dict[str, int]:
        """The position of each of our columns among ``headers``."""
        found = self.candidates(headers, columns)
        for column in self.names:
            remedy = f"Name the right one with columns={{{column!r}: 'your header'}}."
            if column in self.required and column not in found and column not in self.defaults:
                present = some([repr(h)[:40] for h in headers if plain(h) is not None], 20) or "none"
                raise DataError(f"{name} has no {column!r} column; its headers are {present}. {remedy}")
            if len(found.get(column, [])) > 1:
                rivals = " and ".join(repr(headers[i]) for i in found[column])
                raise DataError(f"{name}: {rivals} could each be the {column!r} column. {remedy}")
        positions = {column: matches[0] for column, matches in found.items()}
        if self.keep_others:
            for i, header in enumerate(map(plain, headers)):
                if i not in positions.values() and header is not None and not self.ignores(header):
                    if str(header) in positions:
                        raise DataError(f"{name} has two columns for {header!r}. Rename or remove one.")
                    positions[str(header)] = i
        return positions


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


def read_table(source: Source, layout: Layout, columns: Mapping[str, str] | None = None) -> Table:
    table = _read(source, layout, columns or {})
    absent = {name: value for name, value in layout.defaults.items() if name not in table}
    headers = table.headers | {name: name for name in absent}
    return replace(table, frame=table.frame.assign(**absent), headers=headers, assumed=tuple(absent))


def frame_headers(frame: pd.DataFrame) -> list[object]:
    """A DataFrame's headers, with None where pandas made one up for an empty cell."""
    return [None if re.fullmatch(r"Unnamed: \d+", str(header)) else header for header in frame.columns]


def as_typed(headers: Sequence[object]) -> list[object]:
    """Headers less the numbers that pandas adds to repeats: 1946, 1946.1 were typed 1946, 1946."""
    stems = [re.sub(r"\.\d+$", "", header) if isinstance(header, str) else header for header in headers]
    return [stem if stem in headers[:i] else headers[i] for i, stem in enumerate(stems)]


def read_headers(source: Source, *layouts: Layout, columns: Mapping[str, str]) -> list[list[str]]:
    """For each layout, the row that would be taken for the header."""
    if isinstance(source, pd.DataFrame):
        return [[str(name) for name in (*source.index.names, *source.columns) if name is not None]] * len(layouts)
    file = files.as_file(source, layouts[0].what)
    rows = [_rows_from_header(file, layout, columns, announce=False)[0] for layout in layouts]
    return [[str(cell) for cell in map(plain, next(row, (0, []))[1]) if cell is not None] for row in rows]


def read_grid_of_cells(source: Source, layout: Layout, columns: Mapping[str, str]) -> tuple[list[object], Table]:
    """The header and every cell below it, in numbered columns: for tables whose headers are data."""
    if isinstance(source, pd.DataFrame):
        frame = source.reset_index() if any(source.index.names) else source
        frame = frame.dropna(how="all")
        names = as_typed(frame_headers(frame))
        header = [" ".join(map(str, name)).strip() if isinstance(name, tuple) else name for name in names]
        return header, Table(layout.what, frame.set_axis(range(len(header)), axis=1).astype(object), {})
    file = files.as_file(source, layout.what)
    rows, usual_decimal = _rows_from_header(file, layout, columns)
    filled = [(line, cells) for line, cells in rows if not _is_empty(cells)] or [(0, [])]
    width = max(len(cells) for _, cells in filled)
    header, *body = [_padded(cells, width) for _, cells in filled]
    frame = pd.DataFrame(body, [line for line, _ in filled[1:]], range(width), dtype=object)
    table = Table(f"{layout.what} ({file})", frame, {}, True, file.decimal, usual_decimal=usual_decimal)
    return list(map(plain, header)), table


def _is_empty(cells: Iterable[object]) -> bool:
    return all(plain(cell) is None for cell in cells)


def _padded(cells: Sequence[object], width: int) -> list[object]:
    return [*cells[:width], *[None] * (width - len(cells))]


def _read(source: Source, layout: Layout, columns: Mapping[str, str]) -> Table:
    if isinstance(source, pd.DataFrame):
        return _read_frame(source, layout, columns)
    file = files.as_file(source, layout.what)
    rows, usual_decimal = _rows_from_header(file, layout, columns)
    _, header = next(rows, (0, []))
    return read_rows(file, header, rows, layout, columns, usual_decimal)


def _read_frame(source: pd.DataFrame, layout: Layout, columns: Mapping[str, str]) -> Table:
    named_index = [name for name in source.index.names if name is not None and name not in source]
    frame = source.reset_index(named_index) if named_index else source
    header = frame_headers(frame)
    positions = layout.match(header, columns, layout.what)
    headers = {name: str(header[i]) for name, i in positions.items()}

    def as_table(rows: pd.DataFrame) -> Table:
        ours = rows.iloc[:, list(positions.values())].set_axis(list(positions), axis=1)
        others = {i: rows.iloc[:, i] for i in _others(header, positions)}
        return Table(layout.what, ours, headers, unused=_by_header(header, others))

    if not layout.required:  # rows that describe histories or occasions count even when empty
        return as_table(frame)
    # pandas keeps a file's empty rows and its totals.
    if frame.iloc[:, 0].hasnans:
        frame = frame.dropna(how="all")
    if len(frame) > 1 and _is_totals_row(list(frame.iloc[-1])):
        _check_total(as_table(frame.iloc[:-1]), as_table(frame.iloc[-1:]))
        frame = frame.iloc[:-1]
    return as_table(frame)


def read_rows(
    file: File,
    header: list[object],
    rows: Iterator[Row],
    layout: Layout,
    columns: Mapping[str, str],
    usual_decimal: str | None = ".",
) -> Table:
    """The table in the rows of a file that follow its header."""
    name = f"{layout.what} ({file})"
    positions = layout.match(header, columns, name)
    body = _body(rows, header, name)
    table = _as_table(name, body, header, positions, file, usual_decimal)
    first = 1 if body and _is_units_row(body, name) else 0
    last = -1 if len(body) > 1 and _is_totals_row(body[-1][1]) else None
    if not first and last is None:
        return table
    trimmed = _as_table(name, body[first:last], header, positions, file, usual_decimal)
    if last is not None:
        _check_total(trimmed, _as_table(name, body[last:], header, positions, file, usual_decimal))
    return trimmed


def find_header(rows: Iterable[Row], layout: Layout, columns: Mapping[str, str]) -> tuple[tuple[int, int], int]:
    """How well the most header-like of the first rows fits, and how many rows stand above it."""
    scores = [_header_score(cells, layout, columns) for _, cells in islice(rows, _TITLE_ROWS)] or [_NO_HEADER]
    return max(scores), scores.index(max(scores))


def _header_score(cells: Sequence[object], layout: Layout, columns: Mapping[str, str]) -> tuple[int, int]:
    """How many required columns a row names. Where none are required, the widest row wins."""
    if _is_empty(cells):
        return _NO_HEADER
    return layout.score(cells, columns), 0 if layout.required else _filled_width(cells)


def _filled_width(cells: Sequence[object]) -> int:
    """How many cells are filled. The first always counts, since R and pandas give row names no header."""
    return 1 + sum(plain(cell) is not None for cell in cells[1:])


def find_delimiter(text: str, file: File, layout: Layout, columns: Mapping[str, str]) -> tuple[str, int]:
    """The delimiter under which a row looks most like the header, and how many rows stand above it."""
    head = "\n".join(re.split(r"\r\n|\r|\n", text[:1_000_000], maxsplit=_TITLE_ROWS)[:_TITLE_ROWS])
    found = {}
    for delimiter in files.DELIMITERS:
        rows: list[Row] = []
        with suppress(DataError):  # reported by the full reading, if this delimiter wins
            rows.extend(files.text_rows(head, delimiter, file))
        found[delimiter] = find_header(rows, layout, columns)
    best = max(found, key=lambda delimiter: found[delimiter][0])
    return best, found[best][1]


def _rows_from_header(
    file: File, layout: Layout, columns: Mapping[str, str], *, announce: bool = True
) -> tuple[Iterator[Row], str | None]:
    """The rows from the header on, and the decimal mark that is usual in such a file."""
    content = files.read_bytes(file)
    if not files.is_workbook(content, file):
        text = files.decode(content, file, announce=announce)
        delimiter, above = find_delimiter(text, file, layout, columns)
        _, header = next(islice(files.text_rows(text, delimiter, file), above, None), (0, []))
        if len(header) == 1 and (spaced := _spaced_table(text, layout, columns)):
            return iter(spaced), "."
        return islice(files.text_rows(text, delimiter, file), above, None), "." if delimiter == "," else None
    sheets = files.worksheets(content, file)
    found = {title: find_header(rows, layout, columns) for title, rows in sheets.items()}
    top = max(score for (score, _), _ in found.values())
    best = [title for title, ((score, _), _) in found.items() if score == top]
    named = [title for title in best if header_key(title) == header_key(layout.what)]
    if len(best) > 1 and not named and top >= len(layout.required) - len(layout.defaults):
        raise DataError(
            f"{file}: the sheets {some([repr(title) for title in best])} could each hold the {layout.what}. "
            "Choose one with tm.File(path, sheet=...)."
        )
    title = (named or best)[0]
    return iter(sheets[title][found[title][1] :]), None


def _spaced_table(text: str, layout: Layout, columns: Mapping[str, str]) -> list[Row]:
    """The rows from the header on, if spaces split the header and the row below it alike; otherwise none."""
    rows = [row for row in files.spaced_rows(text) if row[1]]
    widths = [len(cells) for _, cells in rows]
    usual = max(set(widths), key=widths.count, default=0)
    # R's write.table gives its row names no header. Titles are rows of any other width.
    numbered = len(rows) > 2 and len({cells[0] for _, cells in rows}) == len(rows)
    if numbered and set(widths[1:]) == {widths[0] + 1}:
        return [(rows[0][0], [None, *rows[0][1]]), *rows[1:]]
    fitting = [(line, cells if len(cells) == usual else []) for line, cells in rows]
    return rows[find_header(fitting, layout, columns)[1] :] if usual > 1 else []


def _body(rows: Iterator[Row], header: list[object], name: str) -> list[Row]:
    width = max((i + 1 for i, cell in enumerate(header) if plain(cell) is not None), default=0)
    body = []
    for line, cells in rows:
        if _is_empty(cells):
            continue
        if not _is_empty(cells[width:]):
            raise DataError(
                f"{name}, row {line}: more cells than there are headers. A number or label that holds the "
                "delimiter, such as 1,117, needs quotation marks; an extra column needs a header."
            )
        body.append((line, _padded(cells, width)))
    return body


def _as_table(
    name: str, body: list[Row], header: list[object], positions: dict[str, int], file: File, usual: str | None
) -> Table:
    frame = pd.DataFrame(
        {column: [cells[i] for _, cells in body] for column, i in positions.items()},
        index=[line for line, _ in body],
        dtype=object,
    )
    headers = {column: str(plain(header[i])) for column, i in positions.items()}
    others = {i: pd.Series([cells[i] for _, cells in body], dtype=object) for i in _others(header, positions, body)}
    unused = _by_header(header, others)
    return Table(name, frame, headers, True, file.decimal, file.day_first, usual_decimal=usual, unused=unused)


def _others(header: Sequence[object], positions: Mapping[str, int], body: Sequence[Row] = ()) -> list[int]:
    width = len(body[0][1]) if body else len(header)
    return [i for i in range(width) if i not in positions.values()]


def _by_header(header: Sequence[object], columns: Mapping[int, pd.Series]) -> dict[str, pd.Series]:
    """Columns under their headers. One that has none goes by its place, unless it is empty."""
    return {
        f"column {i + 1}" if plain(header[i]) is None else str(plain(header[i])): cells
        for i, cells in columns.items()
        if plain(header[i]) is not None or not _is_empty(cells)
    }


def _is_units_row(body: list[Row], name: str) -> bool:
    """Whether the first row has words in every column where the second has a number or date."""
    if len(body) < 2:
        return False
    (line, first), (_, second) = body[:2]
    above = [plain(a) for a, b in zip(first, second, strict=True) if re.match(r"[-+]?\d", str(plain(b)))]
    if not any(above) or any(re.match(r"[-+.,]?\d", str(cell)) for cell in above):
        return False
    below = {plain(cells[i]) for _, cells in body[1:] for i in range(len(first))} - {None}
    if any(plain(cell) in below or str(plain(cell)).upper() in ("NA", "N/A", "NAN") for cell in first):
        return False  # a row of data with its numbers missing
    if not all(re.fullmatch(r"[(\[].*[)\]]", str(cell)) for cell in map(plain, first) if cell is not None):
        warn(f"{name}, row {line} holds words where numbers belong, and is skipped as a row of units.")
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
