"""Exports that are no plain table, since they mix detections with the receiver's other records."""

import csv
import io
import re
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from tagmove.errors import DataError
from tagmove.tables import delimited, files
from tagmove.tables.delimited import Rows
from tagmove.tables.files import File
from tagmove.tables.reading import Layout
from tagmove.tables.table import Table
from tagmove.tables.threads import in_threads

_LOTEK_SECTION = "Decoded Tag Data:"
_LOTEK_ROW = re.compile(
    r"\s*(?:(?P<receiver>WHS\S+)\s+)?(?P<date>\d+[-/.]\d+[-/.]\d+)\s+(?P<clock>\d+:\d\d:\d\d)"
    r"\s+0?(?P<fraction>[.,]\d+)\s+(?P<tag>\w+)"
)


def fathom_header(head: str) -> list[str]:
    """The header of the DET records; none if this is no Fathom file."""
    if "DET_DESC" in head and (match := re.search(r'^"?DET_DESC"?,.*', head, re.MULTILINE)):
        return next(csv.reader([match[0].rstrip()]))
    if re.search(r'[,;\t|] *"?DET_DESC\b', head):
        raise DataError("The detections are a Fathom log whose columns have been moved. Export the file again.")
    if head.lstrip('\ufeff"').startswith("VEMCO DATA LOG"):  # a receiver that heard nothing describes no DET records
        return ["DET_DESC", "Device Time (UTC)", "Time", "Model", "Serial Number", "Full ID", "Station Name"]
    return []


def read_fathom(file: File, encoding: str, header: list[str], layout: Layout, headers: Mapping[str, str]) -> Table:
    """The DET records. The file's other records are receiver logs, or the same detections with sensor values."""
    name = f"detections ({file})"
    positions = layout.match(header, headers, name)
    groups, first_line = [], 1
    split = partial(_det_records, places=list(positions.values()))
    for found, respelled in in_threads(split, _blocks(file, encoding)):
        if respelled.any():
            raise DataError(
                f"{name}, row {first_line + respelled.argmax()}: this DET record is not as Fathom writes it, with "
                "plain commas between the cells. Export the file again, and do not save it from a spreadsheet."
            )
        groups += [Rows(first_line + rows.lines, rows.cells) for rows in found]
        first_line += len(respelled)
    frame = delimited.as_frame(groups, len(positions)).set_axis(list(positions), axis=1)
    return Table(name, frame, {column: header[i] for column, i in positions.items()}, day_first=file.day_first)


def _det_records(text: str, places: list[int]) -> tuple[list[Rows], np.ndarray]:
    """The cells at these places of each DET record, with lines numbered from 0; and which lines hold one respelled."""
    lines = delimited.lines_of(text)
    is_record = np.asarray(pc.or_(pc.starts_with(lines, "DET,"), pc.starts_with(lines, '"DET",')))
    respelled = ~is_record
    respelled[~is_record] = pc.match_substring_regex(lines.filter(~is_record), r'^ *"?DET"? *[,;\t|]')
    chosen = np.flatnonzero(is_record)
    groups = delimited.split_lines(lines.take(chosen), ",") if len(chosen) else []
    filled = [rows for rows in groups if len(rows.lines)]
    return [Rows(chosen[rows.lines], rows.fitted(max(places) + 1).select(places)) for rows in filled], respelled


def is_lotek(head: str) -> bool:
    return f"\n{_LOTEK_SECTION}" in head[:10_000]


def read_lotek(file: File, encoding: str) -> Table:
    """The decoded tag data of a WHS receiver's text export. Its GMT correction is the offset of its clock."""
    name = f"detections ({file})"
    lines = enumerate((line for block in _blocks(file, encoding) for line in block.removesuffix("\n").split("\n")), 1)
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


def _blocks(file: File, encoding: str) -> Iterator[str]:
    """The text in whole lines. A receiver's own records may hold bytes that are no text."""
    with files.open_bytes(file) as raw, io.TextIOWrapper(raw, encoding, "replace") as text:
        while block := text.read(delimited.BLOCK_CHARACTERS) + text.readline():
            yield block
