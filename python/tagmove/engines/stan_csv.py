"""Read the files that CmdStan writes. This needs no CmdStan."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import TypeAlias

import numpy as np

from tagmove.engines.interface import SAMPLER_STATISTICS, Draws
from tagmove.errors import DataError, some

_SETTING = re.compile(r"#\s*(\w+) = (.*?)(?: \(Default\))?\s*$")

Table: TypeAlias = tuple[str, np.ndarray]  # the header line, and the rows


@dataclass(frozen=True)
class Chain:
    path: Path
    settings: dict[str, str]  # from the comments at the top; of two with one name, the first
    columns: list[str]
    rows: np.ndarray  # after warmup


def read_chain(path: Path) -> Chain:
    try:
        text = path.read_text(encoding="utf-8-sig", errors="replace")
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from error
    settings: dict[str, str] = {}
    table = []
    for line in text.split("\n"):
        if setting := _SETTING.match(line):
            settings.setdefault(setting[1], setting[2])
        elif line.strip() and not line.startswith("#"):
            table.append(line)
    columns = table[0].strip().split(",") if table else []
    if not (SAMPLER_STATISTICS.keys() <= set(columns) and {"num_samples", "num_warmup"} <= settings.keys()):
        raise DataError(
            f"{path} is not the output of CmdStan's NUTS sampler. Give the files of its method `sample` "
            "as they were written, with their comments."
        )

    thin = int(settings.get("thin", 1))
    draws = math.ceil(int(settings["num_samples"]) / thin)
    warmup = math.ceil(int(settings["num_warmup"]) / thin) if settings.get("save_warmup") in ("1", "true") else 0
    rows = [line for line in table[1:] if line.count(",") == len(columns) - 1]
    if rows and text.endswith(rows[-1]):  # with no end to the line, its last number may lack digits
        rows.pop()
    if len(rows) != warmup + draws or len(rows) != len(table) - 1:
        raise DataError(
            f"{path} is truncated or damaged: it has {len(rows):,} whole rows, and its header promises "
            f"{warmup + draws:,}. Let the chain finish, or copy the file again."
        )
    if not draws:
        raise DataError(f"{path} has no draws after warmup.")
    try:
        return Chain(path, settings, columns, np.loadtxt(rows[warmup:], delimiter=",", ndmin=2))
    except ValueError as error:
        raise DataError(f"{path} is damaged: {error}") from error


def joined(chains: Sequence[Chain]) -> Draws:
    """The draws of chains that belong to one run."""
    first = chains[0]
    for i, chain in enumerate(chains):
        if chain.columns != first.columns:
            odd = sorted(set(chain.columns) ^ set(first.columns))
            raise DataError(f"{first.path} and {chain.path} are of different programs or data. Compare {some(odd, 4)}.")
        if len(chain.rows) != len(first.rows):
            raise DataError(
                f"The chains are of unequal length: {first.path} has {len(first.rows):,} draws and "
                f"{chain.path} has {len(chain.rows):,}. Give the files of one run."
            )
        for earlier in chains[:i]:
            if np.array_equal(earlier.rows, chain.rows, equal_nan=True):
                raise DataError(f"{earlier.path} and {chain.path} hold the same draws. Give each chain once.")
    return as_draws(first.columns, np.stack([chain.rows for chain in chains]))


def as_draws(columns: list[str], table: np.ndarray) -> Draws:
    """``table`` has the axes (chain, draw, column)."""
    statistics = {
        ours: table[..., columns.index(theirs)] for theirs, ours in SAMPLER_STATISTICS.items() if theirs in columns
    }
    return Draws({name: table[..., places] for name, places in _places(columns).items()}, statistics)


def declared_name(variable: str) -> str:
    """``z`` for ``z.real``, the part of a complex number, and ``pair`` for ``pair:1``, that of a tuple."""
    return re.split("[.:]", variable)[0]


def read_table(path: Path) -> Table:
    """A file that CmdStan has just written, by any method. A ValueError if it has no rows."""
    text = path.read_text(encoding="utf-8", errors="replace")
    lines = [line for line in text.splitlines() if line and not line.startswith("#")]
    if len(lines) < 2:
        raise ValueError(f"{path.name} has no rows.")
    return lines[0], np.loadtxt(lines[1:], delimiter=",", ndmin=2)


def variables(header: str, rows: np.ndarray) -> dict[str, np.ndarray]:
    """The program's variables, each in its own shape after the axis of the rows."""
    return {name: rows[:, places] for name, places in _places_in(header).items()}


@lru_cache(maxsize=4)
def _places_in(header: str) -> dict[str, np.ndarray]:
    return _places(header.split(","))


def _places(columns: Sequence[str]) -> dict[str, np.ndarray]:
    """For each variable, the numbers of its columns in its own shape. ``rate.2.1`` is ``rate[2, 1]``."""
    cells: dict[str, dict[tuple[int, ...], int]] = {}
    for place, column in enumerate(columns):
        if not column.endswith("__"):
            name = re.sub(r"\.\d+", "", column)  # keeps the .real of a complex number and the :1 of a tuple
            index = tuple(int(number) - 1 for number in re.findall(r"\.(\d+)", column))
            cells.setdefault(name, {})[index] = place
    return {
        name: np.reshape([found[index] for index in sorted(found)], [last + 1 for last in max(found)])
        for name, found in cells.items()
    }
