"""Individual covariates: a gradient beside JAX's, and the time and memory of whole analyses.

Needs ``pip install jax``. Give any of ``gradients``, ``maximize`` and ``fit`` to run only those parts.
"""

import os
import sys
import time
from collections.abc import Callable

import numpy as np
from measure import in_fresh_process

import tagmove as tm
from tagmove import engines
from tagmove.engines.interface import Density
from tagmove.facade import inside
from tagmove.inference import approximating

FISH, OCCASIONS, STATES = 10_000, 15, ["A", "B", "C"]
SLOPES = {"length": 0.5, "weight": -0.3, "fat": 0.2}  # on the logit of survival, per sd


def study(fish: int, covariates: int) -> tm.ArnasonSchwarz:
    """Simulated: even releases, detection by time, and survival by state and by each fish's covariates."""
    rng, names = np.random.default_rng(1), list(SLOPES)[:covariates]
    codes = np.full((fish, OCCASIONS), "0")
    codes[np.arange(fish), rng.integers(OCCASIONS - 1, size=fish)] = rng.choice(STATES, fish)
    releases = tm.Histories(list(map("".join, codes)), covariates={name: rng.normal(size=fish) for name in names})
    options = {"survival": tm.Rate(by=["state"], effects=" + ".join(names)), "detection": tm.Rate(by=["time"])}
    truth = {
        "survival": [0.8, 0.7, 0.75],
        "survival_effect": [SLOPES[name] for name in names],
        "detection": np.linspace(0.35, 0.65, OCCASIONS - 1),
        "movement": 0.15 + 0.55 * np.eye(3),
    }
    return tm.ArnasonSchwarz(tm.ArnasonSchwarz(releases, **options).simulate(truth, seed=1), **options)


def likelihood(model: tm.ArnasonSchwarz) -> Density:
    """In the form that ``fit`` would choose."""
    target = approximating.run_verified(inside(model).target, lambda each: (each, np.zeros((0, each.problem.size))))
    return engines.start(target.problem.changed(use_prior=0), "embedded")


def in_jax(model: tm.ArnasonSchwarz) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
    """The same log-likelihood and its gradient, by a compiled forward pass with arrays of states by fish."""
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    found, size = inside(model).structure.encounters, len(STATES)
    centred = (found.covariates - found.covariates.mean()).to_numpy()
    design = jnp.array(centred / np.sqrt((centred**2).mean(axis=0)))
    in_state = found.codes.T[:, None] == np.arange(size)[:, None]  # (occasion, state, fish)
    at_large = np.arange(1, OCCASIONS)[:, None] > found.first
    start = in_state[found.first, :, np.arange(len(found.first))].T.astype(float)
    steps = jnp.array(in_state[1:], float), jnp.array(found.codes.T[1:] < 0, float), jnp.array(at_large)
    off_diagonal = np.nonzero(1 - np.eye(size))

    def log_likelihood(point: jax.Array) -> jax.Array:
        base, detection, moves, effects = jnp.split(point, np.cumsum([size, OCCASIONS - 1, size * (size - 1)]))
        survival = jax.nn.sigmoid(base[:, None] + design @ effects)
        movement = jax.nn.softmax(jnp.zeros((size, size)).at[off_diagonal].set(moves), axis=1)

        def step(carried: tuple, now: tuple) -> tuple:
            (alive, dead), (p, seen, missed, released) = carried, now
            survivors = alive * survival
            onward = (movement.T @ survivors) * (seen * p + missed * (1 - p))
            died = (dead + (alive - survivors).sum(axis=0)) * missed
            return (jnp.where(released, onward, alive), jnp.where(released, died, dead)), None

        # To recompute each step in the backward pass is quicker than to store it, or to unroll the loop.
        released = start, jnp.zeros(start.shape[1])
        (alive, dead), _ = jax.lax.scan(jax.checkpoint(step), released, (jax.nn.sigmoid(detection), *steps))
        return jnp.log(alive.sum(axis=0) + dead).sum()

    compiled = jax.jit(jax.value_and_grad(log_likelihood))
    return lambda point: jax.block_until_ready(compiled(point))


def milliseconds(*gradients: Callable[[], object]) -> np.ndarray:
    """The processor time of each, taken in turn; the best of 15 rounds."""
    times = np.zeros((15, len(gradients)))
    for attempt, i in np.ndindex(times.shape):
        start = time.process_time()
        for _ in range(5):
            gradients[i]()
        times[attempt, i] = (time.process_time() - start) / 5 * 1e3
    return times.min(axis=0)


def gradients() -> None:
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    for covariates in (1, 3):
        models = [study(fish, covariates) for fish in (FISH // 10, FISH, 10 * FISH)]
        densities, loading = [], []
        for model in models:
            start = time.process_time()
            densities.append(likelihood(model))
            loading.append(time.process_time() - start)
        point, theirs = np.random.default_rng(2).normal(0, 0.3, densities[1].problem.size), in_jax(models[1])
        (value,), (gradient,) = densities[1].gradient(point[None])
        np.testing.assert_allclose([value, *gradient], np.hstack(theirs(point)), atol=1e-3)
        calls = [lambda density=density, point=point: density.gradient(point[None]) for density in densities]
        tenth, ours, tenfold, peer = milliseconds(*calls, lambda theirs=theirs, point=point: theirs(point))
        print(
            f"{covariates} covariates: {ours:.2f} ms against JAX's {peer:.2f} ({ours / peer:.2f} times); ready in "
            f"{loading[1]:.1f} s. Ten times the fish cost {ours / tenth:.1f} times up to {FISH:,}, "
            f"then {tenfold / ours:.1f}"
        )


def maximize(fish: int, covariates: int) -> float:
    study(300, covariates).maximize(engine="embedded")  # imports and the translation of a program are paid once
    model, start = study(fish, covariates), time.process_time()
    model.maximize(engine="embedded")
    return time.process_time() - start


def fit(covariates: int) -> float:
    model, start = study(FISH, covariates), time.process_time()
    tm.loo(model.fit(seed=1, engine="embedded", progress=False))
    return time.process_time() - start


if __name__ == "__main__":
    parts = sys.argv[1:] or ["maximize", "fit", "gradients"]
    for number in (1, 3) if "maximize" in parts else ():
        for fish in (FISH // 10, FISH, 10 * FISH):
            _, memory, seconds = in_fresh_process(maximize, fish, number)
            print(f"maximize, {number} covariates, {fish:,} fish: {seconds:.1f} s, {memory:.2f} GB")
    for number in (1, 3) if "fit" in parts else ():
        _, memory, seconds = in_fresh_process(fit, number)
        print(f"fit and loo, {number} covariates: {seconds:.0f} s, {memory:.2f} GB")
    if "gradients" in parts:
        gradients()
