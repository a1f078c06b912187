"""Two tables joined by tag."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tagmove as tm


def tables(releases, recaptures):
    return pd.DataFrame(releases, columns=["Tag", "Date"]), pd.DataFrame(recaptures, columns=["Tag", "Date"])


def read(releases, recaptures, **options):
    out, back = tables(releases, recaptures)
    return tm.TagReturns.from_fish(out, recoveries=back, **{"step": "year"} | options)


def pairs(returns):
    return returns.recoveries[["release_time", "time", "count"]].values.tolist()


def test_two_tables_are_the_one_that_joins_them(tmp_path):
    one = pd.DataFrame(
        {
            "tag": ["a", "b", "c"],
            "release_date": ["2001-03-01", "2001-05-01", "2002-01-20"],
            "release_area": ["N", "S", "N"],
            "group": ["x", "y", "x"],
            "recovery_date": ["2002-07-01", None, "2002-02-01"],
            "recovery_area": ["S", None, "N"],
            "fleet": [2, None, 1],
        }
    )
    one.iloc[:, :4].to_csv(tmp_path / "releases.csv", index=False)
    one.drop(columns="group").dropna().astype({"fleet": int}).to_csv(tmp_path / "recaptures.csv", index=False)
    joined = tm.TagReturns.from_fish(tmp_path / "releases.csv", recoveries=tmp_path / "recaptures.csv", step="year")
    single = tm.TagReturns.from_fish(one, step="year")
    assert joined.releases.equals(single.releases) and joined.recoveries.equals(single.recoveries)
    assert joined.left_out.empty and joined.recoveries["fleet"].tolist() == [2, 1]


def test_every_recapture_is_accounted_for():
    releases = [(tag, "2001-06-01") for tag in "abcde"] + [("f", "2004-06-01")]
    recaptures = [("a", "2003-01-01"), ("A", "2002-01-01"), ("z", "2002-01-01"), ("b", "2001-05-31"), ("c", None)]
    recaptures += [("d", "2004-01-01"), (None, "2002-01-01"), ("e", "2001-06-01")]
    with pytest.warns(UserWarning, match=r"left out.*2 of the recoveries \(no release has the tag\).*lowers F"):
        returns = read(releases, recaptures, end="2003-12-31")
    assert pairs(returns) == [[2001, 2001, 1], [2001, 2002, 1]]
    assert returns.left_out[["table", "row", "reason"]].values.tolist() == [
        ["releases", 5, "after end"],
        ["recoveries", 0, "not the fish's first recapture"],
        ["recoveries", 2, "no release has the tag"],
        ["recoveries", 3, "before the release"],
        ["recoveries", 4, "no time"],
        ["recoveries", 5, "after end"],
        ["recoveries", 6, "no release has the tag"],
    ]
    assert "left out: 1 of the releases" in repr(read(releases, recaptures, end="2003-12-31", unmatched="drop"))


def test_a_recapture_needs_a_region_if_the_study_has_some():
    out, back = tables([("a", 2001), ("b", 2001)], [("a", 2002), ("b", 2002)])
    with pytest.warns(UserWarning, match="no region"):
        returns = tm.TagReturns.from_fish(
            out.assign(area=["N", "S"]), recoveries=back.assign(area=["S", None]), columns={"time": "Date"}
        )
    assert returns.recoveries["count"].sum() == 1
    with pytest.raises(tm.DataError, match="has no 'region' column"):
        tm.TagReturns.from_fish(out.assign(area=["N", "S"]), recoveries=back)


def test_a_tag_that_came_back_can_be_used_again():
    releases = [("a", "2001-06-01"), ("a", "2003-02-01"), ("b", "2001-06-01"), ("b", "2002-03-01"), ("b", "2003-04-01")]
    recaptures = [("a", "2002-01-01"), ("a", "2004-01-01"), ("b", "2003-04-01"), ("b", "2002-03-01")]
    assert pairs(read(releases, recaptures)) == [[2001, 2002, 2], [2002, 2003, 1], [2003, 2004, 1]]


def test_a_tag_on_two_fish_at_large_draws_a_warning():
    with pytest.warns(UserWarning, match=r"used again before they came back \(a\)"):
        assert pairs(read([("a", "2001-06-01"), ("a", "2002-02-01")], [("a", "2003-01-01")])) == [[2002, 2003, 1]]
    with pytest.warns(UserWarning, match="released twice at one time"):
        read([("a", "2001-06-01")] * 2, [])
    with pytest.raises(tm.DataError, match="released twice at one time"):
        read([(tag, "2001-06-01") for tag in "abcdef" * 2], [])


@pytest.mark.parametrize("spelled", [[12, 345], [12.0, 345.0], ["12.0", "345.0"], ["0012", "0345"]])
def test_tag_numbers_match_without_their_padding(spelled):
    returns = read([("0012", "2001-06-01"), ("0345", "2001-06-01")], [(tag, "2002-01-01") for tag in spelled])
    assert pairs(returns) == [[2001, 2002, 2]]


def test_padding_that_tells_tags_apart_is_kept():
    returns = read([("012", "2001-06-01"), ("12", "2002-06-01")], [(12, "2003-01-01")])
    assert pairs(returns) == [[2002, 2003, 1]]


def test_tags_that_are_mostly_unknown_are_refused():
    with pytest.raises(tm.DataError, match=r"3 of the 3 recaptures.*'T-1'.*unmatched='drop'"):
        read([(tag, "2001-06-01") for tag in (1, 2, 3)], [(f"T-{tag}", "2002-01-01") for tag in (1, 2, 3)])


def test_the_steps_run_to_the_end():
    releases = [("a", "2001-06-01")]
    assert read(releases, [], end="2003-02-01").times == (2001, 2002, 2003)
    assert read(releases, [], end="2003-02-01", first_month=4).times == (2001, 2002)
    assert read(releases, [], end="2001-10-01", step="quarter").times == ("2001Q2", "2001Q3", "2001Q4")
    for options, message in [
        ({"end": "2003-02-01", "times": [2001, 2002]}, "falls in 2003, but times stops at 2002"),
        ({"end": "2000-02-01"}, "no fish was released by"),
        ({"end": 2003}, "not a clear date"),
        ({"end": "2003-02-01", "step": None}, "end= is for tables with dates"),
    ]:
        with pytest.raises(tm.DataError, match=message):
            read(releases, [], **options)


def test_a_column_of_the_recoveries_alone_is_offered_as_the_fleet():
    out, back = tables([(tag, 2001) for tag in "abcd"], [(tag, 2002) for tag in "abc"])
    back["gear"] = ["net", "line", "net"]
    with pytest.warns(UserWarning, match=r"columns=\{'fleet': 'gear'\}"):
        tm.TagReturns.from_fish(out, recoveries=back)
    assert (
        tm.TagReturns.from_fish(out, recoveries=back, columns={"fleet": "gear"})
        .select(fleet="net")
        .recoveries["count"]
        .sum()
        == 2
    )


ROWS = st.tuples(st.sampled_from("abc"), st.integers(2001, 2005))


@settings(max_examples=40)
@given(st.lists(ROWS, min_size=1, max_size=8, unique=True), st.lists(ROWS, max_size=8), st.randoms())
def test_no_row_is_lost_and_the_order_of_rows_does_not_matter(releases, recaptures, random):
    options = {"step": None, "times": range(2001, 2006), "unmatched": "drop"}
    returns = read(releases, recaptures, **options)
    assert returns.releases["count"].sum() == len(releases)
    assert returns.recoveries["count"].sum() + len(returns.left_out) == len(recaptures)
    shuffled = read(random.sample(releases, len(releases)), random.sample(recaptures, len(recaptures)), **options)
    assert np.array_equal(pairs(shuffled), pairs(returns))
