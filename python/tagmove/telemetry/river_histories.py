"""Each fish's history along a river: the arrays that heard it, those that could not, and where it was taken out."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tagmove.data.histories import Histories
from tagmove.errors import is_many, warn
from tagmove.telemetry import losses
from tagmove.telemetry.calendar import NEVER
from tagmove.telemetry.network import OUTER
from tagmove.telemetry.river_layout import RiverLayout
from tagmove.telemetry.screening import Screened

RELEASE = "release"
_AT_THE_ARRAY = np.timedelta64(1, "h")  # a fish harvested this soon after a detection was taken out there
_TRAVEL_QUANTILES = np.linspace(0.025, 0.975, 20)
_LISTENING = 0.5  # of the times at which a fish could pass: below this, it is heard far less often than the others
_FEWEST_TO_JUDGE_ROUTE = 10


def histories(
    screened: Screened,
    layout: RiverLayout,
    first: np.ndarray,
    covariates: pd.DataFrame,
    reasons: Sequence[str],
    confirmed: Sequence[str],
) -> Histories:
    """A fish released between two arrays starts on the occasion of the upper one."""
    top = first.min()
    last = len(layout.places) - 1
    occasions = [RELEASE, *layout.places[top:]]
    stage = layout.place
    if layout.has_two_lines:
        occasions[-1:] = [f"{layout.places[last]} inner", f"{layout.places[last]} outer"]
        stage = stage + ((stage == last) & (layout.network.line == OUTER))
    of_station = np.where(stage >= top, stage - top + 1, -1)
    start = first - top

    kept = np.flatnonzero(screened.fate == 0)
    pings = pd.DataFrame(
        {"fish": screened.animal[kept], "station": screened.station[kept], "time": screened.time[kept]}
    )
    pings["occasion"] = of_station[pings["station"]]
    seen = np.zeros((len(first), len(occasions)), bool)
    seen[np.arange(len(first)), start] = True
    seen[pings["fish"], pings["occasion"]] = True

    def occasion_of(rows: np.ndarray) -> np.ndarray:
        occasion = of_station[screened.station[rows]]
        return np.where(occasion > start[screened.animal[rows]], occasion, -1)

    losses.warn_about_losses(screened, reasons, seen, occasion_of, confirmed)
    _warn_about_routes(pings, seen, layout, occasions)
    listening = _listening(screened, pings, of_station, start, len(occasions))
    if losses.PARTLY_LISTENING not in confirmed:
        _warn_about_listening(listening, screened, occasions)
    return Histories(
        np.select([seen, listening == 0], ["1", "."], "0").tolist(),
        animals=screened.fish.animals,
        covariates=covariates,
        lost=_taken_out(screened, pings).tolist(),
        occasions=occasions,
        simulated="simulated" in screened.detections,
    )


def _listening(
    screened: Screened, pings: pd.DataFrame, of_station: np.ndarray, start: np.ndarray, n_occasions: int
) -> np.ndarray:
    """By (fish, occasion), the share of the times at which the fish could pass that had a receiver in the water.

    Those times follow from its release and from the travel of all fish. Its own later detections must play no part,
    since only survivors have any.
    """
    release = screened.fish.release
    shares = np.ones((len(start), n_occasions))
    if screened.deployments is None:
        return shares
    arrivals = pings.groupby(["occasion", "fish"])["time"].min()
    travel = arrivals - release[arrivals.index.get_level_values("fish")]
    releases, of_fish = np.unique(release, return_inverse=True)
    for occasion in range(1, n_occasions):
        known = travel.loc[occasion] if occasion in travel.index else travel
        times = (releases[:, None] + np.quantile(known.to_numpy(), _TRAVEL_QUANTILES, method="nearest")).ravel()
        stations = np.flatnonzero(of_station == occasion)
        covered = np.any([screened.deployments.covers(np.full(len(times), each), times) for each in stations], axis=0)
        shares[:, occasion] = np.where(start < occasion, covered.reshape(len(releases), -1).mean(axis=1)[of_fish], 1)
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


def _taken_out(screened: Screened, pings: pd.DataFrame) -> np.ndarray:
    """Whether each fish was removed at the last array that heard it."""
    fish = screened.fish
    last_heard = pings.groupby("fish")["time"].max().reindex(range(len(fish.animals))).to_numpy("datetime64[us]")
    is_harvested = fish.harvest < NEVER
    lost = fish.lost | (is_harvested & (fish.harvest - last_heard <= _AT_THE_ARRAY))
    # Fish that reached the last array have no reach left to die in.
    finished = np.isin(np.arange(len(lost)), pings["fish"][pings["occasion"] == pings["occasion"].max()])
    in_reach = is_harvested & ~lost & ~finished
    if is_many(in_reach.sum(), len(lost)) and not fish.lost.any():
        warn(
            f"{in_reach.sum():,} fish, such as {fish.animals[int(in_reach.argmax())]}, were harvested some time after "
            "their last detection, and count as deaths in the reach below it. If they were taken out at that array, "
            "as when barged or sampled, mark them in a 'lost' column. If they were caught in the reach, leave the "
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
                "on another route. Its efficiency, and survival on either side of it, are then wrong. Leave it out "
                "of order=."
            )
