import copy
import pickle

import numpy as np
import pytest
import xarray as xr
from scipy.special import logsumexp

import tagmove as tm
from tagmove.results import container
from tests.designs import scaled

az = container.arviz()
# In so small a study the largest Pareto k is near its limit, and these tests are of agreement with ArviZ.
pytestmark = pytest.mark.filterwarnings("ignore:LOO is unreliable", "ignore:Estimated shape parameter")
LEGACY = az.__version__.startswith("0.")


def per_animal(returns, fit):
    """A (chain, draw, animal) log-likelihood, worked out from the posterior rates in NumPy."""
    transition, recovery = (fit.posterior[name].values for name in ("transition", "recovery"))
    columns = []
    for time, region, released in returns.releases.itertuples(index=False):
        alive, unseen = np.eye(2)[returns.regions.index(region)][None], 1
        for j in range(time - 1, 3):
            found = (alive @ recovery[:, :, j])[:, :, 0]
            unseen = unseen - found.sum(axis=-1)
            cells = returns.recoveries.query("release_time == @time and release_region == @region and time == @j + 1")
            for place, count in zip(cells["region"], cells["count"], strict=True):
                columns += [found[..., returns.regions.index(place)]] * count
                released -= count
            alive = alive @ transition[:, :, j] if j < 2 else None
        columns += [unseen] * released
    return np.log(np.stack(columns, axis=-1))


@pytest.fixture(scope="module")
def expanded(small_returns, small_fits):
    fit = small_fits["full"]
    values = xr.Dataset(
        {"y": (("chain", "draw", "fish"), per_animal(small_returns, fit))}, coords=fit.sample_stats.coords
    )
    return container.assemble({"posterior": container.group(fit, "posterior"), "log_likelihood": values})


def test_weighted_loo_equals_arviz_on_one_row_per_animal(small_fits, expanded):
    ours, theirs = tm.loo(small_fits["full"]), az.loo(expanded, pointwise=True)
    for name in ("elpd_loo", "p_loo", "se") if LEGACY else ("elpd", "p", "se"):
        assert ours[name] == pytest.approx(theirs[name], abs=1e-6)
    assert ours.n_data_points == 810
    np.testing.assert_allclose(np.sort(ours.pareto_k), np.sort(theirs.pareto_k), atol=1e-6)
    assert (ours.elpd, ours.p) == (ours.elpd_loo, ours.p_loo)


@pytest.mark.filterwarnings("ignore:For one or more samples")
def test_weighted_waic_and_dic_equal_their_definitions(small_fits, expanded):
    values = expanded.log_likelihood["y"].values.reshape(4000, -1)
    density = logsumexp(values, axis=0) - np.log(4000)
    with pytest.warns(UserWarning, match=f"above 0.4 for {(values.var(axis=0) > 0.4).sum()} "):
        waic, dic = tm.waic(small_fits["full"]), tm.dic(small_fits["full"])
    assert waic.elpd == pytest.approx((density - values.var(axis=0)).sum(), abs=1e-6)
    mean_deviance = -2 * values.sum(axis=1).mean()
    assert dic.p == pytest.approx(mean_deviance + 2 * density.sum(), abs=1e-6)
    assert float(dic) == pytest.approx(mean_deviance + dic.p, abs=1e-6)
    if LEGACY:  # ArviZ 1.x has no WAIC
        theirs = az.waic(expanded, scale="deviance")
        assert (waic.value, waic.se, waic.p) == pytest.approx((theirs.elpd_waic, theirs.se, theirs.p_waic), abs=1e-6)


def test_arviz_loo_on_our_result_is_right_or_refuses(small_fits, herring_fit):
    assert az.loo(small_fits["full"])["se"] == pytest.approx(tm.loo(small_fits["full"]).se, abs=1e-6)
    with pytest.raises(TypeError, match="log.likelihood"):
        az.loo(herring_fit)


def test_a_loo_result_survives_pickling_and_copying(small_fits):
    result = tm.loo(small_fits["full"])
    for again in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert (again.elpd, again.p, again.se) == (result.elpd_loo, result.p_loo, result.se)
        assert again.elpd_i.equals(result.loo_i) and "elpd_loo" in str(again)


def test_compare_agrees_with_arviz(small_fits):
    ours = tm.compare(small_fits)
    theirs = az.compare(
        {name: tm.loo(fit) for name, fit in small_fits.items()}, **({} if LEGACY else {"round_to": "none"})
    )
    assert list(ours.index) == list(theirs.index)
    np.testing.assert_allclose(ours["delta_loo"], 2 * abs(theirs["elpd_diff"]), atol=1e-6)
    np.testing.assert_allclose(ours["delta_se"], 2 * theirs["dse"], atol=1e-6)
    by_n = np.sqrt(809 / 810) if not LEGACY and container._se_uses_sample_variance() else 1
    np.testing.assert_allclose(ours["se"], 2 * theirs["se"] * by_n, atol=1e-6)
    np.testing.assert_allclose(ours["weight"], theirs["weight"], atol=2e-3)
    assert ours.loc["full", "dic"] == tm.dic(small_fits["full"]).value
    assert ours.columns.name == "simulated data"


def test_compare_at_the_size_of_the_herring(herring_fit):
    whole = tm.datasets.wcvi_herring()
    reordered = tm.TagReturns(whole.releases[::-1], whole.recoveries)
    fits = {
        "constant": tm.MatrixRecovery(reordered, transition="constant").fit(seed=1, progress=False),
        "full": herring_fit,
    }
    table = tm.compare(fits)
    assert (
        list(table.index)
        == list(az.compare({name: tm.loo(fit) for name, fit in fits.items()}).index)
        == ["full", "constant"]
    )
    assert 30 < table.loc["constant", "delta_se"] < 45  # near 2 * sqrt(delta) only if the animals line up
    assert (table["warnings"] == "").all()


def test_compare_refuses_different_data(small_returns, small_fits):
    doubled = tm.MatrixRecovery(scaled(small_returns, 2), transition="constant").fit(seed=1, progress=False)
    with pytest.raises(tm.DataError, match="different data .810 animals and 1,620 animals"):
        tm.compare({"a": small_fits["full"], "b": doubled})


def test_a_huge_pointwise_array_is_refused_before_sampling():
    with pytest.raises(tm.DataError, match="GB"):
        tm.MatrixRecovery(scaled(tm.datasets.wcvi_herring(), 100)).fit(pointwise=True)
