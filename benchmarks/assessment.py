"""Studies the size of a stock assessment: the real sablefish, and simulated ones of that shape.

    python benchmarks/assessment.py limited unlimited fit eight brownie growth

The first two are also timed in ``sablefish_jax.py``, which checks our maximum. ``--peer-python`` must have JAX.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from measure import in_fresh_process

import tagmove as tm

REGIONS = ["WAK", "EAK", "NBC", "SBC", "NCC", "SCC"]
SIZES = ["small", "large"]
REPORTING = dict(zip(REGIONS, [0.4, 0.4, 0.5, 0.5, 0.3, 0.3], strict=True))
TRUTH = {"natural_mortality": 0.12, "fishing_mortality": 0.06}
MOVES = np.array([0.2, 0.3])  # a year, to each neighbour, by size
LIBERTIES = {"limited": 12, "unlimited": 156}
PEER = Path(__file__).with_name("sablefish_jax.py")


def data_folder() -> Path:
    return Path(os.environ["TAGMOVE_REFERENCE_DATA"]) / "pacific_sablefish"


def real_returns() -> tm.TagReturns:
    return tm.TagReturns(data_folder() / "releases_6.csv", data_folder() / "recoveries_6.csv", regions=REGIONS)


def between_neighbours(regions: list[str]) -> tm.Rate:
    far = {(a, b): 0 for i, a in enumerate(regions) for j, b in enumerate(regions) if abs(i - j) > 1}
    return tm.Rate(by=["group"], fixed=far)


def sablefish(max_liberty: int) -> tm.InstantaneousRates:
    return tm.InstantaneousRates(
        real_returns(),
        intervals=0.25,
        natural_mortality=0.1,
        shedding=0.02,
        tag_retention=0.9,
        reporting=tm.Rate(by=["region"], fixed=REPORTING),
        fishing_mortality=tm.Rate(by=["year", "region"]),
        movement=between_neighbours(REGIONS),
        max_liberty=max_liberty,
    )


def simulated(n_regions: int, n_steps: int, fishing_by: list[str], max_liberty: int | None) -> tm.InstantaneousRates:
    """350 fish of each size are released in each region and quarter."""
    regions = [f"R{i + 1}" for i in range(n_regions)]
    cohorts = pd.MultiIndex.from_product([range(n_steps), regions, SIZES], names=["time", "region", "group"])
    none = pd.DataFrame(columns=["release_time", "release_region", "group", "time", "region", "count"])
    design = tm.TagReturns(cohorts.to_frame(index=False).assign(count=350), none, regions=regions)
    options = {
        "intervals": 0.25,
        "steps_per_year": 1,
        "reporting": 0.4,
        "fishing_mortality": tm.Rate(by=fishing_by),
        "movement": between_neighbours(regions),
        "max_liberty": max_liberty,
    }
    rates = TRUTH | {"movement_rate": true_moves(n_regions)}
    return tm.InstantaneousRates(tm.InstantaneousRates(design, **options).simulate(rates, seed=1), **options)


def true_moves(n_regions: int) -> np.ndarray:
    return np.multiply.outer(MOVES, np.eye(n_regions, k=1) + np.eye(n_regions, k=-1))


def described(best: tm.MaximumLikelihood) -> str:
    return (
        f"log L {best.log_likelihood:.4f}, converged {best.converged}, {best.n_reached} of {best.n_starts} starts, "
        f"{best.n_parameters + best.n_unidentifiable:,} parameters, {len(best.boundary)} quantities on a bound and "
        f"{len(best.unidentifiable)} not identifiable"
    )


def maximize_sablefish(max_liberty: int) -> tuple[str, dict[str, list]]:
    best = sablefish(max_liberty).maximize(progress=False)
    estimates = best.estimates.sel(group=SIZES)
    return described(best), {name: estimates[name].values.tolist() for name in ("fishing_mortality", "movement_rate")}


def beside_peer(name: str, python: str) -> None:
    seconds, memory, (said, rates) = in_fresh_process(maximize_sablefish, LIBERTIES[name])
    print(f"{name}: {seconds:.1f} s, {memory:.2f} GB; {said}")
    print("  fastest moves:", np.sort(np.ravel(rates["movement_rate"]))[-6:])
    command = [python, str(PEER), str(data_folder()), str(LIBERTIES[name])]
    start = time.perf_counter()
    reached = float(subprocess.check_output(command))
    peer_seconds = time.perf_counter() - start
    print(f"  JAX: {peer_seconds:.1f} s, log L {reached:.4f}; we take {seconds / peer_seconds:.2f} times as long")
    with tempfile.TemporaryDirectory() as scratch:
        (file := Path(scratch) / "rates.json").write_text(json.dumps(rates))
        print(f"  JAX at our estimates: log L {float(subprocess.check_output([*command, str(file)])):.4f}")


def fit() -> str:
    result = sablefish(LIBERTIES["limited"]).fit(seed=1, progress=False)
    table = tm.summary(result)
    divergent = int(result["sample_stats"]["diverging"].sum())
    return f"{divergent} divergences, R-hat {table['r_hat'].max():.4f}, least bulk ESS {table['ess_bulk'].min():.0f}"


def eight() -> str:
    best = simulated(8, 156, ["year", "region"], None).maximize(progress=False)
    truth = TRUTH | {"movement_rate": true_moves(8)}
    estimates = best.estimates.sel(group=SIZES)
    errors = best.se.sel(group=SIZES)
    z = np.concatenate([((estimates[name] - true) / errors[name]).values.ravel() for name, true in truth.items()])
    z = z[np.isfinite(z)]
    return f"{described(best)}; {np.mean(np.abs(z) < 1.96):.1%} of {len(z)} simulated rates within 1.96 errors"


def brownie() -> str:
    options = {"reporting": REPORTING, "tag_survival": 0.9, "shedding": 0.005, "dispersion": "estimate"}
    model = tm.SpatialBrownie(real_returns().pool("group"), mixing=2, max_liberty=16, **options)
    with warnings.catch_warnings(action="ignore"):
        return described(model.maximize(progress=False))


def maximize_simulated(n_regions: int, n_steps: int, fishing_by: list[str]) -> tuple[float, str]:
    model = simulated(n_regions, n_steps, fishing_by, max_liberty=12)
    start = time.perf_counter()
    best = model.maximize(progress=False)
    return time.perf_counter() - start, described(best)


def growth() -> None:
    for fishing_by in (["region"], ["year", "region"]):
        for n_regions, n_steps in ((3, 40), (3, 400), (6, 40)):
            _, memory, (seconds, said) = in_fresh_process(maximize_simulated, n_regions, n_steps, fishing_by)
            print(f"F by {fishing_by}, {n_regions} regions, {n_steps} steps: {seconds:.1f} s, {memory:.2f} GB; {said}")


if __name__ == "__main__":
    alone = {"fit": fit, "eight": eight, "brownie": brownie}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=[*LIBERTIES, *alone, "growth"])
    parser.add_argument("--peer-python", default=sys.executable)
    arguments = parser.parse_args()
    for name in arguments.names:
        if name in LIBERTIES:
            beside_peer(name, arguments.peer_python)
        elif name == "growth":
            growth()
        else:
            seconds, memory, said = in_fresh_process(alone[name])
            print(f"{name}: {seconds:.1f} s, {memory:.2f} GB; {said}")
