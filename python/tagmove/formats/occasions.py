"""The occasions of a capture-recapture study: their labels, dates, seasons and spacing."""

import datetime
from collections.abc import Collection, Iterable, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from tagmove.errors import DataError, warn
from tagmove.tables.covariates import read_covariates
from tagmove.tables.dates import duration, read_dates
from tagmove.tables.grids import is_table
from tagmove.tables.reading import Layout, Source, read_table
from tagmove.tables.table import Label, check_labels
from tagmove.tables.times import MAX_STEPS

Occasions: TypeAlias = Collection[Label] | Source  # labels, dates or a table
Intervals: TypeAlias = float | Sequence[float] | np.ndarray | str | datetime.timedelta  # lengths, or their unit

_OCCASIONS = Layout("occasions", {}, {"time": ("occasion",), "date": (), "season": ()}, keep_others=True)


def date_labels(dates: pd.DatetimeIndex) -> list[str]:
    return list(dates.strftime("%Y-%m-%d" if (dates == dates.normalize()).all() else "%Y-%m-%d %H:%M:%S"))


def are_date_labels(labels: Iterable[Label]) -> bool:
    """Whether all are real dates, spelled as `date_labels` spells them."""
    texts = pd.Series([str(label) for label in labels], dtype=object)
    is_spelled_so = texts.str.fullmatch(r"\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d)?").all()
    return bool(is_spelled_so and pd.to_datetime(texts, format="ISO8601", errors="coerce").notna().all())


def check_occasions(number: int) -> None:
    if number > MAX_STEPS:
        raise DataError(f"There are {number:,} occasions; the limit is {MAX_STEPS:,}. Use longer ones.")


def read_occasions(occasions: Occasions) -> pd.DataFrame:
    """A row for each occasion: ``time`` (its label), then any ``date``, ``season`` and covariates."""
    if not is_table(occasions):
        if not isinstance(occasions, Iterable) or not pd.api.types.is_list_like(occasions):
            raise DataError(f"occasions must be a list of labels or dates, or a table, not {occasions!r}.")
        first = next(iter(occasions), None)
        dated = isinstance(first, datetime.date | np.datetime64)
        occasions = pd.DataFrame({"date" if dated else "time": list(occasions)})
    table = read_table(occasions, _OCCASIONS)
    check_occasions(len(table))
    frame = read_covariates(table, [name for name in table.frame if name not in ("time", "date")])
    labels: Sequence[Label] = range(1, len(table) + 1)
    if "date" in table:
        dates = read_dates(table, "date")
        table.refuse(np.append(False, dates[1:] <= dates[:-1]), "date", "is not after the one before. Sort the rows.")
        frame.insert(0, "date", dates)
        labels = date_labels(dates)
    if "time" in table:
        positions, distinct = table.labels("time")
        labels = [distinct[i] for i in positions]
    labels = check_labels(labels, "occasions")
    if not isinstance(labels[0], str) and list(labels) != sorted(labels):
        raise DataError("occasions must be in increasing order.")
    frame.insert(0, "time", list(labels))
    return frame


def interval_lengths(occasions: pd.DataFrame, intervals: Intervals | None) -> np.ndarray:
    """The time between occasions, in the unit that survival is expressed in."""
    steps = len(occasions) - 1
    spacing = None
    dates = occasions.get("date")
    if only_labels := dates is None and are_date_labels(occasions["time"]):
        dates = pd.to_datetime(occasions["time"], format="ISO8601")
    if dates is not None and dates.is_monotonic_increasing:
        spacing = (dates.diff() / pd.Timedelta("1D")).to_numpy()[1:]
    elif pd.api.types.is_numeric_dtype(occasions["time"]):
        spacing = np.diff(occasions["time"])
    if intervals is None and "interval" in occasions:  # as `Histories.occasions` has it
        column = occasions["interval"]
        intervals = list(column[1:] if pd.isna(column[0]) else column[:-1])
    if intervals is None:
        if spacing is not None and spacing.max() > 1.11 * spacing.min():  # months count as equal
            problem = (
                f"The occasions are unevenly spaced, by {spacing.min():g} to {spacing.max():g}. Give the "
                "length of each interval with intervals=[...] or, for dates, survival's unit: intervals='365.25D'."
            )
            if not only_labels:
                raise DataError(problem)
            warn(f"{problem} They now count as equal, which intervals=1 confirms.")
        return np.ones(steps)
    if isinstance(intervals, str | datetime.timedelta):
        if spacing is None or dates is None:
            raise DataError(f"intervals={intervals!r} is a unit of time, which needs occasions with dates.")
        return spacing / (duration(intervals, "intervals") / pd.Timedelta("1D"))
    try:
        given = np.array(intervals, float)
        lengths = np.broadcast_to(given, steps if given.ndim == 0 else len(given))
    except (TypeError, ValueError):
        lengths = np.zeros(0)
    if len(lengths) == steps and (lengths == 0).any() and (lengths > 0).any():
        raise DataError(
            f"intervals must be {steps} positive numbers. Zeros mark a robust design, which is not modelled: "
            "merge the sessions of each primary period into one occasion."
        )
    if len(lengths) != steps or not (np.isfinite(lengths) & (lengths > 0)).all():
        raise DataError(f"intervals must be {steps} positive numbers, one between each two occasions.")
    return lengths
