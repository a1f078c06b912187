"""Receivers that cover a whole lake, and harvests that are reported."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tagmove as tm
from tagmove.facade import inside
from tests.designs import design, rebuilt
from tests.models.plain_support import Export, draw_at

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
T0 = pd.Timestamp("2020-01-01", tz="UTC")
M, F, REPORTING = 0.04, 0.03, 0.6  # per occasion of 30 days
CONSTANT = tm.Rate(by=[])


def lake(n_fish, rng, *, in_range=0.0):
    """Fish die at any moment. A live one is heard every third day in 90% of the occasions, and some carcasses daily."""
    death = 30 * rng.exponential(1 / (M + F), n_fish)
    is_fished = rng.random(n_fish) < F / (M + F)
    days = np.arange(1, 720, 3)
    is_heard = (rng.random((n_fish, 24)) < 0.9)[:, days // 30] & (days < death[:, None])
    fish, when = np.nonzero(is_heard)
    live = pd.DataFrame({"animal": fish, "time": days[when], "station": np.where(when % 2, "N", "S")})
    lies_in_range = ~is_fished & (rng.random(n_fish) < in_range)
    fish, day = np.nonzero(lies_in_range[:, None] & (np.arange(780) > death[:, None]))
    pings = pd.concat([live, pd.DataFrame({"animal": fish, "time": day, "station": "C"})])
    pings = pings.assign(time=T0 + pd.to_timedelta(pings["time"], "D"), count=5, simulated=True)
    is_reported = is_fished & (rng.random(n_fish) < REPORTING) & (death < 720)
    harvest = (T0 + pd.to_timedelta(np.minimum(death, 720), "D")).where(is_reported)
    return tm.telemetry.prepare(
        pings,
        pd.DataFrame({"station": list("NSC"), "array": "Lake"}),
        pd.DataFrame({"animal": range(n_fish), "release": T0, "harvest_date": harvest}),
        areas={"Lake": "unheard"},
        release_site="Lake",
        occasion="30D",
        end=T0 + pd.Timedelta("720D"),
        stationary="dead",
    )


def fates(study, **options):
    return tm.InstantaneousRates(
        study.fate_histories(), **{"fishing_mortality": CONSTANT, "reporting": REPORTING} | options
    )


def assert_near(best, **truth):
    for name, value in truth.items():
        assert abs(best.estimates[name] - value).item() < 4 * best.se[name].item(), name


@pytest.fixture(scope="module")
def study():
    return lake(2000, np.random.default_rng(1))


def test_survival_in_a_lake_counts_every_death(study):
    best = tm.ArnasonSchwarz.from_telemetry(study).maximize(starts=1)
    assert_near(best, survival=np.exp(-M - F), recovery=REPORTING * F / (M + F))
    assert_near(tm.telemetry.mortality(best), mortality=-np.expm1(-M - F))


def test_each_class_has_its_own_share_of_deaths_that_is_reported():
    study = lake(100, np.random.default_rng(1))
    study.histories = study.histories.with_covariates(species=["char", "trout"] * 50)
    assert "species" in tm.ArnasonSchwarz.from_telemetry(study, by="species").prior(1)["recovery"].dims


def test_a_fish_that_vanishes_may_have_died_either_way(study):
    assert_near(fates(study).maximize(starts=1), natural_mortality=M, fishing_mortality=F)
    with pytest.warns(UserWarning, match="taken to have been reported.*reporting=1"):
        assert_near(fates(study, reporting=None).maximize(starts=1), fishing_mortality=REPORTING * F)
    with pytest.warns(tm.IdentifiabilityWarning):
        assert "natural_mortality" in fates(study, reporting=CONSTANT).maximize(starts=1).unidentifiable


def test_only_some_carcasses_need_lie_in_range():
    model = fates(lake(1500, np.random.default_rng(1), in_range=0.4), missed_carcass="lost")
    best = model.maximize(starts=1)
    assert_near(best, natural_mortality=M, fishing_mortality=F)
    assert best.estimates["detection"].sel(status="dead") == pytest.approx(0.4, abs=0.1)
    simulated = rebuilt(model, model.simulate(best.estimates, seed=1))
    refitted = simulated.maximize(starts=1)
    assert_near(refitted, **{name: best.estimates[name].item() for name in ("natural_mortality", "fishing_mortality")})


def test_transmitters_and_tags_have_their_own_reporting(study):
    tags = tm.TagReturns(*(getattr(design([[50]], 2), name) for name in ("releases", "recoveries")))
    named = tm.TagReturns(
        tags.releases.drop(columns="region").assign(time="2020-01-01"),
        tags.recoveries[["release_time", "time", "count"]],
        times=study.histories.times[:2],
    )
    model = tm.InstantaneousRates([named, study.fate_histories()], intervals=1)
    assert model.prior(1, seed=1)["reporting"].dims[2:] == ("data_set",)


@pytest.mark.parametrize("reporting", [None, CONSTANT])
@pytest.mark.filterwarnings("ignore:Every harvested fish")
def test_the_plain_program_gives_each_history_the_same_chance(reporting, tmp_path):
    model = fates(lake(25, np.random.default_rng(1), in_range=0.5), reporting=reporting)
    export = Export(model, tmp_path)
    stan = export.stan()
    draw = draw_at(stan, np.random.default_rng(1).normal(-2, 0.5, stan.n_unconstrained))
    rates = export.labelled(draw).isel(chain=0, draw=0).drop_vars([] if reporting else "reporting")
    definition = inside(model)
    tuned = definition.outcomes.terms @ np.log(definition.observed.probabilities(definition.table_at(rates)))
    log_lik, counts = (draw.draws(each)[0, 0] for each in ("log_lik", "log_lik_count"))
    assert_allclose(log_lik[export.entry], tuned, rtol=1e-8)
    assert log_lik @ counts == pytest.approx(model.log_likelihood(**rates), rel=1e-9)


@pytest.mark.slow
def test_the_limits_cover():
    truth = np.array([np.exp(-M - F), M, F])
    tables = []
    for seed in range(200):
        study = lake(300, np.random.default_rng(seed))
        survival = tm.summary(tm.ArnasonSchwarz.from_telemetry(study).maximize(starts=1, progress=False), "survival")
        rates = tm.summary(fates(study).maximize(starts=1, progress=False), ["natural_mortality", "fishing_mortality"])
        tables.append(pd.concat([survival, rates]))
    covered = np.mean([(each["lower"] <= truth) & (truth <= each["upper"]) for each in tables], axis=0)
    print(f"\nmean {np.mean([each['estimate'] for each in tables], axis=0).round(4)} for {truth.round(4)}: {covered}")
    assert 0.925 < covered.mean() < 0.98 and covered.min() > 0.9
