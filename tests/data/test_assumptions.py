"""Data that break an assumption are questioned, and the remedy that is offered gives the right answer."""

import numpy as np
import pandas as pd
import pytest

import tagmove as tm
from tagmove.errors import muted

F, M = 0.35, 0.28


def simulated_fish(first, last, n=60_000):
    """Tagged in each of five years between two points of the year. Half of the caught tags are reported."""
    rng = np.random.default_rng(1)
    release = rng.integers(5, size=n) + rng.uniform(first, last, n)
    end = release + rng.exponential(1 / (F + M), n)
    is_back = (rng.random(n) < 0.5 * F / (F + M)) & (end < 5.99 + first)

    def date(years):
        return pd.Timestamp("2014-01-02") + pd.to_timedelta((np.minimum(years, 9) * 365.16).astype(int), "D")

    return pd.DataFrame({"release_time": date(release), "time": date(end).where(is_back)})


def natural_mortality(returns, **options):
    model = tm.InstantaneousRates(returns, reporting=0.5, fishing_mortality=tm.Rate(by=[]), **options)
    return model.maximize(starts=1).estimates["natural_mortality"].item()


@pytest.mark.filterwarnings("ignore:The last year looks only partly")
def test_tagging_late_in_the_year_is_questioned_by_a_model_without_dates():
    fish = simulated_fish(0.5, 0.53)
    late = tm.TagReturns.from_fish(fish, step="year")
    with pytest.warns(UserWarning, match=r"6\.\d months into their year.*first_month=7"):
        tm.SpatialBrownie(late, reporting=0.5)
    assert natural_mortality(tm.TagReturns(late.releases, late.recoveries)) < 0.7 * M
    from_july = tm.TagReturns.from_fish(fish, step="year", first_month=7)
    tm.SpatialBrownie(from_july, reporting=0.5)
    assert natural_mortality(tm.TagReturns(from_july.releases, from_july.recoveries)) == pytest.approx(M, abs=0.025)


@pytest.mark.parametrize("step", ["year", "quarter"])
def test_tagging_all_year_is_sent_to_months(step, tmp_path):
    fish = simulated_fish(0, 1, 2000)
    returns = tm.TagReturns.from_fish(fish, step=step)
    for use in (tm.MatrixRecovery, lambda data: data.to_inp(tmp_path / "fish.inp")):
        with pytest.warns(UserWarning, match=f"into their {step}.* Give step='month'"):
            use(returns)
    tm.MatrixRecovery(tm.TagReturns.from_fish(fish, step="month"))
    tm.MatrixRecovery(tm.TagReturns.from_fish(fish.apply(lambda dates: dates.dt.year)))


def leavers(detection):
    """Simulated: survival is 0.7, and 15% of the survivors leave at each step."""
    rng, rows = np.random.default_rng(1), []
    for first in rng.integers(5, size=20_000):
        present, row = True, "0" * first + "1"
        while len(row) < 6:
            present = present and rng.random() < 0.7
            if present and rng.random() < 0.15:
                present, row = False, row + "E"
            else:
                row += "01"[int(present and rng.random() < detection)]
        rows.append(row)
    return rows


def test_censoring_with_low_detection_is_questioned():
    tm.Histories(leavers(0.9), censored="E")
    rows = leavers(0.5)
    with pytest.warns(UserWarning, match="searches that missed an animal before it left"):
        tm.Histories(rows, censored="E")

    as_state = tm.Histories(rows, states=["1", "E"], lost=["E" in row for row in rows])
    with muted():  # the rates of E are not identifiable
        best = tm.ArnasonSchwarz(as_state, detection=tm.Rate(fixed={"E": 1})).maximize(starts=1)
    assert best.estimates["survival"].sel(state="1").item() == pytest.approx(0.7, abs=0.012)
    assert best.estimates["detection"].sel(state="1").item() == pytest.approx(0.5, abs=0.015)


@pytest.mark.parametrize("header", ["Est tag life (days)", "Est. tag life (d)", "est_tag_life", "Batt days"])
def test_a_column_that_may_be_battery_life_is_questioned(header):
    times = ["2022-03-09 10:00", "2022-03-09 10:05", "2022-09-09 10:00", "2022-09-09 10:05"]
    pings = pd.DataFrame({"animal": "a", "station": "S", "time": times})
    tags = pd.DataFrame({"animal": ["a", "b"], "release": "2022-03-01", "life stage": "adult", header: [400, 30]})

    def prepare(tags, **options):
        stations = pd.DataFrame({"station": ["S"], "array": ["A"]})
        options |= {"areas": {"A": "bay"}, "release_site": "bay", "timezone": "UTC"}
        return tm.telemetry.prepare(pings, stations, tags, **options)

    with pytest.warns(UserWarning, match="may say how long the batteries last"):
        prepare(tags)
    assert "batteries: they outlast the study" in repr(prepare(tags.drop(columns=header)))
    named = prepare(tags, columns={"battery_days": header})
    assert named.fates["fate"].tolist()[1] == "battery ended" and "outlast" not in repr(named)


ISO = ["2019-04-15", "2020-10-20", "2019-04-15", "2019-10-02", "2019-10-02", "2020-10-20"]
DATES = pd.to_datetime(ISO)


@pytest.mark.parametrize("times", [ISO, DATES, DATES + pd.Timedelta("9h"), DATES.strftime("%d/%m/%Y")])
@pytest.mark.parametrize("occasions", [sorted(set(ISO)), sorted(set(DATES))])
def test_sightings_may_be_dated(times, occasions):
    sightings = pd.DataFrame({"animal": list("aabbcc"), "time": times})
    histories = tm.read_histories(sightings, occasions=occasions, intervals="1D")
    assert histories.to_frame()["history"].tolist() == ["101", "110", "011"]
    assert histories.occasions["interval"].dropna().tolist() == [170, 384]
    with pytest.raises(tm.DataError, match="is a date. List the surveys' dates in occasions="):
        tm.read_histories(sightings)
    with pytest.raises(tm.DataError, match="'2020-10-20.*' is not one of"):
        tm.read_histories(sightings, occasions=occasions[:2], intervals="1D")


def test_uneven_dates_as_labels_are_questioned():
    with pytest.warns(UserWarning, match="unevenly spaced, by 170 to 384.*now count as equal"):
        tm.Histories(["101", "110"], occasions=sorted(set(ISO)))
    confirmed = tm.Histories(["101", "110"], occasions=sorted(set(ISO)), intervals=1)
    assert confirmed.occasions["interval"].dropna().tolist() == [1, 1]


def test_a_name_with_spaces_in_a_formula_gets_its_remedy():
    histories = tm.Histories(["110", "101"], covariates={"Poids net": [1.0, 2.0]})
    with pytest.raises(tm.DataError, match="between backticks: `Poids net`") as caught:
        tm.ArnasonSchwarz(histories, survival=tm.Rate(effects="Poids net"))
    assert "\x1b" not in str(caught.value)
    assert "Poids net" in repr(tm.ArnasonSchwarz(histories, survival=tm.Rate(effects="`Poids net`")))
