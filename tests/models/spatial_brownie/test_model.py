import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import tagmove as tm
from tests.designs import RECOVERY_COLUMNS, assert_same_posterior, at_random_point, design, rebuilt

QUARTERS = {"steps_per_year": 4, "reporting": 0.6, "effort": 1, "dispersion": 2.5}
TRUTH = {"natural_mortality": 0.15, "catchability": [0.1, 0.2], "movement": [[0.8, 0.2], [0.3, 0.7]]}


@pytest.fixture(scope="module")
def simulated():
    return tm.SpatialBrownie(design([[2000, 1500]] * 6, 8), **QUARTERS, likelihood="multinomial").simulate(
        TRUTH, seed=1
    )


def fish_by_fish(n, time, region, fishing, natural, shedding, reporting, moves, tag_survival, rng):
    """Recoveries by time and region, from each fish's own competing exponential clocks."""
    where, found = np.full(rng.binomial(n, tag_survival), region), np.zeros(fishing.shape)
    for t in range(time, len(fishing)):
        with np.errstate(divide="ignore"):
            caught, died, shed = (
                rng.exponential(size=len(where)) / rate for rate in (fishing[t, where], natural[where], shedding)
            )
        landed = (caught < np.minimum(1, np.minimum(died, shed))) & (rng.random(len(where)) < reporting[t, where])
        found[t] = np.bincount(where[landed], minlength=fishing.shape[1])
        where = where[np.minimum(caught, np.minimum(died, shed)) > 1]
        where = (rng.random((len(where), 1)) > np.cumsum(moves[t], axis=1)[where]).sum(axis=1)
    return found


def test_expected_recoveries_agree_with_fish_followed_one_by_one():
    rng, n = np.random.default_rng(1), 400_000
    effort, reporting = rng.uniform(0, 3, (6, 3)) * (rng.random((6, 3)) > 0.2), rng.uniform(0.3, 1, (6, 3))
    catchability, natural, movement = (
        rng.uniform(0.02, 0.2, (4, 3)),
        np.array([0.1, 0.3, 0.2]),
        rng.dirichlet([2] * 3, (2, 3)),
    )
    options = {"tag_survival": {"W": 1, "E": 0.7, "Q": 1}, "shedding": 0.05, "schedule": {1: "a", 3: "b", 4: "a"}}
    options |= {
        "effort": effort,
        "reporting": reporting,
        "natural_mortality": "region",
        "steps_per_year": 4,
        "first_season": 3,
    }
    model = tm.SpatialBrownie(design([[0, 0, 0], [0, n, 0]], 6), **options, likelihood="multinomial")
    rates = {"natural_mortality": natural, "catchability": catchability, "movement": movement}
    moves = [movement[1], movement[0], movement[0], np.eye(3), movement[1], movement[0]]
    found = fish_by_fish(n, 1, 1, catchability[[2, 3, 0, 1, 2, 3]] * effort, natural, 0.05, reporting, moves, 0.7, rng)
    cells = model.expected_recoveries(rates)
    counts = found[cells["time"] - 1, cells["region"].map("WEQ".index)]
    assert counts.sum() == found.sum()
    assert (abs(counts - cells["expected"]) < 4 * np.sqrt(cells["expected"])).all()
    ours = rebuilt(model, model.simulate(rates, seed=1)).expected_recoveries(rates)
    assert (abs(ours["count"] - ours["expected"]) < 4 * np.sqrt(ours["expected"])).all()


@given(st.integers(0, 10_000), st.sampled_from(["multinomial", "poisson", "negative_binomial"]))
def test_the_likelihood_equals_scipys_at_the_expected_recoveries(seed, family):
    rng = np.random.default_rng(seed)
    regions, times = int(rng.integers(1, 4)), int(rng.integers(3, 8))
    released = rng.integers(0, 2, (times - 1, regions)) * 300
    released[0, 0] = 200
    choices = {
        "effort": [None, rng.uniform(0.5, 2, (times, regions))],
        "natural_mortality": ["shared", "region", 0.2],
        "dispersion": [1.5, "estimate"] if family == "negative_binomial" else [1.5],
        "unmixed_fishing": ["own", "mixed"],
        "mixing": [0, 1, 2],
        "max_liberty": [None, 3],
        "schedule": [None, {1: "x", 2: "y"}],
        "moves": [None, {"W": ["E"]} if regions > 1 else None],
        "tag_survival": [1, 0.8],
        "shedding": [0, 0.1],
    }
    options = {name: values[rng.integers(len(values))] for name, values in choices.items()}
    options |= [{"reporting": 0.7}, {"reporting_prior": (2, 3)}][rng.integers(2)] | {
        "likelihood": family,
        "steps_per_year": 4,
    }
    blank = tm.SpatialBrownie(design(released, times), **options)
    rates, _ = at_random_point(blank, seed)
    returns = blank.simulate(rates, seed=seed)
    model = tm.SpatialBrownie(returns, **options)
    same, fitted = at_random_point(model, seed)
    xr.testing.assert_allclose(same, rates)
    cells = model.expected_recoveries(rates)
    if family == "multinomial":
        cohort = ["release_time", "release_region"]
        totals = cells.groupby(cohort)[["count", "expected"]].sum()
        early = model.left_out.groupby(cohort)["count"].sum().reindex(totals.index, fill_value=0)
        size = returns.releases.set_index(["time", "region"])["count"].rename_axis(cohort).reindex(totals.index) - early
        expected = cells["count"] @ np.log(cells["expected"] / size[pd.MultiIndex.from_frame(cells[cohort])].values)
        expected += (size - totals["count"]) @ np.log(1 - totals["expected"] / size)
    else:
        k = float(rates.get("dispersion", 1.5))
        law = stats.poisson(cells["expected"]) if family == "poisson" else stats.nbinom(k, k / (k + cells["expected"]))
        expected = law.logpmf(cells["count"]).sum()
    assert fitted == pytest.approx(expected, rel=1e-9)
    assert model.log_likelihood(**rates) == pytest.approx(expected, rel=1e-9)


def test_mixing_removes_recoveries_and_late_cells_are_unobserved():
    cells = [(1, "W", 1, "W", 100), (1, "W", 1, "E", 20), (1, "W", 2, "W", 30), (1, "W", 4, "W", 5)]
    returns = tm.TagReturns(
        design([[1000, 0]], 4).releases, pd.DataFrame(cells, columns=RECOVERY_COLUMNS), regions=["W", "E"]
    )
    model = tm.SpatialBrownie(
        returns, reporting=1, effort=1, steps_per_year=1, mixing=1, unmixed_fishing="mixed", max_liberty=3
    )
    assert model.left_out.groupby("reason")["count"].sum().to_dict() == {"mixing period": 120, "past max_liberty": 5}
    table = model.expected_recoveries({"natural_mortality": 0, "catchability": np.log(2), "movement": np.eye(2)})
    assert table.query("region == 'W'")[["time", "expected"]].values.tolist() == [
        [2, pytest.approx(440)],
        [3, pytest.approx(220)],
    ]


def test_the_movement_prior_is_the_stated_dirichlet():
    """Nothing is fished after the move, so the posterior is the prior."""
    options = {"effort": [[1, 1, 1], [0, 0, 0]], "reporting": 1, "natural_mortality": 0.1, "steps_per_year": 1}
    options["dispersion"] = 2.5
    blank = design([[50, 50, 50]], 2)
    returns = tm.SpatialBrownie(blank, **options).simulate({"catchability": 0.2, "movement": np.eye(3)}, seed=1)
    with pytest.warns(tm.IdentifiabilityWarning):
        fit = tm.SpatialBrownie(returns, **options, movement_prior=[6, 3, 1e-5]).fit(seed=1, draws=2000, progress=False)
    for destination, law in zip("WEQ", [stats.beta(6, 4), stats.beta(3, 7), stats.beta(1, 9)], strict=True):
        draws = fit.posterior["movement"].sel(destination=destination)
        assert_allclose(np.quantile(draws, [0.1, 0.5, 0.9]), law.ppf([0.1, 0.5, 0.9]), atol=0.012)


def test_simulated_truth_is_recovered_and_models_nest(simulated):
    model = tm.SpatialBrownie(simulated, **QUARTERS, likelihood="multinomial")
    mle = model.maximize()
    for name, value in TRUTH.items():
        assert (abs(mle.estimates[name] - np.array(value)) < 3.5 * mle.se[name]).all()
    assert (mle.estimates["natural_mortality"].units, mle.estimates["yearly_natural_mortality"].units) == (
        "per quarter",
        "per year",
    )
    assert_allclose(mle.estimates["yearly_fishing_mortality"][1], mle.estimates["fishing_mortality"][4:].sum("time"))
    assert tm.likelihood_ratio(mle).p_value > 0.001
    fixed, regional = (rebuilt(model, natural_mortality=m).maximize() for m in (0.15, "region"))
    assert tm.likelihood_ratio(fixed, mle).df == tm.likelihood_ratio(mle, regional).df == 1
    with pytest.raises(tm.DataError, match="not a special case"):
        tm.likelihood_ratio(rebuilt(model, shedding=0.01).maximize(), regional)


def test_criteria_count_cells_and_compare_likelihoods(simulated):
    fits = {
        f: tm.SpatialBrownie(simulated, **QUARTERS, likelihood=f).fit(seed=1, progress=False)
        for f in ("negative_binomial", "poisson", "multinomial")
    }
    by_animal = fits.pop("multinomial")
    assert list(tm.compare(fits).index) == ["poisson", "negative_binomial"]
    assert fits["poisson"].log_likelihood.sizes["cell"] == 2 * sum(2 * n - 1 for n in range(3, 9))
    with pytest.raises(tm.DataError, match="cells and 21,000 animals"):
        tm.compare(fits | {"multinomial": by_animal})


def test_sensitivity(simulated):
    model = tm.SpatialBrownie(simulated, **QUARTERS, likelihood="poisson")
    table = model.sensitivity({"same": {}, "fixed M": {"natural_mortality": 0.05}}, seed=1, progress=False)
    assert (table.loc["same"].filter(like="change") == 0).all() and (table["warnings"] == "").all()
    base = table.loc["base", "yearly_natural_mortality"]
    assert base == pytest.approx(0.6, rel=0.1)
    assert table.loc["fixed M", "yearly_natural_mortality_change"] == pytest.approx(100 * (0.2 / base - 1))
    assert table.loc["fixed M", "catchability_change"] < -5
    with pytest.raises(tm.DataError, match="'dispersoin' is not known"):
        model.sensitivity({"typo": {"dispersoin": 1}})


def test_magnet_efficiency():
    trials = pd.DataFrame({"plant": list("aab"), "released": [100, 300, 50], "recovered": [90, 230, 25]})
    landings = pd.DataFrame(
        {"plant": list("abcab"), "time": [1, 1, 1, 2, 2], "region": "W", "landings": [2, 1, 1, 0, 0]}
    )
    with pytest.raises(tm.DataError, match="row 2, column 'plant': 'c' has no trials"):
        tm.magnet_efficiency(trials, landings)
    found = tm.magnet_efficiency(trials, landings.assign(magnets=[1, 1, 0, 1, 1]))
    assert found.values.tolist() == [[1, "W", pytest.approx((2 * 0.8 + 0.5) / 4)], [2, "W", 0]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"effort": pd.DataFrame({"time": range(1, 8), "effort": 1})},
            "time 8 has no row. A gap is not taken for zero",
        ),
        ({"effort": pd.DataFrame({"region": ["W", "E"], "effort": [1, None]})}, "row 1.*needs a value"),
        ({"effort": pd.DataFrame({"Season": [1, 2], "effort": 1})}, "repeats a cell"),
        ({"reporting": {"W": 0.5}}, "no value for region 'E'"),
        ({"reporting": 60}, "from 0 to 1"),
        ({"reporting": None}, "either reporting"),
        ({"effort": {"W": 1, "E": 0}}, "probability zero"),
        ({"moves": {"W": ["E"]}}, "probability zero"),
        ({"steps_per_year": None}, "how long a step"),
        ({"schedule": {5: "May"}}, "from 1 to 4"),
        ({"mixing": 8}, "from 0 to 7"),
        ({"dispersion": 0}, "positive number"),
        ({"natural_mortality": "age"}, "'shared', 'region'"),
    ],
)
def test_bad_options_are_refused(simulated, options, message):
    with pytest.raises(tm.DataError, match=message):
        tm.SpatialBrownie(simulated, **QUARTERS | options)


@pytest.mark.cmdstan
def test_both_engines_agree(simulated):
    model = tm.SpatialBrownie(
        simulated, reporting=0.6, steps_per_year=4, likelihood="multinomial", schedule={1: "a", 2: "b", 3: "a", 4: "b"}
    )
    assert_same_posterior(*(model.fit(seed=1, engine=engine, progress=False) for engine in ("cmdstan", "embedded")))
    for options in ({"mixing": 1, "max_liberty": 4}, {"likelihood": "negative_binomial", "dispersion": "estimate"}):
        other = rebuilt(model, **options)
        assert at_random_point(other, 1, "cmdstan")[1] == pytest.approx(at_random_point(other, 1)[1], rel=1e-12)
