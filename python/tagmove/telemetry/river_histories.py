"""Each fish's history along a river: the arrays that heard it, those that could not, and where it was taken out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tagmove.data.histories import Histories
from tagmove.errors import is_many, warn
from tagmove.telemetry import losses
from tagmove.telemetry.calendar import NEVER
from tagmove.telemetry.course import Course
from tagmove.telemetry.network import OUTER
from tagmove.telemetry.river_layout import RiverLayout
from tagmove.telemetry.screening import Screened

_AT_THE_ARRAY = np.timedelta64(1, "h")  # a fish harvested this soon after a detection was taken out there
_TRAVEL_QUANTILES = np.linspace(0.025, 0.975, 20)
_LISTENING = 0.5  # of the times at which a fish could pass: below this, it is heard far less often than the others
_FEWEST_TO_JUDGE_ROUTE = 10


@dataclass(frozen=True, eq=False, kw_only=True)
class Tracks:
    """The kept detections, on the occasions of a course."""

    screened: Screened
    layout: RiverLayout
    course: Course
    start: np.ndarray  # each fish's occasion of release
    removed_at: np.ndarray  # the place at which it was taken out; -1 if it was not
    of_station: np.ndarray  # its occasion; -1 if it has none
    pings: pd.DataFrame  # ``fish, station, time, occasion``

    @classmethod
    def of(
        cls, screened: Screened, layout: RiverLayout, course: Course, start: np.ndarray, removed_at: np.ndarray
    ) -> "Tracks":
        first_line = np.array(
            [course.place.index(at) if at in course.place else -1 for at in range(len(layout.places))]
        )
        is_second_line = layout.has_two_lines[layout.place] & (layout.network.line == OUTER)
        is_occasion = (layout.place >= 0) & (first_line[layout.place] >= 0)
        of_station = np.where(is_occasion, first_line[layout.place] + is_second_line, -1)
        kept = np.flatnonzero(screened.fate == 0)
        station = screened.station[kept]
        pings = {"fish": screened.animal[kept], "station": station, "time": screened.time[kept]}
        return cls(
            screened=screened,
            layout=layout,
            course=course,
            start=start,
            removed_at=removed_at,
            of_station=of_station,
            pings=pd.DataFrame({**pings, "occasion": of_station[station]}),
        )

    def arrivals(self, activation: np.ndarray) -> pd.DataFrame:
        """As in `TagLife`. Two lines count as one array."""
        occasion = self.pings["occasion"] - self.pings["occasion"].isin(self.course.second_lines)
        first = self.pings.assign(occasion=occasion).groupby(["fish", "occasion"], as_index=False)["time"].min()
        age = (first["time"].to_numpy() - activation[first["fish"]]) / np.timedelta64(1, "D")
        return first.drop(columns="time").assign(age=np.maximum(age, 0))

    def histories(self, covariates: pd.DataFrame, reasons: Sequence[str], confirmed: Sequence[str]) -> Histories:
        screened = self.screened
        course = self.course
        seen = self._seen()
        is_array = np.array(course.place) >= 0
        can_come = np.array([course.met_from(first) for first in range(len(is_array))])[self.start] & is_array
        can_come[np.arange(len(seen)), self.start] = False

        def occasion_of(rows: np.ndarray) -> np.ndarray:
            occasion = self.of_station[screened.station[rows]]
            return np.where(can_come[screened.animal[rows], occasion], occasion, -1)

        losses.warn_about_losses(screened, reasons, seen, occasion_of, confirmed)
        if not course.routes:
            _warn_about_routes(self.pings, seen, self.layout, course.occasions)
        listening = _listening(screened, self.pings, self.of_station, can_come)
        if losses.PARTLY_LISTENING not in confirmed:
            _warn_about_listening(listening, screened, course.occasions)
        is_unsought = (listening == 0) | (~is_array & (np.arange(len(is_array)) > self.start[:, None]))
        return Histories(
            np.select([seen, is_unsought], [np.array(course.route), "."], "0").tolist(),
            animals=screened.fish.animals,
            covariates=covariates,
            lost=_taken_out(screened, self.pings, course, self.removed_at >= 0).tolist(),
            states=course.states if course.routes else None,
            occasions=course.occasions,
            simulated="simulated" in screened.detections,
        )

    def _seen(self) -> np.ndarray:
        """By (fish, occasion). A fish that was taken out at an array was there, heard or not."""
        seen = np.zeros((len(self.start), len(self.course.occasions)), bool)
        seen[np.arange(len(seen)), self.start] = True
        seen[self.pings["fish"], self.pings["occasion"]] = True
        at_removal = (self.removed_at[:, None] == self.course.place) & (self.removed_at[:, None] >= 0)
        unheard = np.flatnonzero(at_removal.any(axis=1) & ~(seen & at_removal).any(axis=1))
        seen[unheard, at_removal[unheard].argmax(axis=1)] = True
        return seen


def _listening(screened: Screened, pings: pd.DataFrame, of_station: np.ndarray, can_come: np.ndarray) -> np.ndarray:
    """By (fish, occasion), the share of the times at which the fish could pass that had a receiver in the water.

    Those times follow from its release and from the travel of all fish. Its own later detections must play no part,
    since only survivors have any.
    """
    release = screened.fish.release
    shares = np.ones(can_come.shape)
    if screened.deployments is None:
        return shares
    arrivals = pings.groupby(["occasion", "fish"])["time"].min()
    travel = arrivals - release[arrivals.index.get_level_values("fish")]
    releases, of_fish = np.unique(release, return_inverse=True)
    for occasion in np.flatnonzero(can_come.any(axis=0)):
        known = travel.loc[occasion] if occasion in travel.index else travel
        times = (releases[:, None] + np.quantile(known.to_numpy(), _TRAVEL_QUANTILES, method="nearest")).ravel()
        stations = np.flatnonzero(of_station == occasion)
        covered = np.any([screened.deployments.covers(np.full(len(times), each), times) for each in stations], axis=0)
        shares[:, occasion] = np.where(
            can_come[:, occasion], covered.reshape(len(releases), -1).mean(axis=1)[of_fish], 1
        )
    return shares


def _warn_about_listening(listening: np.ndarray, screened: Screened, occasions: Sequence[str]) -> None:
    partly = (listening > 0) & (listening < _LISTENING)
    if is_many(partly.any(axis=1).sum(), len(partly)):
        occasion = int(partly.sum(axis=0).argmax())
        example = screened.fish.animals[int(partly[:, occasion].argmax())]
        warn(
            f"{occasions[occasion]} had no receiver for most of the time in which {partly[:, occasion].sum():,} fish, "
            f"such as {example}, could have passed. They are heard less often than the rest, which can pass for "
            "deaths. Give them a class of their own in the tags, and the model by= that class; then, or if it is of "
            f"no matter, give confirm=[{losses.PARTLY_LISTENING!r}]."
        )


def _taken_out(screened: Screened, pings: pd.DataFrame, course: Course, is_removed: np.ndarray) -> np.ndarray:
    """Whether each fish was removed at the last array that heard it."""
    fish = screened.fish
    last_heard = pings.groupby("fish")["time"].max().reindex(range(len(fish.animals))).to_numpy("datetime64[us]")
    is_harvested = fish.harvest < NEVER
    lost = is_removed | fish.lost | (is_harvested & (fish.harvest - last_heard <= _AT_THE_ARRAY))
    # Fish that reached a last array have no reach left to die in.
    last_arrays = np.flatnonzero(~course.starts_reach)
    finished = np.isin(np.arange(len(lost)), pings["fish"][pings["occasion"].isin(last_arrays)])
    in_reach = is_harvested & ~lost & ~finished
    if is_many(in_reach.sum(), len(lost)) and not (fish.lost | is_removed).any():
        warn(
            f"{in_reach.sum():,} fish, such as {fish.animals[int(in_reach.argmax())]}, were harvested some time after "
            "their last detection, and count as deaths in the reach below it. If they were taken out at that array, "
            "as when barged or sampled, name it in a 'removed_at' column. If they were caught in the reach, leave the "
            "harvest dates out."
        )
    return lost


def _warn_about_routes(pings: pd.DataFrame, seen: np.ndarray, layout: RiverLayout, occasions: Sequence[str]) -> None:
    """Parallel channels must have joined by the next array, or the fish that bypass it lower its efficiency."""
    network = layout.network
    passages = pings.assign(array=network.array[pings["station"]]).drop_duplicates(["fish", "array", "occasion"])
    for _, (occasion, array) in passages[["occasion", "array"]].drop_duplicates().iterrows():
        went_on = seen[:, occasion + 2 :].any(axis=1)
        on_route = np.isin(np.arange(len(seen)), passages["fish"][passages["array"] == array]) & went_on
        others = seen[:, occasion] & went_on & ~on_route
        if min(on_route.sum(), others.sum()) < _FEWEST_TO_JUDGE_ROUTE:
            continue
        if seen[on_route, occasion + 1].mean() < 0.1 and seen[others, occasion + 1].mean() > 0.5:
            warn(
                f"Of the {on_route.sum():,} fish that passed {network.arrays[array]} and were heard further down, "
                f"{seen[on_route, occasion + 1].sum():,} were heard at {occasions[occasion + 1]}, which seems to lie "
                "on another route. Its efficiency, and survival on either side of it, are then wrong. Give order= "
                "the routes, as in ['Top', {'main': ['M1', 'M2'], 'side': ['S1']}, 'Bay']."
            )
