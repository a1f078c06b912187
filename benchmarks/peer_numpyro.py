"""Each paper's model beside its NumPyro version. Needs ``pip install numpyro``.

    python benchmarks/peer_numpyro.py herring perch

First the two log densities are compared at scattered points. Ours is that of the plain program, which has
the same parameters as NumPyro's, and which the tests hold to the tuned program. Then NumPyro runs four chains of
1,000 draws after 1,000 of warmup, one after another, through a single compiled function. Compilation is timed apart.
"""

import argparse
import json
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import arviz
import jax
import numpy as np
import numpyro
import numpyro_models
import papers
from numpyro.infer import NUTS, init_to_median
from numpyro.infer.hmc import HMCState
from numpyro.infer.util import initialize_model, log_density

import tagmove as tm
from tagmove.engines.constrained import Scout
from tagmove.engines.interface import StanData
from tagmove.engines.source import Source

CHAINS, WARMUP = 4, 1000
STEP = 1e-5


@dataclass
class Seconds:
    processor: float = 0
    wall: float = 0

    def __str__(self) -> str:
        return f"{self.processor:.1f} s of processor ({self.wall:.1f} s of wall clock)"


@contextmanager
def timed() -> Iterator[Seconds]:
    seconds, processor, wall = Seconds(), time.process_time(), time.perf_counter()
    yield seconds
    seconds.processor, seconds.wall = time.process_time() - processor, time.perf_counter() - wall


def exported(model: papers.Model) -> tuple[Source, StanData]:
    """The plain program and its data."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = model.export(scratch, plain=True)
        return Source.read(next(folder.glob("*.stan"))), json.loads((folder / "data.json").read_text())


def density_gap(program: Source, data: StanData, peer: numpyro_models.Model) -> float:
    """How far the difference between the two log densities is from a constant, over six scattered points."""
    stan, sites = Scout(program, data), _sites(peer)
    peer_density = jax.jit(lambda values: log_density(peer, (), {}, values)[0])
    steps, gaps = STEP * np.eye(stan.problem.size), []
    for point in np.random.default_rng(1).normal(-0.5, 0.7, (6, len(steps))):
        written = stan.outputs(np.vstack([point, point + steps, point - steps]))
        # Stan's density includes the Jacobian of its constraints, which is found by differences and taken out.
        above, below = np.split(np.hstack([written[name][1:].reshape(2 * len(steps), -1) for name in sites]), 2)
        log_jacobian = np.log(np.linalg.svd((above - below) / (2 * STEP), compute_uv=False)).sum()
        (ours,), _ = stan.gradient(point[None])
        values = {name: written[name][0].reshape(site.shape) for name, site in sites.items()}
        gaps.append(ours - log_jacobian - float(peer_density(values)))
    return float(np.ptp(gaps))


def _sites(peer: numpyro_models.Model) -> dict[str, jax.ShapeDtypeStruct]:
    def start(key: jax.Array) -> dict[str, jax.Array]:
        trace = numpyro.handlers.trace(numpyro.handlers.seed(peer, key)).get_trace()
        return {name: site["value"] for name, site in trace.items() if site.get("is_observed") is False}

    return jax.eval_shape(start, jax.random.key(0))


def run_peer(peer: numpyro_models.Model, draws: int, target_accept: float) -> tuple[Seconds, Seconds, float, int]:
    """The time to compile, the time to sample, the least bulk ESS, and the number of divergences."""

    def chain(key: jax.Array) -> tuple[dict[str, jax.Array], jax.Array]:
        model = initialize_model(key, peer, init_strategy=init_to_median)
        kernel = NUTS(potential_fn=model.potential_fn, target_accept_prob=target_accept)

        def step(state: HMCState, _: None) -> tuple[HMCState, tuple[dict[str, jax.Array], jax.Array]]:
            state = kernel.sample(state, (), {})
            return state, (state.z, state.diverging)

        first = kernel.init(key, WARMUP, model.param_info.z)
        _, (points, diverging) = jax.lax.scan(step, first, length=WARMUP + draws)
        kept = jax.tree.map(lambda values: values[WARMUP:], points)
        return jax.vmap(model.postprocess_fn)(kept), diverging[WARMUP:]

    keys = jax.random.split(jax.random.key(1), CHAINS)
    with timed() as compiling:
        compiled = jax.jit(chain).lower(keys[0]).compile()
    with timed() as sampling:
        chains = [jax.device_get(compiled(key)) for key in keys]
    cells = np.stack([np.hstack([each.reshape(draws, -1) for each in values.values()]) for values, _ in chains])
    ess = min(float(arviz.ess(cell)) for cell in np.moveaxis(cells, 2, 0) if np.ptp(cell) > 1e-12)
    return compiling, sampling, ess, sum(int(diverging.sum()) for _, diverging in chains)


def compare(name: str, draws: int, *, only_density: bool) -> None:
    model = papers.MODELS[name]()
    program, data = exported(model)
    peer = numpyro_models.MODELS[name]({key: np.array(value) for key, value in data.items()})
    gap = density_gap(program, data, peer)
    print(f"{name}: the log densities differ by a constant, to within {gap:.1g}", flush=True)
    if not gap < 1e-6:
        raise SystemExit("That is not the same model.")
    if only_density:
        return

    with timed() as ours:
        fit = model.fit(seed=1, draws=draws, engine="embedded", progress=False)
    our_ess = tm.summary(fit)["ess_bulk"].min()
    print(f"  fit: {ours}, least ESS {our_ess:.0f}", flush=True)
    compiling, sampling, ess, divergent = run_peer(peer, draws, fit["posterior"].attrs["target_accept"])
    print(f"  NumPyro: compiling {compiling}, sampling {sampling}, least ESS {ess:.0f}, {divergent} divergent")
    for label, seconds in (("with", compiling.processor + sampling.processor), ("without", sampling.processor)):
        print(f"  {our_ess / ours.processor / (ess / seconds):.2f} times NumPyro's ESS a second {label} compilation")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("models", nargs="+", choices=list(papers.MODELS))
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--density", action="store_true", help="only compare the densities")
    options = parser.parse_args()
    for name in options.models:
        compare(name, options.draws, only_density=options.density)
