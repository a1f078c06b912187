"""Each reader on a simulated file of a usual size, and of ten times that."""

import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import tagmove as tm

rng = np.random.default_rng(1)


def fish(path: Path, n: int) -> Callable[[], object]:
    out = pd.Timestamp("2000-01-01") + pd.to_timedelta(rng.integers(3000, size=n), unit="D")
    table = pd.DataFrame({"tag": range(n), "release date": out, "release area": rng.choice(list("ABCD"), n)})
    back = table.assign(date=out + pd.Timedelta("200D"))[["date", "release area"]].sample(frac=0.1, random_state=1)
    table.join(back.set_axis(["recovery date", "recovery area"], axis=1)).to_csv(path, index=False)
    return lambda: tm.TagReturns.from_fish(path, step="month")


def counts(path: Path, n: int) -> Callable[[], object]:
    time, region = rng.integers(1980, 2020, n), rng.choice(list("ABCD"), n)
    releases = pd.DataFrame({"time": time, "region": region, "count": 100})
    releases.assign(release_time=time, release_region=region, count=1).to_csv(path, index=False)
    return lambda: tm.TagReturns(releases, path)


def inp(path: Path, n: int) -> Callable[[], object]:
    path.write_text(
        "".join(f"/* {i} */ A{''.join(row)} 1 {i % 97};\n" for i, row in enumerate(rng.choice(list("00AB"), (n, 11))))
    )
    return lambda: tm.read_histories(path, covariates=["mass"])


def sightings(path: Path, n: int) -> Callable[[], object]:
    pd.DataFrame(
        {"animal": np.arange(n) // 4, "time": np.arange(n) % 4 * 2, "state": rng.choice(list("AB"), n)}
    ).to_csv(path, index=False)
    return lambda: tm.read_histories(path)


def aged(path: Path, n: int) -> Callable[[], object]:
    pd.DataFrame({"length": rng.uniform(10, 50, n).round(1), "age": rng.integers(1, 9, n)}).to_csv(path, index=False)
    return lambda: tm.AgeLengthKey(path, bins=range(10, 50, 2))


def cost(read: Callable[[], object]) -> np.ndarray:
    start = time.perf_counter()
    read()
    seconds = time.perf_counter() - start
    tracemalloc.start()
    read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds, peak / 1e6])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for make in (counts, fish, inp, sightings, aged):
            small, large = (cost(make(Path(folder) / "file.txt", n)) for n in (10_000, 100_000))
            print(
                "{}: {:.2f} s and {:.0f} MB; {:.1f} and {:.1f} times those of a tenth".format(
                    make.__name__, *large, *large / small
                )
            )
