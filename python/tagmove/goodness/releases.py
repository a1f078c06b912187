"""Histories cut into releases, and those that can be compared on each occasion."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import numpy as np

from tagmove.data.encounters import Encounters
from tagmove.data.state_codes import MISSED, NOT_SOUGHT
from tagmove.errors import DataError


@dataclass(frozen=True, eq=False, kw_only=True)
class Releases:
    """An entry for each sighting of a history after which its animals could be seen again."""

    time: np.ndarray
    state: np.ndarray
    previous_state: np.ndarray  # MISSED for newly marked animals
    next_time: np.ndarray  # of the next sighting, or else the end of the history
    next_state: np.ndarray  # MISSED if never seen again
    last: np.ndarray  # of the tag
    count: np.ndarray

    @classmethod
    def of(cls, found: Encounters) -> "Releases":
        gaps = found.gaps()
        row, time, state = (gaps[name].to_numpy() for name in ("row", "start", "from"))
        return cls(
            time=time,
            state=state,
            previous_state=np.where(time == found.first[row], MISSED, np.roll(state, 1)),
            next_time=gaps["stop"].to_numpy(),
            next_state=gaps["to"].to_numpy(),
            last=found.last[row],
            count=found.count[row],
        )

    @property
    def is_old(self) -> np.ndarray:
        return self.previous_state != MISSED

    @property
    def is_seen_again(self) -> np.ndarray:
        return self.next_state != MISSED

    def where(self, chosen: np.ndarray) -> "Releases":
        positions = np.flatnonzero(chosen)
        return Releases(**{field.name: getattr(self, field.name)[positions] for field in fields(self)})

    def followed_to(self, horizon: int) -> "Releases":
        """Those whose tags last that long, as if the study ended there."""
        kept = self.where(self.last >= horizon)
        return replace(kept, next_state=np.where(kept.next_time > horizon, MISSED, kept.next_state))


@dataclass(frozen=True, eq=False, kw_only=True)
class Occasion:
    time: int
    released: Releases  # now
    returning: Releases  # released now or before, and next seen later
    states: np.ndarray  # in which a missed animal may be: all in which any animal is ever seen again


def occasions(found: Encounters) -> Iterator[Occasion]:
    """Each occasion that has both a past and a future."""
    _refuse_uneven_search(found)
    releases = Releases.of(found)
    states = np.unique(releases.next_state[releases.is_seen_again])
    for time in np.unique(releases.time[releases.time > found.first.min()]).tolist():
        spanning = releases.where((releases.time <= time) & (releases.next_time > time))
        spanning = spanning.followed_to(_horizon(found, time))
        yield Occasion(
            time=time,
            released=spanning.where(spanning.time == time),
            returning=spanning.where(spanning.is_seen_again),
            states=states,
        )


def _horizon(found: Encounters, time: int) -> int:
    """The last occasion that half of the older working tags reach, and half of the new ones.

    Animals are comparable only if they are followed equally long. The choice must not depend on sightings.
    """
    medians = [int(found.last.max())]
    for marked in (found.first < time, found.first == time):
        working = marked & (found.last > time)
        if working.any():
            ended = np.bincount(found.last[working], found.count[working]).cumsum()
            medians.append(int(np.searchsorted(ended, ended[-1] / 2, side="right")))
    return min(medians)


def _refuse_uneven_search(found: Encounters) -> None:
    time = np.arange(len(found.times))
    at_large = (time > found.first[:, None]) & (time <= found.end[:, None])
    skipped = at_large & (found.codes == NOT_SOUGHT)
    uneven = skipped & (at_large & ~skipped).any(axis=0)
    if uneven.any():
        row, column = np.argwhere(uneven)[0]
        raise DataError(
            f"Animal {found.rows['animal'].iloc[row]} was not looked for ('.') on occasion {found.times[column]}, "
            "but others were, so their histories cannot be compared. If whole groups were skipped, pass by= with "
            "that covariate. If its tag had ended or it was removed, give the histories last= or lost=. "
            "Otherwise leave such animals out of this test."
        )
