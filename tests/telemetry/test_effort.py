import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot as plt

import tagmove as tm

START = pd.Timestamp("2020-01-06", tz="UTC")
STATIONS = pd.DataFrame({"station": ["n1", "n2", "s"], "array": ["North", "North", "South"]})
TRUTH = {"survival": 0.95, "arrive": {"North": 0.3, "South": 0.2}, "stay": 0.4}


def day(n):
    return START + pd.to_timedelta(n, unit="D")


def deployed(*rows):
    """Each row is (station, first day, last day)."""
    return pd.DataFrame([(s, s, day(a), day(b)) for s, a, b in rows], columns=["receiver", "station", "start", "stop"])


def prepare(visits, deployments, n_fish=1, stations=STATIONS, **options):
    """``visits`` are (fish, day, receiver), of two pings each."""
    heard = pd.DataFrame(visits, columns=["animal", "day", "receiver"])
    heard = pd.concat([heard.assign(time=day(heard["day"] + lag)) for lag in (0, 0.001)])
    tags = pd.DataFrame({"animal": range(n_fish), "release": START})
    options = {"release_site": "inside", "areas": dict.fromkeys(stations["array"], "inside")} | options
    return tm.telemetry.prepare(heard, stations, tags, deployments=deployments, **options)


def simulated_visits(n_fish, n_weeks, deployments, rng):
    """A fish at an array passes one of its stations once in the week, and is heard if that has a receiver."""
    visits = []
    for fish in range(n_fish):
        place = "inside"
        for week in range(1, n_weeks):
            if place != "inside":
                place = place if rng.random() < TRUTH["stay"] else "inside"
            elif rng.random() > TRUTH["survival"]:
                break
            else:
                place = ["North", "South", "inside"][rng.multinomial(1, [0.3, 0.2, 0.5]).argmax()]
            if place != "inside":
                station = "s" if place == "South" else f"n{rng.integers(1, 3)}"
                visits.append((fish, 7 * week + 6.99 * rng.random(), station))
    return [v for v in visits if any(s == v[2] and a <= v[1] <= b - 0.01 for s, a, b in deployments)]


def estimates(study):
    best = (
        tm.ArnasonSchwarz.from_telemetry(study, design="gates", directional=False)
        .maximize()
        .estimates.squeeze("season")
    )
    moves = best["movement"]
    return [
        best["survival"].sel(state="inside").item(),
        *moves.sel(origin="inside", destination=["North", "South"]).values,
        moves.sel(origin="North", destination="North").item(),
    ]


def test_coverage_counts_stations_with_a_receiver():
    swap = deployed(("n1", 0, 28), ("n2", 0, 10.5), ("s", 0, 7), ("s", 21, 28))
    swap = pd.concat([swap, deployed(("n1", 3, 20)).assign(receiver="spare")])
    study = prepare([(0, 8, "n1")], swap, end=day(28))
    assert study.coverage.to_dict("list") == {"North": [2, 1.5, 1, 1], "South": [1, 0, 0, 1]}
    assert "North is short of receivers on 2; South is out on 2" in str(study)
    assert study.histories.occasions["receivers_North"].tolist() == [2, 1.5, 1, 1]
    panel = tm.plot.coverage(study)
    assert panel.images[0].get_array().mask.tolist() == [[False] * 4, [False, True, True, False]]
    plt.close(panel.figure)


def test_fish_beside_an_array_that_was_pulled_do_not_die():
    rng = np.random.default_rng(1)
    visits = [(f, 7 * w + 1, "n1") for f in range(20) for w in range(1, 10) if rng.random() < 0.5 or w == 9]
    study = prepare(visits, deployed(("n1", 0, 70), ("s", 0, 280)), 20, STATIONS[:1], end=day(280))
    for detection in ({}, {"detection": tm.Rate(fixed=0.9)}, {"detection": tm.Rate(fixed={"North": 0.9})}):
        best = tm.ArnasonSchwarz.from_telemetry(study, design="gates", directional=False, **detection).maximize()
        assert best.estimates["survival"].sel(state="inside").item() == pytest.approx(1, abs=1e-4)
        assert best.estimates["detection"].sel(state="North", time="2020-06-01").item() == 0


def test_a_table_of_fixed_detection_must_say_when_arrays_are_out():
    study = prepare([(0, 8, "n1")], deployed(("n1", 0, 14), ("s", 0, 21)), end=day(21))
    fixed = pd.DataFrame({"state": ["North"], "value": [0.9]})
    with pytest.warns(UserWarning, match="Some arrays are out"):
        tm.ArnasonSchwarz.from_telemetry(study, design="gates", directional=False, detection=tm.Rate(fixed=fixed))
    by_time = pd.DataFrame({"state": "North", "time": ["2020-01-13", "2020-01-20"], "value": [0.9, 0]})
    tm.ArnasonSchwarz.from_telemetry(study, design="gates", directional=False, detection=tm.Rate(fixed=by_time))


def test_a_gate_that_is_out_lets_a_fish_through_unheard():
    options = {"areas": {"North": ("inside", "sea"), "South": "sea"}, "end": day(35)}
    with pytest.raises(tm.DataError, match="no time to reach"):
        prepare([(0, 22, "s")], deployed(("n1", 0, 35), ("s", 0, 35)), **options)
    study = prepare([(0, 22, "s")], deployed(("n1", 0, 7), ("n1", 14, 35), ("s", 0, 35)), **options)
    movement = np.array([[0.2, 0, 0.3, 0.5], [0, 0.4, 0, 0.6], [0.1, 0, 0.9, 0], [0.2, 0.3, 0, 0.5]])
    model = tm.ArnasonSchwarz.from_telemetry(study, design="gates", directional=False)
    only_path = (0.8 * 0.1) * 0.5 * (0.8 * 0.3) * 0.6  # inside, North unheard, sea, South, sea
    assert model.log_likelihood(survival=0.8, movement=movement) == pytest.approx(np.log(only_path))


def test_unbroken_deployments_change_nothing():
    visits = [(0, 8, "n1"), (0, 22, "s")]
    always = deployed(("n1", -9, 10), ("n1", 10.1, 99), ("n2", -9, 99), ("s", -9, 99))
    models = [
        tm.ArnasonSchwarz.from_telemetry(prepare(visits, d), design="gates", directional=False) for d in (always, None)
    ]
    assert str(models[0]) == str(models[1])


@pytest.mark.parametrize("name", ["St. Mary's Bay", 'a"b\\ ~ {c}', "Øre 1+2"])
def test_detection_follows_the_number_of_receivers_whatever_the_arrays_name(name):
    stations = STATIONS.replace({"North": name})
    gaps = deployed(("n1", 0, 24), ("n2", 0, 10), ("n2", 28, 42), ("n1", 28, 42), ("s", 0, 42))
    model = tm.ArnasonSchwarz.from_telemetry(prepare([(0, 8, "n1")], gaps, 1, stations, end=day(42)), directional=False)
    assert "receivers_" in str(model)


def test_a_detection_outside_a_deployment_is_named_as_such():
    with pytest.warns(UserWarning, match="2 detections .* outside every deployment .* 2020-01-26"):
        study = prepare([(0, 8, "n1"), (0, 20, "n1")], deployed(("n1", 0, 14)))
    assert study.account[["kept", "outside a deployment", "unknown station"]].tolist() == [2, 2, 0]


@settings(max_examples=12)
@given(
    st.lists(st.tuples(st.sampled_from(["n1", "n2", "s"]), st.integers(0, 40), st.integers(0, 20)), max_size=6),
    st.lists(st.tuples(st.integers(0, 1), st.integers(0, 41), st.sampled_from(["n1", "n2", "s"])), max_size=20),
)
@pytest.mark.filterwarnings("ignore:.*(outside every deployment|no way out)")
def test_any_outages_give_a_full_account_and_a_possible_model(periods, visits):
    periods = deployed(("n1", 0, 2), *((station, start, start + length) for station, start, length in periods))
    study = prepare([(0, 1, "n1"), *visits], periods, 2, end=day(42), jumps="skip", presence_detections=1)
    assert study.account.sum() == 2 * len(visits) + 2
    assert tm.ArnasonSchwarz.from_telemetry(study, design="gates", directional=False).left_out.empty


def test_simulated_detections_follow_the_deployments():
    periods = deployed(("n1", 0, 14), ("s", 0, 42))
    design = prepare([(0, 8, "n1")], periods, 50, end=day(42))
    movement = np.array([[0.5, 0, 0.5], [0, 0.5, 0.5], [0.3, 0.3, 0.4]])
    latest = (
        design.simulate({"survival": 1, "movement": movement}, seed=1).groupby("station", observed=True)["time"].max()
    )
    assert latest["n1"] <= day(14) < latest["s"] and "n2" not in latest


OUTAGES = [("n1", 0, 38), ("n1", 66, 140), ("n2", 0, 24), ("n2", 94, 140), ("s", 0, 101)]


def test_outages_do_not_pass_for_deaths():
    visits = simulated_visits(400, 20, OUTAGES, np.random.default_rng(1))
    assert estimates(prepare(visits, deployed(*OUTAGES), 400)) == pytest.approx([0.95, 0.3, 0.2, 0.4], abs=0.03)


@pytest.mark.slow
def test_outages_leave_survival_and_movement_unbiased():
    found = []
    for seed in range(40):
        visits = simulated_visits(200, 20, OUTAGES, np.random.default_rng(seed))
        found.append(estimates(prepare(visits, deployed(*OUTAGES), 200)))
    error = np.array(found) - [0.95, 0.3, 0.2, 0.4]
    assert (np.abs(error.mean(axis=0)) < 3 * error.std(axis=0) / np.sqrt(len(error))).all()
