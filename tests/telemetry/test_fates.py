import numpy as np
import pandas as pd
import pytest

import tagmove as tm

START = pd.Timestamp("2020-01-06", tz="UTC")
REEF = pd.DataFrame({"station": ["S", "T"], "array": "Reef"})


def day(n):
    return START + pd.to_timedelta(n, unit="D")


def prepare(visits, tags, stations=REEF, **options):
    """``visits`` are (fish, day, station), of two pings each."""
    heard = pd.DataFrame(visits, columns=["animal", "day", "station"])
    heard = pd.concat([heard.assign(time=day(heard["day"] + lag)) for lag in (0, 0.002)])
    tags = pd.DataFrame({"release": START} | tags)
    options = {"release_site": "inside", "areas": dict.fromkeys(stations["array"], "inside")} | options
    return tm.telemetry.prepare(heard, stations, tags, **options)


def best(study, **options):
    return (
        tm.ArnasonSchwarz.from_telemetry(study, design="gates", directional=False, **options)
        .maximize()
        .estimates.squeeze("season")
    )


@pytest.mark.parametrize("header", ["glatos_caught_date", "Harvest date", "recovery_date", "recapture_date_time"])
def test_a_harvested_fish_is_alive_until_then_and_its_tag_is_ignored_after(header):
    visits = [("a", 8, "S"), ("a", 26.5, "S"), ("a", 64, "S"), ("b", 8, "S")]
    study = prepare(visits, {"animal": list("abc"), header: ["2020-02-01", "2020-02-01", None]})
    assert study.histories.to_frame()[["history", "lost"]].values.tolist() == [
        *[["inside,Reef,0,harvested", True]] * 2,
        ["inside,0,0,0", False],
    ]
    assert study.account[["kept", "occasion of harvest", "after harvest"]].tolist() == [4, 2, 2]
    assert study.fates["fate"].tolist() == ["harvested", "harvested", "unknown"]
    assert study.fate_histories().to_frame()["history"][0] == "alive,alive,0,alive"


def test_a_harvest_long_after_the_receivers_fell_silent_does_not_stretch_the_study():
    study = prepare([("a", 8, "S")], {"animal": ["a"], "harvest_date": "2023-01-01"})
    assert len(study.histories.times) == 2 and "1 more after their histories end" in str(study)
    with pytest.raises(tm.DataError, match="harvest_date.*before the release"):
        prepare([("a", 8, "S")], {"animal": ["a"], "harvest_date": "2019-01-01"})


def test_harvest_is_not_natural_mortality():
    rng, visits, caught = np.random.default_rng(2), [], {}
    for fish in range(600):
        at_reef = False
        for week in range(1, 12):
            if not at_reef and rng.random() < 0.05:
                break
            if rng.random() < 0.1:
                caught[fish] = day(7 * week + 3)
                break
            if at_reef := rng.random() < 0.4:
                visits.append((fish, 7 * week + 1, "S"))
    study = prepare(visits, {"animal": range(600), "harvest_date": map(caught.get, range(600))}, end=day(84))
    rates = best(study)
    assert rates["survival"].sel(state="inside") == pytest.approx(0.95, abs=0.012)
    assert rates["movement"].sel(origin="inside", destination="harvested") == pytest.approx(0.1, abs=0.015)
    with pytest.raises(tm.DataError, match="not simulated with harvest"):
        study.simulate(rates)
    model = tm.ArnasonSchwarz.from_telemetry(study, design="gates", directional=False)
    assert "harvested" in model.simulate(model.maximize().estimates, seed=1).states


def carcasses():
    """Half of 40 fish die beside the receiver, and are heard daily from then on."""
    rng, visits = np.random.default_rng(1), []
    for fish in range(40):
        death = 3 + fish // 2 if fish < 20 else 30
        visits += [(fish, 7 * week + 1, "S") for week in range(1, death) if rng.random() < 0.4]
        visits += [(fish, n, "S") for n in range(7 * death, 210)]
    return visits, {"animal": range(40)}


def test_tags_that_lie_still_are_flagged_and_can_be_ended():
    with pytest.warns(UserWarning, match=r"never leave one station.* 0 \(at S from 2020-01-27\).*14 more"):
        study = prepare(*carcasses())
    flagged = study.fates.query("fate == 'stationary'")
    assert flagged["time"].tolist() == [day(7 * (3 + fish // 2)) for fish in range(20)]
    assert prepare(*carcasses(), stationary="keep").histories.to_frame().equals(study.histories.to_frame())

    dead, censored = (prepare(*carcasses(), stationary=choice) for choice in ("dead", "censor"))
    assert dead.account.sum() == censored.account.sum() == study.account.sum()
    assert censored.histories.to_frame()["last"][0] == "2020-01-27"
    # Fish die only in the area, where they start about 60% of their 730 weeks.
    assert 1 - best(dead)["survival"].sel(state="inside") == pytest.approx(20 / (0.62 * 730), abs=0.005)


@pytest.mark.parametrize(
    "visits",
    [
        [("a", n, "S") for n in range(1, 90)] + [("a", 91, "T")],  # it left in the end
        [("a", n, "ST"[n % 2]) for n in range(1, 90)],
        [("a", n, "S") for n in range(1, 200, 5)],  # it comes and goes
        [("a", n, "S") for n in range(1, 25)],
    ],
)
def test_a_fish_that_moves_is_not_flagged(visits):
    assert prepare(visits, {"animal": ["a"]}).fates["fate"].item() == "unknown"


def test_a_short_study_can_flag_a_shorter_stay():
    visits = [("a", n / 4, "S") for n in range(4, 20)]
    study = prepare(visits, {"animal": ["a"]}, occasion="1D", stationary="dead", stationary_after="2D")
    assert study.histories.to_frame()["history"].item() == "inside,D,0,0,0"


def test_emigrants_draw_a_warning_whose_remedy_works():
    visits = [(f, 15 + 7 * (f % 3), "R") for f in range(40)]
    visits += [(f, 36 + 7 * (f % 3) if f else 120, "M") for f in range(40)]
    stations = pd.DataFrame({"station": ["R", "M"], "array": ["River", "Mouth"]})
    with pytest.warns(UserWarning, match="39 fish were last heard at Mouth.*no way out"):
        prepare(visits, {"animal": range(40)}, stations)
    study = prepare(visits, {"animal": range(40)}, stations, areas={"River": "inside", "Mouth": ("inside", "beyond")})
    assert (study.fates["fate"] == "left").all() and study.fate_histories().to_frame()["lost"].all()
    assert best(study)["survival"].sel(state="inside") == pytest.approx(1, abs=1e-4)


def test_a_single_line_of_receivers_must_be_declared_closed_or_open():
    visits = [(f, 8, "S") for f in range(5)] + [(0, 50, "S")]
    with pytest.warns(UserWarning, match="4 fish were last heard at Reef.*no way out.*If the water is closed"):
        prepare(visits, {"animal": range(5)}, areas=None)
    assert "no way out" in str(prepare(visits, {"animal": range(5)}, areas={"Reef": "inside"}))


def test_the_minimum_lag_is_taken_on_each_receiver():
    hours = [(200, "S"), (200.5, "S"), (200.6, "T"), (203, "S")]
    heard = pd.DataFrame([("a", day(hour / 24), at) for hour, at in hours], columns=["animal", "time", "receiver"])
    tags = pd.DataFrame({"animal": ["a"], "release": START})
    study = tm.telemetry.prepare(heard, REEF, tags, release_site="inside", min_lag="1h")
    assert study.account["kept"] == 2 and study.left_out["reason"].tolist() == ["over the minimum lag"] * 2


def test_fates_give_fishing_and_natural_mortality():
    """Harvested fish vanish, and the others that die lie beside a receiver."""
    rng, visits, n_fish = np.random.default_rng(3), [], 500
    natural, fishing = rng.exponential(7 / 0.03, n_fish), rng.exponential(7 / 0.06, n_fish)
    for fish in range(n_fish):
        alive = min(natural[fish], fishing[fish], 140)
        visits += [(fish, n, "ST"[n // 7 % 2]) for n in range(0, int(np.ceil(alive)), 7) if rng.random() < 0.8]
        if natural[fish] == alive:
            visits += [(fish, natural[fish] + n, "C") for n in range(int(200 - alive))]
    stations = pd.DataFrame({"station": list("STC"), "array": "Lake"})
    options = {"stationary": "dead", "end": day(140)}
    with pytest.warns(UserWarning, match="fish that vanish counts as fished"):
        prepare(visits, {"animal": range(n_fish)}, stations, **options).fate_histories()
    confirmed = prepare(visits, {"animal": range(n_fish)}, stations, **options, confirm=["carcasses in range"])
    histories = confirmed.fate_histories()
    assert histories.states == ("alive",)
    rates = tm.InstantaneousRates(histories, fishing_mortality=tm.Rate(by=[])).maximize().estimates
    assert rates["natural_mortality"].mean() == pytest.approx(0.03, abs=0.006)
    assert rates["fishing_mortality"].mean() == pytest.approx(0.06, abs=0.008)
