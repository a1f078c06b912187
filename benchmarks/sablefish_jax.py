"""The peer of ``assessment.py``: the same sablefish model in JAX, with nothing of tagmove.

It compiles, climbs once with each parameter scaled by the recoveries that inform it, and takes a Hessian by
differences. Arguments: the folder of the data, then the most quarters at liberty, then a JSON file of rates at which
to give the log-likelihood instead.
"""

import json
import sys
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.optimize import minimize

jax.config.update("jax_enable_x64", True)

REGIONS = ["WAK", "EAK", "NBC", "SBC", "NCC", "SCC"]
SIZES = ["small", "large"]
REPORTING = np.array([0.4, 0.4, 0.5, 0.5, 0.3, 0.3])
OTHER_LOSS = 0.1 + 0.02  # natural deaths and shedding, a year
RETENTION = 0.9
FIRST_YEAR = 1979
N_YEARS = 39
N_REGIONS = len(REGIONS)
N_FISHING = N_YEARS * N_REGIONS
ORIGIN, DESTINATION = np.nonzero(np.eye(N_REGIONS, k=1) + np.eye(N_REGIONS, k=-1))
STEP = 1e-4


def quarter(labels: pd.Series) -> np.ndarray:
    periods = pd.PeriodIndex(labels, freq="Q")
    return np.asarray(4 * (periods.year - FIRST_YEAR) + periods.quarter - 1)


def read(folder: Path, liberty: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Cohorts, with the number never seen again; and their recoveries within the time at liberty."""
    cohorts = pd.read_csv(folder / "releases_6.csv").rename(
        columns={"time": "release_time", "region": "release_region"}
    )
    keys = ["release_time", "release_region", "group"]
    found = pd.read_csv(folder / "recoveries_6.csv").merge(cohorts[keys].reset_index(names="cohort"))
    found["lag"] = quarter(found["time"]) - quarter(found["release_time"])
    found["place"] = found["region"].map(REGIONS.index)
    found = found[found["lag"] < liberty]
    cohorts["never"] = cohorts["count"] - found.groupby("cohort")["count"].sum().reindex(cohorts.index, fill_value=0)
    return cohorts, found


def log_likelihood_of(cohorts: pd.DataFrame, found: pd.DataFrame, liberty: int) -> Callable[[jax.Array], jax.Array]:
    """A function of the logs of F, by year and region, and then of each move, by size."""
    size = cohorts["group"].map(SIZES.index).to_numpy()
    quarters = quarter(cohorts["release_time"]) + np.arange(liberty)[:, None]
    years = np.minimum(quarters // 4, N_YEARS - 1)
    is_observed = quarters < 4 * N_YEARS
    released = RETENTION * np.eye(N_REGIONS)[cohorts["release_region"].map(REGIONS.index)]
    cells = tuple(found[name].to_numpy() for name in ("lag", "cohort", "place"))

    def log_likelihood(logs: jax.Array) -> jax.Array:
        fishing = jnp.exp(logs[:N_FISHING]).reshape(N_YEARS, N_REGIONS)
        moves = jnp.zeros((len(SIZES), 1, N_REGIONS, N_REGIONS))
        moves = moves.at[:, 0, ORIGIN, DESTINATION].set(jnp.exp(logs[N_FISHING:]).reshape(len(SIZES), -1))
        leaving = moves.sum(axis=-1) + fishing + OTHER_LOSS
        generator = (moves - leaving[..., None] * jnp.eye(N_REGIONS)) / 4
        onward = jax.scipy.linalg.expm(generator, max_squarings=30)
        exposure = jnp.linalg.solve(generator, onward - jnp.eye(N_REGIONS))
        reported = exposure * (REPORTING * fishing / 4)[:, None, :]

        def step(alive: jax.Array, year: jax.Array) -> tuple[jax.Array, jax.Array]:
            after, caught = ((alive[:, :, None] * each[size, year]).sum(axis=1) for each in (onward, reported))
            return after, caught

        chances = jax.lax.scan(step, released, years)[1] * is_observed[:, :, None]
        of_recovered = found["count"].to_numpy() @ jnp.log(chances[cells])
        return of_recovered + cohorts["never"].to_numpy() @ jnp.log1p(-chances.sum(axis=(0, 2)))

    return log_likelihood


def maximize(log_likelihood: Callable[[jax.Array], jax.Array], found: pd.DataFrame) -> float:
    with_gradient = jax.jit(jax.value_and_grad(log_likelihood))
    n_moves = len(SIZES) * len(ORIGIN)
    start = np.log(np.append(np.full(N_FISHING, 0.06), np.full(n_moves, 0.15)))
    informing = np.bincount(quarter(found["time"]) // 4 * N_REGIONS + found["place"], found["count"], N_FISHING)
    scale = np.append(informing + 1, np.full(n_moves, 300)) ** -0.5

    def loss(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = with_gradient(start + scale * scaled)
        return -float(value), -scale * np.asarray(gradient)

    best = minimize(loss, 0 * start, jac=True, method="L-BFGS-B", options={"maxcor": 30, "ftol": 1e-14})
    point = start + scale * best.x
    steps = STEP * np.eye(len(point))
    hessian = np.array([with_gradient(point + step)[1] - with_gradient(point - step)[1] for step in steps]) / (2 * STEP)
    np.linalg.eigh(hessian + hessian.T)
    return -best.fun


if __name__ == "__main__":
    folder, liberty, *given = sys.argv[1:]
    cohorts, found = read(Path(folder), int(liberty))
    function = log_likelihood_of(cohorts, found, int(liberty))
    if given:
        rates = json.loads(Path(given[0]).read_text())
        moves = np.array(rates["movement_rate"])[:, ORIGIN, DESTINATION]
        print(float(function(np.log(np.append(rates["fishing_mortality"], moves)))))
    else:
        print(maximize(function, found))
