"""The long layout of histories: a row for each sighting."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from tagmove.arguments import check_choice
from tagmove.errors import DataError, some, warn
from tagmove.formats import stray_columns, varying
from tagmove.formats.history_strings import PER_ANIMAL, Written, check_cells, with_covariates
from tagmove.formats.occasions import Occasions, are_date_labels, read_occasions
from tagmove.tables.dates import is_date, read_dates
from tagmove.tables.reading import REGION, TIME, Layout
from tagmove.tables.runs import changes
from tagmove.tables.table import Label, Table, check_labels, label_key
from tagmove.tables.times import as_period, step_positions, time_steps

LONG = Layout(
    "histories",
    {"animal": PER_ANIMAL["animal"], "time": (*TIME, "occasion", "week")},
    {"state": ("region", *REGION), **{name: PER_ANIMAL[name] for name in ("count", "group", "last", "lost")}},
    True,
)
_OWN = ("animal", "time", "state", "group", "last", "lost")
_ABSENT = {"0", "0.0", "false", "no", "n", "f"}
_PRESENT = {"1", "1.0", "true", "yes", "y", "t"}


def from_sightings(
    table: Table,
    covariates: Sequence[str] | None,
    occasions: Occasions | None,
    states: Collection[Label] | None,
    changing: Sequence[str],
) -> tuple[Written, tuple[Label, ...]]:
    """A history for each animal, and the times of its occasions."""
    if not len(table):
        raise DataError(f"{table.name} holds no animals.")
    for name in changing:
        check_choice("varying", name, [column for column in table.frame if column not in _OWN])
    whole = table
    table = replace(table, frame=table.frame.drop(columns=list(changing)))
    _warn_about_sightings(table, covariates)
    table = with_covariates(table, covariates, ["time", "state"])
    try:
        listed = None if occasions is None else list(read_occasions(occasions)["time"])
        table = _with_dates_as_labels(table, listed)
        times = time_steps([(table, "time")], listed)
        time = step_positions(table, "time", times)
    except DataError as error:
        raise DataError(str(error).replace("times=[", "occasions=[")) from None
    animal, animals = table.label_array("animal")
    check_cells(len(animals), len(times))
    state, symbols = _states(table, states)

    not_seen = len(symbols)
    cells = np.full((len(animals), len(times)), not_seen, state.dtype)
    cells[animal, time] = state
    if (cells[animal, time] != state).any():
        earliest = pd.Series(state).groupby([animal, time]).transform("first")
        table.refuse(earliest != state, "time", "already has another state for this animal. Keep one.")
    values = {name: varying.from_rows(whole, name, animal, time, times) for name in changing}
    return Written(_by_animal(table, animal), cells, [*symbols, "0"], values), times


def _with_dates_as_labels(table: Table, occasions: Sequence[Label] | None) -> Table:
    """The table with any dates, however written, spelled as the occasions spell them."""
    first = table.cell(0, "time")
    if not is_date(first):
        return table
    if occasions is None and as_period(first) is None:
        problem = "is a date. List the surveys' dates in occasions=[...], or give a column that names each survey."
        table.fail(0, "time", problem)
    if occasions is None or not are_date_labels(occasions):
        return table
    codes, dates = pd.factorize(read_dates(table, "time"))
    ours = dict(zip(pd.to_datetime(list(occasions), format="ISO8601"), occasions, strict=True))
    labels = np.array([ours.get(date, ours.get(date.normalize(), str(date))) for date in dates], object)
    return replace(table, frame=table.frame.assign(time=labels[codes]))


def warn_of_empty_occasions(sightings: Table, times: Sequence[Label], unsampled: Sequence[Label]) -> None:
    rows = np.bincount(step_positions(sightings, "time", times), minlength=len(times))
    known = set(map(label_key, unsampled))
    if empty := [time for time, n in zip(times, rows, strict=True) if not n and label_key(time) not in known]:
        warn(
            f"{sightings.name} has no rows for the occasions {some(empty)}, so they count as searched, with no animal "
            "seen. Look for a mistyped time. If nobody looked then, list them in unsampled=[...]; if all is right, "
            "list every occasion in occasions=[...]."
        )


def _states(table: Table, states: Collection[Label] | None) -> tuple[np.ndarray, list[str]]:
    """Each row's position in the symbols of the states, and those symbols."""
    if "state" in table:
        codes, cells = table.distinct("state")
        positions, symbols = pd.factorize(np.array(list(map(str, cells)), object))  # 1 and "1" are one symbol
        return positions.astype(np.min_scalar_type(len(symbols)))[codes], list(symbols)
    if states is not None and len(states) > 1:
        raise DataError(
            f"states lists {len(states)}, but {table.name} has no 'state' column. "
            "Name it with columns={'state': 'your header'}."
        )
    only = "1" if states is None else check_labels(list(states), "states")[0]
    return np.zeros(len(table), np.uint8), [str(only)]


def _by_animal(table: Table, animal: np.ndarray) -> Table:
    """A row for each animal, with the one value that its sightings give in each other column."""
    first_rows = np.flatnonzero(changes(np.maximum.accumulate(animal)))  # animals are numbered as they appear
    frame = table.frame.drop(columns=["time", "state"], errors="ignore").iloc[first_rows]
    for name in frame.columns.drop("animal"):
        codes, cells = table.distinct(name, required=False)
        blank = (None, "NA", 0, "0", "False", "FALSE", "false", "no") if name == "lost" else (None, "NA")
        given = np.array([cell not in blank for cell in cells])[codes]
        source = first_rows.copy()  # for each animal, the first row that gives a value, if any does
        having, at = np.unique(animal[given], return_index=True)
        source[having] = np.flatnonzero(given)[at]
        value = pd.factorize(np.array([str(cell) for cell in cells]))[0][codes]
        table.refuse(given & (value != value[source[animal]]), name, _changing_covariate(table, name))
        frame = frame.assign(**{name: table.frame[name].iloc[source].array})
    return replace(table, frame=frame)


def _changing_covariate(table: Table, name: str) -> str:
    header = table.headers[name]
    problem = "differs from the animal's earlier rows, and a covariate has one value for each animal. "
    if "state" not in table:
        problem += f"If it is the animal's place or stage, give columns={{'state': {header!r}}}. "
    if name not in PER_ANIMAL:
        problem += f"If it is a measurement that changes, give varying=[{name!r}]. "
    problem += f"To do without it, give ignore=[{header!r}]"
    problem += "." if name in PER_ANIMAL else ", or choose others with covariates=[...]."
    return problem


def _warn_about_sightings(table: Table, covariates: Sequence[str] | None) -> None:
    """Every row of a long table counts as a live sighting, so ask about a column that may say otherwise."""
    others = [name for name in table.frame if name not in _OWN]
    if not others:
        return
    animal = table.label_array("animal")[0]
    for name in others:
        codes, cells = table.distinct(name, required=False)
        answers = pd.Series(np.array([None if cell in (None, "NA") else label_key(cell) for cell in cells])[codes])
        values = set(answers.dropna())
        header = table.headers[name]
        varies = bool((answers.groupby(animal).nunique() > 1).any())
        if stray_columns.names_fate(header) and answers.nunique(dropna=False) > 1:
            doubt = "may tell dead animals from live ones. If so, give the dead the state 'dead', with dead='dead'"
        elif varies and values <= _ABSENT | _PRESENT and "state" not in table:
            doubt = f"may say whether the animal was seen. If so, give columns={{'state': {header!r}}}"
        elif varies and values & _ABSENT and (values <= _ABSENT | _PRESENT or all(map(str.isdecimal, values))):
            doubt = "may say whether the animal was seen. If so, remove the rows where it was not"
            doubt += f". If it is a covariate that changes, give varying=[{name!r}]"
        else:
            continue
        message = (
            f"{table.name}: every row is read as a live sighting, but the column {header!r} {doubt}. "
            f"Otherwise give ignore=[{header!r}]."
        )
        if varies and (covariates is None or name in (*covariates, "count")):
            raise DataError(message)
        warn(message)
