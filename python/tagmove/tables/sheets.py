"""Find the table in a text file or workbook: its delimiter or worksheet, its header, and the rows below."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import pandas as pd

from tagmove.errors import DataError, some
from tagmove.tables import delimited
from tagmove.tables.delimited import SPACES, Rows
from tagmove.tables.files import File, OpenFile, Row
from tagmove.tables.layout import Layout, header_key
from tagmove.tables.table import plain

_TITLE_ROWS = 50
_HEAD_CHARACTERS = 200_000
_NO_HEADER = (-1, 0)  # the score of an empty row


@dataclass(frozen=True)
class Worksheet:
    header: list[object]
    body: list[Row]
    usual_decimal = None

    def rows(self) -> Iterator[Row]:
        return iter(self.body)

    def frames(self, name: str, size: float) -> Iterator[pd.DataFrame]:
        """The filled rows below the header, as one frame."""
        width = _width(self.header)
        filled = [(line, cells) for line, cells in self.body if not is_empty(cells)]
        _refuse_extra_cells([line for line, cells in filled if not is_empty(cells[width:])], name)
        yield frame_of_rows(filled, width)


@dataclass(frozen=True)
class Text:
    opened: OpenFile
    delimiter: str
    header_line: int
    header: list[object]

    @property
    def usual_decimal(self) -> str | None:
        return "." if self.delimiter in (",", SPACES) else None

    def rows(self) -> Iterator[Row]:
        return delimited.listed(self._blocks())

    def frames(self, name: str, size: float) -> Iterator[pd.DataFrame]:
        """The filled rows below the header, about ``size`` at a time. There is always one frame."""
        width = _width(self.header)
        held: list[Rows] = []
        for block in self._blocks():
            filled = [rows for rows in (rows.where(~rows.blank()) for rows in block) if len(rows.lines)]
            _refuse_extra_cells([line for rows in filled for line in rows.lines[~rows.blank(width)][:1]], name)
            if filled and sum(len(rows.lines) for rows in held) >= size:
                yield delimited.as_frame(held, width)
                held = []
            held += filled
        yield delimited.as_frame(held, width)

    def _blocks(self) -> Iterator[list[Rows]]:
        opened = self.opened
        with opened.stream() as stream:
            for block in delimited.read(stream, self.delimiter, opened.file, announce=not opened.is_whole):
                yield [rows.where(rows.lines > self.header_line) for rows in block]


def find_sheet(opened: OpenFile, layout: Layout, columns: Mapping[str, str]) -> Text | Worksheet:
    file = opened.file
    if opened.is_workbook:
        return _find_worksheet(opened.sheets, file, layout, columns)
    head = opened.text(_HEAD_CHARACTERS)
    delimiter, (line, header) = _delimited_header(head, file, layout, columns)
    if len(header) == 1 and (spaced := _spaced_header(head, file, layout, columns)):
        delimiter, (line, header) = SPACES, spaced
    return Text(opened, delimiter, line, header)


def is_empty(cells: Iterable[object]) -> bool:
    return all(plain(cell) is None for cell in cells)


def padded(cells: Sequence[object], width: int) -> list[object]:
    return [*cells[:width], *[None] * (width - len(cells))]


def frame_of_rows(rows: Sequence[Row], width: int) -> pd.DataFrame:
    cells = [padded(cells, width) for _, cells in rows]
    return pd.DataFrame(cells, [line for line, _ in rows], range(width), dtype=object)


def _width(header: Sequence[object]) -> int:
    return max((i + 1 for i, cell in enumerate(header) if plain(cell) is not None), default=0)


def _refuse_extra_cells(lines: Sequence[int], name: str) -> None:
    if lines:
        raise DataError(
            f"{name}, row {min(lines)}: more cells than there are headers. A number or label that holds the "
            "delimiter, such as 1,117, needs quotation marks; an extra column needs a header."
        )


def _find_header(rows: Iterable[Row], layout: Layout, columns: Mapping[str, str]) -> tuple[tuple[int, int], int]:
    """How well the most header-like of the first rows fits, and how many rows stand above it."""
    scores = []
    for _, cells in islice(rows, _TITLE_ROWS):
        scores.append(_header_score(cells, layout, columns))
        if _is_perfect(scores[-1], layout):
            break
    return (max(scores), scores.index(max(scores))) if scores else (_NO_HEADER, 0)


def _is_perfect(score: tuple[int, int], layout: Layout) -> bool:
    return score[0] == len(layout.required) > 0


def _header_score(cells: Sequence[object], layout: Layout, columns: Mapping[str, str]) -> tuple[int, int]:
    """How many required columns a row names. Where none are required, the widest row wins."""
    if is_empty(cells):
        return _NO_HEADER
    return layout.score(cells, columns), 0 if layout.required else _filled_width(cells)


def _filled_width(cells: Sequence[object]) -> int:
    """How many cells are filled. The first always counts, since R and pandas give row names no header."""
    return 1 + sum(plain(cell) is not None for cell in cells[1:])


def _delimited_header(head: str, file: File, layout: Layout, columns: Mapping[str, str]) -> tuple[str, Row]:
    """The delimiter under which a row looks most like the header, and that row."""
    top = "\n".join(head.split("\n", _TITLE_ROWS)[:_TITLE_ROWS])
    found = {}
    for delimiter in delimited.DELIMITERS:
        rows: list[Row] = []
        with suppress(DataError):  # reported by the full reading, if this delimiter wins
            rows.extend(delimited.text_rows(top, delimiter, file))
        found[delimiter] = _find_header(rows, layout, columns)
        if _is_perfect(found[delimiter][0], layout):
            break
    best = max(found, key=lambda delimiter: found[delimiter][0])
    return best, next(islice(delimited.text_rows(head, best, file), found[best][1], None), (0, []))


def _spaced_header(head: str, file: File, layout: Layout, columns: Mapping[str, str]) -> Row | None:
    """The header, if spaces split it and the rows below it alike."""
    rows = [row for row in delimited.text_rows(head, SPACES, file) if any(row[1])]
    widths = [len(cells) for _, cells in rows]
    usual = max(set(widths), key=widths.count, default=0)
    # R's write.table gives its row names no header. Titles are rows of any other width.
    numbered = len(rows) > 2 and len({cells[0] for _, cells in rows}) == len(rows)
    if numbered and set(widths[1:]) == {widths[0] + 1}:
        return rows[0][0], [None, *rows[0][1]]
    fitting = [(line, cells if len(cells) == usual else []) for line, cells in rows]
    return rows[_find_header(fitting, layout, columns)[1]] if usual > 1 else None


def _find_worksheet(
    sheets: Mapping[str, list[Row]], file: File, layout: Layout, columns: Mapping[str, str]
) -> Worksheet:
    found = {title: _find_header(rows, layout, columns) for title, rows in sheets.items()}
    top = max(score for (score, _), _ in found.values())
    best = [title for title, ((score, _), _) in found.items() if score == top]
    named = [title for title in best if header_key(title) == header_key(layout.what)]
    if len(best) > 1 and not named and top >= len(layout.required) - len(layout.defaults):
        raise DataError(
            f"{file}: the sheets {some([repr(title) for title in best])} could each hold the {layout.what}. "
            "Choose one with tm.File(path, sheet=...)."
        )
    title = (named or best)[0]
    (_, header), *body = sheets[title][found[title][1] :] or [(0, [])]
    return Worksheet(header, body)
