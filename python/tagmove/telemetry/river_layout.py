"""The layout of a river: its places in order, where fish were released along it, and the distances."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from tagmove.errors import DataError, some
from tagmove.tables.table import Label, check_labels, label_key
from tagmove.telemetry.network import INNER, OUTER, Network

Order: TypeAlias = Sequence[Label | Sequence[Label]]  # arrays in parallel channels share an entry
Distances: TypeAlias = Mapping[Label, float] | pd.DataFrame | str | PathLike[str]


@dataclass(frozen=True, eq=False)
class RiverLayout:
    """A *place* is an array, or several in parallel channels. Reach k ends at place k."""

    network: Network
    places: tuple[str, ...]
    place: np.ndarray  # of each station; -1 if its array is not in the order
    sites: Mapping[str, int]  # for the key of each name that fish can be released at, the first place below it
    has_two_lines: bool  # at the last place

    def first_place(self, site: Label, *, only_site: bool) -> int:
        first = self.sites.get(label_key(site), 0 if only_site else None)
        if first is None:
            raise DataError(
                f"The release site {site!r} has no place in the river. Put it in order=, before the first array "
                "that its fish meet."
            )
        if first == len(self.places):
            raise DataError(f"No array lies below the release site {site!r}. Correct order=, or remove its fish.")
        return first


def read_layout(order: Order, network: Network) -> RiverLayout:
    """Entries of ``order`` that are not arrays are release sites."""
    if isinstance(order, Mapping | set) or not pd.api.types.is_list_like(order):
        raise DataError("order must list the arrays as the fish meet them, such as ['A1', ['East', 'West'], 'A3'].")
    entries = [list(entry) if pd.api.types.is_list_like(entry) else [entry] for entry in order]
    check_labels([name for entry in entries for name in entry], "order")
    arrays = {label_key(name): i for i, name in enumerate(network.arrays)}
    places: list[str] = []
    stated: dict[str, int] = {}
    of_array = np.full(len(arrays), -1)
    for entry in entries:
        found = [arrays[key] for key in map(label_key, entry) if key in arrays]
        if not found:
            stated |= dict.fromkeys(map(label_key, entry), len(places))
        elif len(found) < len(entry):
            raise DataError(f"order has {entry}, and not all of those are arrays ({some(network.arrays, 20)}).")
        else:
            of_array[found] = len(places)
            places.append(" or ".join(network.arrays[i] for i in found))
    if not places:
        raise DataError(f"order names none of the arrays: {some(network.arrays, 20)}.")

    place = of_array[network.array]
    at_receivers = [*zip(network.stations, place, strict=True), *zip(network.arrays, of_array, strict=True)]
    sites = {label_key(name): int(at) + 1 for name, at in at_receivers if at >= 0}
    sites |= {label_key(name): int(of_array[ahead]) for name, ahead in network.releases.items() if of_array[ahead] >= 0}
    two_lines = {INNER, OUTER} <= set(network.line[place == len(places) - 1])
    return RiverLayout(network, tuple(places), place, sites | stated, two_lines)


def check_order_is_used(order: Order, network: Network, sites: Sequence[Label]) -> None:
    """A misspelt array would otherwise pass for a release site."""
    known = set(map(label_key, [*network.arrays, *network.releases, *sites]))
    names = [name for entry in order for name in (entry if pd.api.types.is_list_like(entry) else [entry])]
    if strange := [name for name in names if label_key(name) not in known]:
        raise DataError(
            f"order has {strange[0]!r}, which is neither an array ({some(network.arrays, 20)}) nor a release site."
        )


def reach_lengths(distances: Distances, layout: RiverLayout, site: Label, first: int) -> np.ndarray:
    """Kilometres to each place from the one before, or from the site; NaN above the site and where unknown."""
    lengths = np.full(len(layout.places), np.nan)
    if isinstance(distances, Mapping | pd.Series):
        lengths[first:] = _from_positions(dict(distances), layout, site, first)
    else:
        lengths[first:] = _from_matrix(distances, layout, site, first)
    if (lengths == 0).any():
        raise DataError(f"distances gives no length to the reach that ends at {layout.places[np.nanargmin(lengths)]}.")
    return lengths


def _from_positions(given: Mapping[Label, float], layout: RiverLayout, site: Label, first: int) -> np.ndarray:
    """River kilometres, which may rise or fall downstream. Parallel arrays lie at their mean."""
    network = layout.network
    known = {*layout.sites, *map(label_key, [*network.arrays, site])}
    if strange := [name for name in given if label_key(name) not in known]:
        raise DataError(f"distances has {strange[0]!r}, which is neither an array nor a release site.")
    numbers = pd.to_numeric(pd.Series(list(given.values()), list(map(label_key, given))), errors="coerce")
    if not np.isfinite(numbers).all():
        raise DataError("distances must give each array and release site its river kilometre, as a number.")
    of_station = numbers.reindex([label_key(network.arrays[i]) for i in network.array]).reset_index(drop=True)
    of_place = of_station.groupby([layout.place, network.array]).first().groupby(level=0).mean()
    positions = np.array([numbers.get(label_key(site), np.nan), *of_place.loc[first:]])
    steps = np.diff(positions[~np.isnan(positions)])
    if (steps > 0).any() and (steps < 0).any():
        raise DataError("distances must rise or fall all along order=. Give positions, and not the lengths of reaches.")
    return np.abs(np.diff(positions))


def _from_matrix(source: Distances, layout: RiverLayout, site: Label, first: int) -> np.ndarray:
    """actel's matrix of metres between stations, which calls them St.1, St.2, ... in the order of their table."""
    try:
        matrix = (
            source
            if isinstance(source, pd.DataFrame)
            else pd.read_csv(Path(str(source)).expanduser().resolve(), index_col=0)
        )
        metres = matrix.to_numpy(float)
    except (OSError, TypeError, ValueError) as error:
        raise DataError(f"distances must be a dict of river kilometres, or actel's distance matrix. {error}") from None
    keys = pd.Index([label_key(name) for name in matrix.columns])
    stations = keys.get_indexer([label_key(name) for name in layout.network.stations])
    if (stations < 0).any():
        stations = keys.get_indexer([f"st.{i + 1}" for i in range(len(stations))])
    if (stations < 0).any() or metres.shape != (len(keys), len(keys)):
        raise DataError("A matrix of distances needs a row and a column for each station.")
    start = keys.get_indexer([label_key(site)])
    stops = [start[start >= 0], *(stations[layout.place == place] for place in range(first, len(layout.places)))]
    return np.array([metres[np.ix_(a, b)].mean() / 1000 if len(a) else np.nan for a, b in pairwise(stops)])
