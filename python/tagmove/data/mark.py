"""Program MARK's ``.inp`` files."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tagmove.data import files
from tagmove.data.files import File
from tagmove.data.table import Table, check_labels
from tagmove.errors import DataError

_LAYOUTS = {
    "nest survival": "is a nest-survival file, which tagmove does not model",
    "known fate": "is a known-fate summary, which tagmove does not model",
    "recovery matrix": "is a recovery matrix, not live encounters. Read it with tm.TagReturns.from_mark",
}


@dataclass(frozen=True)
class Record:
    """What stands before a semicolon, less comments."""

    line: int
    fields: list[str]


def without_comments(text: str, file: File) -> str:
    """The text with each comment blanked, and its lines where they were."""
    text, kept, position = re.sub(r"\r\n?", "\n", text), [], 0
    while (start := text.find("/*", position)) >= 0:
        end = text.find("*/", start + 2)
        if end < 0:
            line = text.count("\n", 0, start) + 1
            raise DataError(f"{file}, row {line}: a comment opens and never closes. Add */ where it ends.")
        kept += [text[position:start], " ", "\n" * text.count("\n", start, end)]
        position = end + 2
    return "".join([*kept, text[position:]])


def is_inp(file: File) -> bool:
    """Whether a file is in MARK's format, whatever its name: some ``.inp`` files are plain tables."""
    content = files.read_bytes(file)
    if files.is_workbook(content, file):
        return False
    text = files.decode(content, file, announce=False)
    first = text.lstrip()[:100_000].partition("\n")[0].partition("\r")[0].strip()
    if (
        "/*" in first
        or first.lower().startswith(tuple(_LAYOUTS))
        or re.fullmatch(r"[\w.]+[ \t]+[-+.\d][^;]*;.*", first)
    ):
        return True
    is_header = re.search(r"(?i)\b(ch|history|freq|count|animal|id)\b", first)
    return str(file).lower().removesuffix(".gz").endswith(".inp") and not is_header


def read_records(file: File) -> list[Record]:
    # Only comments can hold anything but ASCII, so the code page does not matter.
    *statements, rest = without_comments(files.decode(files.read_bytes(file), file, announce=False), file).split(";")
    records, line = [], 1
    for statement in [*statements, rest]:
        if fields := statement.split():
            records.append(Record(line + statement.count("\n", 0, statement.find(fields[0])), fields))
        line += statement.count("\n")
    if rest.strip():
        raise DataError(f"{file}, row {records[-1].line}: the record does not end in a semicolon. Add one.")
    if not records:
        raise DataError(f"{file} holds no records.")
    return records


def layout(records: Sequence[Record]) -> str | None:
    """The summary layout that the file announces, if it does not hold histories."""
    opening = " ".join(records[0].fields[:2]).lower()
    return next((name for name in _LAYOUTS if opening == name), None)


def history_table(file: File, records: Sequence[Record], groups: Any, covariates: Any) -> Table:
    """A row for each history and group with a count other than zero, with ``lost`` for negative counts."""
    if name := layout(records):
        raise DataError(f"{file} {_LAYOUTS[name]}.")
    widths = np.array([len(record.fields) - 1 for record in records])
    width = int(np.bincount(widths).argmax() if len(records) > 2 else widths.min())
    for record in records:
        if len(record.fields) - 1 != width or not width:
            raise DataError(
                f"{file}, row {record.line}: {len(record.fields) - 1} values follow the history, and it needs "
                f"{max(width, 1)}. Look for a missing semicolon or count."
            )
    groups = () if groups is None else check_labels(groups, "groups")
    covariates = (
        [] if covariates is None or not len(covariates) else list(map(str, check_labels(covariates, "covariates")))
    )
    if max(len(groups), 1) + len(covariates) != width:
        raise DataError(
            f"{file} has {width} numbers after each history. Counts by group and covariates look alike, so name them "
            "all in order, as in groups=['male', 'female'], covariates=['weight']. "
            "Without groups, the first is the count."
        )
    if taken := {"history", "count", "lost", "last", "animal", "group"} & set(covariates):
        raise DataError(f"A covariate cannot be called {taken.pop()!r}. Choose another name.")
    counted = [f"count of {group}" for group in groups] or ["count"]
    names = ["history", *counted, *covariates]
    frame = pd.DataFrame([r.fields for r in records], [r.line for r in records], names, dtype=object)
    wide = Table(str(file), frame, {name: name for name in names}, from_file=True, decimal=".")
    counts = np.column_stack([wide.counts(name, low=-(10**9)) for name in counted])
    group, row = np.nonzero(counts.T)
    order = np.lexsort((group, row))
    group, row = group[order], row[order]
    long = frame[["history"]].assign(**{name: wide.numbers(name) for name in covariates}).iloc[row]
    long = long.assign(count=np.abs(counts[row, group]), lost=counts[row, group] < 0)
    if groups:
        long.insert(1, "group", pd.Categorical.from_codes(group, groups))
    return Table(str(file), long, {name: name for name in long})


def looks_live_dead(histories: Sequence[str]) -> bool:
    """Whether histories are pairs of (alive, found dead) columns, to judge by their pattern.

    In that layout nothing is first seen in, or seen after, a second column. Among live encounters
    that would be a coincidence, which more than a few distinct histories rule out.
    """
    distinct = set(histories)
    pattern = re.compile(r"(00)*1(0(00|10)*(00|01|11)?|1)(00)*")
    return len(distinct) > 4 and all(pattern.fullmatch(history) for history in distinct)
