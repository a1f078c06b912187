import pickle
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit

import tagmove as tm
from tagmove import Rate
from tagmove.facade import inside, wrapped
from tagmove.models import compat
from tagmove.results.container import assemble, group
from tests.designs import problem_of
from tests.released import examples

TEXTS = ["AAB0", "A0A0", "AB0B", "BB0A", "B000", "A000", "0AA0", "0B0B", "0BA0", "0A00", "B0B0", "AA00"]
SIZE = np.array([1.0, 2, 3, 4, 5, 6, 7, 2, 6, 4, 3, 5])  # its mean is one of its values
DEPTH = np.array([3.0, 1, 4, 1, 5, 9, 2, 6, 5, 3, 5, 8])
MALE = np.array([0.0, 1, 1, 0, 0, 1, 0, 0, 1, 0, 1, 0])
SCALINGS = [(2000.1, 0.1), (-37.3, 25.4), (2000.1, 0.003), (1, 1e5)]  # origin, unit
INVARIANT = [
    "size",
    "flow + elapsed",
    "sex * size",
    "sex:size",
    "male * size",
    "male + size * depth",
    "size:depth",
    "size + depth + I(size * depth)",
    "size + I(size**2) + I(size**3)",
    "sex * (size + np.square(size))",
    "state:size",
    "flow * size",
    "elapsed + I(elapsed**2)",
    "sex * scale(size)",
    "sex * poly(size, 2)",
    "poly(size, 2, raw=True)",
    "sex * bs(size, df=4)",
    "cr(size, df=3)",
    "depth * I(size > size.median())",
]


def study(origin=0.0, unit=1.0):
    numbers = {"size": SIZE, "depth": DEPTH, "male": MALE}
    covariates = {name: origin + unit * values for name, values in numbers.items()} | {"sex": list("fmmffmfmfmmf")}
    occasions = pd.DataFrame({"flow": origin + unit * np.array([2.0, 1, 3, 5])})
    return tm.Histories(TEXTS, covariates=covariates, occasions=occasions, intervals=[unit] * 3, simulated=True)


def with_effects(histories, formula, **options):
    return tm.ArnasonSchwarz(histories, survival=Rate(by=[], effects=formula), detection=Rate(by=[]), **options)


def terms(model, **covariates):
    """What each term adds to the logit of survival, for an effect of 1."""
    size = len(inside(model).designs["survival"].term_names)
    rates = {"survival": 0.5, "detection": 0.5, "movement": 0.5}
    each = [model.predict(rates | {"survival_effect": 1e-3 * row}, **covariates)["survival"] for row in np.eye(size)]
    return 1e3 * logit(np.array(each))


def scalings():
    """Each formula at one scaling by default, and at all of them among the slow tests."""
    for (i, formula), (j, scaling) in product(enumerate(INVARIANT), enumerate(SCALINGS)):
        yield pytest.param(formula, *scaling, marks=() if i % len(SCALINGS) == j else pytest.mark.slow)


@pytest.mark.parametrize(("formula", "origin", "unit"), list(scalings()))
def test_stan_gets_the_same_problem_at_any_origin_and_unit(formula, origin, unit):
    """Equal data give an equal prior, posterior and maximum."""
    rate = Rate(by=[], effects=formula)
    also = {"movement": rate} if formula in ("size", "male * size") else {}
    before, after = (
        problem_of(tm.ArnasonSchwarz(data, survival=rate, **also)).data for data in (study(), study(origin, unit))
    )
    for name in before.keys() - {"interval_length"}:
        assert_allclose(after[name], before[name], atol=1e-6, err_msg=name)


@pytest.mark.slow
def test_an_interaction_far_from_zero_survives_the_prior():
    rng, n = np.random.default_rng(3), 600
    size, sex = rng.normal(200, 5, n).round(), rng.choice(["f", "m"], n)
    survival = expit(0.5 + np.where(sex == "m", 0.1, -0.1) * (size - 200))
    seen = np.cumprod(rng.random((n, 3)) < survival[:, None], axis=1) * (rng.random((n, 3)) < 0.8)
    covariates = {"sex": pd.Categorical(sex), "size": size}
    data = tm.Histories(["1" + "".join(map(str, row)) for row in seen], covariates=covariates, simulated=True)
    model = with_effects(data, "sex * size")
    fit = model.fit(seed=1, progress=False)
    effects = tm.summary(fit, "survival_effect")
    assert (abs(effects["mean"] - [0, -0.1, 0.2]) < [0.25, 0.03, 0.03]).all()


def test_the_printed_model_gives_its_baseline():
    assert "baseline sex = f, size = 4" in repr(with_effects(study(), "sex * size"))


def test_logs_and_thresholds_take_the_covariate_as_measured():
    assert_allclose(terms(with_effects(study(), "log(size) * sex"), size=8, sex="m"), [np.log(2), 1, np.log(2)])
    for switch in ("I(size > 2)", "np.where(size > 2, 1, 0)", "np.maximum(size - 2, 0)"):
        switched = with_effects(study(), f"{switch}:depth")  # the mean size is above the threshold
        assert_allclose(terms(switched, size=[1, 3], depth=DEPTH.mean() + 2), [[0, 2]], atol=1e-9)
    assert_allclose(terms(with_effects(study(), "C(size > 4)"), size=[4, 5]), [[0, 1]], atol=1e-9)


def test_a_power_without_its_lower_powers_is_taken_as_written():
    with pytest.warns(UserWarning, match="compute it as a covariate"):
        model = with_effects(study(), "I(size**3)")
    assert_allclose(terms(model, size=5), [125 - 64])
    by_hand = with_effects(study().with_covariates(cube=SIZE**3), "cube")
    assert by_hand.maximize().log_likelihood == pytest.approx(model.maximize().log_likelihood)


@pytest.mark.parametrize(
    "formula",
    [
        *["scale(x)", "I(x > x.median())", "bs(x, df=5)"],
        *(
            pytest.param(f, marks=pytest.mark.slow)
            for f in ["I(x / np.std(x))", "poly(x, 2)", "cr(x, df=3)", "cc(x, df=3)"]
        ),
    ],
)
def test_whole_column_terms_count_each_animal_once(formula):
    counts = np.arange(1, 13) ** 2
    pooled = with_effects(tm.Histories(TEXTS, counts=counts, covariates={"x": DEPTH}), formula)
    apart = with_effects(tm.Histories(np.repeat(TEXTS, counts), covariates={"x": DEPTH.repeat(counts)}), formula)
    rates = {"survival": 0.7, "survival_effect": 0.1, "detection": 0.6, "movement": 0.5}
    refitted = with_effects(pooled.simulate(rates, seed=1), formula)
    expected = terms(apart, x=[-1, 4.5, 12])
    for model in (pooled, refitted, pickle.loads(pickle.dumps(pooled))):
        assert_allclose(terms(model, x=[-1, 4.5, 12]), expected, atol=1e-8)
    if formula == "scale(x)":
        animals = DEPTH.repeat(counts)
        assert_allclose(expected[0], (np.array([-1, 4.5, 12]) - animals.mean()) / animals.std(ddof=1))


@pytest.fixture(scope="module")
def weighed():
    weight = np.random.default_rng(1).gamma(9, 100, 1500).round(-2)
    names = ["weight", "total.length", "fork length (mm)", "scale"]
    releases = tm.Histories(["10000"] * 1500, covariates=dict.fromkeys(names, weight))
    return with_effects(releases, "weight").simulate(
        {"survival": 0.6, "survival_effect": 0.003, "detection": 0.7}, seed=1
    )


@pytest.mark.parametrize(
    ("formula", "name"),
    [
        ("I(weight - weight.mean())", "weight"),
        pytest.param("poly(weight, 2)", "weight", marks=pytest.mark.slow),
        pytest.param("bs(weight, df=4)", "weight", marks=pytest.mark.slow),
        ("cr(weight, df=3)", "weight"),
        ("total.length", "total.length"),
        ("I(total.length - total.length.mean())", "total.length"),
        ("scale(`fork length (mm)`)", "fork length (mm)"),
        ("scale(scale)", "scale"),
    ],
)
def test_each_way_to_write_a_trend_predicts_it(weighed, formula, name):
    model = with_effects(weighed, formula)
    predicted = model.predict(model.maximize(starts=1), **{name: [500, 1500]})
    assert_allclose(predicted.estimates["survival"], [0.31, 0.90], atol=0.015)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("size^2", r"write I\(size\*\*2\)"),
        ("size * size", r"write I\(size\*\*2\)"),
        ("I(size^2)", r"with \*\*"),
        ("I(size.rank())", "depends on the other rows"),
        ("np.cumsum(size)", "depends on the other rows"),
        ("lag(flow)", "depends on the other rows"),
        ("log(sise)", "'sise', which these data lack"),
    ],
)
def test_terms_that_would_mislead_are_refused(formula, message):
    with pytest.raises(tm.DataError, match=message):
        with_effects(study(), formula)


@pytest.mark.parametrize(("at", "message"), [({"sex": "x"}, "not one of its classes"), ({"size": "big"}, "a number")])
def test_predict_refuses_values_that_the_model_lacks(at, message):
    with pytest.raises(tm.DataError, match=message):
        terms(with_effects(study(), "sex + size"), **at)


def test_classes_of_time_since_release_hold_in_effects():
    releases = tm.Histories(["100000", "010000", "001000"], counts=[1000] * 3)
    two_ages = {"survival": Rate(by=["since_release"]), "since_release": [0, 1]}
    data = tm.ArnasonSchwarz(releases, **two_ages).simulate({"survival": [0.4, 0.85], "detection": 0.7}, seed=1)
    model = with_effects(data, "since_release", since_release=[0, 1])
    best = model.maximize()
    assert best.log_likelihood == pytest.approx(tm.ArnasonSchwarz(data, **two_ages).maximize().log_likelihood)
    predicted = model.predict(best, since_release=[0, 1, 4]).estimates["survival"]
    assert_allclose(predicted, [0.4, 0.85, 0.85], atol=0.02)
    assert model.predict(best, since_release="1+").estimates["survival"] == predicted[1]


@pytest.mark.parametrize(
    ("by", "key"),
    [(["time"], 1), ([], 2), (["state"], (2, 3.0, 1)), (["state", "time"], (2, 1)), (["state", "time"], 2)],
)
def test_a_key_that_could_mean_two_things_is_refused(by, key):
    data = tm.Histories(["1120", "2210", "1012"])
    with pytest.raises(tm.DataError, match="could be a label of state or time|names no cell"):
        tm.ArnasonSchwarz(data, detection=Rate(by=by, fixed={key: 0.9}))


def test_keys_and_tables_that_mean_one_thing():
    def fixed(setting):
        model = tm.ArnasonSchwarz(tm.Histories(["1120", "2210", "1012"]), detection=Rate(by=["time"], fixed=setting))
        return (model.prior(1, seed=1)["detection"].squeeze() == 0.9).values.tolist()

    assert fixed({2: 0.9}) == [True, False, False]
    assert fixed(pd.DataFrame({"state": [1], "value": [0.9]})) == [[True] * 3, [False] * 3]


def test_the_printed_model_names_what_it_does_not_use():
    occasions = pd.DataFrame({"flow": [1.0, 2, 4]})
    data = tm.Histories(["110", "101"], groups=["a", "b"], covariates={"size": [1, 2]}, occasions=occasions)
    options = {"movement": Rate(by=["time"]), "since_release": [0, 1], "survival": Rate(effect_sd=3)}
    printed = repr(tm.ArnasonSchwarz(data, **options))
    assert "group, size, flow are not used" in printed
    for option in ("movement", "since_release", "effect_sd of survival"):
        assert f"{option} is not used" in printed
    printed = repr(tm.ArnasonSchwarz(data, survival=Rate(by=["group"], effects="flow"), detection=Rate(by=["size"])))
    assert "not used" not in printed and "pooled" not in printed


def named(name):
    data = tm.Histories(["110", "101", "100", "111"] * 10, covariates={name: ["m/1"] * 20 + ["f"] * 20})
    return tm.ArnasonSchwarz(data, survival=Rate(by=[name]))


@pytest.mark.parametrize("name", ["sex (m/f)", ".", "chain", "survival", "state"])
def test_a_name_that_a_fit_cannot_hold_is_refused_before_sampling(name):
    with pytest.raises(tm.DataError, match="Rename"):
        named(name).fit(seed=1, progress=False)


def test_an_odd_name_survives_saving(tmp_path):
    name = "sex (m\\f), größe: 100%"
    tm.save(named(name).fit(seed=1, chains=2, progress=False), tmp_path / "fit.nc")
    assert list(group(tm.load(tmp_path / "fit.nc"), "posterior")[name]) == ["m/1", "f"]


def test_an_interaction_saved_by_the_first_release_predicts_as_it_did():
    fit = tm.load(Path(examples.__file__).with_name("0.1.0") / "interaction.nc")
    model = tm.ArnasonSchwarz(examples.histories(), survival=Rate(by=[], effects="sex * size"))
    old, mean = group(fit, "posterior"), examples.histories().to_frame()["size"].mean()
    expected = expit(logit(old["survival"].values) + old["survival_effect"].values @ [1, 210 - mean, 210])
    assert_allclose(model.predict(fit, sex="m", size=210)["survival"], expected)


@pytest.mark.parametrize("formula", ["male * size", "size + I(size**2)", "sex * log(size)", "flow * elapsed"])
def test_converted_draws_of_the_first_release_give_the_same_likelihood(formula):
    rate = Rate(effects=formula)
    model = tm.ArnasonSchwarz(study(origin=1), survival=rate, movement=rate)
    earlier = wrapped(tm.ArnasonSchwarz, compat.as_released(inside(model), "0.1.0"))
    draws = earlier.prior(2, seed=1)
    saved = assemble({"posterior": draws.assign_attrs(inference_library_version="0.1.0")})
    before, after = (
        each.isel(chain=0, draw=1, drop=True)
        for each in (draws, group(compat.upgraded(inside(model), saved), "posterior"))
    )
    assert model.log_likelihood(**after) == pytest.approx(earlier.log_likelihood(**before), rel=1e-9)
