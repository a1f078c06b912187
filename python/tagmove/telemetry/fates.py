"""What became of each fish: harvested, lying still beside a receiver, or gone from the study's waters."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from tagmove.data.state_codes import FOUND_DEAD, MISSED
from tagmove.errors import some, warn
from tagmove.telemetry.calendar import NEVER, Calendar
from tagmove.telemetry.network import Network
from tagmove.telemetry.tags import Tags
from tagmove.telemetry.visits import Pings

HARVESTED = "harvested"  # a state of the histories, if any fish was
TREATMENTS = ("warn", "keep", "dead", "censor")
NONE = np.iinfo(np.int32).max  # the occasion of something that did not happen
_DAY = np.timedelta64(1, "D")
_FEWEST_VANISHED = 3
_SHORTEST_SILENCE = 3  # occasions


@dataclass(frozen=True, eq=False)
class Stationary:
    """For each fish: since when its tag has lain at one station (NEVER if it has not), and which."""

    since: np.ndarray
    station: np.ndarray
    treatment: str

    @property
    def flagged(self) -> np.ndarray:
        return self.since < NEVER

    @property
    def treated(self) -> np.ndarray:
        return self.flagged & (self.treatment in ("dead", "censor"))

    def before(self, end: np.datetime64) -> "Stationary":
        return replace(self, since=np.where(self.since < end, self.since, NEVER))


def find_stationary(pings: Pings, n_fish: int, shortest: np.timedelta64, treatment: str) -> Stationary:
    """The tags whose record ends with a long spell at one station, heard on most days."""
    pair, time, station = pings.pair, pings.time, pings.station
    since = np.full(n_fish, NEVER)
    where = np.full(n_fish, -1)
    stops = np.flatnonzero(np.append(pair[1:] != pair[:-1], True)[: len(pair)]) + 1
    runs = pd.DataFrame({"fish": pair[stops - 1] % n_fish, "start": np.append(0, stops)[:-1], "stop": stops})
    runs = runs.assign(latest=time[stops - 1]).sort_values(["fish", "latest"])
    runs["elsewhere"] = runs["latest"].shift().where(runs["fish"].duplicated(), np.datetime64("1700-01-01", "us"))
    final = runs.drop_duplicates("fish", keep="last")
    for fish, start, stop, latest, elsewhere in zip(*(final[name].to_numpy() for name in final), strict=True):
        alone_from = start + np.searchsorted(time[start:stop], elsewhere, side="right")
        if alone_from == stop or latest - time[alone_from] < shortest:
            continue
        others = np.flatnonzero(station[alone_from:stop] != station[stop - 1])
        spell = time[alone_from + (others[-1] + 1 if len(others) else 0) : stop]
        if latest - spell[0] >= shortest and latest - (onset := _onset(spell, shortest)) >= shortest:
            since[fish] = onset
            where[fish] = station[stop - 1]
    return Stationary(since, where, treatment)


def _onset(times: np.ndarray, shortest: np.timedelta64) -> np.datetime64:
    """The detection from which days with the tag most outnumber days without. Earlier ones are a live fish's visits."""
    day = (times - times[0]) // min(_DAY, shortest.astype("timedelta64[us]") // 5)
    firsts = np.flatnonzero(np.diff(day, prepend=-1))
    heard = np.arange(len(firsts), 0, -1)
    silent = day[-1] - day[firsts] + 1 - heard
    return times[firsts[np.argmax(heard - silent)]]


def warn_about_stationary(stationary: Stationary, fish: Tags, network: Network) -> None:
    tags = [
        f"{fish.animals[i]} (at {network.stations[stationary.station[i]]} from {stationary.since[i]!s:.10})"
        for i in np.flatnonzero(stationary.flagged)
    ]
    if tags and stationary.treatment == "warn":
        warn(
            f"These tags never leave one station, as if the fish had died or shed them there: {some(tags, 6)}. "
            'They count as alive, which lowers mortality. Give stationary="dead" if the fish died, "censor" if they '
            'shed the tags, or "keep" if they are residents. study.fates lists them.'
        )


@dataclass(frozen=True, eq=False)
class Fates:
    """Each array has an entry for every fish. Most are occasions, or NONE."""

    first: np.ndarray  # of release
    powered: np.ndarray  # the last that the battery covers in full
    harvest: np.ndarray
    still: np.ndarray  # in which a tag that is treated as dead or censored stopped moving
    stationary: Stationary

    @classmethod
    def of(
        cls, fish: Tags, calendar: Calendar, first: np.ndarray, powered: np.ndarray, stationary: Stationary
    ) -> "Fates":
        still = np.where(stationary.treated, calendar.occasion(stationary.since), NONE)
        harvest = np.maximum(calendar.occasion(fish.harvest), first + 1)  # the first occasion holds the release
        counts = (harvest <= powered) & ~stationary.treated
        return cls(first, powered, np.where(counts, harvest, NONE), np.where(still <= powered, still, NONE), stationary)

    @property
    def death(self) -> np.ndarray:
        return self.still if self.stationary.treatment == "dead" else np.full(len(self.still), NONE)

    @property
    def last(self) -> np.ndarray:
        """The last occasion of each history."""
        censored = self.still if self.stationary.treatment == "censor" else NONE
        return np.minimum(np.minimum(self.powered, self.harvest), censored)

    def written_into(self, codes: np.ndarray, network: Network) -> np.ndarray:
        """The histories with each harvest and death. No fish dies at an array, so one last seen there dies later."""
        codes = codes.copy()
        caught = np.flatnonzero(self.harvest < NONE)
        dead = np.flatnonzero(self.death < NONE)
        codes[caught, self.harvest[caught]] = len(network.states)
        found = np.maximum(self.death[dead], self.first[dead] + 1)
        before = codes[dead, found - 1]
        found += (before != MISSED) & (before < len(network.arrays))
        in_time = found <= self.powered[dead]
        codes[dead[in_time], found[in_time]] = FOUND_DEAD
        return codes


def warn_about_exits(
    codes: np.ndarray, last: np.ndarray, listening: np.ndarray, network: Network, *, by_default: bool
) -> None:
    """Where no array leads anywhere, warn if fish vanish after one of them, or at all if the areas were not chosen."""
    if network.gates:
        return
    n_arrays = len(network.arrays)
    fish, occasion = np.nonzero(codes != MISSED)
    state = codes[fish, occasion]
    is_final = np.append(fish[1:] != fish[:-1], True)
    # Silence tells something only if the tag lasted for some more occasions, and the array listened throughout.
    listens_on = np.logical_and.accumulate(listening[::-1], axis=0)[::-1]
    counted = np.flatnonzero((state < n_arrays) & (occasion + _SHORTEST_SILENCE <= last[fish]))
    counted = counted[listens_on[occasion[counted], state[counted]]]
    seen = np.bincount(state[counted], minlength=n_arrays)
    vanished = np.bincount(state[counted], is_final[counted], n_arrays).astype(int)

    elsewhere = (vanished.sum() - vanished + 1) / (seen.sum() - seen + 2)
    is_unusual = (bdtrc(vanished - 1, seen, elsewhere) < 0.001 / n_arrays) & (vanished > 3 * elsewhere * seen)
    if not is_unusual.any() and not (by_default and vanished.sum() >= _FEWEST_VANISHED):
        return
    array = int(np.argmax(vanished * is_unusual if is_unusual.any() else vanished))
    name = network.arrays[array]
    area = network.states[network.sides[array][0]]
    warn(
        f"{vanished[array]:,} fish were last heard at {name}, but the areas leave no way out, so any that left count "
        f"as dead. Give each array on the edge an area on both sides, as in areas={{{name!r}: ({area!r}, 'beyond')}}."
        + ("" if is_unusual.any() else f" If the water is closed, confirm it with areas={{{name!r}: {area!r}}}.")
    )
