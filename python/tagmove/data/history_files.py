"""Read encounter histories from MARK files, and from wide and long tables."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tagmove.arguments import check_choice
from tagmove.data.encounters import check_encounters
from tagmove.data.histories import Histories
from tagmove.data.occasions import read_occasions
from tagmove.errors import DataError, some, warn
from tagmove.facade import wrapped
from tagmove.formats import mark, mark_kinds
from tagmove.formats.bare_histories import read_bare
from tagmove.formats.history_strings import Written, check_cells, split_histories
from tagmove.tables import files, unused
from tagmove.tables.reading import (
    COUNT,
    REGION,
    TIME,
    Layout,
    Source,
    check_columns,
    header_key,
    read_headers,
    read_table,
)
from tagmove.tables.table import Table, check_labels, label_key, plain
from tagmove.tables.times import step_positions, time_steps

_PER_ANIMAL = {"animal": ("id", "animal id", "tag", "tag id", "fish", "fish id", "individual"), "count": COUNT}
_PER_ANIMAL |= {"group": (), "last": ("last occasion",), "lost": ("removed",)}
_STRINGS = Layout("histories", {"history": ("ch", "capture history", "encounter history")}, _PER_ANIMAL, True)
_WIDE = Layout("histories", {}, _PER_ANIMAL, True)
_LONG = Layout(
    "histories",
    {"animal": _PER_ANIMAL["animal"], "time": (*TIME, "occasion", "week")},
    {"state": ("region", *REGION), **{name: _PER_ANIMAL[name] for name in ("count", "group", "last", "lost")}},
    True,
)
_LAYOUTS = {"strings": _STRINGS, "wide": _WIDE, "long": _LONG}
_ABSENT, _PRESENT = {"0", "0.0", "false", "no", "n", "f"}, {"1", "1.0", "true", "yes", "y", "t"}


def read_histories(
    source: Source,
    *,
    layout: str | None = None,
    groups: Sequence[Any] | None = None,
    covariates: Sequence[str] | None = None,
    columns: Mapping[str, str] | None = None,
    ignore: Sequence[str] = (),
    states: Sequence[Any] | Mapping[Any, Any] | None = None,
    occasions: Any = None,
    intervals: Any = None,
    unsampled: Sequence[Any] = (),
    simulated: bool = False,
) -> Histories:
    """Read encounter histories from a MARK ``.inp`` file, a table file or a DataFrame.

    Parameters
    ----------
    source
        A table may also have the columns ``animal, count, group, last, lost`` and covariates.
        A file may have no header, or E-SURGE's.
    layout
        Found from the content unless given. ``"inp"``: MARK's live encounters. ``"strings"``: a
        ``history`` column. ``"wide"``: a column for each occasion. ``"long"``: a row for each
        sighting, with ``animal, time`` and, if there are several, ``state``. Giving it also confirms
        that the data are live encounters, where they look like another of MARK's data types.
    groups
        Names for the count columns of an ``.inp`` file that has more than one. By default, its ``glabel``s.
    covariates
        Names for the covariate columns of an ``.inp`` file. For a table, the columns to keep as
        covariates; by default, all that have no other use.
    columns
        Your headers for ours, such as ``{"animal": "PIT"}``.
    ignore
        Headers of columns to leave unused.
    states, occasions, intervals, unsampled, simulated
        As in `Histories`.
    """
    check_choice("layout", layout, (None, "inp", "strings", "wide", "long"))
    columns, ignore = check_columns(columns, _STRINGS, _LONG), unused.check_ignore(ignore)
    bare = None if layout in ("inp", "long") else read_bare(source)
    is_file = not isinstance(source, pd.DataFrame)
    guessed = layout is None
    if layout == "inp" or (guessed and bare is None and is_file and mark.is_inp(files.as_file(source, "histories"))):
        unused.refuse_options("an .inp file, which has no headers", columns=columns, ignore=ignore)
        inp = mark.read_inp(files.as_file(source, "An .inp file"))
        return _from_inp(inp, groups, covariates, states, occasions, intervals, unsampled, simulated, guessed)
    if groups is not None:
        raise DataError("groups names the count columns of an .inp file. In a table, use columns={'group': ...}.")
    if bare is not None:
        unused.refuse_options("a file with no header, or with E-SURGE's", columns=columns)
        table, labels = bare
        table = table.without([name for name in table.frame if name in ignore and name != "history"])
        layout, occasions = "strings", _header_labels(labels) if occasions is None else occasions
    else:
        layout = layout or _find_layout(source, columns, ignore)
        table = read_table(source, _LAYOUTS[layout].ignoring(ignore), columns)
    unused.check_headers([table], columns, ignore)

    if layout == "long":
        sightings, given = table, occasions
        table, cells, symbols, occasions = _long(table, covariates, occasions, states)
        if given is None:
            _warn_of_empty_occasions(sightings, occasions, unsampled)
    elif layout == "wide":
        table, cells, symbols, occasions = _wide(table, covariates, occasions)
    else:
        table, cells, symbols = _strings(_keep(table, covariates, ["history"]))
    if guessed and layout != "long":
        mark_kinds.check_pattern(table.name, _distinct_texts(cells, symbols), layout)
    if covariates is None and "count" not in table:
        _warn_of_counts(table)
    return wrapped(
        Histories,
        check_encounters(
            Written(table, cells, symbols),
            states=states,
            occasions=occasions,
            intervals=intervals,
            unsampled=unsampled,
            simulated=simulated,
        ),
    )


def _from_inp(
    inp: mark.Inp,
    groups: Sequence[Any] | None,
    covariates: Sequence[str] | None,
    states: Any,
    occasions: Any,
    intervals: Any,
    unsampled: Sequence[Any],
    simulated: bool,
    guessed: bool,
) -> Histories:
    if mark.layout(inp.records) is None:
        mark_kinds.check_live(inp, confirmed=not guessed)
    if intervals is None:
        intervals = inp.intervals
    elif inp.intervals:
        inp = replace(inp, unused=[*inp.unused, "time interval"])
    table, cells, symbols = _strings(mark.history_table(inp, groups, covariates))
    result = check_encounters(
        Written(table, cells, symbols),
        states=states,
        occasions=occasions,
        intervals=intervals,
        unsampled=unsampled,
        simulated=simulated,
    )
    if "group" in table:  # a record can hold several rows
        result.rows["animal"] = [f"{line}:{group}" for line, group in table.frame["group"].items()]
    return wrapped(Histories, result)


def _strings(table: Table) -> tuple[Table, np.ndarray, list[Any]]:
    written = split_histories(table, list(table.frame["history"]))
    return replace(table, frame=table.frame.drop(columns="history")), written.cells, list(written.symbols)


def _distinct_texts(cells: np.ndarray, symbols: Sequence[Any]) -> list[str]:
    """The different histories as strings, if each code is one character."""
    letters = np.array(["0" if plain(symbol) is None else str(plain(symbol)) for symbol in symbols])
    if any(len(letter) != 1 for letter in letters) or not cells.size:
        return []
    return list(set(np.ascontiguousarray(letters[cells]).view(f"U{cells.shape[1]}").ravel().tolist()))


def _header_labels(labels: list[str] | None) -> list[str] | list[int] | None:
    return [int(label) for label in labels] if labels and all(map(str.isdecimal, labels)) else labels


def _warn_of_counts(table: Table) -> None:
    for name in table.frame:
        if name not in _PER_ANIMAL and "animal" not in table and unused.holds_counts(name, table.frame[name]):
            warn(
                f"{table.name}: {name!r} is kept as a covariate, and each row is one animal. If it counts animals, "
                f"give columns={{'count': {name!r}}}; if not, list it in covariates=[...]."
            )


def _warn_of_empty_occasions(sightings: Table, times: Sequence[Any], unsampled: Sequence[Any]) -> None:
    mentioned = set(step_positions(sightings, "time", times))
    known = set(map(label_key, unsampled))
    if empty := [time for i, time in enumerate(times) if i not in mentioned and label_key(time) not in known]:
        warn(
            f"{sightings.name} has no rows for the occasions {some(empty)}, so they count as searched, with no animal "
            "seen. Look for a mistyped time. If nobody looked then, list them in unsampled=[...]; if all is right, "
            "list every occasion in occasions=[...]."
        )


def _find_layout(source: Source, columns: Mapping[str, str], ignore: Sequence[str]) -> str:
    strings, long = _STRINGS.ignoring(ignore), _LONG.ignoring(ignore)
    for_strings, headers = read_headers(source, strings, long, columns=columns)
    if strings.score(for_strings, columns):
        return "strings"
    has_state = "state" in long.candidates(headers, columns)
    return "long" if long.score(headers, columns) == 2 and (has_state or len(_numbered(headers)) < 2) else "wide"


def _numbered(headers: Sequence[str]) -> dict[str, int]:
    """The largest family of headers that differ only by a number, such as year_1984, year_1985."""
    families: dict[tuple[str, str], dict[str, int]] = {}
    for header in headers:
        if match := re.fullmatch(r"(\D*)(\d{1,9})(\D*)", header):
            families.setdefault((header_key(match[1]), header_key(match[3])), {})[header] = int(match[2])
    return max(families.values(), key=len, default={})


def _keep(table: Table, covariates: Sequence[str] | None, also: Sequence[str] = ()) -> Table:
    if covariates is None:
        return table
    for name in covariates:
        check_choice("covariates", name, list(table.frame))
    return table.without([name for name in table.frame if name not in (*_PER_ANIMAL, *also, *covariates)])


def _wide(table: Table, covariates: Any, occasions: Any) -> tuple[Table, np.ndarray, list[Any], Any]:
    others = [name for name in table.frame if name not in _PER_ANIMAL and name not in (covariates or ())]
    numbered = _numbered(others)
    if occasions is not None and set(named := list(map(str, read_occasions(occasions)["time"]))) <= set(others):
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
    check_cells(len(table), len(headers))
    cells, symbols = pd.factorize(table.frame[headers].to_numpy(object).ravel(), use_na_sentinel=False)
    rest = _keep(replace(table, frame=table.frame.drop(columns=headers)), covariates)
    return rest, cells.reshape(len(table), len(headers)), list(symbols), occasions


def _holds_other_values(table: Table, occasions: Mapping[str, int], names: Sequence[str]) -> bool:
    """Whether each remaining column has a value that no occasion has, and so is a covariate."""
    codes = {str(cell) for name in occasions for cell in table.distinct(name, required=False)[1]}
    return all(set(map(str, table.distinct(n, required=False)[1])) - codes for n in names if n not in occasions)


def _question_sightings(table: Table, covariates: Sequence[str] | None) -> None:
    """Every row of a long table counts as a live sighting, so ask about a column that may say otherwise."""
    animal = table.labels("animal")[0]
    for name in table.frame:
        if name in ("animal", "time", "state", "group", "last", "lost"):
            continue
        codes, cells = table.distinct(name, required=False)
        answers = pd.Series(np.array([None if cell in (None, "NA") else label_key(cell) for cell in cells])[codes])
        values, header = set(answers.dropna()), table.headers[name]
        varies = bool((answers.groupby(animal).nunique() > 1).any())
        if unused.names_fate(header) and answers.nunique(dropna=False) > 1:
            doubt = "may tell dead animals from live ones. Dead recoveries are not modelled: remove their rows"
        elif varies and values <= _ABSENT | _PRESENT and "state" not in table:
            doubt = f"may say whether the animal was seen. If so, give columns={{'state': {header!r}}}"
        elif varies and values & _ABSENT and (values <= _ABSENT | _PRESENT or all(map(str.isdecimal, values))):
            doubt = "may say whether the animal was seen. If so, remove the rows where it was not"
        else:
            continue
        message = (
            f"{table.name}: every row is read as a live sighting, but the column {header!r} {doubt}. "
            f"Otherwise give ignore=[{header!r}]."
        )
        if varies and (covariates is None or name in (*covariates, "count")):
            raise DataError(message)
        warn(message)


def _long(table: Table, covariates: Any, occasions: Any, states: Any) -> tuple[Table, np.ndarray, list[Any], Any]:
    if not len(table):
        raise DataError(f"{table.name} holds no animals.")
    _question_sightings(table, covariates)
    table = _keep(table, covariates, ["time", "state"])
    try:
        times = time_steps([(table, "time")], None if occasions is None else list(read_occasions(occasions)["time"]))
        time = step_positions(table, "time", times)
    except DataError as error:
        raise DataError(str(error).replace("times=[", "occasions=[")) from None
    animal, animals = table.labels("animal")
    check_cells(len(animals), len(times))
    if "state" in table:
        state, symbols = table.distinct("state")
    elif states is not None and len(states) > 1:
        raise DataError(
            f"states lists {len(states)}, but {table.name} has no 'state' column. "
            "Name it with columns={'state': 'your header'}."
        )
    else:
        state, symbols = np.zeros(len(table), int), ["1" if states is None else check_labels(list(states), "states")[0]]
    state = (
        pd.factorize(np.array(list(map(str, symbols)))[state])[0]
        if len(set(map(str, symbols))) < len(symbols)
        else state
    )
    symbols = list(dict.fromkeys(map(str, symbols)))
    cells = np.full((len(animals), len(times)), len(symbols))
    once = np.unique(animal * len(times) + time, return_index=True)[1]
    cells[animal[once], time[once]] = state[once]
    table.refuse(cells[animal, time] != state, "time", "already has another state for this animal. Keep one.")

    per_animal = table.frame.drop(columns=["time", "state"], errors="ignore").astype(object)
    first = np.unique(animal, return_index=True)[1]
    frame = per_animal.iloc[first].copy()
    for name in per_animal.columns.drop("animal"):
        codes, values = table.distinct(name, required=False)
        keys = pd.factorize(np.array([str(value) for value in values]))[0][codes]
        blank = (None, "NA", 0, "0", "False", "FALSE", "false", "no") if name == "lost" else (None, "NA")
        given = np.array([value not in blank for value in values])[codes]
        source = first.copy()
        filled, at = np.unique(animal[given], return_index=True)
        source[filled] = np.flatnonzero(given)[at]
        header = table.headers[name]
        problem = "differs from the animal's earlier rows, and a covariate has one value for each animal. "
        if "state" not in table:
            problem += f"If it is the animal's place or stage, give columns={{'state': {header!r}}}. "
        problem += f"To do without it, give ignore=[{header!r}]"
        problem += "." if name in _PER_ANIMAL else ", or choose others with covariates=[...]."
        table.refuse(given & (keys != keys[source[animal]]), name, problem)
        frame[name] = table.frame[name].iloc[source].array
    return replace(table, frame=frame), cells, [*symbols, "0"], times if occasions is None else occasions
