"""Menhaden-sized replicates by posterior mode: on one worker and on two, and memory as replicates grow."""

import threading
import time

import psutil

import tagmove as tm


def measure(scenarios: dict, replicates: int, workers: int) -> float:
    """Seconds, starting the workers included. Prints the peak memory of all the processes together."""
    peak, done = [0], threading.Event()

    def watch() -> None:
        while not done.wait(0.5):
            family = [psutil.Process(), *psutil.Process().children(recursive=True)]
            peak.append(sum(each.as_dict(["memory_info"])["memory_info"].rss for each in family if each.is_running()))

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    tm.studies.run(scenarios, replicates=replicates, workers=workers, seed=1, engine="embedded", progress=False)
    seconds = time.perf_counter() - start
    done.set()
    print(f"{replicates} on {workers}: {replicates / seconds:.2f} a second, {max(peak) / 1e9:.2f} GB", flush=True)
    return seconds


if __name__ == "__main__":
    base = {"Base": tm.studies.menhaden_scenarios()["Base"]}
    measure(base, 8, 2)
    print(f"two workers are {measure(base, 40, 1) / measure(base, 40, 2):.2f} times as fast as one")
