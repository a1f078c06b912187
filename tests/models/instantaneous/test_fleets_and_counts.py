"""Fleets that compete, counts that are clumped, and records that are impossible."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tagmove as tm
from tagmove import engines
from tagmove.facade import inside
from tests.designs import at_random_point, dated_returns, design, mixed_tags, problem_of, rebuilt
from tests.models.instantaneous import agency

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")  # stanli warns if it falls back on its interpreter

CONSTANT = tm.Rate(by=[])
BY_FLEET = tm.Rate(by=["fleet"])
EACH_FLEET = {"fishing_mortality": tm.Rate(by=["region", "fleet"]), "reporting": BY_FLEET}
SEINE_KNOWN = tm.Rate(by=["fleet"], fixed={"seine": 0.8})
CLUMPED = {"likelihood": "negative_binomial"}


def read(tables):
    releases, recaptures = tables
    return tm.TagReturns.from_fish(releases, recoveries=recaptures, step="year", end=agency.END, regions=agency.REGIONS)


@pytest.fixture(scope="module")
def returns():
    return read(agency.two_tables(200_000, 1))


@pytest.fixture(scope="module")
def one_region():
    releases, recaptures = agency.two_tables(100_000, 1, fishing=agency.F[:1], moves=np.zeros((1, 1)))
    return tm.TagReturns.from_fish(releases, recoveries=recaptures, step="year", end=agency.END)


def is_near(best, name, truth):
    return (abs(best.estimates[name] - truth) <= 4 * best.se[name]).all()


@pytest.mark.parametrize("likelihood", ["multinomial", "poisson"])
def test_the_likelihood_agrees_with_fish_followed_one_by_one(returns, likelihood):
    """With dates, an end, fleets, movement and two tables all at once."""

    def p_value(model, rates):
        best, size = inside(model).saturated()
        return stats.chi2.sf(2 * (best - model.log_likelihood(**rates)), size)

    model = tm.InstantaneousRates(returns, **EACH_FLEET, likelihood=likelihood)
    assert p_value(model, agency.TRUTH) > 0.005
    assert p_value(model, agency.TRUTH | {"natural_mortality": 0.33}) < 1e-4  # the test has power
    assert p_value(rebuilt(model, model.simulate(agency.TRUTH, seed=1)), agency.TRUTH) > 0.005


def test_results_add_the_total_over_the_fleets(returns):
    known = tm.Rate(by=["fleet"], fixed=dict(zip(agency.FLEETS, agency.REPORTING, strict=True)))
    best = tm.InstantaneousRates(returns, **EACH_FLEET | {"reporting": known}).maximize(starts=1)
    assert is_near(best, "fishing_mortality", agency.F)
    assert is_near(best, "total_fishing_mortality", agency.F.sum(axis=1))
    assert is_near(best, "total_mortality", agency.F.sum(axis=1) + agency.M)
    assert "fleet" in set(tm.check(best).totals["by"])


def test_one_known_fleet_pins_the_others_given_their_shares_of_the_catch(one_region):
    model = tm.InstantaneousRates(
        one_region,
        effort={"seine": 0.75, "longline": 0.25},
        fishing_mortality=tm.Rate(by=["time"]),
        reporting=SEINE_KNOWN,
    )
    best = model.maximize(starts=1)
    assert is_near(best, "reporting", agency.REPORTING) and is_near(best, "natural_mortality", agency.M)


def test_a_known_f_pins_a_fleet(one_region):
    fishing = tm.Rate(by=["fleet"], fixed={"longline": 0.1})
    best = tm.InstantaneousRates(one_region, fishing_mortality=fishing, reporting=SEINE_KNOWN).maximize(starts=1)
    assert is_near(best, "reporting", agency.REPORTING) and is_near(best, "natural_mortality", agency.M)


def test_a_fleet_that_nothing_pins_is_named(one_region):
    with pytest.warns(tm.IdentifiabilityWarning) as caught:
        best = tm.InstantaneousRates(one_region, fishing_mortality=BY_FLEET, reporting=SEINE_KNOWN).maximize(starts=1)
    assert any("For the fleets longline the" in str(each.message) for each in caught)
    assert "fishing_mortality[seine]" not in best.unidentifiable
    assert {"natural_mortality", "total_fishing_mortality", "reporting[longline]"} <= set(best.unidentifiable)


def test_each_fleet_has_its_own_unit_of_effort(one_region):
    def model(hooks):
        effort = pd.DataFrame([(t, f) for t in one_region.times for f in agency.FLEETS], columns=["year", "fleet"])
        effort["effort"] = np.where(effort["fleet"] == "seine", 1, hooks) * np.where(effort["year"] == 2020, 0.3, 1)
        return tm.InstantaneousRates(one_region, effort=effort, reporting=0.5)

    few, many = (model(hooks).prior(20, seed=1) for hooks in (1, 1e6))
    assert few["fishing_mortality"].dims[2:] == ("time", "fleet")
    assert_allclose(few["fishing_mortality"], many["fishing_mortality"])


def test_fleets_that_no_rate_names_are_pooled_with_a_warning(one_region):
    rates = {"natural_mortality": 0.3, "fishing_mortality": 0.4}
    with pytest.warns(UserWarning, match="pooled over fleet"):
        model = tm.InstantaneousRates(one_region, fishing_mortality=CONSTANT, reporting=0.5)
    assert model.log_likelihood(**rates) == rebuilt(model, one_region.pool("fleet")).log_likelihood(**rates)
    with pytest.raises(tm.DataError, match="each needs its own fishing_mortality"):
        rebuilt(model, reporting=BY_FLEET)


def test_a_data_set_without_fleets_has_the_returns_of_all(one_region):
    rates = {"natural_mortality": 0.3, "fishing_mortality": [0.3, 0.1], "reporting": [0.8, 0.4]}
    pooled = one_region.pool("fleet")
    alone = tm.InstantaneousRates(one_region, fishing_mortality=BY_FLEET, reporting=BY_FLEET)
    of_pooled = tm.InstantaneousRates(pooled, fishing_mortality=0.4, reporting=0.7).log_likelihood(
        natural_mortality=0.3
    )
    together = rebuilt(alone, [one_region, pooled]).log_likelihood(**rates)
    assert together == pytest.approx(alone.log_likelihood(**rates) + of_pooled)


def test_fleets_go_with_fates_double_tags_and_transmitters():
    """Two fleets that are alike are one of twice the size, whose returns fall to either at random."""
    options = {"release_rate": CONSTANT, "fishing_mortality": CONSTANT, "hooking_mortality": 0.3, "reporting": 0.6}
    with pytest.warns(UserWarning, match="pooled over group"):
        planned = tm.InstantaneousRates(mixed_tags(), **options)
    rates = dict(at_random_point(planned, 1)[0])
    tags, histories = planned.simulate(rates, seed=1)
    tags = tags.pool("group")
    fleets = np.resize(agency.FLEETS, len(tags.recoveries))
    split = tm.TagReturns(tags.releases, tags.recoveries.assign(fleet=fleets), times=tags.times)
    halves = {name: rates[name] / 2 for name in ("fishing_mortality", "release_rate")}
    by_fleet = rebuilt(planned, [split, histories], **dict.fromkeys(halves, BY_FLEET))
    wanted = rebuilt(planned, [tags, histories]).log_likelihood(**rates) - np.log(2) * tags.recoveries["count"].sum()
    assert by_fleet.log_likelihood(**rates | halves) == pytest.approx(wanted)


def test_the_order_of_the_fleets_does_not_change_the_data(one_region):
    def fingerprint(recoveries, **options):
        model = tm.InstantaneousRates(tm.TagReturns(one_region.releases, recoveries), reporting=BY_FLEET, **options)
        return inside(model).outcomes.fingerprint

    for options in ({}, CLUMPED):
        assert fingerprint(one_region.recoveries, **options) == fingerprint(one_region.recoveries[::-1], **options)


@pytest.mark.parametrize("dispersion", [1.7, "estimate"])
def test_the_negative_binomial_is_scipys_with_fractional_releases(dispersion):
    whole = tm.InstantaneousRates(dated_returns(400, agency.FLEETS), **EACH_FLEET).simulate(agency.TRUTH, seed=1)
    corrected = tm.TagReturns(whole.releases.assign(count=0.83 * whole.releases["count"]), whole.recoveries)
    model = tm.InstantaneousRates(corrected, **EACH_FLEET, **CLUMPED, dispersion=dispersion)
    rates = agency.TRUTH | {"dispersion": 1.7}
    cells = model.predictive(rates)
    uncorrected = rebuilt(model, tm.TagReturns(whole.releases, whole.recoveries), likelihood="multinomial")
    mean = 0.83 * uncorrected.predictive(rates)["expected"][0]
    assert_allclose(cells["expected"][0], mean)
    wanted = stats.nbinom.logpmf(cells["observed"], 1.7, 1.7 / (1.7 + mean)).sum()
    assert model.log_likelihood(**rates) == pytest.approx(wanted, rel=1e-10)
    rates, in_stan = at_random_point(model, 1)
    assert model.log_likelihood(**rates) == pytest.approx(in_stan)


def test_it_is_the_negative_binomial_spatial_brownie():
    rates = {"natural_mortality": 0.3, "catchability": [0.2, 0.1], "movement": [[0.7, 0.3], [0.15, 0.85]]}
    options = {"effort": [[1, 2], [0.5, 1], [2, 0.7], [1, 1]], "reporting": 0.6, "dispersion": 3, "max_liberty": 3}
    planned = tm.SpatialBrownie(design([[900, 700]] * 3, 4), **options, steps_per_year=1)
    data = planned.simulate(rates, seed=1)
    theirs = rebuilt(planned, data)
    ours = tm.InstantaneousRates(data, **options, **CLUMPED, movement_timing="after")
    assert ours.log_likelihood(**rates) == pytest.approx(theirs.log_likelihood(**rates), abs=1e-8)
    assert inside(ours).outcomes.fingerprint == inside(theirs).outcomes.fingerprint  # so the two can be compared


def test_the_dispersion_is_estimated_and_checked(tmp_path):
    options = {"fishing_mortality": CONSTANT, "reporting": 0.5, **CLUMPED}
    planned = tm.InstantaneousRates(design([[3000]] * 25, 30), **options)
    truth = {"natural_mortality": 0.2, "fishing_mortality": 0.1, "dispersion": 4}
    model = rebuilt(planned, planned.simulate(truth, seed=1))
    best = model.maximize(starts=1)
    assert all(is_near(best, name, value) for name, value in truth.items())
    poisson = rebuilt(model, likelihood="poisson").maximize(starts=1)
    assert tm.likelihood_ratio(poisson, best).p_value < 1e-6
    tm.save(best, tmp_path / "best.nc")
    assert tm.check(poisson).p_value < 0.02 < tm.check(tm.load(tmp_path / "best.nc")).p_value


@pytest.mark.parametrize("use", [tm.InstantaneousRates, tm.SpatialBrownie, tm.MatrixRecovery, tm.AgeStructured])
def test_fractional_releases_are_refused_where_fish_are_whole(use):
    whole = design([[90.0]] * 2, 3)
    options = {} if use is tm.MatrixRecovery else {"reporting": 0.5}
    with pytest.raises(tm.DataError, match=r"The release of 81\.9 \(time 1.*not a whole number.*negative_binomial"):
        use(tm.TagReturns(whole.releases.assign(count=81.9), whole.recoveries), **options)


def test_what_cannot_be_done_is_refused_by_name(one_region, tmp_path):
    with pytest.raises(tm.DataError, match="negative_binomial' is for tag returns alone"):
        tm.InstantaneousRates(mixed_tags(), **CLUMPED)
    with pytest.raises(tm.DataError, match="no dispersion to estimate"):
        tm.InstantaneousRates(one_region, dispersion="estimate")
    with pytest.warns(UserWarning, match="dispersion has no effect"):
        tm.InstantaneousRates(one_region.pool(), dispersion=2)
    with pytest.raises(tm.DataError, match=r"cannot express.*by fleet"):
        tm.InstantaneousRates(one_region, reporting=BY_FLEET).export(tmp_path, plain=True)
    with pytest.raises(tm.DataError, match="cannot express the option likelihood"):
        tm.InstantaneousRates(one_region.pool(), **CLUMPED).export(tmp_path, plain=True)


@pytest.mark.parametrize("likelihood", ["multinomial", "negative_binomial"])
def test_impossible_recoveries_are_dropped_as_in_the_spatial_brownie(likelihood):
    moves = [[0.7, 0.3], [0.15, 0.85]]
    data = tm.InstantaneousRates(design([[900, 700]] * 3, 4), effort=1, reporting=0.6).simulate(
        {"natural_mortality": 0.3, "catchability": 0.2, "movement_rate": agency.MOVES}, seed=1
    )
    options = {"effort": 1, "reporting": 0.6, "likelihood": likelihood}
    options |= {"dispersion": 3} if likelihood == "negative_binomial" else {}
    with pytest.raises(tm.DataError, match=r'movement_timing=.*impossible="drop"'):
        tm.InstantaneousRates(data, **options, movement_timing="after")
    with pytest.warns(UserWarning, match="Left out"):
        ours = tm.InstantaneousRates(data, **options, movement_timing="after", impossible="drop")
        theirs = tm.SpatialBrownie(data, **options, steps_per_year=1, impossible="drop")
    rates = {"natural_mortality": 0.3, "catchability": [0.2, 0.1], "movement": moves}
    assert ours.left_out["count"].sum() == theirs.left_out["count"].sum() > 0
    assert ours.log_likelihood(**rates) == pytest.approx(theirs.log_likelihood(**rates))


def test_only_the_fleet_that_cannot_have_caught_them_loses_its_returns(one_region):
    idle = tm.Rate(by=["fleet"], fixed={(2016, "seine"): 0})
    with pytest.warns(UserWarning, match="Left out"):
        model = tm.InstantaneousRates(one_region, fishing_mortality=idle, reporting=0.5, impossible="drop")
    wanted = one_region.recoveries.query("time == 2016 and fleet == 'seine'")
    assert model.left_out["count"].sum() == wanted["count"].sum()
    assert inside(model).tags == 100_000 - wanted["count"].sum()


def test_an_impossible_history_is_dropped_whole():
    histories = tm.Histories(["WWEW", "WW0W", "E0EE"], counts=[2, 5, 4])
    with pytest.warns(UserWarning, match="Left out 2 animals"):
        model = tm.InstantaneousRates(histories, movement=0, impossible="drop")
    assert inside(model).tags == 9


def test_priors_come_from_a_table_that_may_have_more_years(returns):
    table = pd.DataFrame([(t, r) for t in range(2010, 2025) for r in agency.REGIONS], columns=["year", "region"])
    table = table.assign(median=np.linspace(0.1, 0.5, len(table)), log_sd=0.01)
    for by in (["year", "region"], ["time", "region"]):
        model = tm.InstantaneousRates(returns.pool(), fishing_mortality=tm.Rate(by=by, prior=table))
        drawn = model.prior(50, seed=1)["fishing_mortality"].mean(["chain", "draw"])
        assert_allclose(drawn.values.ravel(), table.query("2015 <= year <= 2020")["median"], rtol=0.01)
    mistyped = table.query("2015 <= year <= 2020").replace({2017: 2071})
    with pytest.raises(tm.DataError, match="2071 is not one of"):
        tm.InstantaneousRates(returns.pool(), fishing_mortality=tm.Rate(by=["year", "region"], prior=mistyped))


def test_the_recipe_for_early_recoveries_that_were_left_out():
    releases, recaptures = agency.two_tables(
        200_000, 1, fishing=np.array([[0.35]]), moves=np.zeros((1, 1)), reporting=[0.5]
    )
    at_large = recaptures["date"] - releases["date"][recaptures.index]
    returns = tm.TagReturns.from_fish(
        releases, recoveries=recaptures[at_large >= "60D"], step="quarter", end=agency.END
    )
    reporting = tm.Rate(by=["since_release"], fixed={"0.5+": 0.5})
    options = {"intervals": 0.25, "fishing_mortality": CONSTANT}
    best = tm.InstantaneousRates(returns, reporting=reporting, since_release=[0, 0.25, 0.5], **options).maximize(
        starts=1
    )
    assert is_near(best, "natural_mortality", agency.M) and is_near(best, "fishing_mortality", 0.35)


@pytest.mark.cmdstan
@pytest.mark.parametrize("timing", ["continuous", "before"])
def test_cmdstan_gives_the_same_density_and_gradient(timing):
    planned = tm.InstantaneousRates(dated_returns(200, agency.FLEETS), **EACH_FLEET, **CLUMPED, movement_timing=timing)
    model = rebuilt(planned, planned.simulate(at_random_point(planned, 1)[0], seed=1))
    points = inside(model).target.starting_points.points(3, np.random.default_rng(1))
    ours, theirs = (engines.start(problem_of(model), engine).gradient(points) for engine in ("embedded", "cmdstan"))
    for a, b in zip(ours, theirs, strict=True):
        assert_allclose(a, b, rtol=1e-7, atol=1e-7)


@pytest.mark.slow
def test_intervals_cover_the_truth_of_fish_followed_one_by_one():
    known = tm.Rate(by=["fleet"], fixed=dict(zip(agency.FLEETS, agency.REPORTING, strict=True)))
    names = ["natural_mortality", "fishing_mortality", "movement_rate"]
    truth = np.concatenate([np.ravel(agency.TRUTH[name]) for name in names])
    covered = []
    for seed in range(200):
        model = tm.InstantaneousRates(read(agency.two_tables(5000, seed)), **EACH_FLEET | {"reporting": known})
        table = tm.summary(model.maximize(starts=1, progress=False), names)
        covered.append(((table["lower"] <= truth) & (truth <= table["upper"]))[truth > 0])
    coverage = np.mean(covered, axis=0)
    print(f"\ncoverage {coverage.mean():.3f}, from {coverage.min():.3f} to {coverage.max():.3f}")
    assert 0.93 < coverage.mean() < 0.975 and coverage.min() > 0.9
