"""From a CSV of simulated detections to encounter histories, against pandas reading the same file."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from measure import in_fresh_process

import tagmove as tm

FISH, STATIONS, WEEKS = 2000, 60, 104


def write(path: Path, size: int) -> None:
    """Visits of 100 pings, in the order that downloads have: by station, then time."""
    rng, visits = np.random.default_rng(1), size // 100
    start = rng.integers(WEEKS * 7 * 86_400 - 20_000, size=visits)
    seconds = (start[:, None] + np.cumsum(rng.integers(60, 180, (visits, 100)), axis=1)).ravel()
    station = (2 * rng.integers(STATIONS // 2, size=(visits, 1)) + rng.integers(2, size=(visits, 100))).ravel()
    order = np.lexsort((seconds, station))
    columns = {
        "animal": np.array([f"A69-9001-{i}" for i in range(FISH)], object)[
            np.repeat(rng.integers(FISH, size=visits), 100)[order]
        ],
        "time": (np.datetime64("2017-04-01T00:00:00") + seconds[order]).astype(str).astype(object),
        "station": np.array([f"S{i}" for i in range(STATIONS)], object)[station[order]],
    }
    with path.open("w") as file:
        file.write("animal,time,station\n")
        file.writelines(f"{a},{t},{s}\n" for a, t, s in zip(*columns.values(), strict=True))


def with_pandas(path: Path) -> int:
    return len(pd.read_csv(path, parse_dates=["time"]))


def with_tagmove(path: Path) -> int:
    number = np.arange(STATIONS)
    stations = pd.DataFrame(
        {
            "station": [f"S{i}" for i in number],
            "array": [f"A{i // 10}" for i in number],
            "line": ["inner", "outer"] * 30,
        }
    )
    tags = pd.DataFrame({"animal": [f"A69-9001-{i}" for i in range(FISH)], "release": "2017-04-01"})
    return int(
        tm.telemetry.prepare(path, stations, tags, timezone="UTC", release_site="inside", jumps="skip").account.sum()
    )


def timed(read: Callable[[Path], int], path: Path) -> tuple[float, int]:
    """The processor time on one thread, and the rows read."""
    pa.set_cpu_count(1)
    start = time.process_time()
    rows = read(path)
    return time.process_time() - start, rows


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for size in (10**6, 10**7):
            write(path := Path(folder) / "detections.csv", size)
            their_clock, _, (theirs, rows) = in_fresh_process(timed, with_pandas, path)
            our_clock, memory, (ours, accounted) = in_fresh_process(timed, with_tagmove, path)
            assert rows == accounted == size
            print(
                f"{size:,}: {ours:.2f} s against {theirs:.2f} s, {ours / theirs:.1f} times "
                f"({our_clock / their_clock:.1f} by the clock); {memory:.2f} GB"
            )
