"""The rule for missing values in a covariate that changes: an animal keeps its last known value."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tagmove.data.state_codes import FOUND_DEAD, MISSED, NOT_SOUGHT
from tagmove.errors import DataError, some
from tagmove.tables.table import Label, label_key, plain

_MOSTLY_MISSING = 0.1  # of the values where animals were missed; beyond this, a gap tells that an animal was


@dataclass(frozen=True)
class Gaps:
    """The missing values of one covariate, counted over animals at large."""

    total: int
    in_searches: int  # on occasions when the animal was looked for
    example: str
    follow_capture: bool  # whether it seems to be measured only when an animal is caught

    @classmethod
    def of(cls, missing: np.ndarray, codes: np.ndarray, rows: pd.DataFrame, times: Sequence[Label]) -> "Gaps":
        """``missing`` and ``codes`` are by (row, occasion)."""
        occasion = np.arange(len(times))
        needed = (
            (occasion > rows[["first"]].to_numpy()) & (occasion <= rows[["end"]].to_numpy()) & (codes != FOUND_DEAD)
        )
        needed[:, -1] &= codes[:, -1] != NOT_SOUGHT

        def count(where: np.ndarray) -> int:
            return int(rows["count"].to_numpy() @ (needed & where).sum(axis=1))

        row, column = np.unravel_index((missing & needed).argmax(), missing.shape)
        return cls(
            total=count(missing),
            in_searches=count(missing & (codes != NOT_SOUGHT)),
            example=f"animal {plain(rows['animal'].iloc[row])!r} on occasion {times[column]}",
            follow_capture=count(missing & (codes == MISSED)) > _MOSTLY_MISSING * count(codes == MISSED),
        )


def on_occasions(name: str, given: pd.DataFrame, times: Sequence[Label]) -> np.ndarray:
    """(row, occasion), with NaN where there is no value.

    Columns go by the occasions' labels, by their numbers from 1, or (with no headers) by position.
    """
    headers = [label_key(header) for header in given.columns]
    size = len(times)
    by_label = {label_key(time): place for place, time in enumerate(times)}
    by_number = {str(place + 1): place for place in range(size)}
    numbers = [header.lstrip("0") for header in headers]
    places = None
    if isinstance(given.columns, pd.RangeIndex):
        places = list(given.columns) if len(headers) in (size - 1, size) else None
    elif set(headers) <= set(by_label):
        places = [by_label[header] for header in headers]
    elif set(numbers) <= set(by_number) and len(headers) >= size - 1:
        places = [by_number[number] for number in numbers]
    if places is None or len(set(places)) < len(places):
        raise DataError(
            f"{name} has {len(headers):,} columns ({some(headers)}), which do not match the {size:,} occasions "
            f"({some(times)}). Give a column for each, headed by its label or its number."
        )
    values = np.full((len(given), size), np.nan)
    values[:, places] = given.to_numpy()
    return values


def carried_forward(name: str, values: np.ndarray, first: np.ndarray, animals: pd.Series) -> np.ndarray:
    """Each gap takes the value before it. Occasions before the release, which no model reads, take the release's."""
    filled = pd.DataFrame(values).ffill(axis=1).to_numpy()
    at_release = filled[np.arange(len(filled)), first]
    if (unknown := np.isnan(at_release)).any():
        raise DataError(
            f"{name} has no value at the release of animal {animals.tolist()[unknown.argmax()]!r} and "
            f"{unknown.sum() - 1:,} more. Later gaps take the last known value, but the first is needed: fill it in."
        )
    return np.where(np.arange(filled.shape[1]) < first[:, None], at_release[:, None], filled)
