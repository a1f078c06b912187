"""The likelihood of InstantaneousRates, against fish followed one by one, other models and real studies."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import expm

import tagmove as tm
from tagmove import engines
from tagmove.facade import inside
from tests.designs import RECOVERY_COLUMNS, at_random_point, design, mixed_tags, problem_of, rebuilt, small_models

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")  # stanli warns if it falls back on its interpreter

CONSTANT = tm.Rate(by=[])
BY_REGION = tm.Rate(by=["region"])
LENGTHS = [0.5, 1.5, 1.0]
MOVES = {"continuous": np.array([[0, 0.6], [0.25, 0]]), "discrete": np.array([[0.7, 0.3], [0.15, 0.85]])}
TRUE = {
    "natural_mortality": np.array([0.15, 0.3]),
    "fishing_mortality": np.array([[0.6, 0.1], [0.2, 0.4]]),  # by since_release and region
    "release_rate": np.array([0.2, 0.1]),
    "hooking_mortality": 0.4,
    "reporting": np.array([[0.6, 0.4], [0.8, 0.7]]),  # by tags_returned and fate
    "shedding": np.array([0.3, 0.1]),
    "tag_retention": 0.85,
    "tag_survival": 0.9,
    "detection": np.array([[0.7, 0.5], [0.4, 0.3]]),  # by status and region
}


def everything(data, timing, carcass="stays"):
    model = tm.InstantaneousRates(
        data,
        natural_mortality=BY_REGION,
        fishing_mortality=tm.Rate(by=["since_release", "region"]),
        since_release=[0, 0.5],
        release_rate=BY_REGION,
        hooking_mortality=CONSTANT,
        reporting=tm.Rate(by=["tags_returned", "fate"]),
        shedding=BY_REGION,
        tag_survival=CONSTANT,
        detection=tm.Rate(by=["status", "region"]),
        movement_timing=timing,
        missed_carcass=carcass,
        intervals=LENGTHS,
    )
    moves = {"movement_rate": MOVES["continuous"]} if timing == "continuous" else {"movement": MOVES["discrete"]}
    return model, TRUE | moves


def one_fish(tags, timing, carcass, rng):
    """Event by event, from region 0. Gives a return (step, region, fate, tags), None, or with no tags a history."""
    has_transmitter, region, state, history = tags == 0, 0, "alive", "W"
    if not has_transmitter:
        tags = sum(rng.random() < TRUE["tag_retention"] for _ in range(tags)) * (rng.random() < TRUE["tag_survival"])
    for step, left in enumerate(LENGTHS):
        if timing == "before" and state == "alive":
            region = int(rng.random() < MOVES["discrete"][region, 1])
        while state == "alive":
            hazards = {
                "harvested": TRUE["fishing_mortality"][min(step, 1), region],
                "released": TRUE["release_rate"][region],
                "dead": TRUE["natural_mortality"][region],
                "shed": tags * TRUE["shedding"][region],
                "move": MOVES["continuous"][region].sum() * (timing == "continuous"),
            }
            wait, event = min((rng.exponential(1 / rate), event) for event, rate in hazards.items() if rate)
            if (left := left - wait) < 0:
                break
            if event in ("shed", "move"):
                tags, region = tags - (event == "shed"), region ^ (event == "move")
            elif event == "released" and has_transmitter:
                state = "dead" if rng.random() < TRUE["hooking_mortality"] else "alive"
            else:
                state = event
        if not has_transmitter and state != "alive":
            chance = TRUE["reporting"][tags - 1, int(state == "released")] if tags and state != "dead" else 0
            return (step + 1, "WE"[region], state, tags) if rng.random() < chance else None
        if timing == "after" and state == "alive":
            region = int(rng.random() < MOVES["discrete"][region, 1])
        found = state in ("alive", "dead") and rng.random() < TRUE["detection"][int(state == "dead"), region]
        history += "0" if not found else "D" if state == "dead" else "WE"[region]
        if state == "dead" and (found or carcass == "lost"):
            state = "gone"
    return history if has_transmitter else None


def observed(returns, histories, released):
    """``returns`` counts outcomes for each number of tags at release."""
    rows = [(1, "W", *end[:2], n, *end[2:], tags) for tags, ends in returns.items() for end, n in ends.items() if end]
    recoveries = pd.DataFrame(rows, columns=[*RECOVERY_COLUMNS, "fate", "tags_returned", "tags_at_release"])
    releases = pd.DataFrame({"time": 1, "region": "W", "tags_at_release": [1, 2], "count": released})
    searches = {"states": ["W", "E"], "dead": "D", "intervals": LENGTHS}
    return [
        tm.TagReturns(releases, recoveries, times=[1, 2, 3], regions=["W", "E"]),
        tm.Histories(list(histories), counts=list(histories.values()), **searches),
    ]


def fits_counts(model, rates):
    """The p-value of the counts against the Stan program's likelihood at the true rates."""
    best, size = inside(model).saturated()
    return stats.chi2.sf(2 * (best - model.log_likelihood(**rates)), size)


@pytest.mark.parametrize(("timing", "carcass"), [("continuous", "stays"), ("before", "lost"), ("after", "stays")])
def test_the_likelihood_and_the_simulator_agree_with_fish_followed_one_by_one(timing, carcass):
    rng, n = np.random.default_rng(1), 8000
    ends = {tags: Counter(one_fish(tags, timing, carcass, rng) for _ in range(n)) for tags in (0, 1, 2)}
    model, rates = everything(observed({1: ends[1], 2: ends[2]}, ends[0], n), timing, carcass)
    assert fits_counts(model, rates) > 0.005
    assert fits_counts(model, rates | {"natural_mortality": [0.22, 0.38]}) < 1e-4  # the test has power
    assert fits_counts(rebuilt(model, model.simulate(rates, seed=2)), rates) > 0.005


@pytest.mark.parametrize("carcass", ["stays", "lost"])
def test_the_chances_of_all_outcomes_sum_to_one(carcass):
    codes = [a + b + c for a in "0WED" for b in "0WED" for c in "0WED"]
    histories = ["W" + each for each in codes if "D" not in each or not each.partition("D")[2].strip("0")]
    ends = [(time, region, fate) for time in (1, 2, 3) for region in "WE" for fate in ("harvested", "released")]
    returns = {tags: {(*end, back): 1 for end in ends for back in range(1, tags + 1)} for tags in (1, 2)}
    model, _ = everything(observed(returns, dict.fromkeys(histories, 1), 100), "continuous", carcass)
    outcomes, density = inside(model).outcomes, engines.start(problem_of(model), "embedded")
    point = inside(model).target.starting_points.guess + np.random.default_rng(0).normal(size=(1, density.problem.size))
    chances = np.exp(outcomes.terms @ density.outputs(point)["log_probability"][0])
    assert_allclose(outcomes.table.assign(p=chances).groupby("tags_at_release")["p"].sum(), [1, 1, 1], rtol=1e-12)


@settings(max_examples=4)
@given(st.sampled_from(["after", "before", "continuous"]), st.integers(0, 1000))
def test_the_program_and_the_labelled_rates_agree(timing, seed):
    """With effects and random deviations in several rates at once, which all share Stan's vectors."""
    options = {
        "natural_mortality": tm.Rate(random="time"),
        "fishing_mortality": tm.Rate(effects="since_release + region"),
        "reporting": tm.Rate(effects="group", random="time", sd_prior=(0, 1)),
        "movement": tm.Rate(effects="elapsed"),
        "release_rate": 0.1,
        "hooking_mortality": 0.2,
        "movement_timing": timing,
    }
    planned = tm.InstantaneousRates(mixed_tags(regions=("W", "E", "Q")), **options)
    rates, _ = at_random_point(planned, seed)
    model = rebuilt(planned, planned.simulate(rates, seed=seed))
    rates, in_stan = at_random_point(model, seed + 1)
    definition = inside(model)
    in_numpy = definition.outcomes.total(np.log(definition.observed.probabilities(definition.table_at(rates))))
    assert_allclose([model.log_likelihood(**rates), in_numpy], in_stan, rtol=1e-8)


def test_it_is_the_multinomial_spatial_brownie():
    effort = np.array([[1, 2], [0.5, 1], [2, 0.7], [1, 1]])
    rates = {"natural_mortality": 0.3, "catchability": [0.2, 0.1], "movement": MOVES["discrete"]}
    options = {"effort": effort, "reporting": 0.6}
    planned = tm.SpatialBrownie(design([[900, 700]] * 3, 4), **options, likelihood="multinomial", steps_per_year=1)
    data = planned.simulate(rates, seed=1)
    theirs, ours = rebuilt(planned, data), tm.InstantaneousRates(data, **options, movement_timing="after")
    assert ours.log_likelihood(**rates) == pytest.approx(theirs.log_likelihood(**rates), abs=1e-8)
    assert inside(ours).outcomes.fingerprint == inside(theirs).outcomes.fingerprint  # so the two can be compared


@pytest.mark.parametrize("timing", ["before", "after"])
def test_continuous_time_is_the_limit_of_short_steps(timing):
    rates = {"natural_mortality": 0.2, "fishing_mortality": [0.5, 0.1]}
    generator = MOVES["continuous"] - np.diag(MOVES["continuous"].sum(axis=1))

    def caught(n_steps, timing, **moves):
        options = {"fishing_mortality": BY_REGION, "reporting": 1, "intervals": 1 / n_steps, "movement_timing": timing}
        cells = tm.InstantaneousRates(design([[1, 0]], n_steps), **options).predictive(rates | moves)
        return cells["expected"][0].groupby("region").sum().values

    exact = caught(1, "continuous", movement_rate=MOVES["continuous"])
    errors = [abs(caught(n, timing, movement=expm(generator / n)) - exact).max() for n in (10, 100)]
    assert errors[1] < 1e-3 and errors[0] / errors[1] == pytest.approx(10, rel=0.1)


@pytest.mark.cmdstan
@pytest.mark.parametrize("timing", ["continuous", "before"])
def test_cmdstan_gives_the_same_density_and_gradient(timing):
    planned = rebuilt(small_models()["instantaneous_rates"], natural_mortality=tm.Rate(random="time"))
    planned = rebuilt(planned, movement_timing=timing, movement=tm.Rate(effects="elapsed"))
    model = rebuilt(planned, planned.simulate(at_random_point(planned, 1)[0], seed=1))
    points = inside(model).target.starting_points.points(3, np.random.default_rng(1))
    ours, theirs = (engines.start(problem_of(model), engine).gradient(points) for engine in ("embedded", "cmdstan"))
    for a, b in zip(ours, theirs, strict=True):
        assert_allclose(a, b, rtol=1e-7, atol=1e-7)


def estimates(mle, *names):
    return tm.summary(mle, list(names))["estimate"].to_numpy()


def test_hoenig(outside):
    folder = outside / "hoenig_tag_returns"
    returns = tm.TagReturns(folder / "hoenig_releases.csv", folder / "hoenig_recoveries.csv")
    mle = tm.InstantaneousRates(returns, reporting=0.18).maximize()
    found = estimates(mle, "natural_mortality", "fishing_mortality")
    assert_allclose(found, [0.1575, 0.5545, 0.6965, 0.4314], atol=5e-5)


def test_the_striped_bass_of_jiang(outside):
    folder = outside / "jiang_striped_bass"
    recoveries = pd.read_csv(folder / "recoveries.csv").melt(["release_year", "year"], None, "fate", "count")
    mle = tm.InstantaneousRates(
        tm.TagReturns(folder / "releases.csv", recoveries),
        natural_mortality=tm.Rate(by=["period"]),
        periods={"early": 1991, "late": 2000},
        reporting=0.43,
        hooking_mortality=0.09,
    ).maximize()
    assert mle.log_likelihood == pytest.approx(-12044.5954, abs=1e-4)
    right = pd.read_csv(folder / "reference_own_fit.csv")
    for name, column in {"fishing_mortality": "F", "release_rate": "F_tag", "natural_mortality": "M"}.items():
        wanted = right[[column, f"{column}_se"]].drop_duplicates()
        assert_allclose(tm.summary(mle, name)[["estimate", "se"]], wanted, atol=3e-5)
    assert_allclose(estimates(mle, "total_mortality"), right["F"] + 0.09 * right["F_tag"] + right["M"], atol=3e-5)


@pytest.mark.parametrize(
    ("carcass", "constant", "rates", "by_quarter", "natural"),
    [
        ("lost", -419.8475, [0.04896, 0.01449, 0.75642], -356.3859, 0.01309),
        ("stays", -418.0496, [0.05292, 0.01109, 0.75935], -353.9035, 0.01108),
    ],
)
def test_the_striped_bass_of_lake_gaston(outside, carcass, constant, rates, by_quarter, natural):
    histories = tm.read_histories(outside / "gaston_striped_bass" / "histories.csv", dead="D", censored="E")
    simple = tm.InstantaneousRates(histories, fishing_mortality=CONSTANT, missed_carcass=carcass)
    mle = simple.maximize()
    assert mle.log_likelihood == pytest.approx(constant, abs=1e-4)
    assert_allclose(estimates(mle, "fishing_mortality", "natural_mortality", "detection"), rates, atol=1e-5)
    quarters = dict(enumerate([1, 4, 7, 11, 14, 17, 20, 24], 1))
    options = {"fishing_mortality": tm.Rate(by=["period"]), "periods": quarters, "detection": tm.Rate(by=["time"])}
    general = rebuilt(simple, **options).maximize(starts=2)
    assert general.log_likelihood == pytest.approx(by_quarter, abs=1e-3)
    assert general.estimates["natural_mortality"] == pytest.approx(natural, abs=1e-5)


@pytest.mark.parametrize(
    ("retention", "log_likelihood", "rates"), [(1, -62.3418, [1, 0.1694]), (CONSTANT, -62.3330, [0.9972, 0.1660])]
)
def test_the_double_tags_of_kelp_bass(outside, retention, log_likelihood, rates):
    """A free F in an instant on each day of recapture leaves the likelihood of the tags, given the recaptures."""
    fish = pd.read_csv(outside / "kelp_bass_double_tags" / "recaptures.csv")
    days, day, caught = np.unique(fish["days"], return_inverse=True, return_counts=True)
    lengths = np.column_stack([np.maximum(np.diff(days, prepend=0) / 365, 1e-9), np.full(len(days), 1e-9)]).ravel()
    recoveries = pd.DataFrame({"release_time": 0, "time": 2 * day + 1, "tags_returned": fish["tags"], "count": 1})
    releases = pd.DataFrame({"time": [0], "count": 673, "tags_at_release": 2})
    mle = tm.InstantaneousRates(
        tm.TagReturns(releases, recoveries.assign(tags_at_release=2), times=range(len(lengths))),
        natural_mortality=0,
        fishing_mortality=tm.Rate(by=["time"], fixed=dict.fromkeys(range(0, len(lengths), 2), 0), prior=(0.003, 1)),
        effort=np.tile([0, 1], len(days)),
        intervals=lengths,
        reporting=1,
        tag_retention=retention,
    ).maximize(starts=1)
    counts = np.append(caught, 673 - len(fish))
    assert mle.log_likelihood - counts @ np.log(counts / 673) == pytest.approx(log_likelihood, abs=1e-3)
    assert_allclose(estimates(mle, "tag_retention", "shedding"), rates, atol=2e-4)


@pytest.mark.filterwarnings("ignore::tagmove.IdentifiabilityWarning")  # as ever, the last year's survival
def test_mallards_of_two_ages(outside):
    birds = pd.read_csv(outside / "mallard_brownie" / "brownie.inp", sep="\t", dtype={"ch": str})
    ages = birds["ReleaseAge"].map({"Young": 0, "Adult": 1})
    returns = tm.TagReturns.from_mark(pd.DataFrame({"history": birds["ch"], "count": birds["freq"], "age": ages}))
    free = tm.Rate(by=["time", "age"])
    options = {"natural_mortality": free, "fishing_mortality": free, "ages": [0, 1], "steps_per_year": 1}
    mle = tm.InstantaneousRates(returns, **options, reporting=1).maximize(starts=2)
    assert_allclose(mle.estimates["yearly_survival"][:2], [[0.474, 0.579], [0.509, 0.639]], atol=6e-4)
    test = tm.likelihood_ratio(mle)
    assert test.df == 56 and test.p_value == pytest.approx(0.12, abs=0.005)
