from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit, logit, xlogy

import tagmove as tm
from tagmove import engines
from tagmove.facade import inside
from tagmove.results.container import group
from tests.designs import RECOVERY_COLUMNS, assert_same_posterior, at_random_point, problem_of, rebuilt

VARIANTS = ["C", "YF", "YR", "AF", "AR", "AY", "AYc"]
KEY = pd.DataFrame({"length": [10, 20, 30], "A2": [12, 4, 0], "A3": [3, 9, 2], "A4+": [0, 2, 11]})
TRUTH = {
    "natural_mortality": 0.5,
    "fishing_mortality": [0.4, 0.6],
    "movement": [[0.8, 0.2], [0.3, 0.7]],
    "age_composition": [[0.8, 0.15, 0.05], [0.3, 0.6, 0.1], [0.05, 0.15, 0.8]],
}
CURVE = [0.2, 1, 0.6]


def design(n=400, regions="WE", times=4, sites="WE"):
    releases = pd.DataFrame(
        [(t, r, size, n) for t in (1, 2, 3) for r in sites for size in (10, 20, 30)],
        columns=["time", "region", "length", "count"],
    )
    return tm.TagReturns(
        releases, pd.DataFrame(columns=[*RECOVERY_COLUMNS, "length"]), times=range(1, times + 1), regions=list(regions)
    )


def build(returns, **options):
    bounds = {"fishing_mortality_bounds": (0, 1), "natural_mortality_bounds": (0.2, 2)}
    return tm.AgeStructured(returns, **{"age_length_key": tm.AgeLengthKey(KEY), "reporting": 0.6} | bounds | options)


@pytest.fixture(scope="module")
def simulated():
    return build(design(), selectivity=CURVE).simulate(TRUTH, seed=1)


def perch(mix=(0, 16, 8, 4, 2, 1), **options):
    key = dict(enumerate(mix, 1))
    return tm.AgeStructured(
        tm.datasets.erie_perch(), age_length_key=key, reporting=tm.datasets.erie_perch_reporting(), **options
    )


def test_probabilities_agree_with_fish_followed_one_by_one():
    rng, n = np.random.default_rng(1), 300_000
    fishing, reporting, movement = (
        rng.uniform(0.2, 1, (5, 3)),
        rng.uniform(0.4, 1, (5, 3)),
        rng.dirichlet([2] * 3, (5, 3, 3)),
    )
    age, where = rng.choice(3, rng.binomial(n, 0.9), p=[0.5, 0.3, 0.2]), 1
    found = np.zeros((5, 3))
    for t in range(1, 5):
        moved = (rng.random((len(age), 1)) > np.cumsum(movement[t, age, where], axis=1)).sum(axis=1)
        where = np.where(rng.random(len(age)) < 0.4, moved, where) if t == 1 else moved
        caught, died = (
            rng.exponential(1 / (np.array(CURVE)[age] * fishing[t, where])),
            rng.exponential(1 / 0.3, len(age)),
        )
        found[t] = np.bincount(where[(caught < np.minimum(died, 1)) & (rng.random(len(age)) < reporting[t, where])])
        alive = np.minimum(caught, died) > 1
        age, where = np.minimum(age[alive] + 1, 2), where[alive]
    releases = pd.DataFrame({"time": [1], "region": [1], "count": [n]})
    blank = tm.TagReturns(releases, pd.DataFrame(columns=RECOVERY_COLUMNS), times=range(5), regions=range(3))
    options = {"age_length_key": {1: 5, 2: 3, 3: 2}, "reporting": reporting, "movement": "AYc", "tag_survival": 0.9}
    rates = {
        "natural_mortality": 0.3,
        "fishing_mortality": fishing,
        "selectivity": CURVE,
        "movement": movement,
        "first_year_ratio": 0.4,
    }
    model = tm.AgeStructured(blank, **options)
    cells = rebuilt(model, model.simulate(rates, seed=1)).expected_recoveries(rates)
    for counts in (found[1:].ravel(), cells["count"]):
        assert (abs(counts - cells["expected"]) < 4 * np.sqrt(cells["expected"])).all()


@given(st.sampled_from(VARIANTS), st.sampled_from(["dome", "logistic", CURVE]), st.booleans(), st.integers(0, 1000))
def test_the_program_has_the_likelihood_of_the_expected_recoveries(variant, selectivity, exact, seed):
    options = {
        "movement": variant,
        "selectivity": selectivity,
        "exact_key": exact,
        "tag_survival": {"W": 0.8, "E": 1, "Q": 1},
    }
    blank = build(design(60, regions="WQE"), **options)
    rates, _ = at_random_point(blank, seed)
    model = rebuilt(blank, blank.simulate(rates, seed=seed))
    cells = model.expected_recoveries(rates)
    totals = cells.groupby(["release_time", "release_region", "length"])[["count", "expected"]].sum()
    expected = xlogy(cells["count"], cells["expected"] / 60).sum() + (60 - totals["count"]) @ np.log(
        1 - totals["expected"] / 60
    )
    assert at_random_point(model, seed)[1] == pytest.approx(expected, rel=1e-9)
    aged = 0 if exact else xlogy(KEY.iloc[:, 1:].to_numpy(), rates["age_composition"].values).sum()
    assert model.log_likelihood(**rates) == pytest.approx(expected + aged, rel=1e-9)


@pytest.mark.parametrize("variant", VARIANTS)
def test_outcome_probabilities_sum_to_one(variant):
    problem = problem_of(build(design(), movement=variant, tag_survival=0.8), unobserved=True)
    outputs = engines.start(problem, "embedded").outputs(np.random.default_rng(1).normal(size=(1, problem.size)))
    chances = np.exp(outputs["log_probability"][0, : problem.data["n_outcomes"]])
    assert_allclose(np.bincount(problem.data["cohort"] - 1, chances), 1)


def test_ayc_at_ratio_one_equals_ay(simulated):
    rates, fitted = at_random_point(plain := build(simulated, movement="AY", exact_key=True), 1)
    corrected = rebuilt(plain, movement="AYc")
    assert corrected.log_likelihood(**rates, first_year_ratio=1) == pytest.approx(fitted, rel=1e-12)
    assert corrected.log_likelihood(**rates, first_year_ratio=0.5) != pytest.approx(fitted, rel=1e-4)
    assert_allclose(rates["movement_by_age"], rates["movement"].mean("time"))


@given(st.sampled_from(["dome", "logistic"]), st.integers(0, 10_000))
def test_the_reshaped_posterior_is_the_direct_one(selectivity, seed):
    """The densities differ by exactly the Jacobian of the map, found here by differences."""
    problem = problem_of(perch(selectivity=selectivity))
    reshaped, direct = (
        engines.start(replace(problem, data={**problem.data, "reshape": flag}), "embedded") for flag in (1, 0)
    )
    point = np.random.default_rng(seed).normal(0, 2, problem.size)
    steps = 1e-5 * np.eye(problem.size)
    points = point + np.vstack([0 * point, steps, -steps])
    out = reshaped.outputs(points)
    plain = np.hstack(
        [
            points[:, :1],
            logit(out["fishing_mortality"]),
            logit((out["inflection"] - 1) / 5),
            logit(out["slope"] / 10),
            points[:, -6:],
        ]
    )
    _, jacobian = np.linalg.slogdet(np.subtract(*np.split(plain[1:], 2)) / 2e-5)
    values, gradients = reshaped.gradient(points)
    assert values[0] == pytest.approx(direct.gradient(plain[:1])[0][0] + jacobian, abs=1e-3)
    assert_allclose(gradients[0], np.subtract(*np.split(values[1:], 2)) / 2e-5, rtol=1e-3, atol=1e-3)
    curve = np.prod(
        expit([1, -1][: out["slope"].shape[1]] * out["slope"][0] * (np.arange(1, 7)[:, None] - out["inflection"][0])),
        axis=1,
    )
    assert_allclose(out["selectivity"][0], curve / curve.max())


def test_random_effects_have_the_papers_distribution():
    """Log ratios within a row vary by twice the variance, at each level."""
    problem = problem_of(build(design(regions="WQE"), movement="AY", exact_key=True, variance_bounds=(0, 0.6)))
    points = np.zeros((400, problem.size))
    dict(problem.split(points.T))["movement_effect"][:] = np.random.default_rng(1).normal(size=(90, 400))
    logs = np.log(engines.start(problem, "embedded").outputs(points)["movement"]).reshape(400, 4, 3, 3, 3)
    for ratios in (logs[..., 0] - logs[..., 1], logs[..., 2] - logs[..., 1]):
        assert ratios.var() == pytest.approx(2 * (0.3 + 0.3), rel=0.06)
        assert ratios.var(axis=1, ddof=1).mean() == pytest.approx(2 * 0.3, rel=0.06)


def test_a_thin_key_widens_the_answer_and_criteria_count_only_tagged_fish(simulated):
    fits = {
        exact: build(simulated, selectivity=CURVE, exact_key=exact).fit(seed=1, progress=False)
        for exact in (True, False)
    }
    spread = {exact: tm.summary(fit, "fishing_mortality")["sd"].mean() for exact, fit in fits.items()}
    assert spread[False] > spread[True]
    assert tm.loo(fits[False]).n_data_points == 7200 and len(tm.compare(fits)) == 2


def test_maximum_likelihood_recovers_the_truth():
    blank = build(
        design(20_000),
        selectivity=CURVE,
        age_length_key=tm.AgeLengthKey(KEY.assign(**{c: KEY[c] * 100 for c in KEY.columns[1:]})),
    )
    returns, changes = inside(blank).replicate(TRUTH, 1)
    model = rebuilt(blank, returns, **changes)
    mle = model.maximize()
    for name, value in TRUTH.items():
        assert (abs(mle.estimates[name] - np.array(value)) < 3.5 * mle.se[name]).all()
    assert mle.log_likelihood == pytest.approx(model.log_likelihood(**mle.estimates))
    assert tm.likelihood_ratio(mle).p_value > 0.001
    assert tm.likelihood_ratio(mle, rebuilt(model, movement="AF").maximize()).df == 4
    assert "natural_mortality" in rebuilt(model, natural_mortality_bounds=(0.6, 2)).maximize().boundary
    with pytest.raises(tm.DataError, match="random effects"):
        rebuilt(model, movement="AY").maximize()


def test_known_ages_equal_a_key_that_leaves_no_doubt(simulated):
    ages = {10: 2, 20: 3, 30: 7}
    aged = tm.TagReturns(
        *(
            t.assign(age=t["length"].map(ages)).drop(columns="length")
            for t in (simulated.releases, simulated.recoveries)
        )
    )
    certain = tm.AgeLengthKey(pd.DataFrame(ages.items(), columns=["length", "age"]), plus_group=4)
    rates = {name: TRUTH[name] for name in list(TRUTH)[:3]} | {"selectivity": CURVE}
    by_key = build(simulated, age_length_key=certain, exact_key=True).log_likelihood(**rates)
    assert build(aged, age_length_key=None, plus_group=4).log_likelihood(**rates) == pytest.approx(by_key)


def test_raw_lengths_fall_into_the_keys_bins(simulated):
    raw = tm.TagReturns(
        *(
            t.assign(length=t["length"] + 2.5 * t[c])
            for t, c in ((simulated.releases, "time"), (simulated.recoveries, "release_time"))
        )
    )
    binned = build(raw, age_length_key=tm.AgeLengthKey(KEY, bins=[10, 20, 30]))
    assert inside(binned).outcomes.fingerprint == inside(build(simulated)).outcomes.fingerprint
    with pytest.raises(tm.DataError, match="do not hold the tagged lengths 12.5"):
        build(raw, age_length_key=tm.AgeLengthKey(KEY[1:], bins=[20, 30]))


def test_a_class_with_no_aged_fish_needs_a_choice(simulated):
    key = tm.AgeLengthKey(KEY[:2])
    with pytest.raises(tm.DataError, match='2,400 tagged fish.*no aged fish: 30.*empty_classes="nearest"'):
        build(simulated, age_length_key=key)
    pooled, vague = (
        at_random_point(build(simulated, age_length_key=key, empty_classes=c), 1)[0] for c in ("nearest", "prior")
    )
    assert (list(pooled["length"]), list(vague["length"])) == ([10, 20], [10, 20, 30])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"movement": "YA"}, "'AYc'"),
        ({"reporting": None}, "Give reporting"),
        ({"reporting": {"W": 0, "E": 1}}, "probability zero"),
        ({"selectivity": [1, 1]}, r"shape \(3,\)"),
        ({"age_length_key": None}, "age column"),
        ({"age_length_key": {1.5: 1}}, "whole numbers"),
        ({"slope_bounds": (3, 1)}, "lower and then a higher"),
    ],
)
def test_bad_options_are_refused(simulated, options, message):
    with pytest.raises(tm.DataError, match=message):
        build(simulated, **options)


def test_keys_from_fish_and_from_counts():
    fish = pd.DataFrame({"TL": [11, 19.5, 20, 44, 25], "Age": [1.9, 2.0, 2.4, 9, None]})
    with pytest.warns(UserWarning, match="1 rows have no age"):
        key = tm.AgeLengthKey(fish, bins=[10, 20], plus_group=3)
    assert key.counts.values.tolist() == [[1, 1, 0], [0, 1, 1]] and (key.lengths, key.ages) == ((10, 20), (1, 2, 3))
    assert tm.AgeLengthKey(key.counts).counts.equals(key.counts)
    with pytest.raises(tm.DataError, match="row 0, column 'TL': 11 is below the first bin"):
        tm.AgeLengthKey(fish[:4], bins=[15, 20])


def test_real_keys(outside):
    snapper = tm.AgeLengthKey(outside / "age_length_keys" / "snapper_key.csv")
    printed = pd.read_csv(outside / "age_length_keys" / "snapper_key.csv")
    assert snapper.ages == tuple(range(3, 17)) and np.array_equal(snapper.counts, printed.iloc[:, 2:])
    pinfish = tm.AgeLengthKey(outside / "age_length_keys" / "pinfish.csv", bins=range(0, 250, 25), plus_group=4)
    assert pinfish.counts.to_numpy().sum() == len(pd.read_csv(outside / "age_length_keys" / "pinfish.csv"))


def test_one_call_fits_several_variants(simulated):
    table, fits = build(simulated, selectivity=CURVE, exact_key=True).compare_movement(
        ["C", "AR"], seed=1, progress=False
    )
    assert list(table)[:7] == ["description", "dic", "delta_dic", "waic", "delta_waic", "loo", "delta_loo"]
    assert table.loc["AR", "description"] == "random effects by age" and "age" in fits["AR"].posterior["movement"].dims


def assert_like_the_paper(fit):
    means = group(fit, "posterior").mean(("chain", "draw"))
    movement = means.get("mean_movement", means["movement"]).to_series()
    assert 1.19 < means["natural_mortality"] < 1.53 and movement["MU1", "MU1"] > 0.8
    assert movement[[a != b for a, b in movement.index]].idxmax() == ("MU2", "MU3")
    return float(means["natural_mortality"]), movement["MU1", "MU1"], movement["MU2", "MU3"]


def test_the_real_perch(perch_fit):
    assert_like_the_paper(perch_fit)
    assert "assumed age mix" in perch_fit.posterior.attrs["model"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_variant_converges_on_the_perch():
    table, fits = perch().compare_movement(seed=1, progress=False)
    print(table.drop(columns=["description", "warnings"]).round(1).to_string())
    # Seven fits have some 5,000 R-hats. One fit may miss, if it says so and its remedy works.
    missed = [name for name, fit in fits.items() if tm.summary(fit)["r_hat"].max() > 1.01]
    print(f"refitted with more draws: {missed}")
    assert len(missed) <= 1
    for name in missed:
        assert "Refit with more warmup and draws" in fits[name].posterior.attrs["convergence"]
        fits[name] = perch(movement=name).fit(seed=1, draws=2000, progress=False)
    rows = {}
    for name, fit in fits.items():
        estimates, divergent = tm.summary(fit), float(fit.sample_stats["diverging"].mean())
        rows[name] = (
            estimates["r_hat"].max(),
            estimates["ess_bulk"].min(),
            divergent,
            fit.posterior.attrs["target_accept"],
            estimates.iloc[0, 0],
        )
    print(found := pd.DataFrame(rows, ["r_hat", "ess", "divergent", "target", "M"]).T)
    print(assert_like_the_paper(fits["AY"]))
    assert (found["r_hat"] <= 1.01).all() and (found["ess"] >= 400).all() and (found["divergent"] <= 0.0025).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_natural_mortality_depends_on_the_assumed_mix():
    found = {}
    for mix in [(0, 1, 1, 1, 0, 0), (5, 20, 35, 25, 10, 5), (1, 1, 1, 1, 1, 1)]:
        fit = perch(mix).fit(seed=1, warmup=400, draws=400, target_accept=0.9, progress=False)
        found[mix] = tm.summary(fit, "natural_mortality").iloc[0]
    print(table := pd.DataFrame(found).T[["mean", "lower", "upper", "r_hat"]])
    assert np.ptp(table["mean"]) > 0.1


@pytest.mark.cmdstan
def test_both_engines_agree(simulated):
    model = build(simulated, selectivity=CURVE)
    assert_same_posterior(*(model.fit(seed=1, engine=engine, progress=False) for engine in ("cmdstan", "embedded")))
    problem = problem_of(build(simulated, movement="AYc"))
    point = np.random.default_rng(1).normal(size=(2, problem.size))
    for ours, theirs in zip(
        *(engines.start(problem, engine).gradient(point) for engine in ("cmdstan", "embedded")), strict=True
    ):
        assert_allclose(ours, theirs, rtol=1e-8, atol=1e-8)
