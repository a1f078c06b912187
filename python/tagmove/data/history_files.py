"""Read encounter histories from MARK files, and from wide and long tables."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tagmove.data import files, mark
from tagmove.data.histories import Histories, check_cells, split_histories
from tagmove.data.occasions import read_occasions
from tagmove.data.reading import (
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
from tagmove.data.table import Table, check_labels
from tagmove.data.times import step_positions, time_steps
from tagmove.errors import DataError, check_choice, some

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


def read_histories(
    source: Source,
    *,
    layout: str | None = None,
    groups: Sequence[Any] | None = None,
    covariates: Sequence[str] | None = None,
    columns: Mapping[str, str] | None = None,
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
    layout
        Found from the content unless given. ``"inp"``: MARK's live encounters. ``"strings"``: a
        ``history`` column. ``"wide"``: a column for each occasion. ``"long"``: a row for each
        sighting, with ``animal, time`` and, if there are several, ``state``.
    groups
        Names for the count columns of an ``.inp`` file that has more than one.
    covariates
        Names for the covariate columns of an ``.inp`` file. For a table, the columns to keep as
        covariates; by default, all that have no other use.
    columns
        Your headers for ours, such as ``{"animal": "PIT"}``.
    states, occasions, intervals, unsampled, simulated
        As in `Histories`.
    """
    check_choice("layout", layout, (None, "inp", "strings", "wide", "long"))
    columns = check_columns(columns, _STRINGS, _LONG)
    guessed = layout is None
    if layout is None:
        layout = _find_layout(source, columns)
    if groups is not None and layout != "inp":
        raise DataError("groups names the count columns of an .inp file. In a table, use columns={'group': ...}.")
    if layout == "long":
        table, cells, symbols, occasions = _long(read_table(source, _LONG, columns), covariates, occasions, states)
    elif layout == "wide":
        table, cells, symbols, occasions = _wide(read_table(source, _WIDE, columns), covariates, occasions)
    else:
        if layout == "inp":
            file = files.as_file(source, "An .inp file")
            records = mark.read_records(file)
            _refuse_live_dead(file, [record.fields[0] for record in records] if guessed else [])
            table = mark.history_table(file, records, groups, covariates)
        else:
            table = _keep(read_table(source, _STRINGS, columns), covariates, ["history"])
            _refuse_live_dead(table.name, list(map(str, table.frame["history"])) if guessed else [])
        cells, symbols = split_histories(table, list(table.frame["history"]))
        table = replace(table, frame=table.frame.drop(columns="history"))
    result = Histories.__new__(Histories)._build(
        table, cells, symbols, states, occasions, intervals, unsampled, simulated
    )
    if layout == "inp" and groups is not None:  # a record can hold several rows
        result._rows["animal"] = [f"{line}:{group}" for line, group in table.frame["group"].items()]
    return result


def _refuse_live_dead(name: object, histories: Sequence[str]) -> None:
    if mark.looks_live_dead(histories):
        raise DataError(
            f"{name} holds live-dead (LDLD) histories, with two columns for each occasion. Read dead recoveries with "
            "tm.TagReturns.from_mark; known-fate and joint data are not modelled. If these really are live "
            "encounters, give layout='inp' or layout='strings'."
        )


def _find_layout(source: Source, columns: Mapping[str, str]) -> str:
    if not isinstance(source, pd.DataFrame) and mark.is_inp(files.as_file(source, "histories")):
        return "inp"
    for_strings, headers = read_headers(source, _STRINGS, _LONG, columns=columns)
    if _STRINGS.score(for_strings, columns):
        return "strings"
    has_state = "state" in _LONG.candidates(headers, columns)
    return "long" if _LONG.score(headers, columns) == 2 and (has_state or len(_numbered(headers)) < 2) else "wide"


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
    return replace(table, frame=table.frame[[n for n in table.frame if n in (*_PER_ANIMAL, *also, *covariates)]])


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


def _long(table: Table, covariates: Any, occasions: Any, states: Any) -> tuple[Table, np.ndarray, list[Any], Any]:
    table = _keep(table, covariates, ["time", "state"])
    if not len(table):
        raise DataError(f"{table.name} holds no animals.")
    try:
        times = time_steps([(table, "time")], None if occasions is None else list(read_occasions(occasions)["time"]))
        time = step_positions(table, "time", times)
    except DataError as error:
        raise DataError(str(error).replace("times=[", "occasions=[")) from None
    animal, animals = table.labels("animal")
    check_cells(len(animals), len(times))
    if "state" in table:
        state, symbols = table.distinct("state")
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
        blank = (None, 0, "0", "False", "false", "no") if name == "lost" else (None,)
        given = np.array([value not in blank for value in values])[codes]
        source = first.copy()
        filled, at = np.unique(animal[given], return_index=True)
        source[filled] = np.flatnonzero(given)[at]
        problem = "differs from the animal's earlier rows. A covariate has one value for each animal: "
        table.refuse(given & (keys != keys[source[animal]]), name, problem + "choose others with covariates=[...].")
        frame[name] = table.frame[name].iloc[source].array
    return replace(table, frame=frame), cells, [*symbols, "0"], times if occasions is None else occasions
