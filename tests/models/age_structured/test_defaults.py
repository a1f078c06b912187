"""The key's prior, the perch's bounds, and options that do not apply."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tagmove as tm
from tagmove import engines
from tagmove.facade import inside
from tests.designs import problem_of, rebuilt

pytestmark = pytest.mark.filterwarnings("ignore::tagmove.ConvergenceWarning")
AGES, CLASSES = np.arange(1, 13), {20: 2, 30: 4, 40: 6, 50: 10}
CURVE = (1 + np.exp(-7)) / (1 + np.exp(5 - AGES))
SHORT = {"seed": 1, "chains": 1, "draws": 200, "warmup": 200, "target_accept": 0.93, "progress": False}


def exact(fishing=0.3, natural=0.3, **options):
    """A model of rounded expected counts. Length gives age exactly, and each class has 15 aged fish."""
    aged = [(length, age, 15 * (age == true)) for length, true in CLASSES.items() for age in AGES]
    releases, recoveries = [], []
    for start in range(3):
        for length, age in CLASSES.items():
            releases.append((2001 + start, length, alive := 2000))
            for time in range(start, 5):
                rate = fishing * CURVE[min(age + time - start, 12) - 1]
                caught = alive * rate / (rate + natural) * (1 - np.exp(-rate - natural))
                recoveries.append((2001 + start, length, 2001 + time, round(0.7 * caught)))
                alive *= np.exp(-rate - natural)
    returns = tm.TagReturns(
        pd.DataFrame(releases, columns=["time", "length", "count"]),
        pd.DataFrame(recoveries, columns=["release_time", "length", "time", "count"]),
    )
    key = tm.AgeLengthKey(pd.DataFrame(aged, columns=["length", "age", "count"]))
    return tm.AgeStructured(returns, **{"age_length_key": key, "reporting": 0.7, "selectivity": CURVE} | options)


def test_the_default_prior_leaves_a_sharp_key_sharp():
    model = exact(natural_mortality_bounds=(0.01, 1))
    assert "key_prior=0.0833 adds 1 fish" in repr(model)
    fit = model.fit(**SHORT)
    means = fit.posterior.mean(("chain", "draw"))
    assert_allclose(means["fishing_mortality"], 0.3, atol=0.015)
    assert means["age_composition"].sel(length=20, age=2) > 0.95
    assert not fit.sample_stats["diverging"].any()


def test_the_stretched_key_has_the_dirichlet_density():
    """The density is the likelihood of the same shares, their prior, and a Jacobian found by differences."""
    problem = problem_of(exact())
    density = engines.start(problem, "embedded")
    plain = engines.start(replace(problem, data={**problem.data, "key_prior": 1}), "embedded")
    first = problem.size - problem.parameters["key_logit"]

    def logits(point):
        logs = np.log(density.outputs(point[None])["age_composition"][0])
        slots = problem.data["key_slots"].reshape(logs.shape)
        return (logs - logs[slots == 2][:, None])[slots > 2], logs.sum()

    point = np.random.default_rng(1).normal(-4, 1.5, problem.size)
    key, total = logits(point)
    slopes = (logits(point + 1e-6)[0] - logits(point - 1e-6)[0]) / 2e-6
    expected = plain.gradient(np.append(point[:first], key)[None])[0] + (1 / 12 - 1) * total + np.log(slopes).sum()
    assert slopes.max() > 5 and density.gradient(point[None])[0] == pytest.approx(expected, abs=1e-4)


def test_prior_draws_of_the_key():
    shares = exact().prior(1000, seed=1)["age_composition"].values[0, :, 0, 5]
    assert (shares < 1e-3).mean() == pytest.approx(stats.beta(1 / 12, 11 / 12).cdf(1e-3), abs=0.05)


@pytest.mark.parametrize(("name", "truth"), [("natural_mortality", 0.1), ("fishing_mortality", 1.4)])
def test_the_perchs_bounds_warn_unless_chosen(name, truth):
    model, bounds = exact(**{name.split("_")[0]: truth}, exact_key=True), f"{name}_bounds"
    assert repr(model).count("(the default)") == 2
    with pytest.warns(UserWarning, match=f"default {bounds}.*perch, limit {name}"):
        model.maximize(starts=1)
    rebuilt(model, **{bounds: tuple(getattr(inside(model).options, bounds))}).maximize(starts=1)
    assert_allclose(rebuilt(model, **{bounds: (0.01, 3)}).maximize(starts=1).estimates[name], truth, rtol=0.03)


@pytest.mark.parametrize(
    "options",
    [
        {"key_prior": 1, "exact_key": True},
        {"exact_key": True, "age_length_key": dict.fromkeys(AGES, 1)},
        {"slope_bounds": (0, 5)},
        {"variance_bounds": (0, 2)},
    ],
)
@pytest.mark.filterwarnings("ignore:The model is pooled over length")
def test_an_option_that_does_not_apply_is_named(options):
    assert f"{next(iter(options))} is not used" in repr(exact(**options))
    assert "not used" not in repr(exact())


@pytest.mark.slow
def test_the_bias_of_m_comes_from_the_prior_on_f():
    """With the true key, under the default bounds of F and under the range of its true values."""
    example = tm.datasets.simulated_perch(aged=100_000)
    model = tm.AgeStructured(example.data, **example.options, selectivity=example.truth["selectivity"])
    settings = {"method": "posterior", "seed": 1, "chains": 2, "draws": 200, "warmup": 150, "progress": False}
    bias = []
    for bounds in [(0, 1), (0.1, 0.5)]:
        fitted = {"exact_key": True, "fishing_mortality_bounds": bounds}
        scenario = tm.studies.Scenario(model, example.truth, fitted=fitted)
        rows = tm.studies.run({"true key": scenario}, replicates=40, interval=0.9, **settings).summary()
        table = rows.groupby("variable", observed=True)[["bias", "width", "coverage"]].mean()
        print(bounds, table.round(3), sep="\n")
        bias.append(table.loc["natural_mortality", "bias"])
    assert bias[0] > 0.04 and abs(bias[1]) < 0.02
