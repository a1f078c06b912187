"""Write Program MARK's ``.inp`` files, for cross-checking."""

import os
import re
import string
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from tagmove.errors import DataError
from tagmove.paths import replacing
from tagmove.tables.table import Label

ReadingOptions: TypeAlias = dict[str, Any]  # the keyword arguments with which a written file is read back

_CODES = string.ascii_uppercase + "123456789"


@dataclass(frozen=True, eq=False)
class Records:
    """What a file will hold, with an entry for each record."""

    letters: np.ndarray  # (record, place in the history)
    counts: np.ndarray  # negative for animals that were removed
    covariates: pd.DataFrame  # ``group`` gets a count column for each class
    animals: pd.Series | None = None


def state_letters(states: Sequence[Label]) -> list[str]:
    """A one-character code for each state: its own name, if every state's will do."""
    if len(states) > len(_CODES):
        raise DataError(
            f"MARK has one-character codes for {len(_CODES)} states, and these histories have {len(states)}."
        )
    if len(states) == 1:
        return ["1"]  # the only code that MARK's one-state data types take
    names = list(map(str, states))
    return names if all(len(name) == 1 and name in _CODES for name in names) else list(_CODES[: len(states)])


def live_dead_letters(release: np.ndarray, recovery: np.ndarray, steps: int) -> np.ndarray:
    """LDLD histories, from each record's step of release and of recovery (-1 if none)."""
    letters = np.full((len(release), 2 * steps), "0")
    letters[np.arange(len(release)), 2 * release] = "1"
    recovered = np.flatnonzero(recovery >= 0)
    letters[recovered, 2 * recovery[recovered] + 1] = "1"
    return letters


def write_inp(path: str | os.PathLike[str], records: Records, notes: Sequence[str], simulated: bool) -> ReadingOptions:
    """Write the records, below the notes as comments."""
    covariates = records.covariates
    missing = covariates.isna().any()
    if missing.any():
        raise DataError(f"MARK takes no missing covariates, and {missing.idxmax()} has some. Fill them in.")
    options: ReadingOptions = {"simulated": True} if simulated else {}
    counts = records.counts[:, None]
    if "group" in covariates:
        group = covariates["group"].cat
        options["groups"] = group.categories.tolist()
        counts = counts * np.eye(len(group.categories), dtype=int)[group.codes]
    numbers = covariates.drop(columns="group", errors="ignore")
    if numbers.shape[1]:
        numbers = pd.get_dummies(numbers, drop_first=True).astype(float)
    options["covariates"] = list(numbers.columns)

    heading = ["SIMULATED data", *notes] if simulated else list(notes)
    heading += [
        f"{name}: {', '.join(map(str, options[name]))}" for name in ("groups", "covariates") if options.get(name)
    ]
    lines = list(map(_record, records.letters, counts.tolist(), numbers.to_numpy().tolist()))
    if records.animals is not None:
        lines = [f"{_comment(animal)} {line}" for animal, line in zip(records.animals, lines, strict=True)]
    text = "\n".join([*map(_comment, heading), *lines]) + "\n"
    with replacing(Path(path).expanduser()) as scratch:
        scratch.write_text(text, encoding="ascii", errors="backslashreplace")
    return options


def _record(letters: np.ndarray, counts: Sequence[int], covariates: Sequence[float]) -> str:
    numbers = [np.format_float_positional(value, trim="-") for value in covariates]
    return " ".join(["".join(letters), *map(str, counts), *numbers]) + ";"


def _comment(text: object) -> str:
    """A label cannot end its comment, or a record."""
    return "/* " + re.sub(r"[\x00-\x1f;*]", " ", str(text)) + " */"
