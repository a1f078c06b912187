"""From a CSV of simulated detections to encounter histories, against pandas reading the same file.

Usage: detections.py [rows ...]
"""

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from measure import in_fresh_process

import tagmove as tm

FISH, STATIONS, WEEKS = 2000, 60, 104
TURNS = 3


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


def as_vue(path: Path) -> None:
    """The same detections as VUE exports them: more columns, short rows, a space in each time, Windows line ends."""
    plain = pd.read_csv(path, dtype=str)
    filled = {
        "Date and Time (UTC)": plain["time"].str.replace("T", " "),
        "Receiver": "VR2W-1099" + plain["station"].str[1:],
        "Transmitter": plain["animal"],
        **dict.fromkeys(["Transmitter Name", "Transmitter Serial", "Sensor Value", "Sensor Unit"], ""),
        "Station Name": plain["station"],
        "Latitude": "+43.39165",
        "Longitude": "-83.99264",
    }
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        file.write(",".join([*filled, "Transmitter Type", "Sensor Precision"]) + "\r\n")
        pd.DataFrame(filled).to_csv(file, header=False, index=False, lineterminator="\r\n")


def with_pandas(path: Path) -> int:
    times = [header for header in pd.read_csv(path, nrows=0) if "time" in header.lower()]
    return len(pd.read_csv(path, parse_dates=times))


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
    """The processor time of all threads, and the rows read."""
    start = time.process_time()
    rows = read(path)
    return time.process_time() - start, rows


def compare(name: str, path: Path, size: int) -> None:
    """Print the medians of some turns each, with every library at its default number of threads."""
    turns = []
    for _ in range(TURNS):
        their_clock, _, (their_processor, rows) = in_fresh_process(timed, with_pandas, path)
        our_clock, memory, (our_processor, accounted) = in_fresh_process(timed, with_tagmove, path)
        assert rows == accounted == size
        turns.append((our_clock, their_clock, our_processor, their_processor, memory))
    ours, theirs, our_processor, their_processor, memory = np.median(turns, axis=0)
    print(
        f"{name}, {size:,}: {ours:.2f} s against {theirs:.2f} s, {ours / theirs:.2f} times "
        f"({our_processor / their_processor:.1f} by processor time); {memory:.2f} GB"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for size in map(int, sys.argv[1:] or (10**6, 10**7)):
            write(path := Path(folder) / "detections.csv", size)
            compare("plain", path, size)
            as_vue(path)
            compare("VUE", path, size)
