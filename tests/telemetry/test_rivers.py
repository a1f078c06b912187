"""Histories with arrays in place of times."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tagmove as tm
from tagmove.telemetry import cumulative_survival, river

pytestmark = pytest.mark.filterwarnings("ignore::tagmove.IdentifiabilityWarning")  # the last reach
T0 = pd.Timestamp("2021-04-01", tz="UTC")
ORDER = ["A", "B", "C", "D"]
STATIONS = pd.DataFrame({"station": list("abcd"), "array": ORDER})
TWO_LINES = pd.DataFrame({"station": list("abcde"), "array": list("ABCDD"), "line": [None] * 3 + ["inner", "outer"]})


def study_of(tracks, *, stations=STATIONS, order=ORDER, tags=None, **options):
    """A track has a letter for each day's station: small for two pings, and a capital for one."""
    rows = [
        (f"f{fish}", T0 + pd.Timedelta(days=2 * day + 1, minutes=ping), letter.lower())
        for fish, track in enumerate(tracks)
        for day, letter in enumerate(track)
        for ping in range(1 if letter.isupper() else 2)
    ]
    fish = pd.DataFrame({"animal": [f"f{i}" for i in range(len(tracks))], "release": T0, **(tags or {})})
    return river(pd.DataFrame(rows, columns=["animal", "time", "station"]), stations, fish, order=order, **options)


def histories(study):
    return study.histories.to_frame()["history"].tolist()


def exact_tracks(n_fish, survival, efficiency, letters):
    """Each track as often as it is expected."""
    alive, ended = {"": float(n_fish)}, {}
    for lives, hears, letter in zip(survival, efficiency, letters, strict=True):
        for track, n in alive.items():
            ended[track] = ended.get(track, 0) + n * (1 - lives)
        alive = {
            track + heard: n * lives * chance
            for track, n in alive.items()
            for heard, chance in ((letter, hears), ("", 1 - hears))
        }
    counts = pd.Series(ended).add(pd.Series(alive), fill_value=0)
    np.testing.assert_allclose(counts, counts.round())
    return list(counts.index.repeat(counts.round().astype(int)))


def maximum(study, **options):
    return tm.ArnasonSchwarz.from_telemetry(study, **options).maximize(starts=1)


def test_one_ping_between_the_arrays_above_and_below_is_a_passage():
    study = study_of(["aBc"] * 6 + ["abc"] * 14)
    assert study.passages["array"].value_counts()["B"] == 20 and study.account["kept"] == study.account.sum()


def test_single_pings_count_whether_or_not_the_fish_lives_on_but_not_out_of_order():
    study = study_of(["aB", "A", "Dab", "aBcba"])
    assert histories(study) == ["11100", "11000", "11100", "11110"]
    assert study.left_out.query("reason == 'lone detection'")["station"].tolist() == ["d"]


def test_a_single_ping_far_ahead_is_questioned():
    with pytest.warns(UserWarning, match="f0 at D"):
        assert histories(study_of(["aD", "abcd"]))[0] == "11001"
    assert histories(study_of(["aD", "abcd"], isolated="keep"))[0] == "11001"
    assert histories(study_of(["aD", "abcd"], isolated="drop"))[0] == "11000"


def test_only_the_first_way_down_counts():
    study = study_of(["acb", "abcbcd", "abcd"])
    assert histories(study) == ["11010", "11111", "11111"]
    assert study.account["on the way back upstream"] == 4 and "2 went back upstream" in repr(study)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.text("abcdABCD", max_size=6), max_size=4))
def test_every_detection_is_accounted_for(tracks):
    study = study_of(["bcd", *tracks], order=ORDER[1:], isolated="drop")
    assert study.account.sum() == 6 + sum(1 + letter.islower() for track in tracks for letter in track)
    assert study.account["kept"] == study.passages["detections"].sum() == study.account.sum() - len(study.left_out)
    assert len(study.passages) == sum(history[1:].count("1") for history in histories(study))


def test_parallel_channels_count_as_one_array():
    study = study_of(["abd", "acd", "ad"], order=["A", ["B", "C"], "D"])
    assert study.arrays == ("A", "B or C", "D") and histories(study) == ["1111", "1111", "1101"]
    assert set(study.passages["array"]) == set("ABCD")


def test_two_lines_separate_the_last_reach(tmp_path):
    tracks = exact_tracks(512, [1, 0.5, 1, 0.5, 1], [0.5, 0.5, 0.5, 0.5, 0.75], "abcde")
    distances = {"Weir": 100, "A": 98, "B": 88, "C": 80, "D": 60}
    best = maximum(study_of(tracks, stations=TWO_LINES, release_site="Weir", distances=distances))
    tm.save(best, tmp_path / "best.nc")
    derived = cumulative_survival(tm.load(tmp_path / "best.nc"))
    np.testing.assert_allclose(derived.estimates["cumulative_survival"], [1, 0.5, 0.5, 0.25], atol=1e-3)
    per_km = derived.estimates.sel(array="D")
    assert per_km["survival_per_km"] == pytest.approx(0.5 ** (1 / 20), abs=1e-4)
    assert per_km["cumulative_survival_per_km"] == pytest.approx(0.25 ** (1 / 40), abs=1e-4)
    assert not best.unidentifiable and not derived.unidentifiable

    one_line = cumulative_survival(maximum(study_of([track.replace("e", "") for track in tracks])))
    assert one_line.unidentifiable == ("cumulative_survival[D]",)


def test_release_sites_and_groups_have_their_own_survival():
    upper = exact_tracks(256, [0.5, 1, 0.5, 1], [0.5] * 4, "abcd")
    lower = ["b" + track for track in exact_tracks(64, [0.75, 1], [0.5] * 2, "cd")]  # first heard above their site
    sites = ["Hatchery"] * 256 + ["Bridge"] * 64
    tags = {"release_site": sites, "group": ["wild"] * 256 + ["reared"] * 64}
    study = study_of(upper + lower, order=["Hatchery", "A", "B", "Bridge", "C", "D"], tags=tags)
    assert study.account["not below the release site"] == 128
    best = maximum(study)
    found = cumulative_survival(best).estimates["cumulative_survival"].sel(array=["A", "B", "C"])
    np.testing.assert_allclose(found.sel(release_site="Hatchery"), [0.5, 0.5, 0.25], atol=1e-3)
    np.testing.assert_allclose(found.sel(release_site="Bridge"), [np.nan, np.nan, 0.75], atol=1e-3)
    assert all(name.endswith(("C]", "D]")) for name in best.unidentifiable)

    by_group = maximum(study, by="group")
    table = tm.summary(cumulative_survival(by_group))["estimate"].dropna()
    assert len(table) == 4 and table["cumulative_survival[Bridge, reared, C]"] == pytest.approx(0.75, abs=1e-3)
    ax = tm.plot.cumulative_survival(by_group)
    entries = [text.get_text() for text in ax.get_legend().get_texts()]
    assert sum("," in entry for entry in entries) == 2 and "not identifiable" in entries

    shared = cumulative_survival(maximum(study, survival=tm.Rate(by=["time"]))).estimates["cumulative_survival"]
    assert shared.dims == ("release_site", "array") and shared.sel(release_site="Bridge", array="B").isnull()


def test_a_covariate_and_a_known_last_efficiency():
    small, large = (exact_tracks(128, [lives, 1, 1, 0.5], [0.5] * 4, "abcd") for lives in (0.5, 0.75))
    study = study_of(small + large, tags={"length": [100.5] * 128 + [140.5] * 128})
    survival = tm.Rate(by=["time"], effects="time:length")
    model = tm.ArnasonSchwarz.from_telemetry(study, survival=survival, detection=tm.Rate(by=["time"], fixed={"D": 0.5}))
    best = model.maximize(starts=1)
    with pytest.warns(UserWarning, match="length = 100.5"):
        cumulative_survival(best)
    found = cumulative_survival(model.predict(best, length=[100.5, 140.5])).estimates["cumulative_survival"]
    np.testing.assert_allclose(found.sel(array="D"), [0.25, 0.375], atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": ["A", "Bee", "C"]}, "'Bee', which is neither an array"),
        ({"order": ["A", "C", "B", "D"]}, "6 of the 6 fish at C were heard there only after"),
        ({"order": "ABCD"}, "order must list"),
        ({"order": ["A", "B", "A"]}, "order"),
        ({"tags": {"release_site": ["x", "y"] * 3}}, "'x' has no place"),
        ({"release_site": "D"}, "No array lies below"),
        ({"distances": {"A": 2, "B": 10, "C": 3, "D": 8}}, "rise or fall"),
        ({"distances": {"A": 2, "Z": 3}}, "'Z', which is neither"),
    ],
)
def test_faults_are_named(options, message):
    with pytest.raises(tm.DataError, match=message):
        study_of(["abcd"] * 6, **options)


def test_numbered_arrays_keep_their_order():
    stations = pd.DataFrame({"station": list("abcd"), "array": [300, 120, 80, 5]})
    study = study_of(["abd", "abcd"], stations=stations, order=[300, 120, 80, 5], distances={300: 300, 120: 120})
    assert list(map(str, study.histories.times)) == ["release", "300", "120", "80", "5"]
    per_km = cumulative_survival(maximum(study)).estimates["survival_per_km"]
    assert per_km.notnull().values.tolist() == [False, True, False, False]


def test_histories_with_uneven_intervals_multiply_survival_over_their_lengths():
    data = tm.Histories(
        ["1111", "1101", "1011", "1100", "1110", "1000"], counts=[9, 4, 3, 5, 6, 8], intervals=[2, 5, 1]
    )
    best = tm.ArnasonSchwarz(data, survival=tm.Rate(by=["time"]), detection=tm.Rate(by=["time"])).maximize(starts=1)
    found = cumulative_survival(best).estimates["cumulative_survival"]
    assert found.sel(array=3) == pytest.approx(np.prod(best.estimates["survival"].values[:2] ** [2, 5]))


def test_actels_release_row_is_no_sighting():
    spatial = pd.DataFrame({"Station.name": ["S1", "Ramp"], "Array": "A1", "Type": ["Hydrophone", "Release"]})
    tags = pd.DataFrame({"Signal": [1, 2], "Release.date": "2021-04-01 09:00", "Release.site": "Ramp"})
    heard = pd.DataFrame({"animal": "1", "time": T0 + pd.to_timedelta([360, 361], "h"), "station": "S1"})
    assert histories(river(heard, spatial, tags, order=["A1"], timezone="UTC")) == ["11", "10"]
    weekly = tm.telemetry.prepare(heard, spatial, tags, timezone="UTC")
    assert histories(weekly) == ["inside,0,A1", "inside,0,0"]


@pytest.mark.filterwarnings("ignore::tagmove.ConvergenceWarning")
def test_actels_smolts(outside):
    folder = outside / "actel_example"
    study = river(
        *(folder / name for name in ("example.detections.csv", "spatial.csv", "biometrics.csv")),
        order=[f"A{i}" for i in range(10)],
        deployments=folder / "deployments.csv",
        distances=folder / "distances.csv",
        timezone="Europe/Copenhagen",
    )
    printed = pd.read_csv(folder / "reference_actel_cjs.csv", index_col="array")
    assert study.account.sum() == 14_544
    assert study.passages["array"].value_counts().to_dict() == printed["detected"].to_dict()
    model = tm.ArnasonSchwarz.from_telemetry(study)
    best = model.maximize(starts=1)
    derived = cumulative_survival(best)
    assert derived.estimates["cumulative_survival"].sel(array="A8") == pytest.approx(44 / 60, abs=1e-5)
    assert derived.estimates["survival_per_km"].sel(array="A1") == pytest.approx(0.9 ** (1 / 2.115), abs=1e-5)
    assert "cumulative_survival[A9]" in derived.unidentifiable
    # actel's 50 of 52 leaves out two fish that were last heard at A3, and implies 54.08 fish there of the 54 at A2.
    expected = printed["efficiency"]["A1":"A8"].mask(lambda each: each.index == "A3", 52 / 54)
    np.testing.assert_allclose(best.estimates["detection"][:-1], expected, atol=1e-5)

    table = tm.summary(cumulative_survival(model.fit(seed=1, chains=2, draws=400, warmup=300, progress=False)))
    assert table.loc["cumulative_survival[A8]", "median"] == pytest.approx(44 / 60, abs=0.025)
    assert table["note"][["cumulative_survival[A8]", "cumulative_survival[A9]"]].tolist() == ["", "not identifiable"]


def test_lemhi_smolts_from_single_reads(outside):
    sites = ["EVU", "EVL", "LLRTP", "LLR", "GRJ", "GOJ", "LMJ", "ICH", "MCJ", "JDJ", "B2J"]
    table = pd.read_csv(outside / "lemhi_smolts" / "histories.csv", dtype={"history": str})
    seen = np.array([list(history[1:]) for history in table["history"].repeat(table["count"])]) == "1"
    fish, site = np.nonzero(seen)
    reads = pd.DataFrame(
        {"animal": fish, "time": T0 + pd.to_timedelta(site + 1, "D"), "station": np.array(sites)[site]}
    )
    tags = pd.DataFrame({"animal": range(len(seen)), "release": T0})
    study = river(reads, pd.DataFrame({"station": sites, "array": sites}), tags, order=sites, isolated="keep")
    best = maximum(study)
    assert -2 * best.log_likelihood == pytest.approx(21892.3298, abs=1e-3)
    to_granite = cumulative_survival(best).estimates["cumulative_survival"].sel(array="GRJ")
    assert to_granite == pytest.approx(0.82399 * 0.90064 * 0.89919 * 0.66625, abs=1e-4)
