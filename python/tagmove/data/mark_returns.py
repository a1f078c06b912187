"""Dead recoveries in Program MARK's two layouts."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tagmove.data import files, mark
from tagmove.data.files import File
from tagmove.data.histories import split_histories
from tagmove.data.reading import COUNT, Layout, Source, check_columns, read_table
from tagmove.data.return_layouts import CLASSES, ONE_REGION, releases_of
from tagmove.data.table import Table, check_labels
from tagmove.errors import DataError, some

_HISTORIES = Layout("histories", {"history": ("ch",)}, {"count": COUNT, **CLASSES}, keep_others=True)


def read(
    source: Source, groups: Any, covariates: Any, first_time: int, columns: Mapping[str, str] | None
) -> tuple[Table, Table, range]:
    """The releases, the recoveries and the time steps."""
    if type(first_time) is not int:
        raise DataError(f"first_time={first_time!r} must be a whole number, such as the first year.")
    if isinstance(source, pd.DataFrame) or not mark.is_inp(file := files.as_file(source, "source")):
        table = read_table(source, _HISTORIES, check_columns(columns, _HISTORIES))
        others = [name for name in table.frame if name not in _HISTORIES.names]
        if len(others) == 1 and "group" not in table and not table.is_numeric(others[0]):
            frame = table.frame.rename(columns={others[0]: "group"})
            table = replace(table, frame=frame, headers=table.headers | {"group": others[0]})
        elif others:
            raise DataError(
                f"{table.name} has the columns {some(others)}, whose fish would be pooled. Name one with "
                "columns={'group': ...}, and remove the rest."
            )
        return _live_dead(table, first_time)
    records = mark.read_records(file)
    if mark.layout(records) == "recovery matrix":
        return _matrices(file, records, groups, first_time)
    if mark.layout(records) is None:  # say what the histories are before asking about their columns
        lines = Table(str(file), pd.DataFrame(index=[record.line for record in records]), {})
        _release_and_recovery(lines, [record.fields[0] for record in records])
    table = mark.history_table(file, records, groups, covariates)
    table.refuse(table.frame["lost"].to_numpy(), "count", "is negative in the file, which dead recoveries cannot be.")
    return _live_dead(table, first_time)


def _release_and_recovery(table: Table, histories: Sequence[Any]) -> tuple[np.ndarray, np.ndarray, int]:
    """Each history's step of release and of recovery (-1 if none), and the number of steps."""
    cells, symbols = split_histories(table, histories)
    if cells.shape[1] % 2 or not set(symbols) <= {"0", "1"}:
        raise DataError(
            f"{table.name} does not hold LDLD histories of 0s and 1s. For live encounters, use tm.read_histories."
        )
    marked = (np.array(symbols) == "1")[cells]
    live, dead = marked[:, ::2], marked[:, 1::2]
    release, recovery = live.argmax(axis=1), np.where(dead.any(axis=1), dead.argmax(axis=1), -1)
    if (wrong := (live.sum(axis=1) != 1) | (dead.sum(axis=1) > 1) | ((recovery >= 0) & (recovery < release))).any():
        row = int(wrong.argmax())
        raise DataError(
            f"{table.place(row)}: {histories[row]} is not one release and at most one later recovery. Known-fate "
            "and joint live-dead data are not modelled; for live encounters, use tm.read_histories."
        )
    return release, recovery, live.shape[1]


def _live_dead(table: Table, first_time: int) -> tuple[Table, Table, range]:
    release, recovery, steps = _release_and_recovery(table, list(table.frame["history"]))
    counts = table.counts("count") if "count" in table else 1
    frame = table.frame.assign(release_time=release + first_time, time=recovery + first_time, count=counts)
    cells = _in_one_region(table, frame)
    return releases_of(cells, counts), cells.take(recovery >= 0), range(first_time, first_time + steps)


def _matrices(file: File, records: Sequence[mark.Record], groups: Any, first_time: int) -> tuple[Table, Table, range]:
    """Each matrix is a triangle with a row for each release, and then a row of the numbers released."""
    heads = [i for i, record in enumerate(records) if re.match(r"(?i)recovery matrix", " ".join(record.fields))]
    names = range(1, len(heads) + 1) if groups is None else check_labels(groups, "groups")
    if len(names) != len(heads):
        raise DataError(f"{file} holds {len(heads)} recovery matrices, and groups names {len(names)}.")
    released, recovered, steps = [], [], 0
    for name, head, end in zip(names, heads, [*heads[1:], len(records)], strict=True):
        *rows, totals = records[head + 1 : end] or [records[head]]
        steps = steps or (len(rows[0].fields) if rows else 0)
        if not rows or len(totals.fields) != len(rows):
            raise DataError(
                f"{file}, row {totals.line}: the last row must give the releases for each of the {len(rows)} above it."
            )
        for i, row in enumerate(rows):
            if len(row.fields) != steps - i:
                raise DataError(
                    f"{file}, row {row.line}: {len(row.fields)} counts, where the triangle needs {steps - i}."
                )
            released.append((totals.line, name, first_time + i, first_time + i, totals.fields[i]))
            recovered += [
                (row.line, name, first_time + i, first_time + j, count) for j, count in enumerate(row.fields, i)
            ]
    tables = []
    for cells in (released, recovered):
        frame = pd.DataFrame(cells, columns=["line", "group", "release_time", "time", "count"]).set_index("line")
        tables.append(
            _in_one_region(
                Table(str(file), frame, {}, decimal="."),
                frame if groups or len(heads) > 1 else frame.drop(columns="group"),
            )
        )
    return releases_of(tables[0], tables[0].frame["count"].array), tables[1], range(first_time, first_time + steps)


def _in_one_region(table: Table, frame: pd.DataFrame) -> Table:
    frame = frame.assign(release_region=ONE_REGION, region=ONE_REGION)
    return replace(table, frame=frame, headers={name: name for name in frame} | table.headers)
