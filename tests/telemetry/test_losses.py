"""What preparing a study leaves out, or cannot use, changes the histories rightly or draws a warning."""

import numpy as np
import pandas as pd
import pytest

import tagmove as tm
from tagmove.telemetry import losses, rivers

pytestmark = pytest.mark.filterwarnings("ignore::tagmove.IdentifiabilityWarning")
START, DAY = pd.Timestamp("2021-04-01"), pd.Timedelta(days=1)
STATIONS = pd.DataFrame({"station": list("ABCD"), "array": list("ABCD")})


def smolts(n=1200, release=lambda fish: START):
    """Survival and efficiency are 0.9 throughout. A fish is heard twice at an array, a day after the one before."""
    rng = np.random.default_rng(1)
    heard = np.cumprod(rng.random((n, 4)) < 0.9, axis=1) * (rng.random((n, 4)) < 0.9)
    rows = [
        (fish, release(fish) + (k + 1) * DAY + pd.Timedelta(minutes=minutes), "ABCD"[k])
        for fish, k in zip(*heard.nonzero(), strict=True)
        for minutes in (0, 2)
    ]
    tags = pd.DataFrame({"animal": range(n), "release": [release(fish) for fish in range(n)]})
    return pd.DataFrame(rows, columns=["animal", "time", "station"]), tags


def river(detections, tags, **options):
    return tm.telemetry.river(detections, STATIONS, tags, order=list("ABCD"), timezone="UTC", **options)


def assert_survival_is_right(study):
    best = tm.ArnasonSchwarz.from_telemetry(study).maximize()
    assert (abs(best.estimates["survival"][:3] - 0.9) < 3.5 * best.se["survival"][:3]).all()
    assert best.se["survival"][:3].max() < 0.025


def test_every_reason_is_weighed_or_says_why_not():
    assert set(rivers._REASONS) == losses._REMEDIES.keys() ^ losses.NOT_WEIGHED.keys()


@pytest.mark.parametrize("column", ["lost", "harvest_date"])
def test_fish_taken_out_at_an_array_do_not_die_below_it(column):
    detections, tags = smolts()
    barged = tags["animal"].isin(detections.query("station == 'A'")["animal"]) & (tags["animal"] % 3 == 0)
    detections = detections[~detections["animal"].isin(tags["animal"][barged]) | (detections["station"] == "A")]
    marks = {
        "lost": barged,
        "harvest_date": pd.Series(START + DAY + pd.Timedelta(minutes=10), tags.index).where(barged),
    }
    assert_survival_is_right(river(detections, tags.assign(**{column: marks[column]})))
    with pytest.warns(UserWarning, match="count as deaths in the reach.*'removed_at' column"):
        river(detections, tags.assign(harvest_date=marks["harvest_date"] + DAY))
    with pytest.warns(UserWarning, match="'lost' marks.*harvest_date"):
        lake = {
            "areas": dict.fromkeys("ABCD", ("bay", "sea")),
            "release_site": "bay",
            "jumps": "allow",
            "occasion": "1D",
        }
        tm.telemetry.prepare(detections, STATIONS, tags.assign(lost=barged), timezone="UTC", **lake)


def test_arrays_that_were_not_in_the_water_do_not_look_for_a_fish():
    detections, tags = smolts(release=lambda fish: START + 365 * DAY * (fish % 2))
    deployments = STATIONS[["station"]].assign(start="2021-03-01", stop=["2022-07-01"] * 2 + ["2021-07-01"] * 2)
    detections = detections[(detections["time"] < "2022") | detections["station"].isin(["A", "B"])]
    study = river(detections, tags, deployments=deployments)
    assert "C was not listening for 600 fish" in repr(study)
    assert_survival_is_right(study)


def test_an_array_that_listened_for_little_of_the_passage_is_questioned():
    detections, tags = smolts(300, release=lambda fish: START + 10 * DAY * (fish % 2))
    detections["time"] += DAY * (detections["animal"] // 2 % 5).where(detections["station"] == "D", 0)
    deployments = STATIONS[["station"]].assign(start="2021-03-01", stop=["2021-07-01"] * 3 + ["2021-04-15 12:00"])
    detections = detections[(detections["time"] < "2021-04-15 12:00") | (detections["station"] != "D")]
    with pytest.warns(UserWarning, match="D had no receiver for most of the time in which 150 fish"):
        river(detections, tags, deployments=deployments)
    river(detections, tags, deployments=deployments, confirm=["array partly listening"])


def test_tracks_before_release_are_questioned_unless_few_or_confirmed():
    detections, tags = smolts(300)
    late = tags.assign(release=tags["release"].mask(tags["animal"] % 3 == 0, START + 365 * DAY))
    with pytest.warns(UserWarning, match=r"left out as 'before release'.* of the 300 fish. One is of \d+ at"):
        river(detections, late)
    river(detections, late, confirm=["before release"])
    river(detections, tags.assign(release=tags["release"].mask(tags["animal"] < 2, START + 365 * DAY)))
    with pytest.raises(tm.DataError, match="confirm='early'"):
        river(detections, late, confirm=["early"])


def test_an_array_on_one_route_of_two_is_questioned():
    detections, tags = smolts(300)
    by_side = detections["animal"] % 2 == 0
    detections = detections.assign(station=detections["station"].mask(by_side & (detections["station"] == "A"), "S"))
    detections = detections[~by_side | (detections["station"] != "B")]
    tables = detections, pd.concat([STATIONS, pd.DataFrame({"station": ["S"], "array": ["S"]})]), tags
    with pytest.warns(UserWarning, match="passed S .* 0 were heard at B, which seems to lie on another route"):
        tm.telemetry.river(*tables, order=[["A", "S"], *"BCD"], timezone="UTC", isolated="keep")
    tm.telemetry.river(*tables, order=[["A", "S"], *"CD"], timezone="UTC")


def reef(chance, tags=None, columns=("animal", "time", "station", "n_detections"), **options):
    """A row for each day on which a fish was heard. Each month, 5% of the fish die."""
    rng = np.random.default_rng(1)
    lives = rng.geometric(0.05, 200)
    rows = [
        (fish, START + (30 * month + 9) * DAY, "A", 20)
        for fish in range(200)
        for month in range(1, min(lives[fish], 12))
        if rng.random() < chance
    ]
    heard = pd.DataFrame(rows, columns=["animal", "time", "station", "n_detections"])[list(columns)]
    fish = pd.DataFrame({"animal": range(200), "release": START}).assign(**(tags(lives) if tags else {}))
    where = {"areas": {"A": "bay"}, "release_site": "A", "timezone": "UTC", "occasion": "30D"}
    return tm.telemetry.prepare(heard, STATIONS[:1], fish, **where, **options)


def test_a_row_that_counts_pings_is_no_lone_detection():
    assert reef(0.3).account["lone detection"] == reef(0.3, min_lag="1h").account.drop("kept").sum() == 0
    single = {"columns": ["animal", "time", "station"], "end": START + 360 * DAY}
    with pytest.warns(UserWarning, match="left out as 'lone detection'.*presence_detections=1"):
        reef(0.3, **single)
    assert reef(0.3, **single, presence_detections=1).histories.to_frame().equals(reef(0.3).histories.to_frame())


def test_a_design_that_could_be_a_lake_is_questioned_and_the_remedy_is_right():
    study = reef(0.4)
    with pytest.warns(UserWarning, match='by default none dies on such an occasion.*design="lake"'):
        tm.ArnasonSchwarz.from_telemetry(study)
    assert "state" in tm.ArnasonSchwarz.from_telemetry(study, design="gates").prior(1)["survival"].dims
    best = tm.ArnasonSchwarz.from_telemetry(study, design="lake").maximize()
    assert abs(best.estimates["survival"].item() - 0.95) < 3 * best.se["survival"].item() < 0.03
