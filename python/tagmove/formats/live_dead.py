"""MARK's LD pairs: for each occasion, a column for seen alive and one for found dead before the next."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from tagmove.errors import DataError
from tagmove.formats.history_strings import Written, dead_code, refuse_history
from tagmove.formats.occasions import Intervals, Occasions, read_occasions
from tagmove.tables.table import Label, plain

LAYOUTS = ("live_dead", "known_fate")
_NOTHING, _DOT = "0", "."


def from_pairs(written: Written, states: Collection[Label] | None, *, known_fate: bool) -> Written:
    """A column for each occasion, and one more for the end of the last interval.

    A death is written on the occasion that ends its interval.
    """
    table = written.table
    width = written.cells.shape[1]
    if width % 2:
        raise DataError(f"{table.name} has {width} columns in each history, but LD pairs need an even number.")
    texts = np.array([_NOTHING if plain(symbol) is None else str(plain(symbol)) for symbol in written.symbols], object)
    live = texts[written.cells[:, ::2]]
    dead = texts[written.cells[:, 1::2]]
    problem = "has a code other than 0, 1 or . in a dead column. Barker's resightings are not modelled."
    refuse_history(table, ~np.isin(dead, [_NOTHING, "1", _DOT]).all(axis=1), problem)
    seen = _at_starts((live != _NOTHING) & (live != _DOT), False)
    died = _at_ends(dead == "1", False)
    dead_by_then = np.cumsum(died, axis=1)
    problem = "has an encounter after the animal was found dead. Correct one of them."
    refuse_history(table, ((seen & (dead_by_then > 0)) | (dead_by_then > 1)).any(axis=1), problem)

    named = [*states, *states.values()] if isinstance(states, dict) else [] if states is None else list(states)
    code = dead_code([*texts, *named])
    if known_fate:
        return _known_fates(written, live, dead, code)
    symbols = np.where(died, code, _at_starts(live, _DOT))
    searched = _at_ends(dead != _DOT, False)
    last = _final(searched | _at_starts(live != _DOT, False))
    unreported = _unreported_steps(written, seen, died, searched, last)
    return replace(_respelled(written, symbols), dead=code, has_recoveries=True, last=last, unreported=unreported)


def with_closing_occasion(occasions: Occasions | None, intervals: Intervals | None, pairs: int) -> Occasions | None:
    """The occasions and one that ends the last interval, unless the user listed it."""
    if occasions is None:
        return None
    calendar = read_occasions(occasions)
    if len(calendar) == pairs + 1:
        return calendar
    if len(calendar) != pairs or "date" in calendar:
        raise DataError(
            f"occasions lists {len(calendar):,}, and the histories have {pairs:,} LD pairs. "
            f"List {pairs + 1:,}: one for each pair, and the end of the last interval."
        )
    times = calendar["time"].tolist()
    if isinstance(times[-1], str):
        closing = f"after {times[-1]}"
    else:
        step = times[-1] - times[-2] if pairs > 1 else 1
        if isinstance(intervals, list | tuple | np.ndarray) and list(intervals[:-1]) == np.diff(times).tolist():
            step = intervals[-1]  # the labels are in the unit of the intervals
        closing = plain(times[-1] + step)
    return calendar.reindex(range(pairs + 1)).assign(time=[*times, closing])


def _known_fates(written: Written, live: np.ndarray, dead: np.ndarray, code: str) -> Written:
    """``10`` lived through the interval, ``11`` died in it, and ``00`` was not watched.

    Each spell of watching becomes a row. To count the time between two as survived would bias survival upwards,
    since an animal that dies then is never heard of.
    """
    table = written.table
    watched = live == "1"
    joint = "Known fates have only the pairs 10, 11 and 00. For joint live-dead data, give layout='live_dead'."
    refuse_history(table, ~np.isin(live, [_NOTHING, "1", _DOT]).all(axis=1), f"has a state other than 1. {joint}")
    refuse_history(table, (~watched & (dead == "1")).any(axis=1), f"has the pair 01. {joint}")
    refuse_history(table, (watched & (dead == _DOT)).any(axis=1), f"has the pair 1. in it. {joint}")
    refuse_history(table, ~watched.any(axis=1), "was never watched. Remove it.")
    change = np.diff(watched.astype(int), axis=1, prepend=0, append=0)
    (row, first) = np.nonzero(change == 1)
    (_, last) = np.nonzero(change == -1)
    occasion = np.arange(change.shape[1])
    symbols = np.where((first[:, None] <= occasion) & (occasion <= last[:, None]), "1", _NOTHING).astype(object)
    died = np.flatnonzero(dead[row, last - 1] == "1")
    symbols[died, last[died]] = code
    last[died] = occasion[-1]  # had they lived, they would have been watched on

    spells = table.take(row)
    number = pd.Series(row).groupby(row).cumcount().to_numpy() + 1
    if "animal" in spells and number.max() > 1:
        names = [name if n == 1 else f"{name} ({n})" for name, n in zip(spells.frame["animal"], number, strict=True)]
        spells = replace(spells, frame=spells.frame.assign(animal=names))
    varying = {name: values.iloc[row] for name, values in written.varying.items()}
    return replace(_respelled(written, symbols), table=spells, varying=varying, dead=code, last=last)


def _unreported_steps(
    written: Written, seen: np.ndarray, died: np.ndarray, searched: np.ndarray, last: np.ndarray
) -> tuple[int, ...]:
    """The intervals in which no dead animal was looked for. A dot matters only after an animal's last encounter."""
    occasion = np.arange(seen.shape[1])
    unknown = (occasion > _final(seen)[:, None]) & (occasion <= last[:, None]) & ~died.any(axis=1, keepdims=True)
    skipped = (unknown & ~searched).any(axis=0)
    mixed = skipped & ((unknown & searched) | died).any(axis=0)
    problem = (
        "has a dot in a dead column in which other animals could be found. Write 0 there and give such animals "
        "a class whose recovery is fixed at 0, or end the history with dots."
    )
    refuse_history(written.table, (unknown & ~searched & mixed).any(axis=1), problem)
    return tuple((np.flatnonzero(skipped) - 1).tolist())


def _at_starts(by_interval: np.ndarray, filler: object) -> np.ndarray:
    return np.column_stack([by_interval, np.full(len(by_interval), filler)])


def _at_ends(by_interval: np.ndarray, filler: object) -> np.ndarray:
    return np.column_stack([np.full(len(by_interval), filler), by_interval])


def _final(flags: np.ndarray) -> np.ndarray:
    return flags.shape[1] - 1 - flags[:, ::-1].argmax(axis=1)


def _respelled(written: Written, symbols: np.ndarray) -> Written:
    cells, distinct = pd.factorize(symbols.ravel())
    return replace(written, cells=cells.reshape(symbols.shape), symbols=list(distinct))
