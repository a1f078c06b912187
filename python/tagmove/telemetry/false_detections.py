"""Which detections show a fish's first way down a river."""

import numpy as np
import pandas as pd

from tagmove.telemetry.visits import is_present

_WINDOW = np.timedelta64(24, "h")  # two detections at a place within it confirm each other
_SLACK = np.timedelta64(1, "h")  # neighbouring arrays can hear the same pings, and clocks drift


def flag_false_detections(
    animal: np.ndarray, place: np.ndarray, time: np.ndarray, first: np.ndarray, pings: np.ndarray | int
) -> pd.DataFrame:
    """Flags for each detection. ``first`` is the first place below each fish's release.

    ``false``: a single ping, after which the fish is next confirmed further up.
    ``isolated``: any other single ping with nothing at the place just above it, nor at any below.
    """
    heard = pd.DataFrame(
        {"animal": animal.astype(np.int64), "place": place.astype(np.int64), "time": time, "pings": pings}
    )
    heard = heard.sort_values(["animal", "place", "time"])
    width = int(place.max(initial=0)) + 2
    pair = (heard["animal"] * width + heard["place"]).to_numpy()
    confirmed = is_present(pair, heard["time"].to_numpy(), _WINDOW, 2) | (heard["pings"] > 1).to_numpy()

    single = heard[~confirmed].assign(later=lambda rows: (rows["time"] + _SLACK).astype(heard["time"].dtype))
    single = single.sort_values("later")
    ahead = heard[confirmed].sort_values("time").rename(columns={"place": "next_place", "time": "later"})
    following = pd.merge_asof(single, ahead, on="later", by="animal", direction="forward")
    false = heard.index.isin(single.index[(following["next_place"] < following["place"]).to_numpy()])

    real_pairs, counts = np.unique(pair[~false], return_counts=True)
    furthest = heard["place"].where(~false).groupby(heard["animal"]).transform("max")
    is_first_place = heard["place"] <= first[heard["animal"]]
    vouched_for = is_first_place | (heard["place"] < furthest) | np.isin(pair - 1, real_pairs)
    isolated = ~false & ~confirmed & ~vouched_for & np.isin(pair, real_pairs[counts == 1])
    return pd.DataFrame({"false": false, "isolated": isolated}, heard.index).sort_index()


def on_the_way_back(animal: np.ndarray, place: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Whether the fish had been further down by then.

    Only survivors of the reaches below can come back, so a second chance to be heard would overstate efficiency.
    """
    heard = pd.DataFrame({"animal": animal, "place": place, "time": time})
    arrival = heard.groupby(["animal", "place"])["time"].min()
    at_or_below = arrival[::-1].groupby("animal").cummin()
    below = at_or_below.groupby("animal").shift(1).rename("below")
    return (heard["time"] > heard.join(below, on=["animal", "place"])["below"] + _SLACK).to_numpy()
