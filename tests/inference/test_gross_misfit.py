"""A total that is wildly off is named at once. Ordinary overdispersion is left to `tm.check`."""

import numpy as np
import pandas as pd
import pytest

import tagmove as tm

pytestmark = pytest.mark.filterwarnings("ignore::tagmove.ConvergenceWarning")
METHODS = pytest.mark.parametrize(
    "estimate", [lambda model: model.maximize(), lambda model: model.fit(seed=1, draws=100, warmup=150, progress=False)]
)


@METHODS
def test_an_occasion_on_which_nobody_was_seen(estimate):
    rng = np.random.default_rng(1)
    seen = np.cumprod(rng.random((1000, 6)) < 0.8, axis=1) * (rng.random((1000, 6)) < 0.4)
    seen[:, 0], seen[:, 3] = 1, 0
    with pytest.warns(UserWarning, match=r"misses some totals by far: time 4 \(0 seen.*unsampled="):
        estimate(tm.ArnasonSchwarz(tm.Histories(seen.tolist())))
    estimate(tm.ArnasonSchwarz(tm.Histories(seen.tolist(), unsampled=[4])))


def returns(share, schools=1):
    """Five cohorts of 2,000, of which a ``share`` come back, in schools of one size."""
    rng = np.random.default_rng(1)
    cells = [(first, first + lag, 0.5 ** (lag + 1)) for first in range(5) for lag in range(9 - first)]
    recoveries = pd.DataFrame(cells, columns=["release_time", "time", "count"])
    recoveries["count"] = schools * rng.poisson(2000 * share * recoveries["count"] / schools)
    return tm.TagReturns(pd.DataFrame({"time": range(5), "count": 2000}), recoveries, times=range(9))


@METHODS
def test_more_tags_come_back_than_are_reported(estimate):
    with pytest.warns(UserWarning) as caught:
        estimate(tm.InstantaneousRates(returns(0.9), reporting=0.5, fishing_mortality=tm.Rate(by=[])))
    assert any("by far: all cells" in str(each.message) for each in caught)


def test_schools_are_no_gross_misfit():
    best = tm.InstantaneousRates(returns(0.3, schools=8), reporting=0.5, fishing_mortality=tm.Rate(by=[])).maximize()
    assert tm.check(best).overdispersion > 4
