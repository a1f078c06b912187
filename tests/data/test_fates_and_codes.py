"""Dead recoveries, censoring, uncertain states and covariates that change."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tagmove as tm
from tagmove.data.state_codes import FOUND_DEAD, MISSED, NOT_SOUGHT
from tagmove.facade import inside


def texts(histories):
    return list(histories.to_frame()["history"])


def pairs(*histories, layout="live_dead", **options):
    return tm.read_histories(pd.DataFrame({"ch": histories}), layout=layout, **options)


def test_a_dead_code_ends_the_history():
    histories = tm.Histories(["1020", "1112", "1100"], counts=[2, 1, 4], dead=2, lost=[True, False, False])
    found = inside(histories)
    assert histories.states == ("1",) and texts(histories) == ["1020", "1112", "1100"]
    assert list(found.codes[0]) == [0, MISSED, FOUND_DEAD, MISSED]
    assert (list(found.end), list(found.last), list(found.lost)) == ([2, 3, 3], [3, 3, 3], [False] * 3)
    assert "found dead: 3 (code 2)" in repr(histories)
    array = histories.m_array()
    assert list(array.loc[(1, "1")]) == [7, 5, 0, 0, 2, 0, 0, 0]
    assert array.loc[(3, "1"), (4, "2")] == 1 and array.loc[(2, "1"), ("never", "")] == 4


def test_the_dead_are_found_on_unsampled_occasions_too():
    assert texts(tm.Histories(["1D0", "101"], dead="D", unsampled=[2])) == ["1D0", "1.1"]


def test_a_censored_animal_is_followed_to_its_last_sighting():
    found = inside(tm.Histories(["110E0", "10100"], censored="E"))
    assert found.texts() == ["11000", "10100"] and list(found.end) == [1, 4]


@pytest.mark.parametrize(
    ("histories", "options", "message"),
    [
        (["121"], {"dead": "2"}, "after the animal was found dead"),
        (["122"], {"dead": "2"}, "after the animal was found dead"),
        (["1E1"], {"censored": "E"}, "after the animal was found dead or censored"),
        (["020", "110"], {"dead": "2"}, "has no sighting"),
        (["102"], {"dead": "2", "last": [2]}, "before the animal's last"),
        (["102"], {"dead": "0"}, "other than 0"),
        (["102"], {"dead": ["2", "3"]}, "takes a code"),
        (["102"], {"dead": "2", "censored": 2}, "different codes"),
        (["102"], {"dead": "2", "states": ["1", "2"]}, "one meaning"),
        (["103"], {"uncertain": {"3": ["1", "2"]}}, "never seen for certain"),
        (["103"], {"uncertain": {"3": ["1"]}}, "at least two"),
        (["123"], {"uncertain": ["3"]}, "must map"),
        (["110"], {"covariates": {"w": [[None, 1, 2]]}}, "no value at the release of animal 0"),
        (["1101"], {"covariates": {"w": [[1, 2]]}}, "do not match the 4 occasions"),
        (["110"], {"covariates": {"w": [["a", "b", "c"]]}}, "a number or NaN"),
        (["110"], {"covariates": {"w": [[1, 2, 3]], "w_1": [1]}}, "Rename one"),
    ],
)
def test_refusals(histories, options, message):
    with pytest.raises(tm.DataError, match=message):
        tm.Histories(histories, **options)


def test_uncertain_codes_come_after_the_states(tmp_path):
    states = {"A": "lake", "B": "river", "C": "sea"}
    histories = tm.Histories(["A?0", "uBC"], states=states, uncertain={"?": ["A", "B", "C"], "U": ["sea", "river"]})
    found = inside(histories)
    assert found.uncertain == {"?": (0, 1, 2), "U": (1, 2)}
    assert found.codes.tolist() == [[0, 3, MISSED], [4, 1, 2]]
    assert texts(histories) == ["lake,?,0", "U,river,sea"] and "U is river or sea (1 sightings)" in repr(histories)
    for call in (histories.m_array, lambda: histories.to_inp(tmp_path / "a.inp")):
        with pytest.raises(tm.DataError, match="uncertain states"):
            call()


def test_pairs_get_a_closing_occasion():
    histories = pairs("A0B001", "00A100", "B0.0A0", "A000..", occasions=[2001, 2002, 2003])
    found = inside(histories)
    assert texts(histories) == ["AB0D", "0AD.", "B.A.", "A0.."] and histories.times == (2001, 2002, 2003, 2004)
    assert list(found.end) == [3, 2, 3, 2] and found.codes[2, 3] == NOT_SOUGHT
    assert texts(pairs("D0C1", "C0D0")) == ["DCX", "CD."]
    assert pairs("1010", occasions=["May", "June"]).times[-1] == "after June"
    assert pairs("101000", occasions=[1, 2, 5], intervals=[1, 3, 2]).times == (1, 2, 5, 7)


def test_dots_in_dead_columns():
    histories = pairs("10..10", "10..00", "110000")
    assert inside(histories).unreported == (1,) and "intervals from 2" in repr(histories)
    assert inside(pairs("10..10", "100000")).unreported == ()  # the first animal is known to have lived
    with pytest.raises(tm.DataError, match="row 0 has a dot in a dead column"):
        pairs("10..00", "100100")


@pytest.mark.parametrize(
    ("history", "options", "message"),
    [
        ("101", {}, "even number"),
        ("1200", {}, "Barker"),
        ("1110", {}, "after the animal was found dead"),
        ("0100", {}, "has no sighting"),
        ("1001", {"dead": "2"}, "Leave dead= out"),
        ("1001", {"occasions": [1, 2, 3, 4]}, "List 3"),
        ("1001", {"layout": "known_fate"}, "pair 01.*live_dead"),
    ],
)
def test_faulty_pairs(history, options, message):
    with pytest.raises(tm.DataError, match=message):
        pairs(history, **options)


def test_known_fates_are_censored_when_not_watched(tmp_path):
    frame = pd.DataFrame({"id": list("abc"), "ch": ["101010", "100000", "100011"]})
    rows = tm.read_histories(frame, layout="known_fate").to_frame()[["animal", "history", "last"]].values.tolist()
    assert rows == [["a", "1111", 4], ["b", "1100", 2], ["c", "1100", 2], ["c (2)", "001D", 4]]
    path = tmp_path / "a.inp"
    path.write_text("proc chmatrix occasions=3 etype=Known;\n100011 2;\n")
    assert texts(tm.read_histories(path, layout="live_dead")) == ["1100", "001D"]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.from_regex(r"0{0,2}[AB][AB0.]{0,3}D?", fullmatch=True), min_size=1, max_size=5), st.booleans())
def test_recoveries_survive_a_trip_through_mark(tmp_path_factory, starts, closed):
    rows = [start.ljust(7, "0") for start in starts]
    options = {"unsampled": [7]} if closed else {}
    weights = np.arange(7.0 * len(rows)).reshape(-1, 7)
    original = tm.Histories(rows, dead="D", states=["A", "B"], covariates={"w": weights}, **options)
    path = tmp_path_factory.mktemp("mark") / "a.inp"
    copy = inside(tm.read_histories(path, **original.to_inp(path)))
    assert copy.gaps().equals(inside(original).gaps())
    assert np.array_equal(copy.varying["w"][:, :7], inside(original).varying["w"])


def test_every_form_of_a_changing_covariate_agrees():
    settled = [[1, 1, 3], [5, 5, 6]]
    wide = pd.DataFrame({"w_2003": [3, 6], "w_2001": [1, None], "w_2002": [None, 5], "sex": ["f", "m"]})
    long = pd.DataFrame({"id": [1, 1, 2, 2], "year": [2001, 2003, 2002, 2003], "w": [1, 3, 5, 6]})
    years = [2001, 2002, 2003]
    plain = tm.Histories(["101", "011"], occasions=years)
    for histories in (
        tm.read_histories(wide.assign(ch=["101", "011"]), varying=["w"], occasions=years),
        tm.read_histories(wide.assign(y2001=[1, 0], y2002=[0, 1], y2003=1), varying=["w"]),
        tm.read_histories(long, varying=["w"]),
        plain.with_covariates(w=np.array([[1, np.nan, 3], [np.nan, 5, 6]])),
        plain.with_covariates(w=wide.drop(columns="sex")),
    ):
        assert texts(histories) == ["101", "011"]
        assert histories.to_frame()[["w_2001", "w_2002", "w_2003"]].values.tolist() == settled
        assert "w (1 missing values take the last known one)" in repr(histories)
        assert inside(histories).take(np.array([1])).varying["w"].tolist() == settled[1:]
    with pytest.raises(tm.DataError, match=r"varying=\['w'\]"):
        tm.read_histories(long)


def test_detection_is_not_predicted_from_a_measurement_made_on_capture():
    weights = [[1, 5, np.nan], [3, np.nan, np.nan]]
    histories = tm.Histories(["110", "100"], covariates={"w": weights})
    with pytest.warns(UserWarning, match="w lacks 3 of its 4 values.*before each occasion.*carry_forward=True"):
        tm.ArnasonSchwarz(histories, detection=tm.Rate(effects="w"))
    model = tm.ArnasonSchwarz(histories, detection=tm.Rate(effects="w"), carry_forward=True)
    p1, p5, p3 = 1 / (1 + np.exp(-0.3 * (np.array([1, 5, 3]) - 3)))  # the mean of 1, 5, 3 and 3 is the baseline
    expected = np.log(p1 * (1 - p5) * (1 - p3) ** 2)
    assert model.log_likelihood(survival=1, detection=0.5, detection_effect=[0.3]) == pytest.approx(expected)
    assert "detection takes the last one known" in repr(model)


def test_known_fates_give_the_share_that_survived():
    histories = pairs("101010", "100000", "101100", "110000", "100010", layout="known_fate")
    mle = tm.ArnasonSchwarz(histories, detection=tm.Rate(fixed=1), recovery=tm.Rate(fixed=1)).maximize()
    assert mle.estimates["survival"].item() == pytest.approx(7 / 9, abs=1e-5)


def test_the_dead_in_a_long_table():
    table = pd.DataFrame({"id": [1, 1, 2, 2], "year": [1, 2, 1, 2], "state": ["lake", "dead", "lake", "lake"]})
    assert texts(tm.read_histories(table, dead="dead")) == ["lake,dead", "lake,lake"]


def test_goodness_of_fit_takes_the_live_sightings():
    rng = np.random.default_rng(1)
    live = ["1" + "".join(rng.choice(["0", "1"], 4)) + "0" for _ in range(200)]
    live += ["0" + history[:4] + "0" for history in live[:100]]
    joint = [(history[:5] + "D").replace("100D", "1D00") for history in live[:80]] + live[80:]
    expected = tm.goodness_of_fit(tm.Histories(live, unsampled=[6]))
    found = tm.goodness_of_fit(tm.Histories(joint, dead="D", unsampled=[6]))
    pd.testing.assert_frame_equal(found.drop(columns="advice"), expected.drop(columns="advice"))
    assert expected.loc["overall", "df"] > 0 and "Only the live sightings" in found.loc["overall", "advice"]
    with pytest.raises(tm.DataError, match="uncertain states"):
        tm.goodness_of_fit(tm.Histories(["123"], uncertain={3: [1, 2]}))


def test_published_files(outside):
    storks = tm.read_histories(outside / "stork_live_dead" / "histories.csv", dead="2")
    assert len(storks) == 691 and "found dead: 19" in repr(storks)
    bass = inside(tm.read_histories(outside / "gaston_striped_bass" / "histories.csv", dead="D", censored="E"))
    assert (len(bass.rows), bass.found_dead.sum(), bass.lost.sum(), bass.states) == (51, 6, 2, ("1",))
    titis = tm.read_histories(outside / "titi_multievent" / "histories_uncertain.csv", uncertain={3: [1, 2]})
    assert "3 is 1 or 2 (1,231 sightings)" in repr(titis)
    names = ["age", "weight", "wing", "condition"]
    ducks = tm.read_histories(outside / "mark_inp_examples" / "blckduck.inp", layout="known_fate", covariates=names)
    assert len(ducks.times) == 9 and texts(ducks)[:4] == ["1D0000000", "11D000000", "11D000000", "111000000"]
