"""The full herring model with LOO, at its real counts and with every count multiplied by 100."""

from statistics import median

from measure import in_fresh_process

import tagmove as tm


def fit_with_loo(factor: int) -> int:
    real = tm.datasets.wcvi_herring()
    tables = [table.assign(count=table["count"] * factor) for table in (real.releases, real.recoveries)]
    fit = tm.MatrixRecovery(tm.TagReturns(*tables, simulated=factor > 1)).fit(seed=1, progress=False)
    tm.loo(fit)
    return int(fit.sample_stats["diverging"].sum())


if __name__ == "__main__":
    runs = [[in_fresh_process(fit_with_loo, factor) for factor in (1, 100)] for _ in range(3)]
    times = []
    for factor, results in zip((1, 100), zip(*runs, strict=True), strict=True):
        seconds, memory, divergent = map(median, zip(*results, strict=True))
        times.append(seconds)
        print(f"counts x {factor}: {seconds:.1f} s, {memory:.2f} GB, {divergent} divergent")
    print(f"ratio of times: {times[1] / times[0]:.2f}")
