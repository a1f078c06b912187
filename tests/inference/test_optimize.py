"""Fish that always stay, and fish that always swap, look alike when they are seen every other time."""

import numpy as np
import pytest
from scipy.optimize import minimize

import tagmove as tm

SHARED = tm.Rate(by=[])


def counts(swappers):
    fixed = {"A0A": 40, "B0B": 40, "A0B": 10, "B0A": 10, "AA0": 3, "BB0": 3, "A00": 20, "B00": 20}
    return fixed | {"ABA": swappers, "BAB": swappers}


def model(swappers, **options):
    seen = counts(swappers)
    histories = tm.Histories(list(seen), counts=list(seen.values()))
    return tm.ArnasonSchwarz(histories, survival=SHARED, detection=SHARED, **options)


def oracle(swappers, swap):
    """The maximum near a rate of swapping, by a forward pass at survival 1."""

    def deviance(rates):
        detection, move = rates
        step, total = np.array([[1 - move, move], [move, 1 - move]]), 0
        for history, n in counts(swappers).items():
            where = np.eye(2)["AB".index(history[0])]
            for code in history[1:]:
                where = where @ step * (1 - detection if code == "0" else detection * np.eye(2)["AB".index(code)])
            total -= 2 * n * np.log(where.sum())
        return total

    return minimize(deviance, [0.4, swap], bounds=[(0.1, 0.9), (swap - 0.1, swap + 0.1)], tol=1e-12).fun


@pytest.mark.parametrize("seed", range(4))
def test_maximize_passes_a_local_maximum(seed):
    best = model(4).maximize(seed=seed)
    assert -2 * best.log_likelihood == pytest.approx(542.984, abs=1e-3) == oracle(4, 0.85)
    assert best.estimates["movement"].values[0, 1] == pytest.approx(0.866, abs=1e-3)
    assert 1 < best.n_reached < best.n_starts and f"{best.n_reached} of 32 starts" in repr(best)
    assert not best.rivals


def test_fit_passes_it_too():
    fit = model(4).fit(seed=1, progress=False)
    assert tm.summary(fit).loc["movement[A, B]", "mean"] == pytest.approx(0.855, abs=0.02)


def test_a_close_rival_is_reported_by_maximize():
    with pytest.warns(tm.ConvergenceWarning, match=r"rival maximum.*movement\[") as caught:
        best = model(1).maximize()
    assert caught[0].filename == __file__
    found = [-2 * each.log_likelihood for each in (best, *best.rivals)]
    np.testing.assert_allclose(found, [oracle(1, 0.15), oracle(1, 0.85)], atol=1e-3)
    assert best.rivals[0].estimates["movement"].values[0, 1] > 0.8 and "RIVAL" in repr(best)


def test_a_close_rival_is_reported_by_fit_and_a_prior_settles_it():
    with pytest.warns(tm.ConvergenceWarning) as caught:
        fit = model(1).fit(seed=1, draws=400, warmup=200, progress=False)
    assert "rival mode" in str(caught[0].message) and any("rival mode" in text for text in tm.check(fit).problems)
    staying = tm.Rate(prior={("A", "A"): 6, ("B", "B"): 6})
    settled = model(1, movement=staying).fit(seed=1, progress=False)
    assert tm.summary(settled).loc["movement[A, B]", "mean"] < 0.2
