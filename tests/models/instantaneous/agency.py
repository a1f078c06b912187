"""A simulated tagging programme, fish by fish in continuous time. It shares no code with the model."""

import numpy as np
import pandas as pd

START = pd.Timestamp("2015-01-01")
YEAR = 365.25
END = "2020-04-30"
REGIONS = ["north", "south"]
FLEETS = ["seine", "longline"]
M = 0.28
F = np.array([[0.3, 0.1], [0.1, 0.25]])  # by region and fleet
REPORTING = np.array([0.8, 0.3])
MOVES = np.array([[0, 0.5], [0.2, 0]])
TRUTH = {"natural_mortality": M, "fishing_mortality": F, "reporting": REPORTING, "movement_rate": MOVES}


def two_tables(n_fish, seed, *, months=(0, 12), fishing=F, moves=MOVES, reporting=REPORTING):
    """Releases from 2015 to 2019 within some months of each year, and the recaptures reported by the end."""
    rng = np.random.default_rng(seed)
    n_regions, n_fleets = fishing.shape
    day = np.floor(365.2 * (rng.integers(5, size=n_fish) + rng.uniform(*months, n_fish) / 12))
    origin = rng.integers(n_regions, size=n_fish)
    hazards = np.hstack([fishing, np.full((n_regions, 1), M), moves])  # each fleet, natural death, each move

    clock = day + 0.5
    region = origin.copy()
    event = np.zeros(n_fish, int)
    at_large = np.arange(n_fish)
    while len(at_large):
        waits = rng.exponential(size=(len(at_large), hazards.shape[1])) / (hazards[region[at_large]] + 1e-300)
        clock[at_large] += YEAR * waits.min(axis=1)
        event[at_large] = waits.argmin(axis=1)
        at_large = at_large[event[at_large] > n_fleets]
        region[at_large] = event[at_large] - n_fleets - 1

    def dates(days):
        return START + pd.to_timedelta(np.floor(np.minimum(days, 20_000)), "D")

    is_reported = (rng.random(n_fish) < np.append(reporting, 0)[event]) & (dates(clock) <= END)
    releases = pd.DataFrame({"tag": np.arange(n_fish), "date": dates(day), "region": np.take(REGIONS, origin)})
    recaptures = releases.assign(
        date=dates(clock), region=np.take(REGIONS, region), fleet=np.take([*FLEETS, ""], event)
    )
    return releases, recaptures[is_reported].sort_values("fleet", ascending=False)
