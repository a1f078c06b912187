"""Open a user's file: compression, encoding, delimiter, worksheet."""

import codecs
import csv
import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import IO, Any

from tagmove.arguments import check_choice
from tagmove.errors import DataError, warn

DELIMITERS = ",;\t|"
MAX_BYTES = 500_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)

Row = tuple[int, list[Any]]  # the number that an editor or spreadsheet shows, and the cells


@dataclass(frozen=True)
class File:
    """A path, with answers to what the file itself leaves open. Accepted wherever a path is.

    Parameters
    ----------
    path
        A text or Excel file; text may be gzipped.
    encoding
        The code page of a text file that is neither UTF-8 nor UTF-16, such as ``"cp1250"``.
    decimal
        ``"."`` or ``","``: which of the two marks the decimals. The other separates thousands.
    day_first
        Whether ``03/04/2018`` is the third of April.
    sheet
        The worksheet of an Excel file.
    """

    path: str | os.PathLike[str]
    _: KW_ONLY
    encoding: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, (None, ".", ","))
        check_choice("day_first", self.day_first, (None, True, False))
        try:
            b"\0\0\0\0".decode(self.encoding or "utf-8")
        except LookupError:
            raise DataError(f"encoding={self.encoding!r} is not known. Try 'cp1252' or 'utf-8'.") from None

    def __str__(self) -> str:
        return os.fspath(self.path)


def as_file(source: object, what: str) -> File:
    if isinstance(source, File):
        return source
    if isinstance(source, str | os.PathLike):
        return File(source)
    raise DataError(f"{what} must be a DataFrame or the path of a file, not {type(source).__name__}.")


@contextmanager
def open_bytes(file: File) -> Iterator[IO[bytes]]:
    """The file's content, unpacked if it is gzipped."""
    try:
        with Path(file.path).expanduser().open("rb") as raw:
            if raw.peek(2)[:2] != b"\x1f\x8b":
                yield raw
            else:
                with gzip.open(raw) as unpacked:
                    yield unpacked  # type: ignore[misc]
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"Cannot read {file}: {getattr(error, 'strerror', None) or error}.") from error


def read_bytes(file: File) -> bytes:
    with open_bytes(file) as stream:
        content = b"" if Path(file.path).expanduser().stat().st_size > MAX_BYTES else stream.read(1 << 20)
        while content and len(content) <= MAX_BYTES and (more := stream.read(len(content))):
            content += more
        if stream.read(1) or len(content) > MAX_BYTES:
            raise DataError(f"{file} is over the limit of {MAX_BYTES // 10**6} MB. Pool its rows into counts.")
    return content


def is_workbook(content: bytes, file: File) -> bool:
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{file} is an old or password-protected Excel file. Save it as plain .xlsx or CSV.")
    return content.startswith(b"PK\x03\x04")


def find_encoding(content: bytes, file: File, *, announce: bool = True) -> str:
    """The encoding that the start of a file marks, or else that the user gave."""
    for mark, name in _MARKS:
        if content.startswith(mark):
            return name
    if file.encoding:
        return file.encoding
    if b"\0" in (head := content[:200]):
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(content)
    except UnicodeDecodeError as error:
        sample = content[max(error.start - 10, 0) : error.start + 10].decode("cp1252", "replace")
        if announce:
            warn(
                f"{file} is not UTF-8, so it is read in the Western European code page: {sample!r}. If that "
                "looks wrong, name the right one, as in tm.File(path, encoding='cp1250')."
            )
        return "cp1252"
    return "utf-8"


def decode(content: bytes, file: File, *, announce: bool = True) -> str:
    if file.sheet is not None:
        raise DataError(f"sheet= does not apply to {file}, which is not an Excel workbook. Leave it out.")
    encoding = find_encoding(content, file, announce=announce)
    try:
        text = content.decode(encoding)
    except UnicodeError as error:
        raise DataError(
            f"{file} is not {encoding} text. Name its encoding with tm.File(path, encoding=...)."
        ) from error
    if "\0" in text:
        raise DataError(f"{file} is not a text file. Save it as CSV or .xlsx.")
    return text.rstrip("\x1a")  # the end-of-file mark of old DOS programs


def text_rows(text: str, delimiter: str, file: File) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            # An unclosed quote swallows the rows below it, and they would vanish into one cell.
            if reader.line_num > line and any(_holds_rows(cell, delimiter, len(cells)) for cell in cells):
                raise DataError(f"{file}, row {line}: a quotation mark is not closed. Close or remove it.")
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"{file}, row {line}: {error}. Look for an unclosed quotation mark.") from error


def spaced_rows(text: str) -> Iterator[Row]:
    """The rows of a table whose cells are separated by any spaces or tabs, and may be quoted."""
    for line, row in enumerate(re.split(r"\r\n|\r|\n", text), 1):
        yield line, [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|(\S+)', row)]


def _holds_rows(cell: str, delimiter: str, width: int) -> bool:
    return any(line.count(delimiter) >= max(width - 1, 1) for line in re.split("\n", cell)[1:])


def worksheets(content: bytes, file: File) -> dict[str, list[Row]]:
    """The rows of the named worksheet, or of all of them."""
    try:
        import openpyxl
    except ImportError:
        raise DataError(f"Reading {file} needs openpyxl: run `pip install openpyxl`.") from None
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        book = unpacked <= MAX_BYTES and openpyxl.load_workbook(io.BytesIO(content), data_only=True)
    except Exception as error:  # openpyxl lets the errors of its zip and XML parsers through
        raise DataError(f"{file} is not a readable .xlsx workbook ({error}). Save it again.") from error
    if not book:
        raise DataError(f"{file} unpacks to over the limit of {MAX_BYTES // 10**6} MB. Save it as CSV.")
    if file.sheet is not None:
        check_choice("sheet", file.sheet, book.sheetnames)
    return {
        sheet.title: [(i, list(cells)) for i, cells in enumerate(sheet.iter_rows(values_only=True), 1)]
        for sheet in book.worksheets
        if file.sheet in (None, sheet.title)
    }
