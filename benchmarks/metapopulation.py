"""The whole experiment of MacCall et al. (2018), against a plain NumPy loop over single runs."""

import time

import numpy as np
from measure import in_fresh_process

import tagmove as tm

mp = tm.metapopulation
RATES = np.linspace(0, 0.45, 46)


def plain(strategy: str, quality: np.ndarray, rate: float, first: np.ndarray) -> np.ndarray:
    """One run, written straight from the paper's equations."""
    past = [first] * 3
    for _ in range(700):
        now, production = past[-1], 0.5 * past[-3] * np.exp(quality - 0.01 * past[-3])
        if strategy == "diff":
            recruits = sum((3 - abs(k)) / 9 * np.roll(production, k) for k in range(-2, 3))
        else:
            per_adult = production / sum(np.roll(now, k) for k in range(-2, 3))
            recruits = now * sum(np.roll(per_adult, k) for k in range(-2, 3))
        past.append(0.7 * (0.1 * np.roll(now, 1) + 0.8 * now + 0.1 * np.roll(now, -1)) + recruits - rate * now)
    return past[-1]


def experiment() -> str:
    lines, habitats = [], mp.habitats(500, seed=1)
    for strategy, starts in (("diff", None), ("gwof", 5)):
        curve = mp.equilibrium(strategy, habitat=habitats, exploitation=RATES, starts=starts, seed=1)
        points = mp.reference_points(curve).to_dataframe().astype(float)
        lines += [
            f"{strategy}: {curve['converged'].mean():.1%} converged",
            points.quantile([0.5, 0.05, 0.95]).round(3).to_string(),
        ]
    return "\n".join(lines)


if __name__ == "__main__":
    estimate, first = 0.0, np.full(50, 40.0)
    for strategy, runs in (("diff", 500 * 46), ("gwof", 500 * 5 * 46)):
        quality, sample, start = mp.habitats(seed=2).values, RATES[::5], time.perf_counter()
        theirs = [plain(strategy, quality, rate, first) for rate in sample]
        estimate += (time.perf_counter() - start) / len(sample) * runs
        ours = mp.equilibrium(strategy, habitat=quality, exploitation=sample, initial=first)["biomass"]
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-12)
    seconds, memory, table = in_fresh_process(experiment)
    print(
        f"{table}\n{seconds:.0f} s and {memory:.2f} GB, against {estimate:.0f} s: {estimate / seconds:.0f} times faster"
    )
