"""Account for the columns that a reader was given and did not use."""

import re
from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from tagmove.errors import DataError, some, warn
from tagmove.tables.numbers import parse_number
from tagmove.tables.reading import TIME, header_key
from tagmove.tables.table import Table, check_labels, label_key, plain

_NOTES = {"note", "notes", "comment", "comments", "remark", "remarks", "memo", "observer", "tagger", "recorder"}
_NOTES |= {"initials", "reference", "citation"}
_CALENDAR = {*TIME, "time", "date", "day", "week"}
_FATES = {"fate", "disposition", "alive", "dead", "died", "death", "killed", "kept", "harvest", "harvested"}
_FATES |= {"released", "rereleased", "discarded", "discards", "mortality"}
_CLASSES = {"sex", "class", "type", "reward", "size", "length", "age", "stage", "maturity", "species", "treatment"}
_COUNTS = {"n", "num", "number", "count", "counts", "freq", "frequency", "total", "animals", "individuals", "nfish"}
_NAMES = {"id", "tag", "field", "sample", "serial", "ring", "band", "specimen", "otolith"}
_MOST_LABELS, _MOST_NUMBERED_LABELS = 100, 20


def _words(header: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header).casefold()))


def names_notes(header: str) -> bool:
    return bool(_words(header) & _NOTES)


def names_fate(header: str) -> bool:
    return bool(_words(header) & _FATES) and not _words(header) & (_NOTES | _CALENDAR)


def holds_counts(header: str, cells: Iterable[object]) -> bool:
    """Whether a column is headed like numbers of animals, and has whole numbers that are not all 1."""
    if not _words(header) & _COUNTS or _words(header) & _NAMES:
        return False
    values = {label_key(cell) for cell in cells if plain(cell) is not None}
    return bool(values - {"1"}) and all(value.isdecimal() for value in values)


def splits_fish(header: str, cells: Iterable[object]) -> bool:
    """Whether a column looks like a class, fate or place of fish, and not like notes, dates or measurements."""
    if names_notes(header) or (_words(header) & _CALENDAR and not _words(header) & _CLASSES):
        return False
    texts = [None if plain(cell) in (None, "NA") else label_key(cell) for cell in cells]
    filled = [text for text in texts if text is not None]
    labels = set(filled)
    if names_fate(header):  # labels, or a second column of counts
        return len(set(texts)) > 1
    if _words(header) & _CLASSES:  # one kind may be marked and the other left empty
        return 1 < len(set(texts)) <= _MOST_NUMBERED_LABELS
    if not 1 < len(labels) <= _MOST_LABELS:
        return False
    repeats = len(labels) < len(filled)
    if all(parse_number(label, ".") is not None or parse_number(label, ",") is not None for label in labels):
        return repeats and len(labels) <= _MOST_NUMBERED_LABELS and all(label.isdecimal() for label in labels)
    return (repeats or len(labels) <= _MOST_NUMBERED_LABELS) and all(len(label.split()) <= 4 for label in labels)


def check_ignore(ignore: Sequence[str]) -> tuple[str, ...]:
    listed = [ignore] if isinstance(ignore, str) else ignore
    if pd.api.types.is_list_like(listed) and not len(listed):
        return ()
    return tuple(map(str, check_labels(listed, "ignore")))


def refuse_options(where: str, **options: object) -> None:
    """Fail if any of these options was given, since ``where`` has no use for it."""
    for name, value in options.items():
        if value is not None and not (isinstance(value, list | tuple | dict) and not value):
            raise DataError(f"{name}= does not apply to {where}. Leave it out.")


def check_headers(tables: Sequence[Table], columns: Mapping[str, str], ignore: Sequence[str]) -> None:
    """Every header that ``columns`` or ``ignore`` names must have been put to that use in some table."""
    present = list(dict.fromkeys(h for table in tables for h in (*table.headers.values(), *table.unused)))
    for ours, theirs in columns.items():
        if not any(header_key(table.headers.get(ours)) == header_key(theirs) for table in tables):
            if header_key(theirs) in map(header_key, present):
                raise DataError(f"columns gives {theirs!r} as {ours!r}, which has no use in this layout. Leave it out.")
            raise DataError(f"columns names {theirs!r}, which is not among the headers: {some(present, 20)}.")
    unused = {header_key(header) for table in tables for header in table.unused}
    for header in ignore:
        if header_key(header) not in unused:
            raise DataError(f"ignore names {header!r}, which is not among the headers: {some(present, 20)}.")


def not_ignored(table: Table, ignore: Sequence[str]) -> dict[str, pd.Series]:
    """The unused columns that the user has not spoken for."""
    keys = set(map(header_key, ignore))
    return {header: cells for header, cells in table.unused.items() if header_key(header) not in keys}


def question_returns(tables: Sequence[Table], ignore: Sequence[str]) -> None:
    """Refuse an unused column that may be the missing region, and warn of those that may be classes or fates."""
    suspects: dict[str, pd.Series] = {}
    for table in tables:
        for header, cells in not_ignored(table, ignore).items():
            if not splits_fish(header, cells) or _repeats_region(table, cells):
                continue
            suspects.setdefault(header, cells)
            if table.assumed and not _words(header) & (_CLASSES | _FATES):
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
    else:
        use = (
            f"To tell the fish apart, name the class in both tables with columns={{'group': {next(iter(suspects))!r}}}"
        )
    warn(
        f"Columns that look like a class or fate of fish are not used: {listed}. Kinds of fish that die or are "
        f"reported at different rates bias a pooled fit. {use}. To do without, give ignore={list(suspects)}."
    )


def _repeats_region(table: Table, cells: pd.Series) -> bool:
    """Whether a column only spells a region column another way, as names beside codes do."""
    for name in ("region", "release_region"):
        if name in table and len(cells) == len(table):
            pairs = set(zip(table.frame[name], cells, strict=True))
            if len(pairs) == table.frame[name].nunique() == cells.nunique():
                return True
    return False


def printed(unused: Sequence[str], width: int) -> str:
    """The line that printed data end with, if anything was left unused."""
    return f"\n  {'unused:':{width}} {some(unused, 30)}" if unused else ""
