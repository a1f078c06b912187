import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tagmove as tm
from tagmove.results.container import group
from tagmove.results.totals import CellAxes, compare_totals
from tests.designs import RECOVERY_COLUMNS, design, small_models

QUICK = {"seed": 1, "progress": False}
RATES = {"natural_mortality": 0.3, "catchability": 0.2, "movement": [[0.8, 0.2], [0.3, 0.7]]}

AXES = CellAxes(release=("release_time", "release_region"), encounter=("time", "region"))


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


def test_a_year_without_returns_is_named():
    rng = np.random.default_rng(1)
    rows = [
        (2001 + i, 2001 + j, rng.poisson(60 * 0.8 ** (j - i) * (0.03 if j == 6 else 1)))
        for i in range(10)
        for j in range(i, 12)
    ]
    releases = pd.DataFrame({"time": range(2001, 2011), "count": 2000})
    data = tm.TagReturns(releases, pd.DataFrame(rows, columns=["release_time", "time", "count"]), simulated=True)
    report = tm.check(tm.SpatialBrownie(data, effort=1, reporting=0.4, dispersion=2.5).fit(**QUICK))
    assert "time 2007 (10 seen, 2" in report.problems[0] and report.p_value > 0.025
    assert report.totals.query("misfit")["label"].tolist() == [2007]
    sums = report.totals.groupby("by")["observed"].sum().to_dict()
    assert sums == dict.fromkeys(["time", "cohort", "time at liberty"], data.recoveries["count"].sum())


def even_cells(times):
    rows = [(a, r, b, s) for i, a in enumerate(times) for r in "WE" for b in times[i:] for s in "WE"]
    return pd.DataFrame(rows, columns=RECOVERY_COLUMNS[:-1]).assign(observed=30, expected=30.0, variance=30.0)


@pytest.mark.parametrize(
    ("spoilt", "by", "label"),
    [
        ("time == 4", "time", 4),
        ("region == 'E'", "region", "E"),
        ("release_time == 2 and release_region == 'W'", "cohort", "2, W"),
        ("time - release_time == 1", "time at liberty", 1),
    ],
)
def test_each_kind_of_total_is_named(spoilt, by, label):
    cells = even_cells(list(range(1, 8)))
    cells.loc[cells.eval(spoilt), "observed"] = 21
    worst = compare_totals(cells, AXES, 0.025).iloc[0]
    assert (worst["by"], worst["label"], worst["misfit"]) == (by, label, True)


@pytest.mark.parametrize(
    ("times", "steps"),
    [
        (["2001-11", "2001-12", "2002-03"], {0, 1, 3, 4}),
        (["2001Q4", "2002Q1", "2002Q2"], {0, 1, 2}),
        (["2001-05-01", "2001-05-08", "2001-05-15"], {0, 1, 2}),
        (["spring", "summer", "autumn"], {0, 1, 2}),
        (["Nov", "Dec", "Jan"], {0, 1, 2}),
    ],
)
def test_time_at_liberty_under_any_labels(times, steps):
    assert set(compare_totals(even_cells(times), AXES, 0.025).query("by == 'time at liberty'")["label"]) == steps


@pytest.mark.parametrize("law", [stats.binom(40, 0.8), stats.poisson(25), stats.nbinom(2.5, 0.1)])
@pytest.mark.parametrize("observed", [0, 20, 40])
def test_the_p_value_of_one_cell_is_exact(law, observed):
    cell = {"release_time": 1, "release_region": "A", "time": 2, "region": "A"}
    cell |= {"observed": observed, "expected": law.mean(), "variance": law.var()}
    exact = min(2 * min(law.cdf(observed), law.sf(observed - 1)), 1)
    assert compare_totals(pd.DataFrame([cell]), AXES, 0.025)["p_value"].item() == pytest.approx(exact, rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["multinomial", "negative_binomial", "histories"])
def test_false_alarms_stay_under_the_nominal_rate(kind):
    alarms = [false_alarms(kind, seed) for seed in range(100)]
    assert sum(totals for totals, _ in alarms) <= stats.binom(100, 0.025).ppf(0.99)
    assert sum(totals or cells for totals, cells in alarms) <= stats.binom(100, 0.05).ppf(0.99)


def false_alarms(kind, seed):
    """Whether the totals, and the cells, reject data simulated from the fitted model."""
    if kind == "histories":
        releases = tm.Histories(["0" * t + state + "0" * (5 - t) for t in range(5) for state in "AB"], counts=[60] * 10)
        rates = {"survival": [0.8, 0.6], "detection": [0.5, 0.9], "movement": RATES["movement"]}
        model = tm.ArnasonSchwarz(tm.ArnasonSchwarz(releases).simulate(rates, seed=seed))
    else:
        model = brownie(brownie(likelihood=kind).simulate(RATES, seed=seed), likelihood=kind)
    report = tm.check(model.fit(seed=seed, chains=1, draws=200, warmup=150, progress=False))
    return report.totals["misfit"].any(), report.p_value < 0.025


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_sablefish_year_without_returns(outside):
    folder = outside / "alaska_sablefish"
    releases = pd.read_csv(folder / "releases.csv").set_axis(["time", "region", "count"], axis=1)
    recoveries = pd.read_csv(folder / "recoveries.csv").set_axis(RECOVERY_COLUMNS, axis=1)
    data = tm.TagReturns(releases, recoveries)
    model = tm.SpatialBrownie(data, effort=1, reporting=0.4, max_liberty=14, impossible="drop", dispersion="estimate")
    report = tm.check(model.fit(seed=1, chains=1, draws=50, warmup=60, progress=False))
    year = report.totals.set_index(["by", "label"]).loc["time", 2010]
    assert year["misfit"] and year["observed"] <= 12 and year["expected"] > 100
    assert "time 2010 (" in " ".join(report.problems)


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
    model = brownie(tm.TagReturns(design([[50, 50]], 12).releases, late, times=range(1, 13)), mixing=8)
    assert model.prior(300, seed=1)["natural_mortality"].max() > 100
