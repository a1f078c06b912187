import json

import numpy as np
import pandas as pd
import pytest

import tagmove as tm

TWO_AGES = {"recovery": "diagonal", "moves": {"Young": ["Adult"]}, "must_leave": ["Young"]}
RATES = {"transition": [[0.6, 0], [0.4, 0]], "recovery": [[0.06, 0], [0, 0.09]]}
COUNTS = {"Adult": [[60, 30, 28], [65, 35], [58]], "Young": [[90, 35, 12], [95, 30], [88]]}
COLUMNS = ["release_time", "release_region", "time", "region", "count"]


def ducks(*more, **options):
    releases = pd.DataFrame([(t, age, 1000) for t in (1, 2, 3) for age in COUNTS], columns=COLUMNS[2:])
    rows = [
        (t, age, t + lag, "Adult" if lag else age, n)
        for age, triangle in COUNTS.items()
        for t, row in enumerate(triangle, 1)
        for lag, n in enumerate(row)
    ]
    return tm.TagReturns(releases, pd.DataFrame([*rows, *more], columns=COLUMNS), **options)


@pytest.fixture(scope="module")
def model():
    return tm.MatrixRecovery(ducks(), **TWO_AGES)


def test_two_ages_have_ten_parameters_and_two_degrees_of_freedom(model):
    mle = model.maximize()
    assert (mle.n_parameters, tm.likelihood_ratio(mle).df) == (10, 2)
    forbidden = tm.summary(mle).loc[["transition[1, Adult, Young]", "transition[2, Young, Young]"]]
    assert list(forbidden["note"]) == ["fixed"] * 2 and list(forbidden["estimate"]) == [0, 0]
    assert model.log_likelihood(**mle.estimates) == pytest.approx(mle.log_likelihood)


def test_the_mallards(outside):
    birds = pd.read_csv(outside / "mallard_brownie" / "brownie.inp", sep="\t", dtype={"ch": str})
    birds = birds.rename(columns={"ReleaseAge": "region", "freq": "count"})
    birds["time"] = [text[::2].index("1") for text in birds["ch"]]
    dead = birds.rename(columns={"time": "release_time", "region": "release_region"})
    dead["time"] = [text[1::2].find("1") for text in dead["ch"]]
    dead["region"] = dead["release_region"].where(dead["time"] == dead["release_time"], "Adult")
    releases = birds.groupby(["time", "region"], as_index=False)["count"].sum()
    mle = tm.MatrixRecovery(tm.TagReturns(releases, dead.loc[dead["time"] >= 0, COLUMNS]), **TWO_AGES).maximize()
    survival = mle.estimates["survival"].sel(origin=["Adult", "Young"]).values[:2]
    assert survival == pytest.approx(np.array([[0.579, 0.474], [0.639, 0.509]]), abs=6e-4)
    test = tm.likelihood_ratio(mle)
    assert (test.df, round(test.p_value, 2)) == (56, 0.12)


def test_the_likelihood_is_brownies(model):
    expected = 0
    for age, (survival, recovery) in {"Adult": (0.6, 0.06), "Young": (0.4, 0.09)}.items():
        for row in COUNTS[age]:
            chances = np.array([recovery, survival * 0.06, survival * 0.6 * 0.06])[: len(row)]
            expected += row @ np.log(chances) + (1000 - sum(row)) * np.log(1 - chances.sum())
    assert model.log_likelihood(**RATES) == pytest.approx(expected)


def test_draws_simulations_and_exports_keep_to_the_routes(model, tmp_path):
    fit = model.fit(seed=1, chains=2)
    for draws in (fit.posterior, model.prior(20)):
        assert (draws["transition"].sel(destination="Young") == 0).all()
        assert (draws["transition"].sel(destination="Adult") > 0).all()
    assert 0.05 < tm.check(fit).p_value < 0.95
    assert tm.MatrixRecovery(model.simulate(RATES, seed=1), **TWO_AGES).left_out.empty
    assert json.loads((model.export(tmp_path / "full") / "data.json").read_text())["movement_slots"] == [2, 1] * 4
    with pytest.raises(tm.DataError, match="moves= or must_leave="):
        model.export(tmp_path / "plain", plain=True)
    with pytest.raises(tm.DataError, match="forbids"):
        model.simulate(RATES | {"transition": 0.2})
    with pytest.raises(tm.DataError, match="Only the full model"):
        tm.MatrixRecovery(ducks(), must_leave=["Young"]).moment_estimates()


def test_a_forbidden_move_cannot_happen_before_recovery_either():
    prior = tm.MatrixRecovery(ducks(), moves=[("Young", "Adult")]).prior(5)
    assert (prior["recovery"].sel(origin="Adult", destination="Young") == 0).all()
    assert (prior["recovery"].sel(origin="Young") > 0).all()


def test_nesting_goes_by_label(model):
    reduced = tm.MatrixRecovery(ducks(regions=["Young", "Adult"]), transition="constant", **TWO_AGES).maximize()
    assert tm.likelihood_ratio(reduced, model.maximize()).df == 2
    free = tm.MatrixRecovery(ducks(), recovery="diagonal").maximize()
    with pytest.raises(tm.DataError, match="reduced model first"):
        tm.likelihood_ratio(free, reduced)


def test_fish_that_contradict_the_routes():
    returns = ducks((1, "Young", 2, "Young", 3))
    with pytest.raises(tm.DataError, match="must_leave"):
        tm.MatrixRecovery(returns, **TWO_AGES)
    with pytest.warns(UserWarning, match="Left out 3"):
        assert tm.MatrixRecovery(returns, impossible="drop", **TWO_AGES).left_out["count"].sum() == 3


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"moves": {}, "must_leave": ["Young"]}, "no move leads out"),
        ({"moves": {"Young": ["Young", "Adult"]}, "must_leave": ["Young"]}, "lets fish stay"),
        ({"moves": {"Young": "Adult"}, "recovery": "origin_independent"}, "any region"),
        ({"must_leave": ["Old"]}, "not one of"),
        ({"must_leave": "Young"}, "must_leave"),
        ({"moves": "Young"}, "must be a dict"),
    ],
)
def test_contradictions_are_refused(options, words):
    with pytest.raises(tm.DataError, match=words):
        tm.MatrixRecovery(ducks(), **options)
