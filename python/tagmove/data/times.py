"""The time steps of a study, from the labels in its tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tagmove.data.table import Table, check_labels
from tagmove.errors import DataError

MAX_STEPS = 5000
_LONGEST_GAP = 50
_LIST_THEM = "list every time step in order with times=[...]"


def time_steps(columns: Sequence[tuple[Table, str]], times: Sequence[Any] | None) -> tuple[Any, ...]:
    """The user's ``times``, or else every whole number from the first time in ``columns`` to the last."""
    if times is not None:
        if hasattr(times, "__len__") and len(times) > MAX_STEPS:
            raise DataError(f"times lists {len(times):,} steps; the limit is {MAX_STEPS:,}. Use longer steps.")
        steps = check_labels(times, "times")
        if not isinstance(steps[0], str) and list(steps) != sorted(steps):
            raise DataError("times must be in increasing order.")
        return steps

    values = [_whole_numbers(table, column) for table, column in columns]
    used = np.unique(np.concatenate(values))
    # A mistyped year stands far from the rest. Blame the side of the widest gap that has fewer rows.
    gaps = np.diff(used, append=used[-1])
    if gaps.max() > _LONGEST_GAP or used[-1] - used[0] >= MAX_STEPS:
        edge = used[gaps.argmax()]
        late = np.mean(np.concatenate(values) > edge) <= 0.5
        problem = (
            f"leaves a gap of {gaps.max():,} time steps in a study of {used[-1] - used[0] + 1:,} (the limits "
            f"are {_LONGEST_GAP} and {MAX_STEPS:,}). Correct it, or {_LIST_THEM}."
        )
        for (table, column), numbers in zip(columns, values, strict=True):
            table.refuse((numbers > edge) == late, column, problem)
    return tuple(range(used[0], used[-1] + 1))


def step_positions(table: Table, column: str, times: Sequence[Any]) -> np.ndarray:
    """Each row's position in ``times``."""
    remedy = f"Correct it, or {_LIST_THEM}."
    if isinstance(times[0], str):
        return table.positions(column, times, remedy)
    values = table.numbers(column)
    found = np.searchsorted(times, values).clip(max=len(times) - 1)
    table.refuse(np.asarray(times)[found] != values, column, f"is not a step of {times[0]} to {times[-1]}. {remedy}")
    return found


def _whole_numbers(table: Table, column: str) -> np.ndarray:
    try:
        values = table.numbers(column, low=-1e9, high=1e9)
    except DataError as error:
        raise DataError(f"{error} If the times are not numbered, {_LIST_THEM}.") from None
    table.refuse(values % 1 != 0, column, f"is not a whole number. Correct it, or {_LIST_THEM}.")
    return values.astype(np.int64)
