import numpy as np
import pandas as pd
import pytest

import tagmove as tm
from tagmove.facade import inside
from tests.designs import small_models

RATES = {"natural_mortality": 0.1, "fishing_mortality": 0.2}


def quarterly(n_steps):
    """From the third quarter of year 1, with tag shedding."""
    releases = pd.DataFrame({"time": range(1, n_steps + 1), "region": "A", "count": 2000})
    found = pd.DataFrame({"release_time": [1], "release_region": "A", "time": 1, "region": "A", "count": 1})
    options = {"steps_per_year": 4, "first_season": 3, "reporting": 0.8, "shedding": 0.05, "likelihood": "multinomial"}
    design = tm.SpatialBrownie(tm.TagReturns(releases, found), **options)
    return tm.SpatialBrownie(design.simulate(RATES, seed=1), **options)


def test_quarters_compound_over_whole_years_only():
    model = quarterly(7)
    mle = model.maximize()
    found = mle.estimates
    fishing, natural = found["fishing_mortality"].values[:, 0], float(found["natural_mortality"])
    alive, caught = 1, 0
    for rate in fishing[2:6]:
        caught += alive * rate / (rate + natural) * (1 - np.exp(-rate - natural))
        alive *= np.exp(-rate - natural)
    assert found["total_mortality"].values[:, 0] == pytest.approx(fishing + natural)
    assert found["whole_year"].values.tolist() == [2]
    assert (found["yearly_survival"].item(), found["exploitation"].item()) == pytest.approx((alive, caught))
    assert model.log_likelihood(**found) == pytest.approx(mle.log_likelihood)
    assert model.log_likelihood(**inside(model).label_rates(mle)) == pytest.approx(mle.log_likelihood)


def test_less_than_a_year_has_no_yearly_fate():
    assert {"total_mortality", "yearly_survival", "exploitation"} & set(quarterly(3).prior(2)) == {"total_mortality"}


def test_totals_by_age():
    model = next(model for model in small_models().values() if isinstance(model, tm.AgeStructured))
    drawn = model.prior(3)
    total = drawn["fishing_mortality"] * drawn["selectivity"] + drawn["natural_mortality"]
    assert abs(drawn["total_mortality"] - total).max() < 1e-12
    assert abs(drawn["yearly_survival"] - np.exp(-total)).max() < 1e-12
    assert np.isfinite(model.log_likelihood(**drawn.isel(chain=0, draw=0)))
