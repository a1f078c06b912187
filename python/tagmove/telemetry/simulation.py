"""Simulate fish from state to state, and then the pings that receivers would log."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tagmove.errors import DataError
from tagmove.formats.detections import read_detections
from tagmove.results.rate_sets import RateValue
from tagmove.tables.grids import rate_array, refuse_cell, unit_rows
from tagmove.telemetry.calendar import Calendar
from tagmove.telemetry.network import INNER, OUTER, SIDES, UNPAIRED, Network
from tagmove.telemetry.tags import Tags

_SECOND = np.timedelta64(1, "s")
_LONGEST_SILENCE = 6 * 3600  # seconds between pings within a visit


@dataclass(frozen=True)
class Hearing:
    """The chances that a visit to a gate does not show where the fish came from or went."""

    undirected: float  # the line at one end is unknown
    wrong_line: np.ndarray  # (array, on arrival or departure, the fish's side)

    @classmethod
    def of(cls, rates: Mapping[str, RateValue], undirected: float, network: Network) -> "Hearing":
        gates = network.lined_gates
        wrong_line = np.zeros((len(network.arrays), 2, len(SIDES)))
        axes = {"gate": [network.arrays[gate] for gate in gates], "side": SIDES}
        for end, name in enumerate(("missed_entry", "turning_back")):
            if gates and name in rates:
                wrong_line[gates, end] = rate_array(rates[name], name, axes)
        return cls(undirected, wrong_line)


def read_rates(
    rates: Mapping[str, RateValue], network: Network, calendar: Calendar, allowed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Survival and movement for each step."""
    if not isinstance(rates, Mapping) or not {"survival", "movement"} <= set(rates):
        raise DataError("Give the rates as a dict with the keys survival and movement.")
    seasons = calendar.seasons[:-1].remove_unused_categories()
    axes = {"season": list(seasons.categories), "origin": network.states, "destination": network.states}
    survival = rate_array(rates["survival"], "survival", {"season": axes["season"], "state": network.states})
    survival[:, : len(network.arrays)] = 1
    movement = rate_array(rates["movement"], "movement", axes)
    refuse_cell((movement > 0) & ~allowed, "movement", axes, "is {:g}, but that move is not allowed.", movement)
    # One more step shows which way the fish at a gate on the last occasion leave it.
    steps = np.append(seasons.codes, seasons.codes[-1])
    return survival[steps], unit_rows(movement, "movement", axes)[steps]


def simulate(
    network: Network,
    calendar: Calendar,
    tags: Tags,
    survival: np.ndarray,
    movement: np.ndarray,
    hearing: Hearing,
    rng: np.random.Generator,
) -> pd.DataFrame:
    paths = _paths(calendar.occasion(tags.release), tags.site, survival, movement, rng)
    at_array = (paths >= 0) & (paths < len(network.arrays))
    at_array[:, -1] = False
    arrives = at_array & (np.diff(paths, axis=1, prepend=-1) != 0)
    leaves = at_array & ((np.diff(paths, axis=1, append=-1) != 0) | (np.arange(paths.shape[1]) == len(calendar) - 1))
    parts = [(np.zeros(0, int), np.zeros(0, "datetime64[us]"), np.zeros(0, int))]
    for (fish, first), (_, last) in zip(np.argwhere(arrives), np.argwhere(leaves), strict=True):
        times = _ping_times(
            max(calendar.edges[first], tags.release[fish]),
            calendar.edges[first + 1],
            calendar.edges[last : last + 2],
            rng,
        )
        sides = paths[fish, first - 1] if first else -1, paths[fish, last + 1]
        times, stations = _receivers(network, paths[fish, first], sides, times, hearing, rng)
        powered = times < tags.expiry[fish]
        parts.append((np.full(powered.sum(), fish), times[powered], stations[powered]))
    fish, time, station = map(np.concatenate, zip(*parts, strict=True))
    columns = {
        "animal": pd.Categorical.from_codes(fish, tags.animals),
        "time": pd.DatetimeIndex(time, tz="UTC"),
        "station": pd.Categorical.from_codes(station, network.stations),
        "simulated": True,
    }
    return read_detections(pd.DataFrame(columns)).drop(columns=["tag", "receiver"])


def _paths(
    first: np.ndarray, site: np.ndarray, survival: np.ndarray, movement: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The state of each fish on each occasion; -1 before release and after death."""
    paths = np.full((len(first), len(survival) + 1), -1)
    paths[np.arange(len(first)), first] = site
    for step in range(len(survival)):
        alive = np.flatnonzero((paths[:, step] >= 0) & (rng.random(len(first)) < survival[step, paths[:, step]]))
        paths[alive, step + 1] = rng.multinomial(1, movement[step, paths[alive, step]]).argmax(axis=1)
    return paths


def _ping_times(opens: np.datetime64, closes: np.datetime64, final: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A visit that starts between ``opens`` and ``closes`` and ends within the ``final`` occasion."""
    start = opens + rng.integers(max(int((closes - opens) / _SECOND) - 10, 1)) * _SECOND
    earliest = max(final[0], start + 5 * _SECOND)
    room = max((final[1] - earliest) // _SECOND - 1, 0)
    length = (earliest - start) // _SECOND + min(int(rng.exponential(_LONGEST_SILENCE)), room)
    regular = np.linspace(0, length, length // min(_LONGEST_SILENCE, (final[1] - final[0]) // _SECOND) + 2).astype(int)
    return start + np.union1d(regular, rng.integers(length, size=2 + rng.poisson(20))) * _SECOND


def _receivers(
    network: Network, array: int, sides: tuple[int, int], times: np.ndarray, hearing: Hearing, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Which station hears each ping. At a gate, the first and last are on the sides of arrival and departure."""
    own = np.flatnonzero(network.array == array)
    stations = rng.choice(own, len(times))
    on = {line: own[network.line[own] == line] for line in (INNER, OUTER, UNPAIRED)}
    if not (len(on[INNER]) and len(on[OUTER])):
        return times, stations
    facing = dict(zip(network.sides[array], (INNER, OUTER), strict=True))
    lines = [facing.get(side) for side in sides]
    # A fish that is released at the gate, or does not leave by an area, shows no passage.
    entry = lines[0] or lines[1] or INNER
    lines = [entry, lines[1] or entry]
    for which, line in enumerate(lines):
        chance = hearing.wrong_line[array, which, int(line == OUTER)]
        if chance and rng.random() < chance:
            lines[which] = OUTER if lines[which] == INNER else INNER
    stations[[0, -1]] = [rng.choice(on[line]) for line in lines]  # type: ignore[index]
    if rng.random() < hearing.undirected:
        end = -rng.integers(2)
        other = on[UNPAIRED] if len(on[UNPAIRED]) and rng.random() < 0.7 else on[INNER + OUTER - lines[end]]  # type: ignore[operator]
        return np.append(times, times[end]), np.append(stations, rng.choice(other))
    return times, stations
