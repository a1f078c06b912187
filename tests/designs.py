"""Small study designs that several test modules use."""

import numpy as np
import pandas as pd

import tagmove as tm
from tagmove import engines

RECOVERY_COLUMNS = ["release_time", "release_region", "time", "region", "count"]

# The worked example of Schwarz et al. (1993).
TABLE_3 = {
    "transition": np.array([[[0.5, 0.3], [0.2, 0.6]], [[0.5, 0.3], [0.2, 0.5]], [[0.5, 0.3], [0.2, 0.5]]]),
    "recovery": np.array([[0.03, 0.03], [0.03, 0.04]]),
}


def design(released, n_times, regions=None):
    """Releases by (time, region) from time 1 on, with no recoveries."""
    regions = regions or list("WEQBZKAM"[: len(released[0])])
    rows = [(i + 1, regions[s], n) for (i, s), n in np.ndenumerate(released)]
    return tm.TagReturns(
        pd.DataFrame(rows, columns=["time", "region", "count"]),
        pd.DataFrame(columns=RECOVERY_COLUMNS),
        times=range(1, n_times + 1),
        regions=regions,
    )


def scaled(returns, factor):
    tables = [table.assign(count=table["count"] * factor) for table in (returns.releases, returns.recoveries)]
    return tm.TagReturns(*tables, times=returns.times, regions=returns.regions)


def assert_same_posterior(first, second, errors=5):
    """Means agree within Monte Carlo error, and spreads within a quarter."""
    a, b = (tm.summary(fit).query("sd > 0") for fit in (first, second))
    error = np.sqrt(a["sd"] ** 2 / a["ess_bulk"] + b["sd"] ** 2 / b["ess_bulk"])
    assert (abs(a["mean"] - b["mean"]) < errors * error).all()
    np.testing.assert_allclose(a["sd"], b["sd"], rtol=0.25)


def at_random_point(model, seed, engine="embedded"):
    """The labelled rates at some parameters, and the log-likelihood that the fitted program has there."""
    density = engines.start(model._problem(), engine)
    point = model._guess(density.problem) + np.random.default_rng(seed).normal(size=(1, density.problem.size))
    assert np.isfinite(density.gradient(point)[1]).all()
    outputs = density.outputs(point)
    return model._label(outputs).isel(sample=0), model._outcomes.total(outputs["log_probability"][0])
