"""Columns that were left unused, but may hold a class, fate or place of fish."""

from collections.abc import Sequence

import pandas as pd

from tagmove.errors import DataError, some, warn
from tagmove.tables import split_times
from tagmove.tables.numbers import parse_number
from tagmove.tables.reading import REGION, TIME
from tagmove.tables.table import Table, label_key, plain
from tagmove.tables.unused import header_words, not_ignored

_NOTES = {"note", "notes", "comment", "comments", "remark", "remarks", "memo", "observer", "tagger", "recorder"}
_NOTES |= {"initials", "reference", "citation"}
_PARTS_OF_YEAR = ("quarter", "qtr", "month", "season")
_CALENDAR = {*TIME, "time", "date", "day", "week"}
_FATES = {"fate", "disposition", "alive", "dead", "died", "death", "killed", "kept", "harvest", "harvested"}
_FATES |= {"released", "rereleased", "discarded", "discards", "mortality"}
_FLEETS = {"fleet", "gear", "fishery"}
_CLASSES = {"sex", "class", "type", "reward", "size", "length", "age", "stage", "maturity", "species", "treatment"}
_AT_RELEASE = ("length", "size", "weight", "age", "region", *REGION)
_MOST_LABELS, _MOST_NUMBERED_LABELS = 100, 20


def names_notes(header: str) -> bool:
    return bool(header_words(header) & _NOTES)


def names_fate(header: str) -> bool:
    """Not so ``released_length`` or ``released_subregion``, which describe the release."""
    words = header_words(header)
    is_of_release = words & _FATES == {"released"} and any(word.endswith(_AT_RELEASE) for word in words)
    return bool(words & _FATES) and not words & (_NOTES | _CALENDAR) and not is_of_release


def splits_fish(header: str, cells: pd.Series) -> bool:
    """Whether a column looks like a class, fate or place of fish, and not like notes, dates or measurements."""
    if names_notes(header) or (header_words(header) & _CALENDAR and not header_words(header) & _CLASSES):
        return False
    try:
        tally = cells.value_counts(dropna=False)
    except (TypeError, NotImplementedError):  # cells that hold lists
        tally = cells.map(str).value_counts()
    tally = tally[tally > 0].iloc[: 100 * _MOST_LABELS]  # enough to tell too many labels, however they are spelled
    texts = [None if plain(cell) in (None, "NA") else label_key(cell) for cell in tally.index]
    labels = {text for text in texts if text is not None}
    if names_fate(header):  # labels, or a second column of counts
        return len(set(texts)) > 1
    if header_words(header) & _CLASSES:  # one kind may be marked and the other left empty
        return 1 < len(set(texts)) <= _MOST_NUMBERED_LABELS
    if not 1 < len(labels) <= _MOST_LABELS:
        return False
    repeats = len(labels) < tally[[text is not None for text in texts]].sum()
    if all(parse_number(label, ".") is not None or parse_number(label, ",") is not None for label in labels):
        return repeats and len(labels) <= _MOST_NUMBERED_LABELS and all(label.isdecimal() for label in labels)
    return (repeats or len(labels) <= _MOST_NUMBERED_LABELS) and all(len(label.split()) <= 4 for label in labels)


def warn_about_returns(tables: Sequence[Table], ignore: Sequence[str]) -> None:
    """Refuse an unused column that may be the missing region, and warn of those that may be classes or fates."""
    suspects: dict[str, pd.Series] = {}
    of_releases = set()
    for table in tables:
        for header, cells in not_ignored(table, ignore).items():
            if not splits_fish(header, cells) or _repeats_region(table, cells):
                continue
            suspects.setdefault(header, cells)
            if table is tables[0] and not _is_of_recoveries(table, cells):
                of_releases.add(header)
            if table.assumed and not header_words(header) & (_CLASSES | _FATES | _FLEETS):
                missing = table.assumed[0]
                raise DataError(
                    f"{table.name} has no {missing!r} column, and {header!r} may be it. If so, name it with "
                    f"columns={{{missing!r}: {header!r}}}. If the study has one region, give ignore=[{header!r}]."
                )
    if not suspects:
        return
    listed = "; ".join(
        f"{header!r} ({some(cells.dropna().unique().tolist(), 3)})" for header, cells in suspects.items()
    )
    if any(map(names_fate, suspects)):
        use = "Give fates as rows of the recoveries, with one count column and a 'fate' column"
    elif not of_releases:
        use = (
            "Only the recoveries have them. If one says which fleet or gear caught the fish, name it with "
            f"columns={{'fleet': {next(iter(suspects))!r}}}"
        )
    else:
        use = (
            f"To tell the fish apart, name the class, in each table, with columns={{'group': {next(iter(suspects))!r}}}"
        )
    warn(
        f"Columns that look like a class or fate of fish are not used: {listed}. Kinds of fish that die or are "
        f"reported at different rates bias a pooled fit. {use}. To do without, give ignore={list(suspects)}."
    )


def with_seasons(tables: Sequence[Table], ignore: Sequence[str]) -> list[Table]:
    """The tables with their years cut into quarters, if every year has a season from 1 to 4 beside it.

    Any other part of a year that is left unused draws a warning.
    """
    times = [(i, column) for i, table in enumerate(tables) for column in ("release_time", "time") if column in table]
    parts = {}
    for i, column in times:
        others = not_ignored(tables[i], ignore)
        headers = (split_times.companion(tables[i].headers[column], word, list(others)) for word in _PARTS_OF_YEAR)
        if header := next(filter(None, headers), None):
            parts[i, column] = header
    labels = {label_key(cell) for (i, _), header in parts.items() for cell in tables[i].unused[header].unique()}
    labels = {label.removeprefix("q") for label in labels} - {"none", "na"}
    if len(labels) < 2:
        return list(tables)
    listed = list(dict.fromkeys(parts.values()))
    are_seasons = all(header_words(header) & {"season", "qtr"} for header in listed)
    if not (are_seasons and len(parts) == len(times) and "4" in labels and labels <= set("1234")):
        warn(
            f"The times are whole years, though {some(listed)} cuts them finer ({some(sorted(labels), 4)}). Fish "
            "tagged late in a year then count as at large from its start, which lowers F and M. Join the two columns: "
            "head them year and quarter or month, with no choice of time in columns=, or write times such as 2010Q3. "
            f"To keep whole years, give ignore={listed}."
        )
        return list(tables)
    warn(
        f"The seasons in {some(listed)} are read as the quarters of each year, so rates are per quarter unless the "
        f"model has intervals=0.25. To confirm that, head them quarter; to keep whole years, give ignore={listed}."
    )
    joined = list(tables)
    for (i, column), header in parts.items():
        joined[i] = split_times.joined(joined[i], column, header, "quarter")
    return joined


def _is_of_recoveries(fish: Table, cells: pd.Series) -> bool:
    """Whether, in a table with a row for each fish, only those that were recovered have a value."""
    if not ("release_time" in fish and "time" in fish and len(cells) == len(fish)):
        return False
    never = cells[~fish.filled("time")]
    return len(never) > 0 and all(plain(cell) in (None, "NA") for cell in never.astype(object).dropna().unique())


def _repeats_region(table: Table, cells: pd.Series) -> bool:
    """Whether a column only spells a region column another way, as names beside codes do."""
    for name in ("region", "release_region"):
        if name in table and len(cells) == len(table):
            pairs = pd.DataFrame({"region": table.frame[name].array, "other": cells.array}).drop_duplicates()
            if len(pairs) == table.frame[name].nunique() == cells.nunique():
                return True
    return False
