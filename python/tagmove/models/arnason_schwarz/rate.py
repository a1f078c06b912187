"""How a rate varies, and the ways to name its cells."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tagmove.errors import DataError, some
from tagmove.tables.grids import Axes, is_table
from tagmove.tables.reading import Layout, read_table
from tagmove.tables.table import label_key


@dataclass(frozen=True, kw_only=True, eq=False)
class Rate:
    """How survival, detection or movement varies in `ArnasonSchwarz`.

    Parameters
    ----------
    by
        One free probability, or row of movement, for each combination of these: ``"state"``,
        ``"time"``, ``"since_release"``, and any class of animals or occasions such as ``"group"`` or
        ``"season"``. Movement always has a row for each state.
    effects
        A formula of terms added on the logit scale, such as ``"sex + weight"`` or ``"state:weight"``.
        For movement, each term has a coefficient for every move, against staying. The baseline is
        the rate at the mean of each number and the first level of each class. Interactions and
        powers are measured from there, so a covariate's origin and unit do not matter.
    fixed
        Values to hold, 0 and 1 included. One number for all cells; a dict keyed by a label or a
        tuple of labels (``(origin, destination)`` for movement); a table with a column for each of
        some dims and a ``value`` column; or a labelled array, with NaN where free.
    prior
        Beta shapes ``(alpha, beta)``, or for movement a Dirichlet concentration. Give one for all
        cells, or name cells as in ``fixed``; a table has the columns ``alpha, beta`` or
        ``concentration``. Cells not named have the uniform prior.
    effect_sd
        The standard deviation of the normal prior on each effect, per root mean square of its term.
    """

    by: Sequence[str] = ("state",)
    effects: str | None = None
    fixed: Any = None
    prior: Any = None
    effect_sd: float = 1.5

    def __post_init__(self) -> None:
        by = [self.by] if isinstance(self.by, str) else self.by
        if not isinstance(by, list | tuple) or not all(isinstance(n, str) for n in by) or len(set(by)) < len(by):
            raise DataError(f"by={self.by!r} must be a list of different names, such as ['state', 'time'].")
        object.__setattr__(self, "by", tuple(by))
        if not isinstance(self.effects, str | None):
            raise DataError(f"effects={self.effects!r} must be a formula, such as 'sex + weight'.")
        if not isinstance(self.effect_sd, Real) or not 0 < self.effect_sd < np.inf:
            raise DataError(f"effect_sd={self.effect_sd!r} must be a positive number.")

    def __repr__(self) -> str:
        parts = [f"by={list(self.by)}", *([f"effects={self.effects!r}"] if self.effects else [])]
        parts += [f"{name}=..." for name in ("fixed", "prior") if getattr(self, name) is not None]
        return f"Rate({', '.join(parts)})"


Selection = dict[str, int]  # a position along each of some axes


def named_cells(
    setting: Any, name: str, columns: Sequence[str], axes: Axes, own: Sequence[str], wider: Axes
) -> list[tuple[Selection, np.ndarray]]:
    """The cells that a ``fixed`` or ``prior`` setting names, each with its values.

    ``axes`` are all that the rate could vary over, and ``own`` those it does. ``wider`` has, for some
    axes, every label that a user might take to be on them. Broader selections come first,
    so that narrower ones override them.
    """
    if setting is None:
        return []
    if isinstance(setting, xr.DataArray | xr.Dataset):
        frame = setting.to_dataframe(columns[0]) if isinstance(setting, xr.DataArray) else setting.to_dataframe()
        setting = frame[[column for column in columns if column in frame]].dropna().reset_index()
    pairs: Iterator[tuple[Selection, Any]]
    if is_table(setting):
        pairs = _table_cells(setting, name, columns, axes)
    elif isinstance(setting, Mapping):
        pairs = ((_key_cells(key, name, axes, own, wider), value) for key, value in setting.items())
    else:
        pairs = iter([({}, setting)])
    cells = []
    for selection, value in pairs:
        try:
            cells.append((selection, np.array(value, float).reshape(len(columns))))
        except (TypeError, ValueError):
            raise DataError(f"{name} needs ({', '.join(columns)}) for each cell, not {repr(value)[:60]}.") from None
    return sorted(cells, key=lambda cell: len(cell[0]))


def _table_cells(source: Any, name: str, columns: Sequence[str], axes: Axes) -> Iterator[tuple[Selection, Any]]:
    synonyms = {"interval": ("time",), "origin": ("state", "from"), "destination": ("to",)}
    layout = Layout(name, dict.fromkeys(columns, ()), {dim: synonyms.get(dim, ()) for dim in axes}, keep_others=True)
    table = read_table(source, layout)
    if unknown := [column for column in table.frame if column not in layout.names]:
        raise DataError(f"{table.name} has the column {unknown[0]!r}. Its cells can be named by: {', '.join(axes)}.")
    positions = {dim: table.positions(dim, labels, "Correct it.") for dim, labels in axes.items() if dim in table}
    repeated = pd.DataFrame({"": np.zeros(len(table)), **positions}).duplicated()
    table.refuse(repeated.to_numpy(), columns[0], "repeats a cell. Give each cell once.")
    for i, values in enumerate(np.column_stack([table.numbers(column) for column in columns])):
        yield {dim: int(position[i]) for dim, position in positions.items()}, values


def _key_cells(key: Any, name: str, axes: Axes, own: Sequence[str], wider: Axes) -> Selection:
    """Match a key's labels to axes: in the result's dim order if that fits, or else by where each belongs."""
    labels = key if isinstance(key, tuple) else (key,)
    places = {dim: {label_key(label): i for i, label in enumerate(values)} for dim, values in axes.items()}
    keys = [label_key(label) for label in labels]
    if len(keys) == len(own) and all(k in places[dim] for dim, k in zip(own, keys, strict=True)):
        return {dim: places[dim][k] for dim, k in zip(own, keys, strict=True)}

    known = "; ".join(f"{dim}: {some(values, 6)}" for dim, values in axes.items())
    homes = []
    for label, k in zip(labels, keys, strict=True):
        homes.append([dim for dim in axes if k in places[dim] or k in map(label_key, wider.get(dim, ()))])
        if not any(k in places[dim] for dim in axes):
            raise DataError(f"{name}: {label!r} is not a label here ({known}).")
    readings = _readings(keys, homes, own)
    if len(readings) == 1 and all(k in places[dim] for dim, k in readings[0].items()):
        return {dim: places[dim][k] for dim, k in readings[0].items()}
    if not readings:
        raise DataError(f"{name}: {key!r} names no cell. Give at most one label of each dim ({known}).")
    dims = [dim for dim in axes if any(dim in each for each in homes)]
    raise DataError(
        f"{name}: {key!r} could be a label of {' or '.join(dims)} ({known}). Give a table with a column for each "
        f"dim that you mean, and the values."
    )


def _readings(keys: Sequence[str], homes: Sequence[Sequence[str]], own: Sequence[str]) -> list[dict[str, str]]:
    """The ways to give each key a dim of its own, of those that use the most dims that the rate varies by."""
    readings = []
    for dims in product(*homes) if len(keys) <= len({dim for each in homes for dim in each}) else ():
        is_in_order = "destination" not in dims or "origin" in dims[: dims.index("destination")]
        reading = dict(zip(dims, keys, strict=True))
        if len(reading) == len(keys) and is_in_order and reading not in readings:
            readings.append(reading)
    most = max((len(reading.keys() & own) for reading in readings), default=0)
    return [reading for reading in readings if len(reading.keys() & own) == most]
