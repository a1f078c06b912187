"""One gradient of each plain program beside the tuned one's, at the papers' sizes, on the embedded engine.

With the argument ``sample``, also one chain of the plain program with Stan's defaults.
"""

import sys
import tempfile
import time
from collections.abc import Iterator

import numpy as np
import stanli

import tagmove as tm
from tagmove.facade import inside
from tagmove.models.model import Model


def models() -> Iterator[tuple[str, Model]]:
    yield "herring", tm.MatrixRecovery(tm.datasets.wcvi_herring())
    example = tm.datasets.simulated_pws_herring()
    study = tm.telemetry.prepare(example.data, **example.options)
    yield "simulated telemetry", tm.ArnasonSchwarz.from_telemetry(study, directional=True)
    example = tm.datasets.simulated_menhaden()
    yield "simulated menhaden", tm.SpatialBrownie(example.data, **example.options, dispersion=2.5)
    example = tm.datasets.simulated_perch()
    yield "simulated perch", tm.AgeStructured(example.data, **example.options)


def gradient_us(stan: stanli.Model, point: np.ndarray) -> float:
    """The least of five runs."""
    times = []
    for _ in range(5):
        start = time.process_time()
        for _ in range(40):
            stan.log_prob_grad(point)
        times.append((time.process_time() - start) / 40)
    return 1e6 * min(times)


if __name__ == "__main__":
    for name, model in models():
        with tempfile.TemporaryDirectory() as scratch:
            folder = model.export(scratch, plain=True)
            plain = stanli.Model(stan_file=next(folder.glob("*.stan")), data=(folder / "data.json").read_text())
        target = inside(model).target
        tuned = stanli.Model(stan_code=target.problem.source, data=target.problem.data_json())
        slow, fast = (
            gradient_us(plain, np.full(plain.n_unconstrained, -0.5)),
            gradient_us(tuned, target.starting_points.guess),
        )
        print(f"{name}: plain {slow:.0f} µs, tuned {fast:.0f} µs, {slow / fast:.1f} times the cost", flush=True)
        if "sample" in sys.argv:
            start = time.process_time()
            fit = plain.sample(chains=1, seed=1, refresh=0)
            print(f"  a chain: {time.process_time() - start:.0f} s, {fit.divergences.sum()} divergent", flush=True)
