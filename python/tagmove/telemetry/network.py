"""Stations, the arrays they belong to, and the unwatched areas between arrays."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pandas as pd

from tagmove.data.state_codes import MAX_STATES
from tagmove.errors import DataError, some
from tagmove.tables.reading import Layout, Source, read_table
from tagmove.tables.table import Label, Table, check_labels, label_key
from tagmove.tables.threads import looked_up

INNER, OUTER, UNPAIRED = 1, 2, 4  # bits, so that several detections can be combined
SIDES = ("inner", "outer")
Areas: TypeAlias = Mapping[Label, Label | Sequence[Label]]  # for each array: its area, or (inner, outer)

STATIONS = Layout(
    "stations",
    {"station": ("station name", "receiver", "site"), "array": ("glatos array",)},
    {"line": (), "paired": (), "type": ()},
)
DEPLOYMENTS = Layout(
    "deployments",
    {
        "station": ("station name",),
        "start": ("deploy date time", "deploy date", "deployed", "start date"),
        "stop": (
            "end",
            "recover date time",
            "recovery date",
            "recovered",
            "recover date",
            "stop date",
            "end date",
            "retrieved",
            "retrieval date",
        ),
    },
    {"receiver": ("receiver id", "ins serial no")},
)


@dataclass(frozen=True)
class Network:
    """The states are the arrays and then the areas."""

    stations: tuple[str, ...]
    array: np.ndarray  # of each station
    line: np.ndarray  # of each station
    arrays: tuple[str, ...]
    areas: tuple[str, ...]
    sides: tuple[tuple[int, ...], ...]  # each array's area, or a gate's inner and outer areas
    releases: Mapping[str, list[int]] = field(default_factory=dict)  # sites with no receiver: the first arrays ahead

    @property
    def states(self) -> tuple[str, ...]:
        return self.arrays + self.areas

    @property
    def gates(self) -> list[int]:
        return [i for i, sides in enumerate(self.sides) if len(sides) == 2]

    @property
    def lined_gates(self) -> list[int]:
        """The gates that can show a direction."""
        return [gate for gate in self.gates if {INNER, OUTER} <= set(self.line[self.array == gate])]

    def allowed(self) -> np.ndarray:
        """A fish stays, or moves between an array and an area beside it."""
        allowed = np.eye(len(self.states), dtype=bool)
        for array, sides in enumerate(self.sides):
            allowed[array, list(sides)] = allowed[list(sides), array] = True
        return allowed


def read_network(source: Source, areas: Areas | None, columns: Mapping[str, str]) -> Network:
    listed = read_table(source, STATIONS, columns)
    is_release = _is_release(listed)
    table = listed.take(~is_release)
    if not len(table):
        raise DataError(f"{table.name} lists no stations.")
    (station, stations) = table.labels("station")
    (array, arrays) = table.labels("array")
    if len(arrays) >= MAX_STATES:
        table.refuse(array >= MAX_STATES - 1, "array", f"goes over the limit of {MAX_STATES} states. Pool some arrays.")
    line = _lines(table)
    first = np.unique(station, return_index=True)[1]
    again = (array != array[first][station]) | (line != line[first][station])
    table.refuse(again, "station", "is listed earlier in another array or line. Give each station one.")
    has_lines = [{INNER, OUTER} <= set(line[array == i]) for i in range(len(arrays))]
    if areas is None:
        areas = {
            name: ("inside", "outside") if gate else "inside" for name, gate in zip(arrays, has_lines, strict=True)
        }
    if not isinstance(areas, Mapping):
        raise DataError("areas must be a dict such as {'Reef': 'Bay', 'Mouth': ('Bay', 'Sea')}.")
    given = {label_key(name): value for name, value in areas.items()}
    if odd := given.keys() ^ {label_key(name) for name in arrays}:
        raise DataError(
            f"areas must have one entry for each array ({some(arrays, 20)}), and differs in {some(sorted(odd))}."
        )
    beside = []
    for name, gate in zip(arrays, has_lines, strict=True):
        value = given[label_key(name)]
        beside.append(
            [str(area) for area in check_labels(value if pd.api.types.is_list_like(value) else [value], "areas")]
        )
        if len(beside[-1]) > 2 or (gate and len(beside[-1]) == 1):
            raise DataError(
                f"areas[{name!r}] must be one area or, for a gate with two lines, (inner area, outer area)."
            )
    names = tuple(dict.fromkeys(area for pair in beside for area in pair))
    states = check_labels([*map(str, arrays), *names], "The list of arrays and areas")
    sides = tuple(tuple(states.index(area) for area in pair) for pair in beside)
    releases = _releases(listed.take(is_release), arrays) if is_release.any() else {}
    return Network(tuple(map(str, stations)), array[first], line[first], states[: len(arrays)], names, sides, releases)


def _is_release(table: Table) -> np.ndarray:
    """actel lists its release sites among the stations."""
    if "type" not in table:
        return np.zeros(len(table), bool)
    return np.array([label_key(cell) == "release" for cell in table.frame["type"].astype(str)], bool)


def _releases(table: Table, arrays: Sequence[Label]) -> dict[str, list[int]]:
    """Above parallel channels, actel writes the arrays as A1|A2."""
    (site, sites) = table.labels("station")
    (ahead, names) = table.labels("array")
    found = [lookup(pd.Series(str(name).split("|"), dtype="category"), arrays).tolist() for name in names]
    problem = "has no receivers. For a release site, name the first array that fish meet."
    table.refuse([found[j][0] < 0 for j in ahead], "array", problem)
    return {str(sites[i]): [array for array in found[j] if array >= 0] for i, j in zip(site, ahead, strict=True)}


def _lines(table: Table) -> np.ndarray:
    line = np.full(len(table), UNPAIRED, np.int8)
    if "line" in table:
        given = table.filled("line")
        line[given] = table.take(given).positions("line", ["inner", "outer"], "Leave it empty away from gates.") + 1
    return np.where(table.flags("paired", default=True), line, UNPAIRED).astype(np.int8)


def lookup(labels: pd.Series, known: Iterable[Label]) -> np.ndarray:
    """Each categorical label's position in ``known``, whatever the case and spaces; -1 if it is not there."""
    places = {label_key(label): i for i, label in enumerate(known)}
    positions = np.array([*(places.get(label_key(label), -1) for label in labels.cat.categories), -1], np.int32)
    return looked_up(positions, labels.array.codes)
