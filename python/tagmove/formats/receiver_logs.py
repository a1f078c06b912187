"""Exports that are no plain table, since they mix detections with the receiver's other records."""

import csv
import io
import re
from collections.abc import Iterator, Mapping

import pandas as pd

from tagmove.errors import DataError
from tagmove.tables import files
from tagmove.tables.files import File
from tagmove.tables.reading import Layout
from tagmove.tables.table import Table

_LOTEK_SECTION = "Decoded Tag Data:"
_LOTEK_ROW = re.compile(
    r"\s*(?:(?P<receiver>WHS\S+)\s+)?(?P<date>\d+[-/.]\d+[-/.]\d+)\s+(?P<clock>\d+:\d\d:\d\d)"
    r"\s+0?(?P<fraction>[.,]\d+)\s+(?P<tag>\w+)"
)


def fathom_header(head: str) -> list[str]:
    """The header of the DET records; none if this is no Fathom file."""
    if "DET_DESC" in head and (match := re.search(r'^"?DET_DESC"?,.*', head, re.MULTILINE)):
        return next(csv.reader([match[0].rstrip()]))
    if head.lstrip('\ufeff"').startswith("VEMCO DATA LOG"):  # a receiver that heard nothing describes no DET records
        return ["DET_DESC", "Device Time (UTC)", "Time", "Model", "Serial Number", "Full ID", "Station Name"]
    return []


def read_fathom(file: File, encoding: str, header: list[str], layout: Layout, headers: Mapping[str, str]) -> Table:
    """The DET records. The file's other records are receiver logs, or the same detections with sensor values."""
    name = f"detections ({file})"
    positions = layout.match(header, headers, name)
    rows = {}
    for number, line in _lines(file, encoding):
        if line.startswith(("DET,", '"DET",')):
            cells = next(csv.reader([line]))
            rows[number] = [cells[i] if i < len(cells) else "" for i in positions.values()]
    frame = pd.DataFrame(list(rows.values()), list(rows), list(positions), dtype=object)
    return Table(name, frame, {column: header[i] for column, i in positions.items()}, day_first=file.day_first)


def is_lotek(head: str) -> bool:
    return f"\n{_LOTEK_SECTION}" in head[:10_000]


def read_lotek(file: File, encoding: str) -> Table:
    """The decoded tag data of a WHS receiver's text export. Its GMT correction is the offset of its clock."""
    name, lines = f"detections ({file})", _lines(file, encoding)
    settings = {}
    for _, line in lines:
        if line.startswith(_LOTEK_SECTION):
            break
        key, _, value = line.partition(":")
        settings[key.strip()] = value.strip()
    rows = {}
    for number, line in lines:
        if line.rstrip().endswith(":"):  # the title of the next section
            break
        if row := _LOTEK_ROW.match(line):
            date = re.sub(r"^(\d\d?\D\d\d?\D)(\d\d)$", r"\g<1>20\2", row["date"])
            time = f"{date} {row['clock']}.{row['fraction'][1:]}"
            rows[number] = [time, row["tag"], row["receiver"] or settings.get("Serial Number")]
        elif line.strip("= \t") and "Tag ID" not in line:
            raise DataError(f"{name}, row {number} is not a date, time, TOA and tag ID. Correct or remove it.")
    correction = settings.get("GMT Correction", "")
    zone = f" (UTC{correction if correction[0] in '+-' else '+' + correction})" if correction else ""
    headers = {"time": f"Date and Time{zone}", "tag": "Tag ID", "receiver": "Serial Number"}
    frame = pd.DataFrame(list(rows.values()), list(rows), list(headers), dtype=object)
    return Table(name, frame, headers, day_first=file.day_first)


def _lines(file: File, encoding: str) -> Iterator[tuple[int, str]]:
    with files.open_bytes(file) as raw, io.TextIOWrapper(raw, encoding, "replace") as text:
        for number, line in enumerate(text, 1):
            yield number, line.rstrip("\n")
