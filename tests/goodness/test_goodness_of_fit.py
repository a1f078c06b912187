import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

import tagmove as tm
from tagmove.goodness.advice import advice
from tagmove.goodness.contingency import ChiSquared, independence
from tagmove.goodness.mixtures import mixture_test


def simulated(seed, states=1, n=3000, times=6, *, transients=0, trap=0, memory=0, lost=0, life=None, rare=1, skip=()):
    """Animals followed one by one, from the model unless transients, trap or memory says otherwise."""
    rng = np.random.default_rng(seed)
    weights = np.append(np.ones(states - 1), rare)
    moves = weights * (1 + 4 * np.eye(states))
    moves = (moves / moves.sum(axis=1, keepdims=True)).cumsum(axis=1)
    first, state = rng.integers(times - 1, size=n), rng.choice(states, n, p=weights / weights.sum())
    last = np.full(n, times - 1) if life is None else np.minimum(first + rng.choice(life, n), times - 1)
    codes, before = np.zeros((n, times), int), state
    codes[np.arange(n), first] = state + 1
    alive, removed = rng.random(n) >= transients, np.zeros(n, bool)
    for time in range(1, times):
        out = first < time
        alive &= ~out | (rng.random(n) < 0.85 - 0.05 * state)
        moved = np.where(rng.random(n) < memory, before, (rng.random((n, 1)) > moves[state]).sum(axis=1))
        before, state = state, np.where(out, moved, state)
        chance = (0.4 + 0.1 * state + trap * (codes[:, time - 1] > 0)) * (time + 1 not in skip)
        seen = out & alive & ~removed & (time <= last) & (rng.random(n) < chance)
        codes[seen, time] = state[seen] + 1
        removed |= seen & (rng.random(n) < lost)
    texts = ["".join(row) for row in codes.astype(str)]
    return tm.Histories(texts, last=last + 1, lost=removed, unsampled=skip, simulated=True)


def test_the_dippers_match_r2ucare(outside):
    dippers = tm.read_histories(outside / "dipper" / "dipper.inp", groups=["male", "female"])
    table = tm.goodness_of_fit(dippers, by="group")
    females = table.loc["female"]
    assert list(females.index) == ["3.SR", "3.Sm", "2.CT", "2.CL", "overall"]
    assert list(females["statistic"]) == pytest.approx([4.985, 2.041, 3.250, 0, 10.276], abs=1e-3)
    assert list(females["df"]) == [5, 3, 4, 0, 12]
    assert table.loc["all groups", "df"].equals(females["df"] + table.loc["male", "df"])
    assert list(tm.goodness_of_fit(dippers).loc["2.CT", ["statistic", "df"]]) == pytest.approx([9.463, 4], abs=1e-3)


def test_the_geese_match_r2ucare(outside):
    table = tm.goodness_of_fit(tm.read_histories(outside / "canada_geese" / "geese.inp"))
    assert list(table.index) == ["3G.SR", "3G.Sm", "WBWA", "M.ITEC", "M.LTEC", "overall"]
    assert list(table["df"]) == [12, 119, 20, 27, 19, 197]
    assert list(table["statistic"][:3]) == pytest.approx([117.753, 302.769, 472.855], abs=1e-3)
    # These rest on a numerical maximum, which R2ucare seeks from random starts to a looser tolerance.
    assert list(table["statistic"][3:]) == pytest.approx([68.222, 20.990, 982.592], abs=0.06)


def test_a_table_worked_by_hand():
    """On occasion 2, 30 of 40 old animals come back and 20 of 60 new. Removed ones are not released."""
    histories = tm.Histories(
        ["111", "110", "011", "010", "110"], counts=[30, 10, 20, 40, 25], lost=[False] * 4 + [True]
    )
    table = tm.goodness_of_fit(histories)
    assert list(table.columns) == ["statistic", "df", "p_value", "c_hat", "advice"]
    assert table.loc["3.SR", "statistic"] == table.loc["overall", "c_hat"] == pytest.approx(100 / 6)
    assert np.isnan(table.loc["2.CT", "p_value"]) and "Not tested" in table.loc["2.CT", "advice"]


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 12), min_size=4, max_size=4))
def test_two_by_two_tables_agree_with_scipy(cells):
    table = np.reshape(cells, (2, 2)) + np.eye(2)
    pearson = stats.chi2_contingency(table, correction=False)
    p_value = stats.fisher_exact(table).pvalue if pearson.expected_freq.min() < 2 else pearson.pvalue
    assert stats.chi2.sf(independence(table).statistic, 1) == pytest.approx(p_value, rel=1e-6)


@pytest.mark.parametrize("mixture", [[40, 30, 35, 20], [90, 5, 20, 10]], ids=["inside", "on a bound"])
def test_the_mixture_test_agrees_with_a_general_optimiser(mixture):
    table = np.array([mixture, [80, 20, 30, 10], [10, 60, 20, 50]], float)

    def chances(x):
        bases = special.softmax(x[1:].reshape(2, 4), axis=1)
        return np.vstack([[x[0], 1 - x[0]] @ bases, bases])

    bounds = [(0, 1)] + [(None, None)] * 8
    best = optimize.minimize(lambda x: -(table * np.log(chances(x))).sum(), np.full(9, 0.5), bounds=bounds, tol=1e-13)
    fitted = chances(best.x) * table.sum(axis=1, keepdims=True)
    result = mixture_test(table, 2)
    assert result.df == 2 and result.statistic == pytest.approx(((table - fitted) ** 2 / fitted).sum(), abs=2e-3)
    assert result.at_bound == (best.x[0] in (0, 1))


def test_shares_at_a_bound_do_not_pass_for_evidence():
    assert advice("M.LTEC", ChiSquared(20, 10, at_bound=4)).startswith("No evidence")
    assert "lasting effect" in advice("M.LTEC", ChiSquared(40, 10, at_bound=4))


@pytest.mark.parametrize(
    ("states", "fault", "test", "words"),
    [
        (1, {"transients": 0.4}, "3.SR", "suggests transients"),
        (1, {"trap": 0.3}, "2.CT", "trap-happy"),
        (1, {"trap": -0.25}, "2.CT", "trap-shy"),
        (2, {"transients": 0.4}, "3G.SR", "suggests transients"),
        (2, {"trap": 0.3}, "M.ITEC", "seen_before"),
        (2, {"memory": 0.5}, "WBWA", "memory"),
    ],
)
def test_each_fault_trips_its_own_test(states, fault, test, words):
    table = tm.goodness_of_fit(simulated(1, states, n=6000, **fault))
    assert table["p_value"].drop("overall").idxmin() == test and table.loc[test, "p_value"] < 1e-4
    assert words in table.loc[test, "advice"] and table.attrs["data"] == "simulated"


def test_the_remedy_for_transients_recovers_survival():
    histories = simulated(2, transients=0.4)
    remedy = 'survival=tm.Rate(by=["since_release"]), since_release=[0, 1]'
    assert remedy in tm.goodness_of_fit(histories).loc["3.SR", "advice"]
    model = tm.ArnasonSchwarz(histories, survival=tm.Rate(by=["since_release"]), since_release=[0, 1])
    assert model.maximize().estimates["survival"].values.ravel() == pytest.approx([0.6 * 0.85, 0.85], abs=0.05)


DESIGNS = {
    "plain": {},
    "sparse": {"n": 150},
    "removals": {"lost": 0.3},
    "short tags": {"life": [2, 4, 6], "times": 8},
    "one tag life": {"life": [4], "times": 9},
    "unsampled": {"skip": [3], "times": 7},
    "a rare state": {"rare": 0.03},
}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("states", [1, 2])
def test_awkward_designs_do_not_pass_for_lack_of_fit(design, states):
    overall = tm.goodness_of_fit(simulated(3, states, **{"n": 8000} | DESIGNS[design])).loc["overall"]
    assert overall["df"] > 5 and overall["p_value"] > 0.005


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("states", [1, 3])
def test_p_values_are_not_too_small(design, states):
    tables = [tm.goodness_of_fit(simulated(seed, states, **DESIGNS[design])) for seed in range(100)]
    assert (pd.concat([table["p_value"] for table in tables], axis=1) < 0.05).mean(axis=1).max() < 0.14


def test_parts_sum_to_the_tests_and_counts_stand_for_animals():
    histories = simulated(4, 2)
    table, parts = tm.goodness_of_fit(histories), tm.goodness_of_fit(histories, parts=True)
    assert np.allclose(parts.groupby("test", sort=False)[["statistic", "df"]].sum(), table[["statistic", "df"]][:-1])
    assert list(parts.loc["3G.SR", "time"].unique()) == [2, 3, 4, 5]
    counts = histories.to_frame()["history"].value_counts()
    pd.testing.assert_frame_equal(
        tm.goodness_of_fit(tm.Histories(list(counts.index), counts=counts, simulated=True)), table
    )


@pytest.mark.parametrize("texts", [["11", "10"], ["001"], ["A0B", "0AB", "B00"]])
def test_too_little_to_test(texts):
    assert tm.goodness_of_fit(tm.Histories(texts)).loc["overall", "df"] == 0
    assert tm.goodness_of_fit(tm.Histories(texts), parts=True).empty


def test_refusals():
    skipped = tm.Histories(["1.11", "1101"], groups=["a", "b"])
    with pytest.raises(tm.DataError, match=r"not looked for .* on occasion 2"):
        tm.goodness_of_fit(skipped)
    assert tm.goodness_of_fit(skipped, by="group").loc[("all groups", "overall"), "df"] == 0
    assert tm.goodness_of_fit(tm.Histories(["11..", "1101"], last=[2, 4])).loc["overall", "df"] == 0
    assert tm.goodness_of_fit(tm.Histories(["11..", "1101"], lost=[True, False])).loc["overall", "df"] == 0
    with pytest.raises(tm.DataError, match="covariates: group"):
        tm.goodness_of_fit(skipped, by="sex")
    with pytest.raises(tm.DataError, match="likelihood_ratio"):
        tm.goodness_of_fit(tm.datasets.wcvi_herring())


@pytest.mark.parametrize("options", [{}, {"parts": True}, {"by": "group"}])
def test_a_table_of_simulated_data_says_so_when_cut_down(options):
    for is_simulated in (True, False):
        histories = tm.Histories(["111", "110", "101", "011", "010"], counts=[9, 8, 7, 6, 9], simulated=is_simulated)
        table = tm.goodness_of_fit(histories.with_covariates(group=["a"] * 5), **options)
        assert ("simulated data" in str(table.drop(columns="df").round(2))) == is_simulated
