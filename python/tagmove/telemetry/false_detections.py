"""Which detections show a fish's first way down a river."""

import numpy as np
import pandas as pd

from tagmove.telemetry.calendar import NEVER
from tagmove.telemetry.river_layout import RiverLayout
from tagmove.telemetry.visits import is_present

_WINDOW = np.timedelta64(24, "h")  # two detections at a place within it confirm each other
_SLACK = np.timedelta64(1, "h")  # neighbouring arrays can hear the same pings, and clocks drift


def flag_false_detections(heard: pd.DataFrame, layout: RiverLayout, is_head: np.ndarray) -> pd.DataFrame:
    """Flags for each row of ``animal, place, time, pings``. ``is_head`` marks each fish's first places below release.

    ``confirmed``: one of two pings at a place within a day.
    ``false``: a single ping, after which the fish is next confirmed further up.
    ``isolated``: any other single ping with nothing at a place just above it, nor at any below.
    """
    heard = heard.sort_values(["animal", "place", "time"])
    animal = heard["animal"].to_numpy()
    place = heard["place"].to_numpy()
    pair = animal * len(layout.places) + place
    confirmed = is_present(pair, heard["time"].to_numpy(), _WINDOW, 2) | (heard["pings"] > 1).to_numpy()

    single = heard[~confirmed].assign(later=lambda rows: (rows["time"] + _SLACK).astype(heard["time"].dtype))
    single = single.sort_values("later")
    ahead = heard[confirmed].sort_values("time").rename(columns={"place": "next_place", "time": "later"})
    following = pd.merge_asof(single, ahead, on="later", by="animal", direction="forward")
    next_place = following["next_place"].fillna(following["place"]).to_numpy(int)
    false = heard.index.isin(single.index[layout.below[next_place, following["place"]]])

    n_pings = np.bincount(pair[~false], minlength=is_head.size).reshape(is_head.shape)
    is_heard = n_pings > 0
    vouched_for = is_head | (is_heard @ layout.below.T) | (is_heard @ layout.ahead)
    isolated = ~false & ~confirmed & ~vouched_for[animal, place] & (n_pings[animal, place] == 1)
    return pd.DataFrame({"confirmed": confirmed, "false": false, "isolated": isolated}, heard.index).sort_index()


def on_the_way_back(heard: pd.DataFrame, layout: RiverLayout) -> np.ndarray:
    """Whether the fish had been further down by then.

    Only survivors of the reaches below can come back, so a second chance to be heard would overstate efficiency.
    """
    animal = heard["animal"].to_numpy()
    place = heard["place"].to_numpy()
    time = heard["time"].to_numpy()
    arrival = np.full((animal.max() + 1, len(layout.places)), NEVER)
    np.minimum.at(arrival, (animal, place), time)
    below = np.column_stack([np.where(lower, arrival, NEVER).min(axis=1) for lower in layout.below])
    return time > below[animal, place] + _SLACK


def on_another_route(heard: pd.DataFrame, layout: RiverLayout, is_trusted: np.ndarray) -> np.ndarray:
    """Whether the fish went by a route that the place is not on. Of two, it took the one where it was heard last.

    A detection that is not trusted yields to any that is.
    """
    is_one_way = layout.below | layout.below.T | np.eye(len(layout.places), dtype=bool)
    visits = heard.assign(trusted=is_trusted).groupby(["animal", "place"], as_index=False)[["trusted", "time"]].max()
    visits = visits.sort_values(["trusted", "time"], ascending=False)
    is_open = np.ones((heard["animal"].max() + 1, len(layout.places)), bool)
    for _, ranked in visits.groupby(visits.groupby("animal").cumcount()):
        taken = ranked[is_open[ranked["animal"], ranked["place"]]]
        is_open[taken["animal"]] &= is_one_way[taken["place"]]
    return ~is_open[heard["animal"], heard["place"]]
