"""The time steps of a study, from the labels in its tables."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from tagmove.errors import DataError, some, warn
from tagmove.tables.table import Label, Table, check_labels

MAX_STEPS = 5000
_LONGEST_GAP = 50
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_LIST_THEM = "list every time step in order with times=[...]"


def time_steps(columns: Sequence[tuple[Table, str]], times: Sequence[Label] | None) -> tuple[Label, ...]:
    """The user's ``times``, or else every whole number, month or quarter that ``columns`` span."""
    if times is not None:
        if hasattr(times, "__len__") and len(times) > MAX_STEPS:
            raise DataError(f"times lists {len(times):,} steps; the limit is {MAX_STEPS:,}. Use longer steps.")
        steps = check_labels(times, "times")
        if not isinstance(steps[0], str) and list(steps) != sorted(steps):
            raise DataError("times must be in increasing order.")
        return steps

    period = as_period(columns[0][0].cell(0, columns[0][1]))
    frequency = None if period is None else period.freqstr
    used = np.unique(np.concatenate([_ordinals(table, column, frequency)[1] for table, column in columns]))
    # A mistyped year stands far from the rest. Blame the side of the widest gap that has fewer rows.
    gaps = np.diff(used, append=used[-1])
    if gaps.max() > _LONGEST_GAP or used[-1] - used[0] >= MAX_STEPS:
        edge = used[gaps.argmax()]
        values = [ordinals[codes] for codes, ordinals in (_ordinals(*column, frequency) for column in columns)]
        late = np.mean(np.concatenate(values) > edge) <= 0.5
        problem = (
            f"leaves a gap of {gaps.max():,} time steps in a study of {used[-1] - used[0] + 1:,} (the limits "
            f"are {_LONGEST_GAP} and {MAX_STEPS:,}). Correct it, or {_LIST_THEM}."
        )
        for (table, column), ordinals in zip(columns, values, strict=True):
            table.refuse((ordinals > edge) == late, column, problem)
    numbers = range(used[0], used[-1] + 1)
    return tuple(str(pd.Period(ordinal=n, freq=frequency)) for n in numbers) if frequency else tuple(numbers)


def warn_of_empty_steps(columns: Sequence[tuple[Table, str]], times: Sequence[Label]) -> None:
    """Warn if steps that no row mentions may come from a mistyped time, since they count as searched.

    One empty year passes. So do closed seasons among months or quarters: runs shorter than a year,
    unless one cuts a lone row off from the rest.
    """
    positions = [step_positions(table, column, times) for table, column in columns]
    rows = np.sum([np.bincount(at, minlength=len(times)) for at in positions], axis=0)
    used = np.flatnonzero(rows)
    runs = np.diff(used) - 1
    if (period := as_period(times[0])) is None:
        suspect = (runs > 0) & (runs.sum() > 1)
    else:
        rows_before = np.cumsum(rows[used])[:-1]
        lone = (rows_before == 1) | (rows_before == rows.sum() - 1)
        suspect = (runs >= (12 if period.freqstr == "M" else 4)) | (lone & (runs > 2))
    if not suspect.any():
        return
    spans = [
        f"{times[first]}" if first == last else f"{times[first]} to {times[last]}"
        for first, last in zip(used[:-1][suspect] + 1, used[1:][suspect] - 1, strict=True)
    ]
    longest = int(np.argmax(runs * suspect))
    before = used[longest]
    after = used[longest + 1]
    stray = after if rows[after:].sum() <= rows[:after].sum() else before
    table, at = next((table, at) for (table, _), at in zip(columns, positions, strict=True) if stray in at)
    warn(
        f"No row mentions the time steps {some(spans)}, so they count as searched, with nothing found. Is "
        f"{times[stray]} mistyped, in {table.place(int(np.argmax(at == stray)))}? If all is right, {_LIST_THEM}; "
        "and if nobody collected tags then, fix reporting at 0 for those steps."
    )


def falls_within(label: Label, times: Sequence[Label]) -> bool:
    """Whether a number, month, quarter or date lies in the span of ``times``. Names lie nowhere."""
    text = str(label)
    if not isinstance(times[0], str):
        number = re.match(r"-?\d+", text)
        return number is not None and int(times[0]) <= int(number[0]) <= times[-1]
    first = as_period(times[0])
    last = as_period(times[-1])
    period = as_period(label) or as_period(text[:7])
    if first is None or last is None or period is None:
        return False
    return bool(first.asfreq("M", "start") <= period.asfreq("M", "start") <= last.asfreq("M", "end"))


def step_positions(table: Table, column: str, times: Sequence[Label]) -> np.ndarray:
    """Each row's position in ``times``."""
    remedy = f"Correct it, or {_LIST_THEM}."
    if isinstance(times[0], str):
        return with_period_labels(table, column, times).positions(column, times, remedy)
    codes, values = table.distinct_numbers(column)
    found = np.searchsorted(times, values).clip(max=len(times) - 1)
    problem = f"is not a step of {times[0]} to {times[-1]}. {remedy}"
    table.refuse_cells(codes, np.asarray(times)[found] != values, column, problem)
    return found[codes]


def as_period(label: Label) -> pd.Period | None:
    """The month or quarter that a label names. Spreadsheets turn 1966-07 into its first day."""
    text = str(label)
    if match := re.fullmatch(r"(\d{4})[- ]?[Qq]([1-4])", text):
        return pd.Period(year=max(int(match[1]), 1), quarter=int(match[2]), freq="Q")
    if match := re.fullmatch(r"(\d{4})[-/M](0?[1-9]|1[0-2])(?:[-/]01(?:[ T]00:00:00)?)?", text):
        return pd.Period(year=max(int(match[1]), 1), month=int(match[2]), freq="M")
    if (match := re.fullmatch(r"([A-Za-z]{3,9})[-. ]+(\d{4})", text)) and match[1][:3].lower() in _MONTHS:
        return pd.Period(year=max(int(match[2]), 1), month=_MONTHS.index(match[1][:3].lower()) + 1, freq="M")
    return None


def with_period_labels(table: Table, column: str, times: Sequence[Label]) -> Table:
    """The table with its months or quarters spelled as ``times`` spells them."""
    if as_period(times[0]) is None:
        return table
    ours = {as_period(time): time for time in times}
    codes, cells = table.distinct(column)
    labels = [cell if (period := as_period(cell)) is None else ours.get(period, cell) for cell in cells]
    positions, distinct = pd.factorize(np.array(labels, object))
    spelled = pd.Categorical.from_codes(positions[codes], pd.Index(distinct, dtype=object))
    return replace(table, frame=table.frame.assign(**{column: spelled}))


def _ordinals(table: Table, column: str, frequency: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Each row's position in the distinct cells, and the numbers of those steps."""
    if frequency:
        codes, cells = table.distinct(column)
        periods = [as_period(cell) for cell in cells]
        odd = np.array([period is None or period.freqstr != frequency for period in periods], bool)
        problem = f"is not a month or quarter like the first row's. Correct it, or {_LIST_THEM}."
        table.refuse_cells(codes, odd, column, problem)
        ordinals = np.array([period.ordinal for period in periods if period is not None], np.int64)
        dated = all(len(str(cell)) >= 10 and str(cell)[:4].isdigit() for cell in cells)
        if dated and len(set(ordinals)) > 1 and not np.any((ordinals - ordinals[0]) % 3):
            table.fail(0, column, "may stand for a month, a quarter or a year. Write 1966-07, 1966Q3 or 1966.")
        return codes, ordinals
    try:
        codes, values = table.distinct_numbers(column, low=-1e9, high=1e9)
    except DataError as error:
        raise DataError(f"{error} If the times are not numbered, {_LIST_THEM}.") from None
    table.refuse_cells(codes, values % 1 != 0, column, f"is not a whole number. Correct it, or {_LIST_THEM}.")
    return codes, values.astype(np.int64)
