"""What could mislead: marks, gaps, legends and symbols."""

from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tagmove as tm
from tagmove.plot import style
from tagmove.plot.places import places_of
from tagmove.results.totals import usual_range

pytestmark = pytest.mark.filterwarnings("ignore::tagmove.IdentifiabilityWarning", "ignore::tagmove.ConvergenceWarning")
BY_TIME = tm.Rate(by=["time"])


def legend_of(ax):
    return [text.get_text() for text in (ax.get_legend() or ax.figure.legends[0]).get_texts()]


def line_with(ax, marker):
    return next(line for line in ax.lines if line.get_marker() == marker)


@pytest.fixture(scope="module")
def confounded():
    histories = tm.Histories(["111", "110", "101", "100"], counts=[20, 8, 3, 9])
    model = tm.ArnasonSchwarz(histories, survival=BY_TIME, detection=BY_TIME)
    return model.fit(chains=2, draws=100, warmup=100, seed=1, progress=False), model.maximize(starts=1)


@pytest.fixture(scope="module")
def closed_years():
    recoveries = [(2001, 2001, 40), (2001, 2002, 25), (2002, 2002, 42), (2001, 2006, 8), (2002, 2006, 11)]
    data = tm.TagReturns(
        pd.DataFrame({"time": [2001, 2002], "count": 500}),
        pd.DataFrame(recoveries, columns=["release_time", "time", "count"]),
        times=range(2001, 2007),
    )
    effort = pd.DataFrame({"time": range(2001, 2007), "effort": [1, 1, 0, 0, 0, 1]})
    return tm.SpatialBrownie(data, effort=effort, reporting=0.5, likelihood="multinomial").maximize(starts=1)


def test_the_last_survival_is_not_drawn_as_an_estimate(confounded):
    for result in confounded:
        ax = tm.plot.rate(result, "survival")
        assert ax.lines[0].get_markevery() == [True, False] and legend_of(ax) == ["not identifiable"]
    assert np.isnan(ax.lines[0].get_ydata()[1])


def test_fixed_rates_are_crosses(closed_years):
    ax = tm.plot.mortality(closed_years)
    assert line_with(ax, "x").get_xydata().tolist() == [[2, 0], [3, 0], [4, 0]] and legend_of(ax) == ["fixed"]


def test_a_posterior_against_its_prior_bound_is_hollow():
    values = np.random.default_rng(0).uniform([0.3, 0.99], [0.5, 1], (1, 50, 2))
    draws = xr.Dataset({"x": (("chain", "draw", "age"), values, {"prior_bounds": [0, 1]})}, {"age": [1, 2]})
    ax = tm.plot.rate(draws, "x")
    assert ax.lines[-1].get_markerfacecolor() == "white" and ax.lines[-1].get_xdata().tolist() == [1]
    assert legend_of(ax) == ["on or near a bound"]


def test_years_without_cells_keep_their_place(closed_years):
    for ax in (tm.plot.residuals(closed_years), tm.plot.totals(closed_years, by="time")):
        ticks = {label.get_text(): label.get_position()[0] for label in ax.get_xticklabels()}
        assert ticks["2006"] - ticks["2002"] == 4


@pytest.mark.parametrize(
    ("dim", "labels", "places"),
    [
        ("time", [2001, 2002, 2006], [0, 1, 5]),
        ("interval", ["2001-11", "2001-12", "2002-05"], [0, 1, 6]),
        ("time", ["2020-01-06", "2020-01-13", "2020-02-03"], [0, 1, 4]),
        ("time", ["Nov", "Dec", "May"], [0, 1, 2]),
        ("month", [11, 12, 1], [0, 1, 2]),
        ("region", [1, 2, 27], [0, 1, 2]),
    ],
)
def test_places(dim, labels, places):
    assert places_of(dim, labels).tolist() == places


def test_a_long_legend_is_whole_and_no_symbol_repeats():
    start, names = pd.Timestamp("2020-01-06", tz="UTC"), [f"S{i}" for i in range(18)]
    pings = [
        ("f", start + pd.Timedelta(days=8 + 14 * i, minutes=k), name) for i, name in enumerate(names) for k in (0, 3)
    ]
    study = tm.telemetry.prepare(
        pd.DataFrame(pings, columns=["animal", "time", "station"]),
        pd.DataFrame({"station": names, "array": names}),
        pd.DataFrame({"animal": ["f"], "release": start}),
        release_site="inside",
    )
    ax = tm.plot.detections(study)
    ax.figure.draw_without_rendering()
    box = ax.get_legend().get_window_extent()
    assert box.y0 >= 0 and box.x1 <= ax.figure.bbox.x1
    assert len({tuple(style.series_style(i).values()) for i in range(200)}) == 200


def test_totals_are_those_of_the_check(closed_years):
    ax = tm.plot.totals(closed_years)[1, 0]
    table = tm.check(closed_years).totals.query("by == 'time at liberty'").sort_values("label")
    assert ax.lines[0].get_xydata().tolist() == table[["label", "observed"]].to_numpy().tolist()
    np.testing.assert_allclose([ends[0, 1] for ends in ax.collections[0].get_segments()], table["expected"])
    with pytest.raises(tm.DataError, match="'time at liberty'"):
        tm.plot.totals(closed_years, by="sex")


@given(st.integers(5, 5000), st.floats(0.011, 0.93))
def test_the_usual_range_is_the_binomial_one(size, chance):
    mean = np.array([size * chance])
    limits = usual_range(mean, mean * (1 - chance)).ravel()
    # The range may pass the size, as a sum of binomials with unequal chances can.
    assert np.minimum(limits, size).tolist() == list(stats.binom.interval(0.95, size, chance))


def test_prior_and_posterior_have_the_same_area(confounded):
    fit, best = confounded
    first, last = tm.plot.prior_posterior(fit, "survival").flat
    for density, edges, _ in (patch.get_data() for patch in first.patches):
        assert density @ np.diff(edges) == pytest.approx(1)
    assert np.ptp(first.patches[0].get_data().edges) > 0.9 > np.ptp(first.patches[1].get_data().edges)
    assert not first.texts and last.texts[0].get_text() == "not identifiable"
    with pytest.raises(tm.DataError, match="model.fit"):
        tm.plot.prior_posterior(best, "survival")


def test_a_rate_against_a_covariate():
    fish = tm.Histories(["111", "101", "100"] * 2, counts=[20, 9, 40, 40, 15, 20])
    model = tm.ArnasonSchwarz(fish.with_covariates(length=[10.0] * 3 + [20] * 3), survival=tm.Rate(effects="length"))
    best = model.maximize(starts=1)
    curve = model.predict(best, length=[20, 10, 12])
    ax, table = tm.plot.rate_against(curve, "survival", "length"), tm.summary(curve, tidy=True).sort_values("length")
    np.testing.assert_allclose(ax.lines[0].get_xydata(), table[["length", "estimate"]])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == (table["lower"].min(), table["upper"].max())
    assert "at the baseline" in tm.plot.mortality(best).get_title() and "baseline" not in ax.get_title()
    with pytest.raises(tm.DataError, match="model.predict"):
        tm.plot.rate_against(best, "survival", "length")


def by_period(**options):
    rows = [(start, year, 60 // 2 ** (year - start)) for start in range(2001, 2005) for year in range(start, 2005)]
    data = tm.TagReturns(
        pd.DataFrame({"time": range(2001, 2005), "count": 400}),
        pd.DataFrame(rows, columns=["release_time", "time", "count"]),
    )
    natural = tm.Rate(by=["period"], fixed={"early": 0.3})
    periods = {"early": 2001, "late": 2003}
    return tm.InstantaneousRates(data, reporting=0.6, periods=periods, natural_mortality=natural, **options)


@pytest.mark.parametrize(
    "options", [{}, {"fishing_mortality": tm.Rate(by=["time", "since_release"]), "since_release": [0, 1]}]
)
def test_m_by_period_is_drawn_at_the_times_of_f(options):
    best = by_period(**options).maximize(starts=1)
    ax = np.ravel(tm.plot.fishing_and_natural(best))[0]
    fishing = best.estimates["fishing_mortality"].isel(since_release=0, missing_dims="ignore")
    np.testing.assert_allclose(ax.lines[0].get_ydata()[0], fishing[0])
    levels = [ends[0, 1] for ends in ax.collections[1].get_segments()]
    np.testing.assert_allclose(levels, best.estimates["natural_mortality"].values.repeat(2))
    assert line_with(ax, "x").get_ydata() == pytest.approx([0.3, 0.3])


def test_deaths_from_hooking_are_not_drawn_as_m():
    best = by_period(release_rate=0.1, hooking_mortality=0.2).maximize(starts=1)
    with pytest.raises(tm.DataError, match="tm.plot.rate"):
        tm.plot.fishing_and_natural(best)
    assert tm.plot.rate(best, "natural_mortality").lines[0].get_ydata()[0] == pytest.approx(0.3)


def test_years_do_not_run_together_in_narrow_axes():
    draws = xr.Dataset({"x": (("chain", "draw", "time"), np.full((1, 2, 40), 0.5))}, {"time": range(1981, 2021)})
    ax = tm.plot.rate(draws, "x", ax=plt.subplots(figsize=(3, 2))[1])
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert len(boxes) > 2 and all(left.x1 < right.x0 for left, right in pairwise(boxes))


def test_a_study_of_one_season_has_its_states_along_one_axis():
    draws = np.random.default_rng(1).uniform(size=(1, 9, 1, 5))
    coords = {"season": ["all"], "state": list("ABCDE")}
    ax = tm.plot.rate(xr.Dataset({"survival": (("chain", "draw", *coords), draws)}, coords), "survival")
    assert [tick.get_text() for tick in ax.get_xticklabels()] == list("ABCDE")
