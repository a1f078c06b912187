import re
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tagmove as tm
from tagmove import engines
from tagmove.facade import inside
from tests.designs import assert_same_posterior, design, rebuilt, scaled, small_models

RATES = {"natural_mortality": 0.3, "catchability": 0.2, "movement": [[0.8, 0.2], [0.3, 0.7]]}


def brownie(data):
    return tm.SpatialBrownie(data, effort=1, reporting=0.6, steps_per_year=1, likelihood="multinomial")


def schools(seed):
    """Fish that travel in threes."""
    return scaled(brownie(design([[600, 600]] * 5, 6)).simulate(RATES, seed=seed), 3)


@pytest.mark.parametrize("engine", ["embedded", pytest.param("cmdstan", marks=pytest.mark.cmdstan)])
@pytest.mark.parametrize("program", small_models())
def test_the_likelihood_is_divided_and_the_prior_is_not(program, engine):
    model = small_models()[program]
    data, options = inside(model).replicate(model.prior(1, seed=3).isel(chain=0, draw=0), 1)
    target = inside(rebuilt(model, data, **options)).target
    points = target.starting_points.guess + np.random.default_rng(1).normal(0, 0.3, (3, target.problem.size))
    plain = engines.start(target.problem, "embedded")
    posterior, prior = plain.gradient(points)[0], plain.outputs(points)["log_prior"].ravel()
    divided = engines.start(target.dispersed(2.5).problem, engine).gradient(points)[0]
    assert_allclose(divided, (posterior - prior) / 2.5 + prior, rtol=1e-10)


def test_every_fish_three_times_gives_the_original_result(small_returns, tmp_path):
    options = {"seed": 1, "progress": False, "draws": 2000, "warmup": 300}
    once = tm.MatrixRecovery(small_returns, transition="constant").fit(**options)
    model = tm.MatrixRecovery(scaled(small_returns, 3), transition="constant")
    tm.save(model.fit(overdispersion=3, **options), tmp_path / "fit.nc")
    thrice = tm.load(tmp_path / "fit.nc")
    assert_same_posterior(once, thrice)  # without the factor, spreads would be 0.58 times as wide
    columns = ["dic", "waic", "loo", "p_loo", "se"]
    assert_allclose(tm.compare({"a": thrice})[columns], tm.compare({"a": once})[columns], atol=1.5)
    assert thrice.posterior.attrs["overdispersion"] == 3 and len(model.predictive(thrice, draws=1)["cell"])
    with pytest.raises(tm.DataError, match="overdispersion=3 and 'b' has 1"):
        tm.compare({"a": thrice, "b": once})


def test_the_value_that_check_names_settles_it():
    model = brownie(schools(1))
    (named,) = re.findall(r"overdispersion=([\d.]+)", " ".join(tm.check(model.maximize()).problems))
    assert float(named) == pytest.approx(3, abs=0.8)
    report = tm.check(model.maximize(overdispersion=float(named)))
    assert report.problems == [] and report.overdispersion == pytest.approx(float(named), abs=0.06)


@pytest.mark.parametrize("value", [0.8, 0, np.nan, "2", True])
def test_a_bad_factor_is_refused(herring, value):
    for method in (herring.fit, herring.maximize):
        with pytest.raises(tm.DataError, match="overdispersion="):
            method(overdispersion=value)


@pytest.mark.slow
def test_intervals_cover_for_schools_of_three():
    truth, covered = np.array([0.3, 0.2, 0.2, 0.2, 0.3]), []
    names = ["natural_mortality", "catchability[W]", "catchability[E]", "movement[W, E]", "movement[E, W]"]
    for seed in range(200):
        model = brownie(schools(seed))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            plain = model.maximize(starts=1)
            results = plain, model.maximize(starts=1, overdispersion=max(tm.check(plain).overdispersion, 1))
        tables = [tm.summary(each, interval=0.9).loc[names] for each in results]
        covered.append([((table["lower"] < truth) & (truth < table["upper"])).mean() for table in tables])
    without, allowed = np.mean(covered, axis=0)
    print(f"Coverage of 90% intervals: {allowed:.1%} with the proposed overdispersion, {without:.1%} without")
    assert 0.86 < allowed < 0.94 and without < 0.75
