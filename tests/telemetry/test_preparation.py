import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tagmove as tm
from tagmove.facade import inside

START = pd.Timestamp("2020-01-01", tz="UTC")
WEEK = 168
STATIONS = pd.DataFrame(
    [
        ("in", "Gate", "inner", 1),
        ("out", "Gate", "outer", 1),
        ("mid", "Gate", "inner", 0),
        ("reef", "Reef", None, None),
    ],
    columns=["station", "array", "line", "paired"],
)


def prepare(pings, tags=None, **options):
    """``pings`` are (hours after the start, station) of fish "a", or (hours, station, animal)."""
    rows = [
        (animal[0] if animal else "a", START + pd.Timedelta(hours=hours), station) for hours, station, *animal in pings
    ]
    tags = pd.DataFrame({"animal": ["a", "b"], "release": START} | (tags or {}))
    options = {"areas": {"Reef": "Bay", "Gate": ("Bay", "Sea")}, "release_site": "Bay", "end": "2020-02-12"} | options
    return tm.telemetry.prepare(pd.DataFrame(rows, columns=["animal", "time", "station"]), STATIONS, tags, **options)


def visit(hours, *stations):
    return [(hours + i, station) for i, station in enumerate(stations)]


def history(study):
    return study.histories.to_frame()["history"][0]


def left_out(study):
    return {reason: n for reason, n in study.account.items() if n and reason != "kept"}


@pytest.mark.parametrize(
    ("pings", "expected"),
    [
        (visit(0, "in", "out"), [("outward", "")]),
        (visit(0, "out", "in"), [("inward", "")]),
        (visit(0, "in", "out", "in", "mid", "out"), [("outward", "")]),
        (visit(0, "in", "out", "in"), [("none", "same line")]),
        (visit(0, "out", "out"), [("none", "same line")]),
        ([(0, "in"), (0, "out"), (1, "out")], [("none", "both lines at once")]),
        ([(0, "in"), (1, "in"), (1, "out")], [("none", "both lines at once")]),
        ([(0, "in"), (1, "in"), (1, "out"), (2, "out")], [("outward", "")]),
        (visit(0, "mid", "in", "out"), [("none", "no partner line")]),
        (visit(0, "out", "in", "mid"), [("none", "no partner line")]),
        (visit(0, "reef", "reef"), [("none", "not a gate")]),
        ([(0, "in"), (24, "out")], [("outward", "")]),
        (visit(0, "in", "out") + visit(25.1, "out", "in"), [("outward", ""), ("inward", "")]),
        (visit(0, "in", "out") + visit(24.9, "out", "in"), [("none", "same line")]),
        ([(0, "in"), (24.1, "out")], []),
    ],
)
def test_direction_rules(pings, expected):
    assert list(prepare(pings).visits[["direction", "reason"]].itertuples(index=False, name=None)) == expected


def test_thresholds_are_options():
    apart = [(0, "in"), (30, "out")]
    assert list(prepare(apart, presence_window="2D", visit_gap="2D").passages["direction"]) == ["outward"]
    assert len(prepare(apart, presence_detections=1).visits) == 2
    assert left_out(prepare(visit(0, "in", "in", "out") + visit(99, "in", "out"), presence_detections=3)) == {
        "lone detection": 2
    }
    assert prepare([(0, "in"), (0.001, "out"), (1, "out")], coincidence="10s").passages.empty


def test_presence_is_by_fish_and_array():
    assert left_out(prepare([(0, "in"), (1, "reef"), (2, "in", "b")])) == {"lone detection": 3}


def test_the_array_heard_last_in_an_occasion_counts():
    study = prepare(visit(WEEK, "reef", "reef", "reef") + visit(WEEK + 50, "in", "out"))
    assert history(study) == "Bay,Gate,0,0,0,0"
    assert left_out(study) == {"heard later at another array": 3} and len(study.visits) == 2


def test_a_forbidden_jump():
    pings = visit(WEEK, "reef", "reef") + visit(2 * WEEK, "in", "out") + visit(3 * WEEK, "out", "in")
    with pytest.raises(tm.DataError, match=r"(?s)1 sightings.*a +2020-01-15 +Gate"):
        prepare(pings)
    skipped, allowed = prepare(pings, jumps="skip"), prepare(pings, jumps="allow")
    assert history(skipped) == "Bay,Reef,0,Gate,0,0" and left_out(skipped) == {"forbidden jump": 2}
    assert history(allowed) == "Bay,Reef,Gate,Gate,0,0"
    assert (skipped.moves["Reef"], allowed.moves["Reef"]) == (["Reef", "Bay"], ["Gate", "Reef", "Bay"])


def test_every_detection_is_accounted_for_and_unheard_fish_stay():
    pings = [(-1, "in"), (5, "in", "z"), (5, "jetty"), (400, "reef"), (600, "in"), (1100, "in", "b")]
    pings += visit(WEEK, "in", "out") * 2 + visit(510, "in", "in")
    with pytest.warns(UserWarning, match="not listed: jetty"):
        study = prepare(pings, {"battery_days": [24, 999]})
    assert study.account.to_dict() == {
        "kept": 2,
        "duplicate": 2,
        "unknown tag": 1,
        "unknown station": 1,
        "before release": 1,
        "after battery life": 1,
        "after the study": 1,
        "lone detection": 1,
        "occasion cut short by the battery": 2,
        "heard later at another array": 0,
        "forbidden jump": 0,
    }
    assert study.left_out.query("reason == 'unknown tag'")["animal"].item() == "z"
    assert study.histories.to_frame()[["history", "last"]].values.tolist() == [
        ["Bay,Gate,0,0,0,0", "2020-01-15"],
        ["Bay,0,0,0,0,0", "2020-02-05"],
    ]


@given(
    st.lists(
        st.tuples(st.integers(-20, 1100), st.sampled_from(["in", "out", "mid", "reef"]), st.sampled_from("abz")),
        max_size=80,
    ),
    st.sampled_from(["skip", "allow"]),
)
def test_any_detections_give_a_full_account_and_a_possible_model(pings, jumps):
    pings = [(1, "in", "a"), *pings]
    options = {"jumps": jumps, "occasion": "3D", "presence_window": "5D"}
    study, shuffled = (prepare(order, {"battery_days": [30, 99]}, **options) for order in (pings, pings[::-1]))
    assert study.account.sum() == len(pings)
    assert study.histories.to_frame().equals(shuffled.histories.to_frame()) and study.visits.equals(shuffled.visits)
    assert tm.ArnasonSchwarz.from_telemetry(study, directional=True).left_out.empty


def test_priors_count_passages_by_season_and_class():
    pings = visit(WEEK, "in", "out") + visit(2 * WEEK, "in", "out") + visit(4 * WEEK, "out", "in")
    pings += [(*ping, "b") for ping in visit(WEEK, "in", "out")]
    study = prepare(pings, {"mass": [5, 9]}, seasons={"early": "2020-01-01", "late": "2020-01-22"})
    pooled = study.movement_priors().set_index(["season", "origin", "destination"])["concentration"].sort_index()
    ratio = 1 / 3  # one stay, three departures
    assert pooled["early", "Gate"].to_dict() == {"Bay": 1, "Gate": 1 + 3 * ratio, "Sea": 4}
    assert pooled["late", "Gate"].to_dict() == {"Bay": 2, "Gate": 1 + ratio, "Sea": 1}
    assert pooled["late", "Bay"].to_dict() == {"Bay": 2, "Gate": 2, "Reef": 2}
    by_mass = study.movement_priors(by="mass").query("season == 'early' and origin == 'Gate' and destination == 'Sea'")
    assert by_mass[["mass", "concentration"]].values.tolist() == [[5, 3], [9, 2]]
    assert set(study.movement_priors(directional=False).query("origin == 'Gate'")["concentration"]) == {1}


def test_occasions_follow_the_local_calendar():
    study = prepare(
        [], occasion="month", end="2021-01-01", timezone="Europe/Oslo", seasons={"warm": "05-01", "cold": "10-01"}
    )
    assert study.histories.times[6] == "2020-07-01" and inside(study).calendar.edges[6] == np.datetime64(
        "2020-06-30T22:00"
    )
    assert list(study.histories.occasions["season"]) == ["cold"] * 4 + ["warm"] * 5 + ["cold"] * 3


def test_tags_and_deployments_translate_a_receiver_export():
    rows = [("2020-01-09 01:00", "VR2W-7", "A69-1"), ("2020-01-09 02:00", "VR2W-7", "A69-1")]
    rows += [(time.replace("01-09", "01-30"), *rest) for time, *rest in rows]
    export = pd.DataFrame(rows, columns=["Date and Time (UTC)", "Receiver", "Transmitter"])
    deployments = pd.DataFrame(
        {"receiver": 7, "station": ["reef", "in"], "start": ["2020-01-01", "2020-01-20"], "stop": ["2020-01-20", None]}
    )
    tags = pd.DataFrame({"animal": ["a"], "transmitter": "A69-1", "release": "2020-01-01", "release site": "reef"})
    with pytest.raises(tm.DataError, match="No detection is of a listed fish"):
        tm.telemetry.prepare(export, STATIONS, tags.drop(columns="transmitter"), timezone="UTC")
    with pytest.raises(tm.DataError, match="VR2W-7.*deployments="):
        tm.telemetry.prepare(export, STATIONS, tags, timezone="UTC")
    assert (
        history(tm.telemetry.prepare(export, STATIONS, tags, deployments=deployments, timezone="UTC"))
        == "Reef,Reef,0,0,Gate"
    )
    with pytest.raises(tm.DataError, match="overlaps"):
        tm.telemetry.prepare(export, STATIONS, tags, deployments=deployments.assign(stop=None), timezone="UTC")


@pytest.mark.parametrize(
    ("tags", "options", "message"),
    [
        ({"release": "2020-01-01"}, {}, "has no time zone"),
        ({"animal": "a", "x": [1, 2]}, {}, "two rows"),
        ({"battery_days": [10, None]}, {}, "row 1, column 'battery_days'.*flat battery"),
        ({}, {"start": "2020-01-02"}, "outside the study"),
        ({}, {"occasion": 7}, "with its unit"),
        ({}, {"occasion": "1min"}, "over the limit"),
        ({}, {"release_site": None}, "where the fish were released"),
        ({}, {"areas": {"Reef": "Bay"}}, "one entry for each array"),
        ({}, {"areas": {"Reef": "Bay", "Gate": "Bay"}}, "inner area, outer area"),
        ({}, {"seasons": {"late": "2020-01-20"}}, "before any season"),
        ({}, {"timezone": "Mars"}, "not known"),
    ],
)
def test_bad_input_is_refused(tags, options, message):
    with pytest.raises(tm.DataError, match=message):
        prepare(visit(0, "in", "out"), tags, **options)
