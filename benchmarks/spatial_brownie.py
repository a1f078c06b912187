"""Our sampler settings against Stan's defaults on the real menhaden, and how the cost of a gradient grows."""

import time
import warnings

import numpy as np
import pandas as pd
import stanli
import xarray as xr
from measure import in_fresh_process
from papers import menhaden

import tagmove as tm
from tagmove import engines
from tagmove.facade import inside
from tagmove.results import container

warnings.simplefilter("ignore")


def ours() -> tuple[float, float, int]:
    model, start = menhaden(), time.perf_counter()
    fit = model.fit(seed=1, progress=False, engine="embedded")
    return (
        time.perf_counter() - start,
        least_ess(container.group(fit, "posterior")),
        int(fit.sample_stats["diverging"].sum()),
    )


def stans_defaults() -> tuple[float, float, int]:
    model, start = menhaden(), time.perf_counter()
    problem = inside(model).target.problem
    fit = stanli.Model(stan_code=problem.source, data=problem.data_json()).sample(seed=1, refresh=0)
    seconds = time.perf_counter() - start
    draws = inside(model).target.label({name: fit[name] for name in fit.variables if name != "log_probability"})
    return (
        seconds,
        least_ess(draws.coarsen(sample=1000).construct(sample=("chain", "draw"))),
        int(fit.divergences.sum()),
    )


def least_ess(draws: xr.Dataset) -> float:
    return tm.summary(draws)["ess_bulk"].min()


def gradient_ms(regions: int, steps: int, max_liberty: int | None = None) -> float:
    """A simulated design with a release in every region and step."""
    releases = pd.DataFrame(
        [(t, r, 1000) for t in range(steps) for r in range(regions)], columns=["time", "region", "count"]
    )
    design = tm.TagReturns(
        releases, pd.DataFrame(columns=["release_time", "release_region", "time", "region", "count"])
    )
    options = {"effort": 1, "reporting": 0.5, "steps_per_year": 12, "max_liberty": max_liberty}
    rates = {"natural_mortality": 0.05, "catchability": 0.02, "movement": 0.8 * np.eye(regions) + 0.2 / regions}
    model = tm.SpatialBrownie(tm.SpatialBrownie(design, **options).simulate(rates, seed=1), **options)
    density = engines.start(inside(model).target.problem, "embedded")
    points, times = np.tile(inside(model).target.starting_points.guess, (10, 1)), []
    for _ in range(5):
        start = time.perf_counter()
        density.gradient(points)
        times.append(100 * (time.perf_counter() - start))
    return min(times)


if __name__ == "__main__":
    base = gradient_ms(4, 42)
    print(f"gradient, 4 regions and 42 steps: {base:.2f} ms")
    for size in ((8, 42), (4, 420), (4, 420, 42)):
        print(f"  regions, steps, max_liberty = {size}: {gradient_ms(*size) / base:.1f} times", flush=True)
    rates = []
    for run in (ours, stans_defaults):
        _, memory, (seconds, ess, divergent) = in_fresh_process(run)
        rates.append(ess / seconds)
        print(
            f"{run.__name__}: {seconds:.0f} s, {memory:.2f} GB, least ESS {ess:.0f}, {divergent} divergent", flush=True
        )
    print(f"{rates[0]:.1f} against {rates[1]:.1f} effective draws a second: {rates[0] / rates[1]:.1f} times")
