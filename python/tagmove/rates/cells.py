"""The ways in which ``fixed`` and ``prior`` name a rate's cells."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from tagmove.errors import DataError, some
from tagmove.tables.grids import Axes, Grid, is_table
from tagmove.tables.reading import Layout, read_table
from tagmove.tables.table import label_key

Selection = dict[str, int]  # a position along each of some axes


def named_cells(
    setting: Grid, name: str, columns: Sequence[str], axes: Axes, own: Sequence[str], wider: Axes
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
    pairs: Iterator[tuple[Selection, object]]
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


def _table_cells(source: Grid, name: str, columns: Sequence[str], axes: Axes) -> Iterator[tuple[Selection, object]]:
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


def _key_cells(key: object, name: str, axes: Axes, own: Sequence[str], wider: Axes) -> Selection:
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
