"""This checkout beside an earlier one: the least bulk ESS a second, over the whole of ``fit`` and ``tm.loo``.

    python benchmarks/checkouts.py ../tagmove-0.1.0 menhaden perch --seeds 3

Each run has a fresh process, and the two checkouts take turns. Imports and the reading of data are not timed.
With ``--engine cmdstan``, run it twice: the first time compiles the programs.
"""

import argparse
import io
import json
import os
import resource
import subprocess
import sys
import time
import warnings
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).resolve().parent


@dataclass(frozen=True)
class Run:
    wall: float
    wall_before_loo: float
    processor: float  # seconds, with those of child processes
    memory: float  # GB
    divergent: int
    warnings: list[str]
    table: str  # of estimates, as JSON

    @property
    def estimates(self) -> pd.DataFrame:
        return pd.read_json(io.StringIO(self.table))

    def __str__(self) -> str:
        return f"{self.processor:.1f} s of processor, {self.wall:.1f} s of wall clock, {self.memory:.2f} GB"


def measure(name: str, method: str, engine: str, seed: int) -> Run:
    """One run, on whichever checkout this process imports."""
    import arviz  # noqa: F401
    from papers import MODELS

    import tagmove as tm

    model, divergent = MODELS[name](), 0
    wall, processor = time.perf_counter(), sum(os.times()[:4])
    with warnings.catch_warnings(record=True) as caught:
        if method == "fit":
            result = model.fit(seed=seed, engine=engine, progress=False)
            before_loo = time.perf_counter() - wall
            tm.loo(result)
            divergent = int(result["sample_stats"]["diverging"].sum())
        else:
            result = model.maximize(engine=engine)
            before_loo = time.perf_counter() - wall
    wall, processor = time.perf_counter() - wall, sum(os.times()[:4]) - processor
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # Linux gives kB
    said = [str(warning.message)[:100] for warning in caught]
    return Run(wall, before_loo, processor, memory, divergent, said, tm.summary(result).to_json())


def on_checkout(checkout: Path, *arguments: str | int) -> Run:
    code = f"import checkouts; checkouts.report(*{arguments!r})"
    path = os.pathsep.join([str(checkout.resolve() / "python"), str(HERE)])
    printed = subprocess.check_output([sys.executable, "-c", code], env=os.environ | {"PYTHONPATH": path})
    return Run(**json.loads(printed.splitlines()[-1]))


def report(name: str, method: str, engine: str, seed: int) -> None:
    print(json.dumps(asdict(measure(name, method, engine, seed))))


def largest_difference(first: pd.DataFrame, second: pd.DataFrame) -> float:
    """Between the posterior means that both report, in Monte Carlo errors."""
    variance = first["sd"] ** 2 / first["ess_bulk"] + second["sd"] ** 2 / second["ess_bulk"]
    return ((first["mean"] - second["mean"]).abs() / np.sqrt(variance)).max()


def compare_fits(earlier: Path, name: str, engine: str, seeds: int) -> None:
    rows = []
    for seed in range(1, seeds + 1):
        runs = {"earlier": on_checkout(earlier, name, "fit", engine, seed)}
        runs["this"] = on_checkout(HERE.parent, name, "fit", engine, seed)
        for label, run in runs.items():
            ess = run.estimates["ess_bulk"].min()
            rows.append(
                {
                    "checkout": label,
                    "ess": ess,
                    "processor": run.processor,
                    "wall": run.wall,
                    "fit": run.wall_before_loo,
                }
            )
            print(f"{name}, seed {seed}, {label}: {run}, ESS {ess:.0f}, {run.divergent} divergent", *run.warnings)
        errors = largest_difference(*(run.estimates for run in runs.values()))
        print(f"  the means differ by at most {errors:.1f} Monte Carlo errors", flush=True)
    totals = pd.DataFrame(rows).groupby("checkout").sum()
    for clock in ("processor", "wall"):
        rate = totals["ess"] / totals[clock]
        print(f"{name}, ESS a second ({clock}): {rate['this']:.1f}, {rate['this'] / rate['earlier']:.2f} times")
    before, now = totals["fit"][["earlier", "this"]] / seeds
    print(f"{name}, fit alone: {now:.1f} s against {before:.1f} s, {now / before:.2f} times as long", flush=True)


def compare_maxima(earlier: Path, name: str, engine: str) -> None:
    before, now = (on_checkout(checkout, name, "maximize", engine, 0) for checkout in (earlier, HERE.parent))
    print(f"{name}, maximize\n  earlier: {before}\n  this: {now}")
    print(f"  {now.wall / before.wall:.2f} times as long", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("earlier", type=Path, help="the folder of the other checkout")
    parser.add_argument("models", nargs="+", choices=["herring", "telemetry", "menhaden", "perch"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--engine", choices=["embedded", "cmdstan"], default="embedded")
    parser.add_argument("--maximize", action="store_true", help="time maximize in place of fit")
    options = parser.parse_args()
    if not (options.earlier / "python" / "tagmove").is_dir():  # or the installed copy would be timed against itself
        parser.error(f"{options.earlier} is not a checkout of tagmove")
    for name in options.models:
        if options.maximize:
            compare_maxima(options.earlier, name, options.engine)
        else:
            compare_fits(options.earlier, name, options.engine, options.seeds)
