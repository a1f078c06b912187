"""The layouts that encounter histories come in: MARK files, and tables of strings, occasions or sightings."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tagmove.arguments import check_choice
from tagmove.errors import DataError, some, warn
from tagmove.formats import live_dead, mark, mark_kinds, varying
from tagmove.formats.bare_histories import read_bare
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
from tagmove.tables import files, frames, unused, whole_columns
from tagmove.tables.delimited import DELIMITERS
from tagmove.tables.reading import Layout, Source, check_columns, header_key, read_headers, read_table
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


def read(
    source: Source,
    *,
    layout: str | None,
    groups: Sequence[Label] | None,
    covariates: Sequence[str] | None,
    columns: Mapping[str, str] | None,
    ignore: Sequence[str],
    states: Collection[Label] | None,
    occasions: Occasions | None,
    intervals: Intervals | None,
    unsampled: Sequence[Label],
    changing: Sequence[str],
) -> Found:
    """Find the layout and read it. The options are those of `read_histories`, with ``changing`` for ``varying``."""
    source = frames.in_pandas(source)
    check_choice("layout", layout, (None, "inp", "strings", "wide", "long", *live_dead.LAYOUTS))
    changing = [str(name) for name in check_labels(changing, "varying")] if changing is None or len(changing) else []
    if covariates is not None and changing:
        covariates = [name for name in covariates if name not in changing]
    pairs = layout if layout in live_dead.LAYOUTS else None  # LD pairs may come in a file or table of any form
    layout = None if pairs else layout
    columns, ignore = check_columns(columns, _STRINGS, LONG), unused.check_ignore(ignore)
    _check_width(source)
    bare = None if layout in ("inp", "long") else read_bare(source)
    is_file = not frames.is_typed(source)
    guessed = layout is None
    if layout == "inp" or (guessed and bare is None and is_file and mark.is_inp(files.as_file(source, "histories"))):
        unused.refuse_options("an .inp file, which has no headers", columns=columns, ignore=ignore)
        inp = mark.read_inp(files.as_file(source, "An .inp file"))
        if pairs or (guessed and mark_kinds.states_known_fates(inp)):
            pairs = mark_kinds.pair_layout(inp, pairs or "known_fate")
        elif mark.layout(inp.records) is None:
            mark_kinds.check_live(inp, confirmed=not guessed)
        found = _from_inp(inp, groups, covariates, occasions, intervals, changing)
        return _from_pairs(found, pairs, states) if pairs else found
    if groups is not None:
        raise DataError("groups names the count columns of an .inp file. In a table, use columns={'group': ...}.")
    if bare is not None:
        unused.refuse_options("a file with no header, or with E-SURGE's", columns=columns)
        table, labels = bare
        table = table.without([name for name in table.frame if name in ignore and name != "history"])
        layout, occasions = "strings", _header_labels(labels) if occasions is None and not pairs else occasions
    else:
        layout = layout or _find_layout(source, columns, ignore)
        table = read_table(source, _LAYOUTS[layout].ignoring(ignore).keeping(covariates or ()), columns)
    unused.check_headers([table], columns, ignore)

    if layout == "long":
        if pairs:
            raise DataError(f"{table.name} has a row for each sighting, not LD pairs. Name the dead's state in dead=.")
        written, times = from_sightings(table, covariates, occasions, states, changing)
        if occasions is None:
            warn_of_empty_occasions(table, times, unsampled)
            occasions = times
    else:
        table, values = varying.from_columns(table, changing)
        if layout == "strings":
            written = _strings(with_covariates(table, covariates, ["history"]))
        elif pairs:
            written = _in_columns(table, _other_columns(table, covariates), covariates)
        else:
            written, occasions = _wide(table, covariates, occasions)
        written = replace(written, varying=values)
    if guessed and not pairs and layout != "long":
        mark_kinds.check_pattern(table.name, _distinct_texts(written), layout)
    if covariates is None and "count" not in written.table:
        _warn_of_counts(written.table)
    found = Found(written, occasions, intervals)
    return _from_pairs(found, pairs, states) if pairs else found


def _check_width(source: Source) -> None:
    """Thousands of columns take seconds to read, so too many occasions are refused from a glance at the first lines."""
    if frames.is_typed(source):
        rows = [list(map(str, frames.without_rows(source).columns))]
    else:
        lines = files.read_head(files.as_file(source, "histories"))[0].splitlines()[:2]
        rows = [re.split(f"[{DELIMITERS}]", line) for line in lines]
    for cells in rows:
        if len(cells) > MAX_STEPS:
            check_occasions(max(len(_numbered(cells)), sum(len(cell.strip()) == 1 for cell in cells)))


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


def _from_inp(
    inp: mark.Inp,
    groups: Sequence[Label] | None,
    covariates: Sequence[str] | None,
    occasions: Occasions | None,
    intervals: Intervals | None,
    changing: Sequence[str],
) -> Found:
    if intervals is None:
        intervals = inp.intervals
    elif inp.intervals:
        inp = replace(inp, unused=[*inp.unused, "time interval"])
    table, values = varying.from_columns(mark.history_table(inp, groups, covariates), changing)
    names = None
    if "group" in table:  # a record can hold several rows
        names = [
            f"{line}:{group}"
            for line, group in zip(table.frame.index.tolist(), table.frame["group"].tolist(), strict=True)
        ]
    return Found(replace(_strings(table), varying=values), occasions, intervals, names)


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


def _find_layout(source: Source, columns: Mapping[str, str], ignore: Sequence[str]) -> str:
    strings, long = _STRINGS.ignoring(ignore), LONG.ignoring(ignore)
    if strings.score(read_headers(source, strings, columns), columns):
        return "strings"
    headers = read_headers(source, long, columns)
    has_state = "state" in long.candidates(headers, columns)
    has_animal_and_time = long.score(headers, columns) == 2
    has_occasion_columns = len(_numbered(headers)) >= 2
    return "long" if has_animal_and_time and (has_state or not has_occasion_columns) else "wide"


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
        headers, occasions = others, others if occasions is None else occasions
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
