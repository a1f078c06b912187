"""The layout of a river: its places in order, where fish were released along it, and the distances."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from tagmove.errors import DataError, some
from tagmove.tables.table import Label, check_labels, label_key
from tagmove.telemetry.network import INNER, OUTER, Network

# Arrays in parallel channels share a list. A split is a dict, with the order of each of its routes.
Order: TypeAlias = Sequence["Label | Sequence[Label] | Mapping[Label, Order]"]
Distances: TypeAlias = Mapping[Label, float] | pd.DataFrame | str | PathLike[str]
RELEASE = "release"
TRUNK = "river"  # the route of an array that lies on none of the user's
_EXAMPLE = "['A1', {'main': ['M1', 'M2'], 'side': ['S1']}, 'A3']"


@dataclass(frozen=True, eq=False, kw_only=True)
class RiverLayout:
    """A *place* is an array, or several in parallel channels. Each comes after all that lie above it."""

    network: Network
    places: tuple[str, ...]
    place: np.ndarray  # of each station; -1 if its array is not in the order
    ahead: np.ndarray  # by (place, place): whether the second can be the next
    sites: Mapping[str, Sequence[int]]  # for the key of each name that fish can be released at, the first places below
    route: tuple[str, ...]  # of each place; empty if it is on none
    routes: Mapping[str, Sequence[int]]  # the places on each, with those of any routes within it
    splits: list[list[str]]  # the routes that leave each junction

    @cached_property
    def below(self) -> np.ndarray:
        """By (place, place): whether the second lies below the first."""
        below = self.ahead.copy()
        for at in reversed(range(len(below))):
            below[at] |= below[self.ahead[at]].any(axis=0)
        return below

    @cached_property
    def has_two_lines(self) -> np.ndarray:
        """For each place: whether it is a last one, with an inner and an outer line."""
        lines = [set(self.network.line[self.place == at]) for at in range(len(self.places))]
        return np.array([{INNER, OUTER} <= each for each in lines]) & ~self.ahead.any(axis=1)

    def marked(self, heads: Iterable[Sequence[int]]) -> np.ndarray:
        """By (site, place): whether the place is among that site's heads."""
        return np.array([np.isin(np.arange(len(self.places)), own) for own in heads])

    def from_heads(self, is_head: np.ndarray) -> np.ndarray:
        """Whether each place is one of those marked along the last axis, or lies below one."""
        return is_head | (is_head @ self.below)

    def heads(self, site: Label, *, only_site: bool) -> Sequence[int]:
        """The first places below a release site."""
        top = np.flatnonzero(~self.ahead.any(axis=0)).tolist()
        heads = self.sites.get(label_key(site), top if only_site else None)
        if heads is None:
            raise DataError(
                f"The release site {site!r} has no place in the river. Put it in order=, before the first array "
                "that its fish meet."
            )
        if not heads:
            raise DataError(f"No array lies below the release site {site!r}. Correct order=, or remove its fish.")
        return heads


def read_layout(order: Order, network: Network) -> RiverLayout:
    """Entries of ``order`` that are not arrays are release sites."""
    check_labels(_names(order), "order")
    walk = _Walk(network)
    walk.along(order, "", [])
    if not walk.places:
        raise DataError(f"order names none of the arrays: {some(network.arrays, 20)}.")
    ahead = np.array([np.isin(np.arange(len(walk.places)), walk.ahead[at]) for at in range(len(walk.places))])
    of_array = walk.of_array
    place = of_array[network.array]
    at_receivers = [*zip(network.stations, place, strict=True), *zip(network.arrays, of_array, strict=True)]
    sites = {label_key(name): walk.ahead[at] for name, at in at_receivers if at >= 0}
    for name, arrays in network.releases.items():
        if heads := sorted({int(of_array[array]) for array in arrays} - {-1}):
            sites[label_key(name)] = heads
    stated = {key: heads for key, heads in walk.ahead.items() if isinstance(key, str)}
    return RiverLayout(
        network=network,
        places=tuple(walk.places),
        place=place,
        ahead=ahead,
        sites=sites | stated,
        route=tuple(walk.route),
        routes=walk.routes,
        splits=walk.splits,
    )


class _Walk:
    """Goes down an order, numbering its places and linking each place and release site to the next."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._arrays = {label_key(name): i for i, name in enumerate(network.arrays)}
        self.of_array = np.full(len(network.arrays), -1)
        self.places: list[str] = []
        self.route: list[str] = []
        self.ahead: dict[int | str, list[int]] = {}  # by the number of a place, or the key of a site
        self.routes: dict[str, Sequence[int]] = {}
        self.splits: list[list[str]] = []

    def along(self, order: Order, route: str, above: list[int | str]) -> list[int | str]:
        """Given the places and sites that lead into a stretch, returns those that lead out of it."""
        for entry in order:
            if isinstance(entry, Mapping):
                above = self._split(entry, above)
                continue
            names = _as_list(entry)
            found = [self._arrays[key] for key in map(label_key, names) if key in self._arrays]
            if not found:
                self.ahead |= {label_key(name): [] for name in names}
                above = [*above, *map(label_key, names)]
                continue
            if len(found) < len(names):
                raise DataError(
                    f"order has {names}, and not all of those are arrays ({some(self._network.arrays, 20)})."
                )
            place = len(self.places)
            self.of_array[found] = place
            self.places.append(" or ".join(self._network.arrays[i] for i in found))
            self.route.append(route)
            for each in above:
                self.ahead[each].append(place)
            self.ahead[place] = []
            above = [place]
        return above

    def _split(self, routes: Mapping[Label, Order], above: list[int | str]) -> list[int | str]:
        names = [str(name) for name in check_labels(list(routes), "A split of order")]
        if len(names) < 2:
            raise DataError(f"order has a split with the one route {names[0]!r}. Give two or more, as in {_EXAMPLE}.")
        self.splits.append(names)
        ends = []
        for name, order in zip(names, routes.values(), strict=True):
            if label_key(name) in map(label_key, [TRUNK, RELEASE, "0", ".", "dead", *self.routes]):
                raise DataError(f"order has the route {name!r}, a name that is taken. Give each route its own.")
            first = len(self.places)
            self.routes[name] = []
            ends += self.along(_as_list(order), name, above)
            self.routes[name] = range(first, len(self.places))
            if not self.routes[name]:
                raise DataError(
                    f"The route {name!r} has no array, so its share of the fish cannot be told from their survival. "
                    "Leave the other routes of that split out of order= too, for survival over all of them together."
                )
        return ends


def _as_list(entry: object) -> list[Label]:
    return list(entry) if isinstance(entry, Iterable) and not isinstance(entry, str | Mapping) else [entry]


def _names(order: Order) -> list[Label]:
    """Of every array and release site."""
    if isinstance(order, Mapping | set) or not pd.api.types.is_list_like(order):
        raise DataError("order must list the arrays as the fish meet them, such as ['A1', ['East', 'West'], 'A3'].")
    names = []
    for entry in order:
        if isinstance(entry, Mapping):
            names += [name for route in entry.values() for name in _names(_as_list(route))]
        elif any(pd.api.types.is_list_like(each) for each in _as_list(entry)):
            raise DataError(f"order has {entry}. For routes with several arrays, give a dict, as in {_EXAMPLE}.")
        else:
            names += _as_list(entry)
    return names


def check_order_is_used(order: Order, network: Network, sites: Sequence[Label]) -> None:
    """A misspelt array would otherwise pass for a release site."""
    known = set(map(label_key, [*network.arrays, *network.releases, *sites]))
    if strange := [name for name in _names(order) if label_key(name) not in known]:
        raise DataError(
            f"order has {strange[0]!r}, which is neither an array ({some(network.arrays, 20)}) nor a release site."
        )


def reach_lengths(distances: Distances, layout: RiverLayout, site: Label, first: int) -> np.ndarray:
    """Kilometres to each place from the one before, or from the site; NaN above the site and where unknown."""
    if layout.routes:
        raise DataError("distances does not apply to a river with routes, which differ in length. Leave it out.")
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
