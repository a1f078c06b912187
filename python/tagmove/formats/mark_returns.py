"""Dead recoveries in Program MARK's two layouts."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from tagmove.arguments import whole
from tagmove.errors import DataError, warn
from tagmove.formats import mark, mark_kinds, stray_columns
from tagmove.formats.history_strings import split_histories
from tagmove.formats.return_layouts import CLASSES, ONE_REGION, releases_of
from tagmove.tables import unused
from tagmove.tables.files import OpenFile
from tagmove.tables.reading import COUNT, Layout, Source, check_columns, open_source, read_table
from tagmove.tables.table import Label, Table

_HISTORIES = Layout("histories", {"history": ("ch",)}, {"count": COUNT, **CLASSES}, keep_others=True)


def read(
    source: Source,
    groups: Sequence[Label] | None,
    covariates: Sequence[str] | None,
    first_time: int,
    columns: Mapping[str, str] | None,
    ignore: Sequence[str],
) -> tuple[Table, Table, range]:
    """The releases, the recoveries and the time steps."""
    first_time = whole("first_time", first_time, -(10**9), 10**9)
    columns = check_columns(columns, _HISTORIES)
    document = open_source(source, "source")
    if not (isinstance(document, OpenFile) and mark.is_inp(document)):
        unused.refuse_options("a table, whose columns have headers", groups=groups, covariates=covariates)
        table = _with_group(read_table(document, _HISTORIES.ignoring(ignore), columns))
    else:
        unused.refuse_options("an .inp file, which has no headers", columns=columns)
        inp = mark.read_inp(document)
        mark_kinds.check_recoveries(inp)
        if inp.intervals:
            inp = replace(inp, unused=[*inp.unused, "time interval"])
        if mark.layout(inp.records) == "recovery matrix":
            unused.refuse_options("recovery matrices", covariates=covariates, ignore=ignore)
            return _matrices(inp, groups, first_time)
        if mark.layout(inp.records) is None:  # say what the histories are before asking about their columns
            lines = Table(str(document.file), pd.DataFrame(index=inp.records.lines), {})
            _release_and_recovery(lines, inp.records.column(0).to_pylist())
        table = mark.history_table(inp, groups, covariates)
        lost = table.frame.pop("lost").to_numpy()
        table.refuse(lost, "count", "is negative in the file, which dead recoveries cannot be.")
    table = table.without([name for name in table.frame if name not in _HISTORIES.names or name in ignore])
    unused.check_headers([table], columns, ignore)
    tables = _live_dead(table, first_time)
    for header, cells in unused.not_ignored(table, ignore).items():
        if "count" not in table and unused.holds_counts(header, cells):
            raise DataError(
                f"{table.name} has no 'count' column, and {header!r} may be it. If so, give "
                f"columns={{'count': {header!r}}}; if not, ignore=[{header!r}]."
            )
        if stray_columns.splits_fish(header, cells):
            warn(
                f"{table.name}: {header!r} looks like a class of fish, and is not used, so its kinds are pooled. "
                f"Only a group, length and age are kept: give it as one of those, or give ignore=[{header!r}]."
            )
    return tables


def _with_group(table: Table) -> Table:
    """RMark's tables name the group freely, so a lone further column of labels is taken for it."""
    others = [name for name in table.frame if name not in _HISTORIES.names and not stray_columns.names_notes(name)]
    if len(others) != 1 or "group" in table or table.is_numeric(others[0]):
        return table
    frame = table.frame.rename(columns={others[0]: "group"})
    return replace(table, frame=frame, headers=table.headers | {"group": others[0]})


def _release_and_recovery(table: Table, histories: Sequence[str]) -> tuple[np.ndarray, np.ndarray, int]:
    """Each history's step of release and of recovery (-1 if none), and the number of steps."""
    written = split_histories(table, histories)
    cells, symbols = written.cells, written.symbols
    if cells.shape[1] % 2 or not set(symbols) <= {"0", "1"}:
        if kind := mark_kinds.live_dead_kind(list(map(str, histories))):
            raise DataError(
                f"{table.name} seems to hold {kind} with codes other than 0 and 1, which are not modelled. "
                "If they are live encounters, use tm.read_histories."
            )
        raise DataError(
            f"{table.name} does not hold LDLD histories of 0s and 1s. For live encounters, use tm.read_histories."
        )
    marked = (np.array(symbols) == "1")[cells]
    live = marked[:, ::2]
    dead = marked[:, 1::2]
    release = live.argmax(axis=1)
    recovery = np.where(dead.any(axis=1), dead.argmax(axis=1), -1)
    too_early = (recovery >= 0) & (recovery < release)
    wrong = (live.sum(axis=1) != 1) | (dead.sum(axis=1) > 1) | too_early
    if wrong.any():
        row = int(wrong.argmax())
        raise DataError(
            f"{table.place(row)}: {histories[row]} is not one release and at most one later recovery. Known-fate "
            "and joint live-dead data go to tm.read_histories, with layout='known_fate' or 'live_dead'."
        )
    return release, recovery, live.shape[1]


def _live_dead(table: Table, first_time: int) -> tuple[Table, Table, range]:
    release, recovery, steps = _release_and_recovery(table, table.frame["history"].to_numpy(object).tolist())
    counts = table.counts("count") if "count" in table else 1
    frame = table.frame.assign(release_time=release + first_time, time=recovery + first_time, count=counts)
    cells = _in_one_region(table, frame)
    return releases_of(cells, counts), cells.take(recovery >= 0), range(first_time, first_time + steps)


def _group_numbers(inp: mark.Inp, heads: Sequence[mark.Record]) -> list[int]:
    """Each matrix's ``group=``. Matrices that all have the same one, or none, were pasted together in order."""
    stated = [re.search(r"(?i)group ?= ?0*([1-9][0-9]{0,3})$", " ".join(head.fields)) for head in heads]
    numbers = [int(match[1]) if match else 0 for match in stated]
    if numbers == [0] or (len(heads) > 1 and len(set(numbers)) == 1):
        return list(range(1, len(heads) + 1))
    for i, (head, number) in enumerate(zip(heads, numbers, strict=True)):
        if not number or number in numbers[:i]:
            raise DataError(f"{inp.file}, row {head.line}: give this matrix a number of its own, as in group={i + 1}.")
    return numbers


def _group_names(inp: mark.Inp, numbers: Sequence[int], groups: Sequence[Label] | None) -> list[Label]:
    """Each matrix's name: the user's, the file's label, or its number."""
    names = inp.groups(groups)
    if groups is None or (inp.labels and len(names) >= max(numbers)):
        return [names[number - 1] if number <= len(names) else number for number in numbers]
    if len(names) != len(numbers):
        raise DataError(f"{inp.file} holds {len(numbers)} recovery matrices, and groups names {len(names)}.")
    return [names[sorted(numbers).index(number)] for number in numbers]


def _matrices(inp: mark.Inp, groups: Sequence[Label] | None, first_time: int) -> tuple[Table, Table, range]:
    """Each matrix is a triangle with a row for each release, and then a row of the numbers released."""
    file = inp.file
    records = inp.records.listed()
    heads = [i for i, record in enumerate(records) if re.match(r"(?i)recovery matrix", " ".join(record.fields))]
    numbers = _group_numbers(inp, [records[head] for head in heads])
    names = _group_names(inp, numbers, groups)
    released, recovered, steps = [], [], 0
    for _, name, head, end in sorted(zip(numbers, names, heads, [*heads[1:], len(records)], strict=True)):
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
    grouped = groups is not None or bool(inp.labels) or len(heads) > 1
    out = _matrix_table(inp, released, grouped)
    back = _matrix_table(inp, recovered, grouped)
    return releases_of(out, out.frame["count"].array), back, range(first_time, first_time + steps)


def _matrix_table(inp: mark.Inp, cells: Sequence[tuple[int, Label, int, int, str]], grouped: bool) -> Table:
    frame = pd.DataFrame(cells, columns=["line", "group", "release_time", "time", "count"]).set_index("line")
    table = Table(str(inp.file), frame, {}, decimal=".", unused=mark.unused_statements(inp))
    return _in_one_region(table, frame if grouped else frame.drop(columns="group"))


def _in_one_region(table: Table, frame: pd.DataFrame) -> Table:
    frame = frame.assign(release_region=ONE_REGION, region=ONE_REGION)
    return replace(table, frame=frame, headers={name: name for name in frame} | table.headers)
