"""Inputs of the tag-return models that vary by time and region, such as effort and reporting."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tagmove.errors import DataError, some
from tagmove.tables.grids import Axes, is_table, labelled, read_grid, spread
from tagmove.tables.table import label_key

_PERCENT = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*%\s*")


def read_input(
    options: Mapping[str, Any], name: str, axes: Axes, *, synonyms: Sequence[str] = (), high: float = np.inf
) -> np.ndarray:
    """An option over all of ``axes``, from a number, a dict by region or by time, an array or a table."""
    value = options[name]
    for each in value.values() if isinstance(value, Mapping) else [value]:
        if isinstance(each, str) and (match := _PERCENT.fullmatch(each)):
            raise DataError(f"{name} has the percentage {each!r}. Give it as a number: {float(match[1]) / 100:g}.")
    if _is_by_time(value, axes):
        series = pd.Series(value)
        value = labelled(series.to_numpy(), {"time": list(series.index)})
    return spread(read_grid(value, name, axes, synonyms=synonyms, high=high, columns=options["columns"])["value"], axes)


def unused_input_notes(options: Mapping[str, Any], names: Sequence[str], axes: Axes) -> list[str]:
    """A line for each of these inputs that has labels which the study lacks, and for needless ``columns``."""
    notes = []
    for name in names:
        if isinstance(value := options[name], Mapping | pd.Series):
            dim = "time" if _is_by_time(value, axes) else "region"
            known = {label_key(label) for label in axes[dim]}
            if extra := [key for key, _ in value.items() if label_key(key) not in known]:
                notes.append(f"{name} for {some(extra)} is unused: the study has no such {dim}")
    if options["columns"] and not any(is_table(options[name]) for name in names):
        notes.append("columns is unused: no input is a table")
    return notes


def _is_by_time(value: Any, axes: Axes) -> bool:
    """Whether its keys are times. Keys that name every region are regions."""
    if "time" not in axes or not isinstance(value, Mapping | pd.Series):
        return False
    if isinstance(value, pd.Series) and value.index.name in axes:
        return value.index.name == "time"
    keys = {label_key(key) for key, _ in value.items()}
    times, regions = ({label_key(label) for label in axes[dim]} for dim in ("time", "region"))
    return not regions <= keys and bool((keys & times) - regions)
