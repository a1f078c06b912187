import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tagmove as tm
from tagmove.results.container import group
from tests.designs import RECOVERY_COLUMNS, design, small_models

QUICK = {"seed": 1, "progress": False}
RATES = {"natural_mortality": 0.3, "catchability": 0.2, "movement": [[0.8, 0.2], [0.3, 0.7]]}


def brownie(data=None, **options):
    data = data or design([[5000, 5000]] * 5, 6)
    return tm.SpatialBrownie(data, effort=1, reporting=0.6, steps_per_year=1, **{"likelihood": "multinomial"} | options)


def test_data_from_the_fitted_model_pass_also_after_loading(tmp_path):
    fit = brownie(brownie().simulate(RATES, seed=1)).fit(**QUICK)
    tm.save(fit, tmp_path / "fit.nc")
    report = tm.check(tm.load(tmp_path / "fit.nc"))
    assert report.problems == [] and report.overdispersion == pytest.approx(1, abs=0.4)
    assert repr(report) == repr(tm.check(fit)) and "simulated data" in repr(report)


def test_overdispersion_is_flagged_unless_modelled():
    noisy = brownie(likelihood="negative_binomial").simulate(RATES, seed=1)
    report = tm.check(brownie(noisy).fit(**QUICK))
    assert report.p_value == 0 and report.overdispersion > 10 and "overdispersed" in " ".join(report.problems)
    assert tm.check(brownie(noisy, likelihood="negative_binomial").fit(**QUICK)).p_value > 0.05


def test_a_spoilt_cell_is_named():
    data = brownie().simulate(RATES, seed=1)
    rows = data.recoveries
    rows.loc[
        (rows["release_time"] == 2) & (rows["release_region"] == "E") & (rows["time"] == 5) & (rows["region"] == "W"),
        "count",
    ] += 150
    report = tm.check(brownie(tm.TagReturns(data.releases, rows)).fit(**QUICK))
    assert "worst cells are release time 2, release region E, time 5, region W" in report.problems[0]


@pytest.mark.filterwarnings("ignore::tagmove.ConvergenceWarning")
def test_pressing_on_a_bound():
    fit = brownie(brownie().simulate(RATES, seed=1), natural_mortality_bounds=(0.01, 0.25)).fit(**QUICK)
    assert "natural_mortality presses on the upper bound" in " ".join(tm.check(fit).problems)


def test_the_geese_fit_badly_and_simulated_geese_do_not(outside):
    geese = tm.read_histories(outside / "canada_geese" / "geese.inp")
    model = tm.ArnasonSchwarz(geese)
    report = tm.check(fit := model.fit(**QUICK))
    assert report.p_value == 0 and "fits badly" in report.problems[0]
    assert report.cells["observed"].sum() == geese.m_array().iloc[:, 1:-1].to_numpy().sum()
    simulated = model.simulate(group(fit, "posterior").mean(["chain", "draw"]), seed=1)
    assert tm.check(tm.ArnasonSchwarz(simulated).fit(**QUICK)).problems == []


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_dippers_last_pair(outside):
    dipper, by_time = tm.read_histories(outside / "dipper" / "dipper.inp", groups=["m", "f"]), tm.Rate(by=["time"])
    report = tm.check(tm.ArnasonSchwarz(dipper, survival=by_time, detection=by_time).fit(**QUICK))
    assert "cannot separate survival[6], detection[7]" in " ".join(report.problems)


def test_perch_leaving_mu3(perch_fit):
    report = tm.check(perch_fit)
    weak = report.parameters["weak"]
    assert weak.filter(like="movement[MU3").all() and not weak.filter(like="movement[MU1").any()
    assert "movement[MU3" in " ".join(report.problems)


def test_prior_draws_have_the_documented_distributions():
    priors = {name: model.prior(2000, seed=1).isel(chain=0) for name, model in small_models().items()}
    cases = [
        (priors["matrix_recovery"]["movement"][:, 0, 1], stats.uniform()),
        (priors["arnason_schwarz"]["survival"][:, 0], stats.beta(4, 2)),
        (priors["spatial_brownie"]["natural_mortality"], stats.loguniform(0.05, 1)),
        (priors["spatial_brownie"]["movement"][:, 1, 0], stats.beta(2, 2)),
        (priors["age_structured"]["fishing_mortality"][:, 1, 0], stats.uniform()),
        (priors["age_structured"]["age_composition"][:, 1, 0], stats.beta(1, 2)),
    ]
    assert min(stats.kstest(draws, law.cdf).pvalue for draws, law in cases) > 0.001


def test_predictive_draws(herring, herring_fit):
    after, before = herring.predictive(herring_fit, seed=1), herring.predictive(herring.prior(200, seed=1), seed=1)
    assert after["replicated"].sum("cell").mean() == pytest.approx(after["observed"].sum().item(), rel=0.02)
    np.testing.assert_allclose(after["expected"].mean("draw"), herring.expected_recoveries(herring_fit)["expected"])
    assert before["replicated"].std("draw").mean() > 20 * after["replicated"].std("draw").mean()


def test_prior_draws_far_from_what_the_data_allow():
    histories = tm.Histories(["AB" * 20, "A" + "0" * 38 + "B"])
    sparse = tm.ArnasonSchwarz(histories, survival=tm.Rate(prior=(0.01, 0.01)), movement=tm.Rate(prior=0.001))
    assert sparse.prior(300, seed=1)["movement"].mean(["chain", "draw"]).values == pytest.approx(0.5, abs=0.1)
    late = pd.DataFrame([(1, "W", 12, "E", 3)], columns=RECOVERY_COLUMNS)
    model = brownie(tm.TagReturns(design([[50, 50]], 12).releases, late), mixing=8)
    assert model.prior(300, seed=1)["natural_mortality"].max() > 100
