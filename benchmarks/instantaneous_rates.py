"""A simulated study the size of the Chesapeake striped bass, at that size and with 100 times the fish."""

import time
from statistics import median

import pandas as pd
from measure import in_fresh_process

import tagmove as tm

RATES = {"natural_mortality": [0.17, 0.65], "fishing_mortality": 0.2, "release_rate": 0.1}
OPTIONS = {
    "natural_mortality": tm.Rate(by=["period"]),
    "periods": {"early": 1991, "late": 2000},
    "release_rate": tm.Rate(by=["time"]),
    "reporting": 0.43,
    "hooking_mortality": 0.09,
}


def fit(factor: int) -> float:
    """The processor time of both the set-up and the fit."""
    releases = pd.DataFrame({"time": range(1991, 2004), "count": 1000 * factor})
    design = tm.TagReturns(releases, pd.DataFrame(columns=["release_time", "time", "count"]))
    returns = tm.InstantaneousRates(design, **OPTIONS).simulate(RATES, seed=1)
    start = time.process_time()
    tm.InstantaneousRates(returns, **OPTIONS).fit(seed=1, progress=False, pointwise=False)
    return time.process_time() - start


if __name__ == "__main__":
    runs = [[in_fresh_process(fit, factor) for factor in (1, 100)] for _ in range(3)]
    times = []
    for factor, results in zip((1, 100), zip(*runs, strict=True), strict=True):
        seconds, memory, processor = map(median, zip(*results, strict=True))
        times.append(processor)
        print(f"{13_000 * factor:,} fish: {seconds:.1f} s, {processor:.1f} s of processor time, {memory:.2f} GB")
    print(f"ratio of processor times: {times[1] / times[0]:.2f}")
