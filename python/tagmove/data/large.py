"""Read a table too large for `read_table`, a block of rows at a time."""

import io
from collections.abc import Iterator, Mapping
from itertools import islice

import pandas as pd

from tagmove.data import files
from tagmove.data.files import File
from tagmove.data.reading import Layout, find_delimiter
from tagmove.data.table import Table
from tagmove.errors import DataError, warn

HEAD_BYTES = 4_000_000
_BLOCK_ROWS = 1_000_000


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
    """Blocks of the table, with every cell as text."""
    name = f"{layout.what} ({file})"
    delimiter, line, header = find_header(head, file, layout, columns)
    positions = layout.match(header, columns, name)
    headers, rows = {column: header[i] for column, i in positions.items()}, 0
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
                dtype=object,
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
                blank = frame.index
                for column in frame:
                    blank = blank[frame[column].to_numpy()[blank - frame.index[0]] == ""] if len(blank) else blank
                yield Table(name, frame.drop(index=blank), headers, from_file=True, day_first=file.day_first)
    except (pd.errors.ParserError, UnicodeError) as error:
        raise DataError(
            f"{name}, after row {line + rows:,}: {error}. Look for an unclosed quotation mark, or name the file's "
            "encoding with tm.File(path, encoding=...)."
        ) from error
    if (joined := counter.lines - 1 - rows) > 0:
        warn(f"{name}: {joined:,} lines lie inside quotation marks and are not rows. Check for a stray quotation mark.")
