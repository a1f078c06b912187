"""The likelihood against brute force."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit, logit

import tagmove as tm
from tagmove import engines
from tagmove.facade import inside
from tests.designs import at_random_point, problem_of


def paths(history, end, rates_at, states):
    """Every hidden path of one animal from its release to ``end``, with its joint probability.

    ``rates_at(step)`` gives survival over the step, movement, and detection at its end.
    """
    first, size = next(i for i, code in enumerate(history) if code not in "0."), len(states)
    steps = {step: rates_at(step) for step in range(first, end)}
    for onward in product(range(size + 1), repeat=end - first):
        path, chance = [states.index(history[first]), *onward], 1.0
        for step, a, b in zip(range(first, end), path, onward, strict=False):
            (survival, movement, detection), code = steps[step], history[step + 1]
            if b == size:
                chance *= (1 if a == size else 1 - survival[a]) * (code in "0.")
            elif a == size:
                chance = 0
            else:
                record = 1 if code == "." else 1 - detection[b] if code == "0" else detection[b] * (code == states[b])
                chance *= survival[a] * movement[a, b] * record
        yield first, path, chance


def brute_force(histories, rates_for, states):
    total = 0
    for row in histories.to_frame().itertuples():
        end = len(row.history.rstrip("0.")) - 1 if row.lost else histories.times.index(row.last)
        total += row.count * np.log(
            sum(p for *_, p in paths(row.history, end, lambda t, row=row: rates_for(row, t), states))
        )
    return total


def random_system(seed):
    """Masks, a hidden state, fixed cells, tag ends, losses, dots, uneven intervals and time-varying rates."""
    rng = np.random.default_rng(seed)
    states, size, n = list("QBZ"[: rng.integers(1, 4)]), int(rng.integers(2, 6)), 12
    hidden = states[-1:] if len(states) > 1 and rng.random() < 0.6 else []
    allowed = (rng.random((len(states),) * 2) < 0.7) | np.eye(len(states), dtype=bool)
    first = np.append(0, rng.integers(0, size, n - 1))
    codes = np.where(rng.random((n, size)) < 0.1, ".", "0")
    codes[np.arange(n), first] = rng.choice(states, n)
    last = np.append(size, rng.integers(first[1:], size) + 1)
    intervals = rng.choice([1, 0.5, 2.25], size - 1)
    design = tm.Histories(
        list(map("".join, codes)), counts=rng.integers(1, 4, n), last=last, states=states, intervals=intervals
    )
    movement = rng.random((size - 1, *allowed.shape)) * allowed
    rates = {
        "survival": np.where(
            rng.random((size - 1, len(states))) < 0.2, 1, rng.uniform(0.3, 1, (size - 1, len(states)))
        ),
        "detection": rng.choice([0, 0.3, 0.6, 0.8, 1], (size - 1, len(states))) * ~np.isin(states, hidden),
        "movement": movement / movement.sum(axis=2, keepdims=True),
    }
    options = {name: tm.Rate(by=["time", "state"]) for name in rates}
    options |= {"unobservable": hidden, "moves": [(states[a], states[b]) for a, b in np.argwhere(allowed)]}
    frame = tm.ArnasonSchwarz(design, **options).simulate(rates, seed=seed).to_frame()
    lost = (rng.random(len(frame)) < 0.2) & (frame.index > 0)
    histories = tm.Histories(
        frame["history"], counts=frame["count"], last=frame["last"], lost=lost, states=states, intervals=intervals
    )

    def rates_for(row, t):
        return rates["survival"][t] ** intervals[t], rates["movement"][t], rates["detection"][t]

    return tm.ArnasonSchwarz(histories, **options), histories, rates, rates_for, states


@given(st.integers(0, 10_000))
def test_equal_to_path_enumeration(seed):
    model, histories, rates, rates_for, states = random_system(seed)
    assert model.log_likelihood(**rates) == pytest.approx(
        brute_force(histories, rates_for, states), rel=1e-10, abs=1e-10
    )


@given(st.integers(0, 10_000))
def test_the_fitted_program_has_the_same_likelihood(seed):
    model, histories, _, _, states = random_system(seed)
    rates, fitted = at_random_point(model, seed)
    lengths = histories.occasions["interval"]
    survival, detection = rates["survival"].values, rates["detection"].values
    movement = rates["movement"].values if len(states) > 1 else np.ones((len(lengths), 1, 1))
    expected = brute_force(histories, lambda row, t: (survival[t] ** lengths[t], movement[t], detection[t]), states)
    assert fitted == pytest.approx(expected, rel=1e-10, abs=1e-10)


@given(st.integers(0, 10_000))
def test_state_probabilities_equal_path_enumeration(seed):
    model, histories, rates, rates_for, states = random_system(seed)
    found = model.state_probabilities(rates)
    assert list(found["state"]) == [*states, "dead"]
    for row in histories.to_frame().head(6).itertuples():
        end = len(row.history.rstrip("0.")) - 1 if row.lost else row.last - 1
        expected = np.zeros(found.shape[1:])
        for first, path, chance in paths(row.history, end, lambda t, row=row: rates_for(row, t), states):
            expected[range(first, end + 1), path] += chance
        with np.errstate(invalid="ignore"):
            assert_allclose(found[row.Index], expected / expected.sum(axis=1, keepdims=True), atol=1e-12)


def test_all_possible_histories_sum_to_one():
    histories = tm.Histories(["A" + "".join(codes) for codes in product("0AB", repeat=4)])
    rate = tm.Rate(by=["state", "time"])
    model = tm.ArnasonSchwarz(histories, survival=rate, detection=rate, movement=rate, unobservable=["C"])
    density = engines.start(problem_of(model), "embedded")
    gaps = density.outputs(np.random.default_rng(1).normal(size=(1, density.problem.size)))["log_probability"][0]
    assert np.exp(inside(model).outcomes.terms @ gaps).sum() == pytest.approx(1, abs=1e-12)


def test_effects_classes_and_fixed_cells_equal_path_enumeration():
    rng = np.random.default_rng(5)
    texts = ["A0B0A", "0AB00", "BB00C", "00C0B", "A0000", "0B0BB", "CA0A0", "0AAB0"]
    covariates = {"sex": list("mffmmfmf"), "weight": rng.uniform(50, 150, 8), "origin_site": list("xxyyxxyy")}
    occasions = pd.DataFrame({"season": ["wet", "dry", "dry", "wet", "wet"], "temperature": [3.0, 9, 12, 5, 1]})
    histories = tm.Histories(texts, counts=range(1, 9), covariates=covariates, occasions=occasions)
    model = tm.ArnasonSchwarz(
        histories,
        survival=tm.Rate(by=["since_release", "state"], effects="sex + state:weight", fixed={"C": 1}),
        detection=tm.Rate(by=["origin_site"], effects="temperature", fixed={("B", 3): 1}),
        movement=tm.Rate(by=["season"], effects="np.log(weight)", fixed={("B", "A"): 0.1}),
        since_release=[0, 1],
    )
    rates, fitted = at_random_point(model, 2)
    mean_weight = np.average(covariates["weight"], weights=range(1, 9))

    def rates_for(row, t):
        slopes = rates["survival_effect"].sel(survival_term=[f"state[{s}]:weight" for s in "ABC"]).values
        shift = rates["survival_effect"].sel(survival_term="sex[T.f]").item() * (row.sex == "f")
        since = "0" if t == len(row.history) - len(row.history.lstrip("0")) else "1+"
        survival = expit(
            logit(rates["survival"].sel(since_release=since).values) + shift + slopes * (row.weight - mean_weight)
        )
        warmth = rates["detection_effect"].item() * (
            occasions["temperature"][t + 1] - occasions["temperature"][1:].mean()
        )
        detection = expit(logit(rates["detection"].sel(origin_site=row.origin_site, time=t + 2).values) + warmth)
        movement = rates["movement"].sel(season=occasions["season"][t]).values
        movement = movement * np.exp(rates["movement_effect"].values[0] * np.log(row.weight / mean_weight))
        movement[1] = [0.1, *0.9 * movement[1, 1:] / movement[1, 1:].sum()]
        return survival, movement / movement.sum(axis=1, keepdims=True), detection

    assert fitted == pytest.approx(brute_force(histories, rates_for, list("ABC")), rel=1e-10)
    assert model.log_likelihood(**rates) == pytest.approx(fitted, rel=1e-10)
    assert (np.diag(rates["movement_effect"][0]) == 0).all()
    heavy = model.predict(rates, weight=[60, 140], sex="f")
    row = pd.Series({"sex": "f", "weight": 140, "history": "A0000", "origin_site": "x"})
    assert_allclose(heavy["survival"].sel(weight=140, since_release="1+"), rates_for(row, 1)[0])
    assert_allclose(heavy["movement"].sel(weight=140, season="dry"), rates_for(row, 1)[1])


def test_a_gap_of_1000_steps_does_not_underflow():
    histories = tm.Histories(["A" + "0" * 999 + "A", "A" + "0" * 1000, "0" * 700 + "A" + "0" * 299 + "A"])
    model = tm.ArnasonSchwarz(histories, unobservable=["gone"], moves={"A": ["gone"]})
    rates = {"survival": [0.5, 1], "detection": 0.99, "movement": [[0.8, 0.2], [0, 1]]}
    never = 1 - 0.4 * 0.99 / (1 - 0.004)
    expected = (999 + 299) * np.log(0.004) + 2 * np.log(0.4 * 0.99) + np.log(never)
    assert model.log_likelihood(**rates) == pytest.approx(expected, rel=1e-12)
    assert_allclose(model.state_probabilities(rates)[0, :, 0], 1)
    found, fitted = at_random_point(model, 3)
    assert fitted < -745 and fitted == pytest.approx(model.log_likelihood(**found), rel=1e-12)
    extreme = model.log_likelihood(**rates | {"survival": [1e-30, 1]})
    assert extreme == pytest.approx(1298 * np.log(0.008e-30) + 2 * np.log(0.792e-30), rel=1e-12)


@pytest.mark.parametrize("length", [40, 300])
def test_long_seasonal_histories_equal_the_forward_algorithm(length):
    rng = np.random.default_rng(length)
    occasions = pd.DataFrame(
        {"season": np.repeat(rng.choice(list("wxyz"), length), rng.integers(1, 25, length))[:length]}
    )
    codes = rng.choice(list("0AB"), (30, length), p=[1 - 3 / length, 1.5 / length, 1.5 / length])
    codes[:, 2] = "A"
    rate = tm.Rate(by=["season", "state"])
    model = tm.ArnasonSchwarz(
        tm.Histories(list(map("".join, codes)), occasions=occasions), survival=rate, movement=rate
    )
    rates, fitted = at_random_point(model, 1)
    survival, movement = (
        rates[name].sel(season=list(occasions["season"][:-1])).values for name in ("survival", "movement")
    )
    detection, expected = np.append(rates["detection"], 0), 0
    for history in codes:
        first = int(np.argmax(history != "0"))
        belief = np.log((np.array(["A", "B", ""]) == history[first]) + 1e-320) * 1e6
        for t in range(first, length - 1):
            step = np.block([[survival[t, :, None] * movement[t], 1 - survival[t, :, None]], [np.array([0, 0, 1])]])
            record = (
                1 - detection if history[t + 1] == "0" else detection * (np.array(["A", "B", ""]) == history[t + 1])
            )
            with np.errstate(divide="ignore"):
                belief = np.logaddexp.reduce(belief[:, None] + np.log(step * record), axis=0)
        expected += np.logaddexp.reduce(belief)
    assert fitted == pytest.approx(expected, rel=1e-10)


def test_rates_that_rule_out_a_history_give_minus_infinity():
    assert tm.ArnasonSchwarz(tm.Histories(["101"])).log_likelihood(survival=0.5, detection=1) == -np.inf


@pytest.mark.cmdstan
@pytest.mark.parametrize("seed", range(4))
def test_cmdstan_has_the_same_likelihood(seed):
    model, _, rates, *_ = random_system(seed)
    assert model.log_likelihood(**rates, engine="cmdstan") == pytest.approx(model.log_likelihood(**rates), rel=1e-12)
    long = tm.ArnasonSchwarz(tm.Histories(["A" + "0" * 299 + "B", "B" * 301]), movement=tm.Rate(effects="elapsed"))
    for each in (model, long):
        assert at_random_point(each, seed, "cmdstan")[1] == pytest.approx(at_random_point(each, seed)[1], rel=1e-12)
