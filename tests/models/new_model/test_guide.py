"""A model that is built from the shared parts alone gets all that the package's own models can do."""

import numpy as np
import pandas as pd
import pytest

import tagmove as tm
from tagmove.facade import inside
from tagmove.results.container import group
from tests.models.new_model.closed import Closed

FIRST_ONLY, SECOND_ONLY, BOTH = 240, 180, 60


@pytest.fixture(scope="module")
def two_samples():
    return tm.Histories(["10", "01", "11"], counts=[FIRST_ONLY, SECOND_ONLY, BOTH])


@pytest.fixture(scope="module")
def sized():
    """Simulated: 1,500 fish on five occasions, of which the longer are easier to catch."""
    rng = np.random.default_rng(1)
    length = rng.integers(-2, 3, 1500)
    caught = rng.random((1500, 5)) < 1 / (1 + np.exp(1 - 0.5 * length))[:, None]
    table = pd.DataFrame({"history": ["".join(map(str, row)) for row in caught.astype(int)], "length": length})
    return tm.read_histories(table[caught.any(axis=1)], simulated=True)


def test_two_samples_give_petersens_estimate_with_limits_on_the_stated_scale(two_samples):
    row = tm.summary(Closed(two_samples, detection=tm.Rate(by=["time"])).maximize()).loc["population"]
    assert row["estimate"] == pytest.approx((FIRST_ONLY + BOTH) * (SECOND_ONLY + BOTH) / BOTH)
    assert row["lower"] < row["estimate"] < row["upper"]
    assert row["lower"] * row["upper"] == pytest.approx(row["estimate"] ** 2)


def test_rates_checks_and_comparisons_follow(sized):
    constant, by_length = Closed(sized), Closed(sized, detection=tm.Rate(effects="length"))
    maxima = {"constant": constant.maximize(), "length": by_length.maximize()}
    best = maxima["length"]
    assert abs(best.estimates["detection_effect"].item() - 0.5) < 4 * best.se["detection_effect"].item()
    assert tm.compare(maxima).index[0] == "length"
    assert inside(by_length).log_likelihood(best.estimates, None) == pytest.approx(best.log_likelihood)
    assert inside(constant).is_special_case_of(inside(by_length))
    assert not inside(by_length).is_special_case_of(inside(constant))
    assert "length is not used" in repr(constant)
    assert "transient" not in repr(tm.check(best))
    assert len(inside(by_length).simulate(best.estimates, np.random.default_rng(1))) == len(sized)


def test_a_fit_is_checked_saved_and_exported(two_samples, tmp_path):
    model = Closed(two_samples, detection=tm.Rate(by=["time"]))
    fit = model.fit(seed=1, progress=False)
    assert sorted(tm.check(fit).totals["observed"]) == [SECOND_ONLY, FIRST_ONLY + BOTH]
    assert group(fit, "posterior")["population"].median() == pytest.approx(1200, rel=0.05)
    tm.save(fit, tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(tm.summary(tm.load(tmp_path / "fit.nc")), tm.summary(fit))
    assert (model.export(tmp_path / "export") / "data.json").is_file()
