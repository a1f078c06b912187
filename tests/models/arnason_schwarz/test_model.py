import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import tagmove as tm
from tagmove import Rate
from tagmove.results import container
from tests.designs import assert_same_posterior, monte_carlo_error

TRUTH = {"survival": [0.8, 0.6], "detection": [0.5, 0.7], "movement": [[0.7, 0.3], [0.1, 0.9]]}


def releases(n, sites="AB", size=5, **options):
    texts = ["0" * t + state + "0" * (size - 1 - t) for t in range(size - 1) for state in sites]
    return tm.Histories(texts, counts=[n] * len(texts), **options)


@pytest.fixture(scope="module")
def two_sites():
    return tm.ArnasonSchwarz(releases(60)).simulate(TRUTH, seed=1)


@pytest.fixture(scope="module")
def two_site_fit(two_sites):
    return tm.ArnasonSchwarz(two_sites).fit(seed=1, progress=False)


@pytest.fixture(scope="module")
def dipper(outside):
    return tm.read_histories(outside / "dipper" / "dipper.inp", groups=["male", "female"])


@pytest.mark.parametrize(
    ("survival_by", "detection_by", "deviance", "survival", "detection"),
    [
        ([], [], 666.8377, 0.5602430, 0.9025835),
        (["time"], [], 659.7301, [0.6258351, 0.4541914, 0.4783772, 0.6244043, 0.6079444, 0.5832982], 0.9020662),
        ([], ["time"], 664.4802, 0.5530901, [0.7850809, 0.8905191, 0.8750974, 0.9083167, 0.9405547, 0.9639315]),
    ],
)
def test_dipper_matches_mark(dipper, survival_by, detection_by, deviance, survival, detection):
    mle = tm.ArnasonSchwarz(dipper, survival=Rate(by=survival_by), detection=Rate(by=detection_by)).maximize()
    assert -2 * mle.log_likelihood == pytest.approx(deviance, abs=0.001)
    assert_allclose(mle.estimates["survival"], survival, atol=2e-6)
    assert_allclose(mle.estimates["detection"], detection, atol=2e-6)
    if not survival_by + detection_by:
        assert_allclose([mle.se["survival"], mle.se["detection"]], [0.0251330, 0.0285857], atol=2e-7)


def test_dippers_last_pair_is_confounded(dipper):
    with pytest.warns(tm.IdentifiabilityWarning):
        mle = tm.ArnasonSchwarz(dipper, survival=Rate(by=["time"]), detection=Rate(by=["time"])).maximize()
    assert -2 * mle.log_likelihood == pytest.approx(656.9502, abs=0.001)
    assert (mle.unidentifiable, mle.n_parameters) == (("survival[6]", "detection[7]"), 11)


def test_maximum_for_all_geese(outside):
    mle = tm.ArnasonSchwarz(tm.read_histories(outside / "canada_geese" / "geese.inp")).maximize()
    assert -2 * mle.log_likelihood == pytest.approx(73_693.2674, abs=0.001)
    assert_allclose(mle.estimates["survival"], [0.6539, 0.6849, 0.6711], atol=6e-5)
    assert_allclose(mle.estimates["detection"], [0.4715, 0.4081, 0.3380], atol=6e-5)
    assert_allclose(mle.estimates["movement"][2], [0.0455, 0.2576, 0.6969], atol=6e-5)


@pytest.mark.parametrize("name", ["two_sites", "three_sites_dirichlet"])
def test_500_geese_match_nimble(outside, name):
    birds = pd.read_csv(outside / "canada_geese" / "geese_500.csv")
    if name == "two_sites":
        birds = birds.replace(3, 0).loc[lambda table: table.any(axis=1)]
    ours = tm.summary(
        tm.ArnasonSchwarz(tm.read_histories(birds)).fit(seed=1, draws=12_000, progress=False, pointwise=False)
    )
    printed = pd.read_csv(outside / "canada_geese" / "reference_nimble.csv").query("model == @name")
    names = printed["parameter"].replace(
        {r"^p(\d)$": r"detection[\1]", r"^phi(\d)$": r"survival[\1]", r"^psi(\d)\[?(\d)\]?$": r"movement[\1, \2]"},
        regex=True,
    )
    # NIMBLE's figures have two decimals, and Monte Carlo error of their own. That leaves ours little room.
    allowed = 0.015 + 4 * monte_carlo_error(ours.loc[names]).max()  # NIMBLE's rounding and error, and then ours
    assert_allclose(ours.loc[names, ["mean", "sd"]], printed[["mean", "sd"]], atol=allowed)
    assert_allclose(ours.loc[names, ["lower", "upper"]], printed[["q2.5", "q97.5"]], atol=0.03)


def test_14_states_with_unsorted_labels_stay_in_line():
    states = ["z", "10", "b", "2", "north", "K", "1", "east", "y y", "11", "a", "NA", "9", "m"]
    design = tm.Histories([[state, 0, 0, 0] for state in states[::-1]], counts=[30_000] * 14, states=states)
    ring = {state: [states[(i + 1) % 14]] for i, state in enumerate(states)}
    rng = np.random.default_rng(1)
    leave = rng.uniform(0.1, 0.6, 14)
    truth = {
        "survival": xr.DataArray(rng.permutation(np.linspace(0.4, 0.92, 14)), {"state": states}).sortby("state"),
        "detection": dict(zip(states, rng.permutation(np.linspace(0.4, 0.92, 14)), strict=True)),
        "movement": np.diag(1 - leave) + np.roll(np.diag(leave), 1, axis=1),
    }
    mle = tm.ArnasonSchwarz(tm.ArnasonSchwarz(design, moves=ring).simulate(truth, seed=1), moves=ring).maximize()
    assert list(mle.estimates["state"]) == list(mle.estimates["origin"]) == states
    assert mle.n_parameters + mle.n_unidentifiable == 3 * 14  # a forbidden move has no parameter
    assert abs(mle.estimates["survival"] - truth["survival"]).max() < 0.019  # under half the spacing
    assert_allclose(mle.estimates["detection"], list(truth["detection"].values()), atol=0.019)
    assert_allclose(mle.estimates["movement"], truth["movement"], atol=0.019)


def test_priors_are_set_cell_by_cell():
    """With certain detection, the posteriors are conjugate."""
    histories = tm.Histories(["AA", "AB", "A0", "BB", "BC", "C0"], counts=[4, 2, 3, 1, 2, 1])
    fit = tm.ArnasonSchwarz(
        histories,
        survival=Rate(prior={"A": (2, 8)}),
        detection=Rate(fixed=1),
        movement=Rate(prior={"A": 3, ("A", "C"): 0.7}, fixed={("B", "A"): 0.25, ("C", "C"): 1}),
    ).fit(seed=1, draws=3000, progress=False)
    table = tm.summary(fit, interval=0.8)
    exact = {
        "survival[A]": stats.beta(8, 11),
        "survival[C]": stats.beta(1, 2),
        "movement[A, B]": stats.beta(5, 7.7),
        "movement[A, C]": stats.beta(0.7, 12),
        "movement[B, C]": stats.beta(3, 2, scale=0.75),
    }
    for name, posterior in exact.items():
        assert_allclose(
            table.loc[name, ["lower", "median", "upper"]].astype(float), posterior.ppf([0.1, 0.5, 0.9]), atol=0.015
        )
    assert set(table.loc[["detection[A]", "movement[B, A]", "movement[C, A]"], "note"]) == {"fixed"}


def test_fixed_takes_a_dict_a_table_or_an_array(two_sites):
    table = pd.DataFrame({"time": [3], "state": ["B"], "value": [0.9]})
    array = xr.DataArray([[np.nan, 0.9]], {"time": [3], "state": ["A", "B"]})
    found = [
        tm.ArnasonSchwarz(two_sites, detection=Rate(fixed=fixed)).maximize()
        for fixed in ({("B", 3): 0.9}, table, array)
    ]
    assert len({round(mle.log_likelihood, 8) for mle in found}) == 1
    detection = found[0].estimates["detection"].sel(state="B").values
    assert detection[1] == 0.9 and detection[0] == detection[2] != 0.9


def test_covariate_effects_are_recovered():
    rng, n = np.random.default_rng(1), 1500
    covariates = {"sex": rng.choice(["f", "m"], n), "weight": rng.normal(900, 100, n).round(-1)}
    design = tm.Histories(rng.choice(["A0000", "B0000", "0A000"], n), covariates=covariates)
    options = {"survival": Rate(effects="sex + weight"), "movement": Rate(effects="weight")}
    truth = TRUTH | {"survival_effect": [0.6, -0.005], "movement_effect": [[[0, 0.008], [0, 0]]]}
    model = tm.ArnasonSchwarz(tm.ArnasonSchwarz(design, **options).simulate(truth, seed=1), **options)
    mle = model.maximize()
    for name, value in truth.items():
        assert (abs(mle.estimates[name] - value) <= 3.5 * mle.se[name]).all()
    assert mle.se["survival_effect"][1] < 0.001
    at_mean = model.predict(mle, weight=covariates["weight"].mean())
    xr.testing.assert_allclose(at_mean.se["survival"], mle.se["survival"], rtol=1e-4)


def test_unequal_intervals_and_unsampled_occasions_agree():
    """For one state, an occasion on which nobody looked is the same as a longer interval."""
    counts = [30, 12, 25, 40, 22, 31]
    skipped = tm.Histories(["1101", "1001", "1100", "1000", "0101", "0100"], counts=counts, unsampled=[3])
    uneven = tm.Histories(["111", "101", "110", "100", "011", "010"], counts=counts, intervals=[1, 2])
    a, b = (tm.ArnasonSchwarz(histories).maximize() for histories in (skipped, uneven))
    xr.testing.assert_allclose(a.estimates, b.estimates, rtol=1e-6)
    assert a.log_likelihood == pytest.approx(b.log_likelihood)


def test_occupancy(two_sites, two_site_fit):
    found = tm.ArnasonSchwarz(releases(10, "A", 3, states=["A", "B"])).occupancy(TRUTH)["occupancy"]
    assert_allclose(found[:2], [[10, 0, 0], [10 + 5.6, 2.4, 2]])
    draws = tm.ArnasonSchwarz(two_sites).occupancy(two_site_fit)["occupancy"]
    assert_allclose(draws.sum("state").sel(time=5), 480)
    rates = container.group(two_site_fit, "posterior").isel(chain=2, draw=7)
    assert_allclose(draws.isel(chain=2, draw=7), tm.ArnasonSchwarz(two_sites).occupancy(rates)["occupancy"])


def test_posterior_state_probabilities_average_over_draws(two_sites, two_site_fit):
    model = tm.ArnasonSchwarz(two_sites)
    ends = [container.group(two_site_fit, "posterior").isel(chain=i, draw=i) for i in (0, -1)]
    assert_allclose(model.state_probabilities(two_site_fit, draws=2), sum(map(model.state_probabilities, ends)) / 2)


def test_simulated_frequencies_match_the_likelihood():
    model = tm.ArnasonSchwarz(tm.Histories(["A00"], counts=[200_000], states=["A", "B"]))
    simulated = model.simulate(TRUTH, seed=1)
    assert simulated.simulated and len(simulated) == 200_000 and len(simulated.to_frame()) == 9
    for row in simulated.to_frame().itertuples():
        expected = 200_000 * np.exp(
            tm.ArnasonSchwarz(tm.Histories([row.history], states=["A", "B"])).log_likelihood(**TRUTH)
        )
        assert abs(row.count - expected) < 4 * np.sqrt(expected)


def test_simulation_keeps_the_rate_of_losses():
    histories = tm.Histories(["110", "111", "100"], counts=[3000, 9000, 500], lost=[True, False, True])
    frame = (
        tm.ArnasonSchwarz(histories).simulate({"survival": 1, "detection": 1}, seed=1).to_frame().set_index("history")
    )
    assert frame.loc["100", "count"] == 500 and frame.loc["110", "lost"]
    assert frame.loc["110", "count"] == pytest.approx(3000, abs=200)


def test_loo_leaves_out_whole_animals(two_sites, two_site_fit):
    values = two_site_fit.log_likelihood["outcome"]
    assert values.sizes["animal"] == len(two_sites)
    rates = container.group(two_site_fit, "posterior").isel(chain=1, draw=3)
    assert values.isel(chain=1, draw=3).sum() == pytest.approx(tm.ArnasonSchwarz(two_sites).log_likelihood(**rates))
    assert container.arviz().loo(two_site_fit)["se"] == pytest.approx(tm.loo(two_site_fit).se, abs=1e-6)


def test_models_with_different_covariates_can_be_compared(two_sites, tmp_path):
    frame = two_sites.to_frame().loc[lambda rows: rows.index.repeat(rows["count"])].reset_index(drop=True)
    named = tm.Histories(frame["history"], animals=frame.index, covariates={"size": np.arange(len(frame)) % 7})
    split = named.with_covariates(large=named.to_frame()["size"] > 3)
    fits = {
        "plain": tm.ArnasonSchwarz(named).fit(seed=1, progress=False),
        "split": tm.ArnasonSchwarz(split, survival=Rate(by=["state", "large"])).fit(seed=1, progress=False),
    }
    tm.save(fits["split"], tmp_path / "fit.nc")
    table = tm.compare(fits | {"split": tm.load(tmp_path / "fit.nc")})
    assert table["delta_loo"].max() < 6 and table["delta_se"].max() < 4


def test_likelihood_ratio_knows_which_models_are_nested(two_sites):
    def best(**rates):
        return tm.ArnasonSchwarz(two_sites, **rates).maximize()

    constant, by_state, additive = best(survival=Rate(by=[])), best(), best(survival=Rate(effects="time"))
    trend, full = best(survival=Rate(effects="elapsed")), best(survival=Rate(by=["time", "state"]))
    pinned = best(movement=Rate(fixed={("A", "B"): 0.3}))
    pairs = [(constant, by_state), (by_state, trend), (trend, additive), (additive, full), (pinned, by_state)]
    assert [tm.likelihood_ratio(*pair).df for pair in pairs] == [1, 1, 2, 3, 1]
    for pair in [(best(detection=Rate(by=[])), best(survival=Rate(by=["time"]))), (pinned, constant)]:
        with pytest.raises(tm.DataError, match="not a special case"):
            tm.likelihood_ratio(*pair)


def test_the_saturated_model_is_the_m_array(two_sites):
    mle = tm.ArnasonSchwarz(two_sites).maximize()
    test, cells = tm.likelihood_ratio(mle), two_sites.m_array().to_numpy()
    shares = np.where(cells[:, 1:] > 0, cells[:, 1:] / cells[:, :1], 1)
    assert mle.log_likelihood + test.statistic / 2 == pytest.approx((cells[:, 1:] * np.log(shares)).sum())
    assert test.df == 4 * (4 + 3 + 2 + 1) - 6


def test_impossible_histories_are_named_by_animal_and_occasion():
    histories = tm.Histories(
        ["AC00", "A0C0", "AB0B", "ABC0"], animals=["ann", "bob", "cy", "di"], occasions=range(2001, 2005)
    )
    chain = {"moves": {"A": ["B"], "B": ["C"]}}
    with pytest.raises(tm.DataError, match=r"(?s)to 1 animals.*ann +2002 +C +2001 +A"):
        tm.ArnasonSchwarz(histories, **chain)
    with pytest.raises(tm.DataError, match=r"(?s)to 3 animals.*bob +2003 +C.*cy +2004 +B +2002 +B"):
        tm.ArnasonSchwarz(histories, **chain, detection=Rate(fixed={"B": 1}))
    with pytest.raises(tm.DataError, match=r"(?s)ann +2003 +not seen"):
        tm.ArnasonSchwarz(histories, survival=Rate(fixed=1), detection=Rate(fixed=1))
    with pytest.warns(UserWarning, match="Left out 1"):
        model = tm.ArnasonSchwarz(histories, **chain, impossible="drop")
    assert list(model.left_out["animal"]) == ["ann"] and "3 observed animals" in repr(model)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"survival": Rate(by=["sexx"])}, "'sexx', which these data lack.*sex"),
        ({"survival": Rate(effects="weight")}, "weight is missing for animal 1"),
        ({"survival": Rate(effects="sex +")}, "not a usable formula"),
        ({"survival": Rate(effects="sex - 1")}, "intercept"),
        ({"survival": Rate(effects="size + size**2")}, r"write I\(size\*\*2\)"),
        ({"survival": Rate(effects="np.log(size - 1)")}, "not a finite number"),
        ({"survival": Rate(by=["sex"], effects="sex")}, "adds nothing"),
        ({"survival": Rate(effects="size + tank")}, "tank does not vary"),
        ({"survival": Rate(effects="time", fixed={2: 1})}, "from effects to by"),
        ({"survival": Rate(fixed={"X": 1})}, "'X' is not a label"),
        ({"survival": Rate(fixed=1.2)}, "from 0 to 1"),
        ({"survival": Rate(prior=(0, 1))}, "must be positive"),
        ({"survival": Rate(prior=2)}, r"needs \(alpha, beta\)"),
        ({"survival": 0.9}, "must be a tm.Rate"),
        ({"movement": Rate(fixed={("A", "A"): 0.6, ("A", "B"): 0.6})}, "origin A sums to 1.2"),
        ({"movement": Rate(fixed={("B", "A"): 0.5}), "moves": {"A": ["B"]}}, "moves forbids it"),
        ({"moves": {"A": ["X"]}}, "moves has 'X'"),
        ({"states": ["A"]}, "histories has the state 'B'"),
        ({"unobservable": ["dead"]}, "built into the model"),
        ({"since_release": [1, 2]}, "start at 0"),
    ],
)
def test_bad_options_are_refused(options, message):
    covariates = {"sex": ["f", "m"], "weight": [1.5, None], "size": [1, 3], "tank": [2, 2]}
    with pytest.raises(tm.DataError, match=message):
        tm.ArnasonSchwarz(tm.Histories(["AB0", "BB0"], covariates=covariates), **options)


def test_rates_must_respect_the_model(two_sites):
    model = tm.ArnasonSchwarz(two_sites, survival=Rate(fixed={"A": 0.9}))
    with pytest.raises(tm.DataError, match="survival at state A is 0.8, but the model fixes"):
        model.log_likelihood(**TRUTH)
    with pytest.raises(tm.DataError, match="origin B sums to 0.9"):
        model.simulate(TRUTH | {"survival": 0.5, "movement": [[0.5, 0.5], [0.1, 0.8]]})
    assert model.log_likelihood(**TRUTH | {"survival": 0.5}) == model.log_likelihood(**TRUTH | {"survival": [0.9, 0.5]})


def test_export_names_the_parameters(two_sites, tmp_path):
    folder = tm.ArnasonSchwarz(two_sites, survival=Rate(fixed={"A": 1}, effects="elapsed")).export(tmp_path)
    labels = json.loads((folder / "labels.json").read_text())
    assert labels["survival_logit"] == ["survival[B]"] and labels["movement"] == {"movement[A]": 1, "movement[B]": 2}
    assert labels["survival_effect"]["baseline"] == {"elapsed": 1.5} and labels["data"] == "simulated"


@pytest.mark.cmdstan
def test_both_engines_agree(two_sites, two_site_fit):
    model = tm.ArnasonSchwarz(two_sites)
    assert_same_posterior(model.fit(seed=1, engine="cmdstan", progress=False), two_site_fit)
    xr.testing.assert_allclose(model.maximize(engine="cmdstan").se, model.maximize().se, rtol=1e-4)
