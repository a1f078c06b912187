"""Defaults are shown, and warn where they shape the answer. Options that do not apply are named."""

import pickle

import pandas as pd
import pytest

import tagmove as tm
from tagmove.facade import inside
from tests.designs import design, rebuilt

pytestmark = pytest.mark.filterwarnings("ignore::tagmove.ConvergenceWarning")
YEARLY = {"effort": 1, "reporting": 0.5, "steps_per_year": 1}
RATES = {"natural_mortality": 0.2, "catchability": 0.2}


def simulated(n, **options):
    return tm.SpatialBrownie(design([[n]] * 8, 10), **YEARLY, **options).simulate(RATES, seed=1)


# These counts are not overdispersed, so an estimated dispersion runs off to infinity, and may be named as undetermined.
@pytest.mark.filterwarnings(r"ignore:The data cannot determine dispersion\.")
def test_the_default_dispersion_warns_only_if_it_matters_and_is_in_doubt():
    model = pickle.loads(pickle.dumps(tm.SpatialBrownie(simulated(2000, likelihood="multinomial"), **YEARLY)))
    assert "dispersion=2.5 is assumed (the default)" in repr(model)
    with pytest.warns(UserWarning, match="default dispersion=2.5.*the counts vary 0.0"):
        wide = rebuilt(model, shedding=0).maximize(starts=1).se["natural_mortality"]
    assert rebuilt(model, dispersion=2.5).maximize(starts=1).se["natural_mortality"] == wide
    for remedy in ({"dispersion": "estimate"}, {"likelihood": "multinomial"}):
        assert rebuilt(model, **remedy).maximize(starts=1).se["natural_mortality"] < wide / 2
    for silent in (simulated(2000), simulated(12, likelihood="multinomial")):
        rebuilt(model, silent).maximize(starts=1)
    with pytest.warns(UserWarning, match="too few counts"):
        rebuilt(model, rebuilt(model, design([[900]] * 2, 3)).simulate(RATES, seed=1)).maximize(starts=1)


def test_the_default_bounds_of_m_warn_where_m_is_small_for_a_step():
    options = {"effort": 1, "reporting": 1, "steps_per_year": 1, "likelihood": "multinomial"}
    rates = {"natural_mortality": 0.002, "catchability": 0.1}
    returns = tm.SpatialBrownie(design([[20_000]], 15), **options).simulate(rates, seed=1)
    model, short = tm.SpatialBrownie(returns, **options), {"chains": 1, "draws": 150}
    with pytest.warns(UserWarning, match="default natural_mortality_bounds.*limit natural_mortality"):
        model.fit(seed=1, warmup=150, progress=False, **short)
    fit = rebuilt(model, natural_mortality_bounds=(1e-5, 1)).fit(seed=1, warmup=150, progress=False, **short)
    assert tm.summary(fit, "natural_mortality")["mean"].item() < 0.005


@pytest.mark.parametrize(
    ("options", "note"),
    [
        ({"likelihood": "poisson", "dispersion": 2.5}, "dispersion is not used"),
        ({"catchability_sd": 2}, "catchability_sd is not used"),
        ({"reference_month": None}, "reference_month is not used"),
        ({"natural_mortality": 0.2, "natural_mortality_bounds": (0.1, 1)}, "natural_mortality_bounds is not used"),
        ({"schedule": {1: "a"}}, "schedule is not used"),
        ({"movement_prior": 3}, "movement_prior is not used"),
        ({"unmixed_fishing": "mixed"}, "unmixed_fishing is not used"),
        ({"columns": {"time": "year"}}, "columns is not used"),
        ({"tag_survival": {"W": 1, "X": 0.5}}, "tag_survival for X is not used"),
    ],
)
def test_an_option_that_does_not_apply_is_named(options, note):
    blank = design([[100]] * 2, 3)
    assert note in repr(tm.SpatialBrownie(blank, **YEARLY | options))
    assert "not used" not in repr(tm.SpatialBrownie(blank, **YEARLY, likelihood="poisson"))


def test_a_floored_movement_prior_is_named():
    assert "4 values of movement_prior are raised" in repr(
        tm.SpatialBrownie(design([[100, 100]], 3), **YEARLY, movement_prior=0.5)
    )


def test_only_the_negative_binomial_estimates_dispersion():
    model = tm.SpatialBrownie(design([[100]] * 2, 3), **YEARLY, dispersion="estimate")
    with pytest.raises(tm.DataError, match="no dispersion to estimate"):
        rebuilt(model, likelihood="multinomial", dispersion="estimate")
    assert "dispersion" not in repr(rebuilt(model, likelihood="multinomial"))


def test_inputs_by_year_and_their_mistakes():
    returns, by_year = simulated(100), {year: 1 / year for year in range(1, 11)}
    table = pd.DataFrame(by_year.items(), columns=["time", "reporting"])
    model = tm.SpatialBrownie(returns, **YEARLY | {"reporting": table})
    for same in (by_year, pd.Series(by_year)):
        assert inside(rebuilt(model, reporting=same)).target.identity == inside(model).target.identity
    with pytest.raises(tm.DataError, match="no value for time 3"):
        rebuilt(model, reporting={1: 0.5, 2: 0.4})
    with pytest.raises(tm.DataError, match="Give it as a number: 0.5"):
        rebuilt(model, reporting="50%")
    with pytest.raises(tm.DataError, match="give a list by step: 10 names"):
        rebuilt(model, schedule={2001: "a"})


def test_yearly_steps_have_the_yearly_names():
    estimates = tm.SpatialBrownie(simulated(500), **YEARLY, dispersion=2.5).maximize(starts=1).estimates
    for name in ("natural_mortality", "fishing_mortality"):
        assert (estimates[f"yearly_{name}"].values == estimates[name].values).all()
