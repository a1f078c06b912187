"""``pytest --seed-shift N`` gives every sampler other starts and other draws, as another processor would.

Results still record the seed that they were given, and simulated data stay the same.
"""

from dataclasses import replace

import loky
import numpy as np

from tagmove.arguments import MAX_SEED
from tagmove.engines.cmdstan import CmdStan
from tagmove.engines.embedded import Embedded
from tagmove.exports import run
from tagmove.inference import initialize, sampling
from tagmove.studies import executors

_STRIDE = 1_000_003  # so that a shifted seed is not one that a test uses beside it


def shift_seeds(shift):
    """In this process, and in the local workers of its studies."""

    def shifted(sample):
        return lambda engine, run: sample(engine, replace(run, seed=(run.seed + _STRIDE * shift) % MAX_SEED))

    def launch_elsewhere(density, starting_points, chains, rng, **options):
        return initialize.initialize_chains(
            density, starting_points, chains, np.random.default_rng([rng.integers(2**31), shift]), **options
        )

    def pool():
        return loky.ProcessPoolExecutor(1, timeout=executors._IDLE_SECONDS, initializer=shift_seeds, initargs=(shift,))

    for engine in (Embedded, CmdStan):
        engine.sample = shifted(engine.sample)
    sampling.initialize_chains = run.initialize_chains = launch_elsewhere
    executors._pool = pool
