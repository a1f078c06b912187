"""Each reader on a simulated file of millions of rows, against pandas reading the same file.

Usage: reading.py [rows [reader ...]]
"""

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from measure import in_fresh_process

import tagmove as tm

rng = np.random.default_rng(1)
RELEASES = pd.DataFrame([(year, area, 10**6) for year in range(1980, 2020) for area in "ABCD"])


def counts(n: int) -> pd.DataFrame:
    year, area = rng.integers(1980, 2020, n), rng.choice(list("ABCD"), n)
    return pd.DataFrame({"release_time": year, "release_region": area, "time": year, "region": area, "count": 1})


def fish(n: int) -> pd.DataFrame:
    out = pd.Timestamp("2000-01-01") + pd.to_timedelta(rng.integers(3000, size=n), unit="D")
    table = pd.DataFrame({"tag": range(n), "release date": out, "release area": rng.choice(list("ABCD"), n)})
    back = table.assign(date=out + pd.Timedelta("200D"))[["date", "release area"]].sample(frac=0.1, random_state=1)
    return table.join(back.set_axis(["recovery date", "recovery area"], axis=1))


def strings(n: int) -> pd.DataFrame:
    letters = rng.choice(list("00AB"), (n, 12))
    letters[:, 0] = "A"
    return pd.DataFrame({"ch": letters.view("U12").ravel(), "mass": rng.uniform(10, 50, n).round(1)})


def sightings(n: int) -> pd.DataFrame:
    return pd.DataFrame({"animal": np.arange(n) // 4, "time": np.arange(n) % 4, "state": rng.choice(list("AB"), n)})


def aged(n: int) -> pd.DataFrame:
    return pd.DataFrame({"length": rng.uniform(10, 50, n).round(1), "age": rng.integers(1, 9, n)})


def columns(n: int) -> pd.DataFrame:
    letters = rng.choice(list("00AB"), (n, 12))
    letters[:, 0] = rng.choice(list("AB"), n)
    return pd.DataFrame(letters, columns=range(2001, 2013))


def records(n: int) -> pd.DataFrame:
    return (strings(n)["ch"] + " 1;").to_frame()


READERS: dict[str, tuple[Callable[[int], pd.DataFrame], Callable[[Path], object]]] = {
    "counts": (counts, lambda path: tm.TagReturns(RELEASES.set_axis(["time", "region", "count"], axis=1), path)),
    "fish": (fish, lambda path: tm.TagReturns.from_fish(path, step="month")),
    "strings": (strings, tm.read_histories),
    "columns": (columns, tm.read_histories),
    "sightings": (sightings, tm.read_histories),
    "headerless": (columns, tm.read_histories),
    "inp": (records, tm.read_histories),
    "aged": (aged, lambda path: tm.AgeLengthKey(path, bins=range(10, 50, 2))),
}
WITHOUT_HEADER = ("headerless", "inp")


def processor_time(reader: str, path: Path) -> float:
    pa.set_cpu_count(1)
    read = pd.read_csv if reader == "pandas" else READERS[reader][1]
    start = time.process_time()
    read(path)
    return time.process_time() - start


if __name__ == "__main__":
    rows = int(sys.argv[1]) if sys.argv[1:] else 3_000_000
    _, imported, _ = in_fresh_process(aged, 1)
    with tempfile.TemporaryDirectory() as folder:
        path, tenth = Path(folder) / "all.csv", Path(folder) / "tenth.csv"
        for name in sys.argv[2:] or READERS:
            table = READERS[name][0](rows)
            table.to_csv(path, index=False, header=name not in WITHOUT_HEADER)
            table[: rows // 10].to_csv(tenth, index=False, header=name not in WITHOUT_HEADER)
            their_clock, _, theirs = in_fresh_process(processor_time, "pandas", path)
            our_clock, memory, ours = in_fresh_process(processor_time, name, path)
            _, _, of_tenth = in_fresh_process(processor_time, name, tenth)
            size = path.stat().st_size / 1e9
            print(
                f"{name}, {1000 * size:.0f} MB: {ours:.2f} s, {ours / theirs:.1f} times pandas "
                f"({our_clock / their_clock:.1f} by the clock) and {ours / of_tenth:.1f} times a tenth of the rows; "
                f"memory {(memory - imported) / size:.1f} times the file"
            )
