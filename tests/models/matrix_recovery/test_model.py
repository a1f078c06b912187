import json
from contextlib import nullcontext
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
import stanli
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import tagmove as tm
from tagmove.facade import inside
from tests.designs import RECOVERY_COLUMNS, TABLE_3, assert_same_posterior, design, problem_of, scaled

STRUCTURES = list(product(["full", "constant_emigration", "constant"], ["full", "diagonal", "origin_independent"]))


@cache
def rows_of(returns):
    return returns.releases.values.tolist(), {tuple(row[:4]): row[4] for row in returns.recoveries.values.tolist()}


def by_paths(returns, transition, recovery):
    """The log-likelihood, by listing every path of regions that a fish could take."""
    times, regions = range(len(returns.times)), range(len(returns.regions))
    releases, found = rows_of(returns)
    total = 0.0
    for time, region, released in releases:
        i, unseen = returns.times.index(time), 1.0
        for j, t in product(times[i:], regions):
            chance = 0.0
            for onward in product(regions, repeat=j - i):
                path = [returns.regions.index(region), *onward]
                moves = [transition[i + k][path[k]][path[k + 1]] for k in range(j - i)]
                chance += np.prod(moves) * recovery[j][path[-1]][t]
            if count := found.get((time, region, returns.times[j], returns.regions[t]), 0):
                total, released = total + count * np.log(chance), released - count
            unseen -= chance
        total += released * np.log(unseen) if released else 0
    return total


def random_rates(rng, regions, times):
    rows = rng.dirichlet(np.ones(2 * regions + 1), (times, regions))
    return {"transition": rows[:-1, :, :regions], "recovery": rows[:, :, regions:-1]}


@given(st.integers(1, 3), st.integers(1, 4), st.integers(0, 1000))
def test_likelihood_equals_path_enumeration(regions, times, seed):
    rng = np.random.default_rng(seed)
    released = rng.integers(0, 3, (rng.integers(1, times + 1), regions)) * 20
    released[0, 0] = 15
    rates = random_rates(rng, regions, times)
    rates["transition"] *= rng.random(rates["transition"].shape) < 0.8
    returns = tm.MatrixRecovery(design(released, times)).simulate(rates, seed=seed)
    assert tm.MatrixRecovery(returns).log_likelihood(**rates) == pytest.approx(by_paths(returns, **rates), rel=1e-9)


def test_fates_of_one_fish_sum_to_one():
    rates, total = random_rates(np.random.default_rng(1), 2, 3), 0
    releases = pd.DataFrame({"time": [1], "region": ["A"], "count": [1]})
    for fate in [[], *([(1, "A", time, region, 1)] for time, region in product([1, 2, 3], "AB"))]:
        returns = tm.TagReturns(
            releases, pd.DataFrame(fate, columns=RECOVERY_COLUMNS), times=[1, 2, 3], regions=["A", "B"]
        )
        total += np.exp(tm.MatrixRecovery(returns).log_likelihood(**rates))
    assert total == pytest.approx(1)


@pytest.mark.parametrize(("transition", "recovery"), STRUCTURES)
def test_each_structure_reaches_the_constrained_maximum(transition, recovery):
    """Against SciPy's constrained optimiser on the rates themselves, with its own Hessian."""
    truth = {
        "transition": [[0.45, 0.2], [0.15, 0.4]],
        "recovery": np.diag([0.12, 0.08]) + 0.03 * (recovery != "diagonal"),
    }
    returns = tm.MatrixRecovery(design([[9000, 8000]] * 3, 3)).simulate(truth, seed=3)
    # If the last recovery matrix ignores origin, nothing shows where the last survivors went.
    lost = 2 * ((transition, recovery) == ("full", "origin_independent"))
    with pytest.warns(tm.IdentifiabilityWarning, match=r"movement\[2, W, E\]") if lost else nullcontext():
        mle = tm.MatrixRecovery(returns, transition=transition, recovery=recovery).maximize()
    start = {"full": [0.4, 0.2, 0.2, 0.4] * 2, "constant": [0.4, 0.2, 0.2, 0.4], "constant_emigration": [0.6] * 6}[
        transition
    ]

    def rates(x):
        s, f = x[: len(start)], x[len(start) :]
        if transition == "constant_emigration":
            s = s[:4].reshape(2, 2, 1) * np.array([[s[4], 1 - s[4]], [1 - s[5], s[5]]])
        f = f.reshape(3, -1, 2) * (np.eye(2) if recovery == "diagonal" else np.ones((2, 2)))
        return np.broadcast_to(s.reshape(-1, 2, 2), (2, 2, 2)), f

    def loss(x):
        return -by_paths(returns, *rates(x))

    x = np.array(start + [0.05] * (12 if recovery == "full" else 6))
    x = optimize.minimize(lambda x: loss(x) / 1e5, x, method="SLSQP", bounds=[(1e-3, 0.9)] * len(x), tol=1e-14).x
    assert (mle.n_parameters, mle.n_unidentifiable) == (len(x) - lost, lost)
    assert mle.log_likelihood == pytest.approx(-loss(x), abs=1e-4)
    assert_allclose(mle.estimates["recovery"], rates(x)[1], atol=1e-3)
    if transition == "constant":
        steps = 2e-5 * np.eye(len(x))
        hessian = [
            [(loss(x + a + b) - loss(x + a - b) - loss(x - a + b) + loss(x - a - b)) / 16e-10 for a in steps]
            for b in steps
        ]
        assert_allclose(mle.se["transition"].values.ravel(), np.sqrt(np.diag(np.linalg.inv(hessian)))[:4], rtol=0.01)


def test_one_time_step_has_the_conjugate_posterior():
    returns = tm.TagReturns(
        pd.DataFrame({"year": [1], "n": [10]}), pd.DataFrame({"release_year": [1], "year": [1], "n": [2]})
    )
    draws = tm.MatrixRecovery(returns).fit(seed=1, draws=4000, progress=False).posterior["recovery"].values
    assert_allclose(np.quantile(draws, [0.1, 0.5, 0.9]), stats.beta(3, 9).ppf([0.1, 0.5, 0.9]), atol=0.01)


def test_the_prior_is_as_documented():
    problem = problem_of(tm.MatrixRecovery(design([[1, 1, 1]], 2)))
    draws = stanli.Model(stan_code=problem.source, data=json.loads(problem.data_json()) | {"n_fish": [0] * 3}).sample(
        refresh=0
    )
    moved, caught = draws["transition"][:, 0], draws["recovery"][:, 0]
    assert stats.kstest(caught.sum(axis=1)[::4], "uniform").pvalue > 0.001
    assert stats.kstest((moved.sum(axis=1) / (1 - caught.sum(axis=1)))[::4], "uniform").pvalue > 0.001
    for rows in (moved, caught):
        assert stats.kstest((rows[:, 1] / rows.sum(axis=1))[::4], stats.beta(1, 2).cdf).pvalue > 0.001


def test_moment_estimators_return_the_rates_behind_exact_counts():
    model = tm.MatrixRecovery(design([[10**7, 2 * 10**7], [3 * 10**7, 10**7], [2 * 10**7, 10**7]], 4))
    rates = {**TABLE_3, "recovery": np.array([[0.03, 0.01], [0.02, 0.04]]) * np.arange(1, 5)[:, None, None]}
    cells = model.expected_recoveries(rates)
    exact = tm.TagReturns(inside(model).returns.releases, cells.assign(count=cells["expected"].round()))
    found = tm.MatrixRecovery(exact).moment_estimates()
    assert_allclose(found["transition"], rates["transition"][:2], atol=1e-9)
    assert_allclose(found["recovery"], rates["recovery"][:3], atol=1e-9)
    assert_allclose(found["late_recovery"][0], rates["transition"][2] @ rates["recovery"][3], atol=1e-9)


def test_moment_estimators_say_when_they_do_not_exist():
    returns = tm.MatrixRecovery(design([[900, 900], [900, 0], [900, 900]], 4)).simulate(TABLE_3, seed=1)
    with pytest.warns(tm.IdentifiabilityWarning, match=r"transition\[1\], transition\[2\], recovery\[2\]"):
        assert tm.MatrixRecovery(returns).moment_estimates()["recovery"][0].notnull().all()


def test_later_years_are_estimable_only_as_products():
    rates = {**TABLE_3, "recovery": [[0.08, 0.01], [0.01, 0.1]]}
    model = tm.MatrixRecovery(tm.MatrixRecovery(design([[10**5, 10**5]] * 3, 4)).simulate(rates, seed=1))
    with pytest.warns(tm.IdentifiabilityWarning, match=r"transition\[3, W, W\]"):
        mle = model.maximize()
    assert (mle.n_parameters, mle.n_unidentifiable) == (4 * (4 + 3 - 1), 4)
    named = {name for name in mle.unidentifiable if name.startswith(("transition", "recovery", "late"))}
    assert named == {f"{rate}, {s}, {t}]" for rate in ("transition[3", "recovery[4") for s, t in product("WE", "WE")}
    product_error = mle.estimates["late_recovery"][0] - rates["transition"][2] @ rates["recovery"]
    assert (abs(product_error) < 4 * mle.se["late_recovery"]).all()
    assert np.isnan(tm.summary(mle).loc["recovery[4, W, W]", "estimate"])


def test_a_fit_marks_what_rests_on_the_prior():
    returns = tm.MatrixRecovery(design([[300], [0], [300]], 3)).simulate({"transition": 0.6, "recovery": 0.1}, seed=1)
    with pytest.warns(tm.IdentifiabilityWarning, match="rest on the prior"):
        notes = tm.summary(tm.MatrixRecovery(returns).fit(seed=1, target_accept=0.95, progress=False))["note"]
    assert notes["recovery[2, W, W]"] == "not identifiable"
    assert notes["recovery[1, W, W]"] == ""


def test_rates_the_data_happen_not_to_inform_are_named():
    """No tag of the first release comes back later, and none at all of the second."""
    returns = tm.TagReturns(
        design([[50], [50]], 2).releases, pd.DataFrame([(1, "W", 1, "W", 5)], columns=RECOVERY_COLUMNS)
    )
    with pytest.warns(tm.IdentifiabilityWarning):
        mle = tm.MatrixRecovery(returns).maximize()
    assert "survival[1, W]" in mle.unidentifiable
    assert "recovery[2, W, W]" in mle.boundary
    assert mle.se["recovery"][0].item() == pytest.approx(np.sqrt(0.1 * 0.9 / 50), rel=1e-4)


def test_simulation_has_the_expected_counts_and_is_labelled():
    model = tm.MatrixRecovery(design([[10**5, 10**5]] * 3, 4))
    returns = model.simulate(TABLE_3, seed=1)
    cells = tm.MatrixRecovery(returns).expected_recoveries(TABLE_3)
    assert (abs(cells["count"] - cells["expected"]) < 4 * np.sqrt(cells["expected"])).all()
    assert returns.simulated and "simulated" in repr(returns)
    assert returns.recoveries.equals(model.simulate(TABLE_3, seed=1).recoveries)
    assert not returns.recoveries.equals(model.simulate(TABLE_3, seed=2).recoveries)


def test_likelihood_ratio_between_nested_models(herring, herring_mle):
    returns = tm.datasets.wcvi_herring()
    emigration = tm.MatrixRecovery(returns, transition="constant_emigration").maximize()
    test = tm.likelihood_ratio(emigration, herring_mle)
    assert test.df == 8
    assert test.statistic == pytest.approx(2 * (herring_mle.log_likelihood - emigration.log_likelihood))
    assert test.p_value == pytest.approx(stats.chi2(8).sf(test.statistic))
    with pytest.raises(tm.DataError, match="reduced model first"):
        tm.likelihood_ratio(herring_mle, emigration)
    mixed = tm.MatrixRecovery(returns, transition="constant_emigration", recovery="origin_independent").maximize()
    with pytest.raises(tm.DataError, match="not a special case.*AIC"):
        tm.likelihood_ratio(mixed, tm.MatrixRecovery(returns, transition="constant").maximize())
    with pytest.raises(tm.DataError, match="different data"):
        tm.likelihood_ratio(emigration, tm.MatrixRecovery(scaled(returns, 2)).maximize())
    with pytest.raises(tm.DataError, match="not of this model"):
        herring.immigration(emigration, {"S": 1, "N": 1})


def test_impossible_recoveries_are_refused_or_recorded():
    returns = tm.datasets.wcvi_herring()
    with pytest.raises(tm.DataError, match=r"(?s)probability zero to 463 animals.*1946 +S +1946 +N +26"):
        tm.MatrixRecovery(returns, recovery="diagonal")
    with pytest.warns(UserWarning, match="Left out 463"):
        model = tm.MatrixRecovery(returns, recovery="diagonal", impossible="drop")
    fit = model.fit(seed=1, progress=False)
    assert sum(row["count"] for row in json.loads(fit.posterior.attrs["left_out"])) == 463
    assert fit.observed_data["count"].sum() == 159_777 - 463
    assert tm.summary(fit).loc["recovery[1946, S, N]", "note"] == "fixed"


def test_rates_are_matched_by_label_and_checked(herring, herring_mle):
    reordered = herring_mle.estimates.sel(origin=["N", "S"], time=herring_mle.estimates["time"][::-1])
    assert herring.log_likelihood(**reordered) == pytest.approx(herring_mle.log_likelihood, abs=1e-6)
    assert herring.log_likelihood(transition=np.eye(2) / 2, recovery=np.eye(2) / 10) == -np.inf
    wrong = xr.DataArray([0.1, 0.1], coords={"origin": ["S", "X"]})
    for rates, message in [
        ({"transition": 0.45, "recovery": 0.1}, "time 1946, origin S sum to 1.1"),
        ({"transition": -0.1, "recovery": 0.1}, "transition at interval 1946, origin S, destination S is -0.1"),
        ({"transition": np.nan, "recovery": 0.1}, "is nan"),
        ({"transition": np.zeros((6, 2, 2)), "recovery": 0.1}, r"shape \(5, 2, 2\)"),
        ({"transition": wrong, "recovery": 0.1}, "no value for origin 'N'"),
        ({"recovery": 0.1}, "'transition' is missing"),
        ({"transition": 0.1, "recovery": 0.1, "recovry": 1}, "'recovry' is not a rate"),
    ]:
        with pytest.raises(tm.DataError, match=message):
            herring.log_likelihood(**rates)


def test_a_gap_in_stock_sizes_is_an_error(herring, herring_mle):
    with pytest.raises(tm.DataError, match="time 1947, region N has no row"):
        herring.immigration(herring_mle, tm.datasets.wcvi_herring_stock_size().drop(index=3))


def test_classes_share_rates(herring, herring_mle):
    whole = tm.datasets.wcvi_herring()
    halves = [pd.concat([t.assign(group="a"), t.assign(group="b")]) for t in (whole.releases, whole.recoveries)]
    with pytest.warns(UserWarning, match="pooled over group"):
        mle = tm.MatrixRecovery(tm.TagReturns(*halves)).maximize()
    assert mle.log_likelihood == pytest.approx(2 * herring_mle.log_likelihood, abs=1e-6)


def test_cost_does_not_depend_on_the_number_of_fish(herring):
    large = problem_of(tm.MatrixRecovery(scaled(tm.datasets.wcvi_herring(), 100)))
    assert {k: np.shape(v) for k, v in large.data.items()} == {
        k: np.shape(v) for k, v in problem_of(herring).data.items()
    }


def test_export_runs_on_its_own(herring, herring_fit, tmp_path):
    folder = herring.export(tmp_path / "new" / "folder")
    assert {path.name for path in folder.iterdir()} == {"matrix_recovery.stan", "data.json", "labels.json"}
    source = (folder / "matrix_recovery.stan").read_text()
    assert "#include" not in source
    draws = stanli.Model(stan_code=source, data=folder / "data.json").sample(refresh=0)
    assert json.loads((folder / "labels.json").read_text())["regions"] == ["S", "N"]
    ours = herring_fit.posterior["transition"].mean(("chain", "draw"))
    assert_allclose(draws["transition"].mean(axis=0).reshape(5, 2, 2), ours, atol=0.01)


@pytest.mark.parametrize(
    "options",
    [{"chains": 0}, {"draws": 1.5}, {"seed": -1}, {"target_accept": 1}, {"engine": "jags"}, {"pointwise": "yes"}],
)
def test_bad_settings_are_refused(herring, options):
    with pytest.raises(tm.DataError, match=next(iter(options))):
        herring.fit(**options)


def test_an_enormous_model_is_refused():
    with pytest.raises(tm.DataError, match="parameters, and fit takes at most"):
        tm.MatrixRecovery(design([[5] * 40], 40, regions=list(range(40)))).fit(draws=10)


@pytest.mark.cmdstan
def test_both_engines_agree(herring, herring_fit, herring_mle):
    assert_same_posterior(herring.fit(seed=1, engine="cmdstan", progress=False), herring_fit)
    mle = herring.maximize(engine="cmdstan")
    assert (mle.boundary, mle.n_parameters) == (herring_mle.boundary, 44)
    xr.testing.assert_allclose(mle.se, herring_mle.se, rtol=1e-3)
    assert herring.log_likelihood(**mle.estimates, engine="cmdstan") == pytest.approx(
        herring_mle.log_likelihood, abs=1e-6
    )
