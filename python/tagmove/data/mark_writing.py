"""Write Program MARK's ``.inp`` files, for cross-checking."""

import os
import re
import string
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tagmove.errors import DataError, warn
from tagmove.paths import replacing

if TYPE_CHECKING:
    from tagmove.data.cohorts import Cohorts
    from tagmove.data.encounters import Encounters

_CODES = string.ascii_uppercase + "123456789"


def write_histories(histories: "Encounters", path: str | os.PathLike[str]) -> dict[str, Any]:
    rows, states = histories.rows, histories.states
    if len(states) > len(_CODES):
        raise DataError(
            f"MARK has one-character codes for {len(_CODES)} states, and these histories have {len(states)}."
        )
    own = all(len(str(state)) == 1 and str(state) in _CODES for state in states)
    codes = list(map(str, states)) if own else list(_CODES[: len(states)])
    if len(states) == 1:
        codes = ["1"]  # the only code that MARK's one-state data types take
    letters = np.array([*codes, ".", "0"])[histories.codes]
    letters[(np.arange(letters.shape[1]) > rows["end"].to_numpy()[:, None]) & ~rows["lost"].to_numpy()[:, None]] = "."
    options: dict[str, Any] = {"layout": "inp", "states": dict(zip(codes, states, strict=True))}
    notes = [
        f"{len(histories.times)} occasions: {', '.join(map(str, histories.times))}",
        f"intervals: {' '.join(f'{length:g}' for length in histories.intervals)}",
        f"states: {', '.join(f'{code} = {state}' for code, state in options['states'].items())}",
    ]
    counts = np.where(rows["lost"], -rows["count"], rows["count"])
    animals = rows["animal"] if histories.named else None
    options |= _write(
        path, list(map("".join, letters)), counts, histories.covariates, notes, histories.simulated, animals
    )
    return options | {"occasions": histories.occasions.copy(), "intervals": histories.intervals.tolist()}


def write_returns(returns: "Cohorts", path: str | os.PathLike[str]) -> dict[str, Any]:
    if len(returns.regions) > 1:
        raise DataError("MARK's dead-recovery layout has no regions, so only a study of one region can be written.")
    if "fate" in returns.pooled():
        warn("MARK's dead-recovery layout has no fates, so they are summed. Use select(fate=...) or pool('fate').")
    cohorts, cells = returns.table, returns.cells
    unseen = cohorts["count"] - np.bincount(cells["cohort"], cells["count"], len(cohorts)).astype(np.int64)
    cohort, counts = np.append(cells["cohort"], cohorts.index).astype(int), np.append(cells["count"], unseen)
    marks = np.full((len(cohort), 2 * len(returns.times)), "0")
    marks[np.arange(len(cohort)), 2 * cohorts["time"].to_numpy()[cohort]] = "1"
    marks[np.arange(len(cells)), 2 * cells["time"].to_numpy(int) + 1] = "1"
    classes = returns.releases[list(returns.classes)].iloc[cohort].reset_index(drop=True)
    if "group" in classes:
        classes["group"] = pd.Categorical(classes["group"], returns.classes["group"])
    notes = [f"dead recoveries (LDLD), {len(returns.times)} occasions: {', '.join(map(str, returns.times))}"]
    first = {} if isinstance(returns.times[0], str) else {"first_time": returns.times[0]}
    return _write(path, list(map("".join, marks)), counts, classes, notes, returns.simulated, None) | first


def _write(
    path: str | os.PathLike[str],
    histories: list[str],
    counts: np.ndarray,
    covariates: pd.DataFrame,
    notes: list[str],
    simulated: bool,
    animals: pd.Series | None,
) -> dict[str, Any]:
    if (missing := covariates.isna().any()).any():
        raise DataError(f"MARK takes no missing covariates, and {missing.idxmax()} has some. Fill them in.")
    options: dict[str, Any] = {"simulated": True} if simulated else {}
    columns = counts[:, None]
    if "group" in covariates:
        options["groups"] = covariates["group"].cat.categories.tolist()
        columns = columns * np.eye(len(options["groups"]), dtype=int)[covariates["group"].cat.codes]
    numbers = covariates.drop(columns="group", errors="ignore")
    numbers = pd.get_dummies(numbers, drop_first=True).astype(float) if numbers.shape[1] else numbers
    options["covariates"] = list(numbers.columns)
    notes = [*(["SIMULATED data"] if simulated else []), *notes]
    notes += [f"{name}: {', '.join(map(str, options[name]))}" for name in ("groups", "covariates") if options.get(name)]
    lines = [_comment(note) for note in notes]
    for i, (history, own, values) in enumerate(
        zip(histories, columns.tolist(), numbers.to_numpy().tolist(), strict=True)
    ):
        fields = [history, *map(str, own), *(np.format_float_positional(value, trim="-") for value in values)]
        lines.append(f"{'' if animals is None else _comment(animals.iloc[i]) + ' '}{' '.join(fields)};")
    with replacing(Path(path).expanduser()) as scratch:
        scratch.write_text("\n".join(lines) + "\n", encoding="ascii", errors="backslashreplace")
    return options


def _comment(text: object) -> str:
    """A label cannot end its comment, or a record."""
    return "/* " + re.sub(r"[\x00-\x1f;*]", " ", str(text)) + " */"
