"""The layouts that encounter histories come in: MARK files, and tables of strings, occasions or sightings."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tagmove.arguments import check_choice
from tagmove.errors import DataError, some, warn
from tagmove.formats import bare_histories, live_dead, mark, mark_kinds, varying
from tagmove.formats.bare_histories import Bare
from tagmove.formats.history_strings import (
    PER_ANIMAL,
    Written,
    check_cells,
    split_column,
    split_letters,
    with_covariates,
)
from tagmove.formats.occasions import Intervals, Occasions, check_occasions, read_occasions
from tagmove.formats.sightings import LONG, from_sightings, warn_of_empty_occasions
from tagmove.tables import files, unused, whole_columns
from tagmove.tables.delimited import DELIMITERS
from tagmove.tables.files import OpenFile
from tagmove.tables.frames import TypedTable
from tagmove.tables.reading import (
    Document,
    Layout,
    Source,
    check_columns,
    header_key,
    open_source,
    read_headers,
    read_table,
)
from tagmove.tables.table import Label, Table, check_labels, plain
from tagmove.tables.times import MAX_STEPS

_STRINGS = Layout("histories", {"history": ("ch", "capture history", "encounter history")}, PER_ANIMAL, True)
_WIDE = Layout("histories", {}, PER_ANIMAL, True)
_LAYOUTS = {"strings": _STRINGS, "wide": _WIDE, "long": LONG}


@dataclass(frozen=True, eq=False)
class Found:
    """What a source holds. The occasions and intervals are the user's, or else the source's own."""

    written: Written
    occasions: Occasions | None
    intervals: Intervals | None
    row_names: list[str] | None = None  # where the rows' numbers would not tell them apart


@dataclass(frozen=True, kw_only=True)
class Request:
    """The options of `read_histories` that bear on the layout, checked."""

    layout: str | None  # None if it is to be found from the content
    pairs: str | None  # the kind of LD pairs, which may come in a file or table of any layout
    groups: Sequence[Label] | None
    covariates: Sequence[str] | None
    varying: Sequence[str]
    columns: Mapping[str, str]
    ignore: Sequence[str]
    states: Collection[Label] | None
    occasions: Occasions | None
    intervals: Intervals | None
    unsampled: Sequence[Label]

    @classmethod
    def of(
        cls,
        *,
        layout: str | None,
        covariates: Sequence[str] | None,
        varying: Sequence[str],
        columns: Mapping[str, str] | None,
        ignore: Sequence[str],
        **as_given: Any,
    ) -> "Request":
        check_choice("layout", layout, (None, "inp", *_LAYOUTS, *live_dead.LAYOUTS))
        varying = [str(name) for name in check_labels(varying, "varying")] if varying is None or len(varying) else []
        if covariates is not None and varying:
            covariates = [name for name in covariates if name not in varying]
        has_pairs = layout in live_dead.LAYOUTS
        return cls(
            layout=None if has_pairs else layout,
            pairs=layout if has_pairs else None,
            covariates=covariates,
            varying=varying,
            columns=check_columns(columns, _STRINGS, LONG),
            ignore=unused.check_ignore(ignore),
            **as_given,
        )


def read(source: Source, request: Request) -> Found:
    """Open the source once, decide its layout once, and then parse it."""
    document = open_source(source, "histories")
    _check_width(document)
    layout = _identify(document, request)
    if layout == "inp":
        return _read_inp(document, request)
    if request.groups is not None:
        raise DataError("groups names the count columns of an .inp file. In a table, use columns={'group': ...}.")
    found = _read_bare(layout, request) if isinstance(layout, Bare) else _read_table(document, layout, request)
    table = found.written.table
    if request.covariates is None and "count" not in table:
        _warn_of_counts(table)
    return _from_pairs(found, request.pairs, request.states) if request.pairs else found


def _check_width(document: Document) -> None:
    """Thousands of columns take seconds to read, so too many occasions are refused from a glance at the first lines."""
    if isinstance(document, TypedTable):
        rows = [list(map(str, document.without_rows.columns))]
    elif document.is_workbook:
        return
    else:
        rows = [re.split(f"[{DELIMITERS}]", line) for line in document.text(files.HEAD_BYTES).split("\n", 2)[:2]]
    for cells in rows:
        if len(cells) > MAX_STEPS:
            check_occasions(max(len(_numbered(cells)), sum(len(cell.strip()) == 1 for cell in cells)))


def _identify(document: Document, request: Request) -> str | Bare:
    """``"inp"``, one of the layouts of a table with a header, or a source without one."""
    if request.layout in ("inp", "long"):
        return request.layout
    if bare := bare_histories.recognise(document):
        return bare
    if request.layout is not None:
        return request.layout
    if isinstance(document, OpenFile) and mark.is_inp(document):
        return "inp"
    columns = request.columns
    strings = _STRINGS.ignoring(request.ignore)
    long = LONG.ignoring(request.ignore)
    if strings.score(read_headers(document, strings, columns), columns):
        return "strings"
    headers = read_headers(document, long, columns)
    has_state = "state" in long.candidates(headers, columns)
    has_animal_and_time = long.score(headers, columns) == len(long.required)
    has_occasion_columns = len(_numbered(headers)) >= 2
    return "long" if has_animal_and_time and (has_state or not has_occasion_columns) else "wide"


def _read_inp(document: Document, request: Request) -> Found:
    if not isinstance(document, OpenFile):
        raise DataError("An .inp file must be given as the path of a text file, and not as a table.")
    unused.refuse_options("an .inp file, which has no headers", columns=request.columns, ignore=request.ignore)
    inp = mark.read_inp(document)
    pairs = request.pairs
    is_guessed = request.layout is None
    if pairs or (is_guessed and mark_kinds.states_known_fates(inp)):
        pairs = mark_kinds.pair_layout(inp, pairs or "known_fate")
    elif mark.layout(inp.records) is None:
        mark_kinds.check_live(inp, confirmed=not is_guessed)
    found = _from_inp(inp, request)
    return _from_pairs(found, pairs, request.states) if pairs else found


def _read_bare(bare: Bare, request: Request) -> Found:
    unused.refuse_options("a file with no header, or with E-SURGE's", columns=request.columns)
    table, labels = bare_histories.parse(bare)
    table = table.without([name for name in table.frame if name in request.ignore and name != "history"])
    if request.occasions is None and not request.pairs:
        request = replace(request, occasions=_header_labels(labels))
    return _from_rows_of_animals(table, "strings", request)


def _read_table(document: Document, layout: str, request: Request) -> Found:
    wanted = _LAYOUTS[layout].ignoring(request.ignore).keeping(request.covariates or ())
    table = read_table(document, wanted, request.columns)
    if layout != "long":
        return _from_rows_of_animals(table, layout, request)
    unused.check_headers([table], request.columns, request.ignore)
    if request.pairs:
        raise DataError(f"{table.name} has a row for each sighting, not LD pairs. Name the dead's state in dead=.")
    occasions = request.occasions
    written, times = from_sightings(table, request.covariates, occasions, request.states, request.varying)
    if occasions is None:
        warn_of_empty_occasions(table, times, request.unsampled)
    return Found(written, times if occasions is None else occasions, request.intervals)


def _from_rows_of_animals(table: Table, layout: str, request: Request) -> Found:
    covariates, occasions = request.covariates, request.occasions
    unused.check_headers([table], request.columns, request.ignore)
    table, values = varying.from_columns(table, request.varying)
    if layout == "strings":
        written = _strings(with_covariates(table, covariates, ["history"]))
    elif request.pairs:
        written = _in_columns(table, _other_columns(table, covariates), covariates)
    else:
        written, occasions = _wide(table, covariates, occasions)
    if request.layout is None and not request.pairs:
        mark_kinds.check_pattern(table.name, _distinct_texts(written), layout)
    return Found(replace(written, varying=values), occasions, request.intervals)


def _from_pairs(found: Found, layout: str, states: Collection[Label] | None) -> Found:
    written = live_dead.from_pairs(found.written, states, known_fate=layout == "known_fate")
    occasions = live_dead.with_closing_occasion(found.occasions, found.intervals, written.cells.shape[1] - 1)
    same_rows = len(written.table) == len(found.written.table)
    return Found(written, occasions, found.intervals, found.row_names if same_rows else _numbered_rows(written))


def _numbered_rows(written: Written) -> list[str] | None:
    """Names for rows that share a line of their source."""
    if "animal" in written.table:
        return None
    lines = written.table.frame.index.to_series()
    return [f"{line}:{n + 1}" for line, n in lines.groupby(level=0).cumcount().items()]


def _from_inp(inp: mark.Inp, request: Request) -> Found:
    intervals = request.intervals
    if intervals is None:
        intervals = inp.intervals
    elif inp.intervals:
        inp = replace(inp, unused=[*inp.unused, "time interval"])
    table, values = varying.from_columns(mark.history_table(inp, request.groups, request.covariates), request.varying)
    names = None
    if "group" in table:  # a record can hold several rows
        names = [
            f"{line}:{group}"
            for line, group in zip(table.frame.index.tolist(), table.frame["group"].tolist(), strict=True)
        ]
    return Found(replace(_strings(table), varying=values), request.occasions, intervals, names)


def _strings(table: Table) -> Written:
    written = split_column(table)
    return replace(written, table=replace(table, frame=table.frame.drop(columns="history")))


def _distinct_texts(written: Written) -> list[str]:
    """The different histories as strings, if each code is one character. The first few can rule out LD pairs."""
    letters = np.array(["0" if plain(symbol) is None else str(plain(symbol)) for symbol in written.symbols])
    if any(len(letter) != 1 for letter in letters) or not written.cells.size:
        return []

    def texts(cells: np.ndarray) -> list[str]:
        spelled = np.ascontiguousarray(letters[cells])
        joined = spelled.view(f"U{spelled.shape[1]}")  # each row of letters as one string
        return list(set(joined.ravel().tolist()))

    first = texts(written.cells[:1000])
    return texts(written.cells) if mark_kinds.may_be_pairs(first) else first


def _header_labels(labels: list[str] | None) -> list[str] | list[int] | None:
    return [int(label) for label in labels] if labels and all(map(str.isdecimal, labels)) else labels


def _warn_of_counts(table: Table) -> None:
    for name in table.frame:
        if name not in PER_ANIMAL and "animal" not in table and unused.holds_counts(name, table.frame[name]):
            warn(
                f"{table.name}: {name!r} is kept as a covariate, and each row is one animal. If it counts animals, "
                f"give columns={{'count': {name!r}}}; if not, list it in covariates=[...]."
            )


def _numbered(headers: Sequence[str]) -> dict[str, int]:
    """The largest family of headers that differ only by a number, such as year_1984, year_1985."""
    families: dict[tuple[str, str], dict[str, int]] = {}
    for header in headers:
        if match := re.fullmatch(r"(\D*)(\d{1,9})(\D*)", header):
            families.setdefault((header_key(match[1]), header_key(match[3])), {})[header] = int(match[2])
    return max(families.values(), key=len, default={})


def _wide(
    table: Table, covariates: Sequence[str] | None, occasions: Occasions | None
) -> tuple[Written, Occasions | None]:
    others = _other_columns(table, covariates)
    numbered = _numbered(others)
    named = [] if occasions is None else [str(time) for time in read_occasions(occasions)["time"]]
    if named and set(named) <= set(others):
        headers = named
    elif len(numbered) == len(others) or (len(numbered) > 1 and _holds_other_values(table, numbered, others)):
        headers = sorted(numbered, key=numbered.__getitem__)
        occasions = sorted(numbered.values()) if occasions is None else occasions
    elif covariates is not None:
        headers = others
        occasions = others if occasions is None else occasions
    else:
        raise DataError(
            f"{table.name} has no history column, and no animal and time columns, so it is read as a column for each "
            f"occasion. Say which of {some(others, 12)} are occasions with occasions=[...], or which are not with "
            "covariates=[...]; or name our columns with columns={...}."
        )
    return _in_columns(table, headers, covariates), occasions


def _other_columns(table: Table, covariates: Sequence[str] | None) -> list[str]:
    return [name for name in table.frame if name not in PER_ANIMAL and name not in (covariates or ())]


def _in_columns(table: Table, headers: list[str], covariates: Sequence[str] | None) -> Written:
    check_cells(len(table), len(headers))
    cells, symbols = _symbols(table.frame[headers])
    rest = with_covariates(replace(table, frame=table.frame.drop(columns=headers)), covariates)
    return Written(rest, cells, symbols)


def _symbols(frame: pd.DataFrame) -> tuple[np.ndarray, list[Label]]:
    """Each cell's position in the distinct cells, and those in the order that they appear row by row."""
    if (letters := whole_columns.single_letters(frame)) is not None:
        return split_letters(letters)
    cells, symbols = pd.factorize(frame.to_numpy(object).ravel(), use_na_sentinel=False)
    return cells.reshape(frame.shape), list(symbols)


def _holds_other_values(table: Table, occasions: Mapping[str, int], names: Sequence[str]) -> bool:
    """Whether each remaining column has a value that no occasion has, and so is a covariate."""
    codes = {str(cell) for name in occasions for cell in table.distinct(name, required=False)[1]}
    return all(set(map(str, table.distinct(n, required=False)[1])) - codes for n in names if n not in occasions)
