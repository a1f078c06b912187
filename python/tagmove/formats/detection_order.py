"""Put millions of detections in order of animal and time, and find those that are there twice."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

import numpy as np
import pandas as pd

from tagmove.tables.dates import in_utc
from tagmove.tables.runs import changes, repeats, tied
from tagmove.tables.threads import SLICE_ROWS, in_threads

Columns: TypeAlias = dict[str, np.ndarray]  # ``time`` in microseconds, and labels as codes from -1

# One 64-bit key holds a time within 285 years of 1970, and the last byte of an animal's code.
_TIME_BITS = 54
_ANIMALS_PER_KEY = 256


@dataclass(frozen=True, eq=False)
class Part:
    """Some detections, in the order of their file."""

    time: np.ndarray  # UTC, in microseconds
    labels: Mapping[str, pd.Categorical]  # animal, station, tag, receiver and count


def in_order(parts: list[Part]) -> pd.DataFrame:
    """One table in order of animal and time. Of rows that also share a station and receiver, the first stays.

    Each part is grouped by animal, and then a few animals at a time are gathered and sorted: many short sorts beat
    one long one. The list is emptied on the way, to save memory.
    """
    kinds = {name: _all_labels([part.labels[name] for part in parts]) for name in parts[0].labels}
    grouped = list(in_threads(_by_animal, (_coded(parts.pop(0), kinds) for _ in range(len(parts)))))
    size = sum(len(columns["time"]) for columns in grouped)
    whole = {name: np.empty(size, values.dtype) for name, values in grouped[0].items()}
    end = 0
    for batch in in_threads(_sorted_once, _batches(grouped, len(kinds["animal"].categories))):
        start = end
        end = end + len(batch["time"])
        for name, values in batch.items():
            whole[name][start:end] = values

    def column(name: str) -> pd.Categorical:
        codes = whole[name][:end] if name in whole else np.full(end, -1, np.int8)
        return pd.Categorical.from_codes(codes, dtype=kinds[name], validate=False)

    time = in_utc(whole["time"][:end].view("datetime64[us]")).array
    labels = {name: column(name) for name in kinds}
    return pd.DataFrame({"animal": labels.pop("animal"), "time": time, **labels}, copy=False)


def _all_labels(columns: Sequence[pd.Categorical]) -> pd.CategoricalDtype:
    return pd.CategoricalDtype(pd.Index(sorted(set().union(*(c.categories.tolist() for c in columns))), dtype=object))


def _coded(part: Part, kinds: Mapping[str, pd.CategoricalDtype]) -> Columns:
    """The part in the codes of the whole table, less the columns that are empty throughout."""
    columns = {"time": part.time.view(np.int64)}
    for name, values in part.labels.items():
        known = kinds[name].categories
        if len(known) or name in ("animal", "station"):
            codes = np.append(known.get_indexer(values.categories), -1)
            columns[name] = codes.astype(np.min_scalar_type(-len(known) - 2)).take(values.codes)
    return columns


def _by_animal(columns: Columns) -> Columns:
    order = np.argsort(columns["animal"], kind="stable")
    return {name: values.take(order) for name, values in columns.items()}


def _batches(parts: Sequence[Columns], n_animals: int) -> Iterator[Sequence[Columns]]:
    """For each few animals that can share a key, their rows in every part."""
    animals = np.arange(n_animals + 1, dtype=parts[0]["animal"].dtype)
    rows_before = np.sum([np.searchsorted(part["animal"], animals) for part in parts], axis=0)
    is_edge = changes(rows_before // SLICE_ROWS, np.arange(n_animals + 1) // _ANIMALS_PER_KEY)
    is_edge[-1] = True

    def pieces(part: Columns) -> Iterator[Columns]:
        for start, stop in pairwise(np.searchsorted(part["animal"], animals[is_edge])):
            yield {name: values[start:stop] for name, values in part.items()}

    return zip(*map(pieces, parts), strict=True)


def _sorted_once(pieces: Sequence[Columns]) -> Columns:
    batch = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
    key = np.left_shift(batch["animal"].astype(np.uint8), _TIME_BITS, dtype=np.int64) + batch["time"]
    order = np.argsort(key, kind="stable")  # quick, as each receiver's detections are in order already
    key = key.take(order)
    suspects = tied(key)
    places = [batch[name][order[suspects]] for name in ("station", "receiver") if name in batch]
    order = np.delete(order, suspects[repeats(np.cumsum(changes(key[suspects])), *places)])
    return {name: values.take(order) for name, values in batch.items()}
