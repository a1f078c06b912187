import pandas as pd
import pytest

import tagmove as tm

HERRING = tm.datasets.wcvi_herring()


def assert_same(found, expected):
    assert found.releases.equals(expected.releases) and found.recoveries.equals(expected.recoveries)


def saved(tmp_path, text):
    (tmp_path / "table.csv").write_text(text)
    return tmp_path / "table.csv"


FISH = """Tag,Release date,Release area,Recapture date,Recapture area,Length
1,30/11/2001,S,02/03/2002,N,21.5
2,01/12/2001,S,NA,NA,21.50
3,5 Feb 2002,N,,,30
4,2002-07-01,N,2002-07-01,N,30
"""


@pytest.mark.filterwarnings("ignore:.*count as at large from its start")
def test_one_row_per_fish(tmp_path):
    path = saved(tmp_path, FISH)
    yearly = tm.TagReturns.from_fish(path, step="year")
    assert yearly.releases.values.tolist() == [[2001, "S", 21.5, 2], [2002, "N", 30, 2]]
    assert yearly.recoveries.values.tolist() == [[2001, "S", 21.5, 2002, "N", 1], [2002, "N", 30, 2002, "N", 1]]
    assert list(tm.TagReturns.from_fish(path, step="year", first_month=4).recoveries["time"]) == [2001, 2002]
    assert tm.TagReturns.from_fish(path, step="quarter").times == ("2001Q4", "2002Q1", "2002Q2", "2002Q3")
    assert len(tm.TagReturns.from_fish(path, step="month").times) == 9
    numbered = pd.DataFrame({"release_year": [2001, 2001], "recovery_year": [2003, None]})
    assert tm.TagReturns.from_fish(numbered).recoveries.values.tolist() == [[2001, "all", 2003, "all", 1]]


@pytest.mark.parametrize(
    ("text", "step", "message"),
    [
        (FISH, None, "row 2.*is a date.*step="),
        (FISH.replace("30/11", "10/11"), "year", "row 2.*day_first"),
        (FISH.replace("02/03/2002", "29/11/2001"), "year", "row 2.*before the release"),
        (FISH.replace("N,,,", "N,,S,"), "year", "row 4.*has a region of recovery"),
        (FISH.replace("2002,N,21.5", "2002,,21.5"), "year", "row 2, column 'Recapture area'.*needs a value"),
        (FISH.replace("\n4,", "\n1,"), "year", "row 5.*two rows"),
        (FISH.replace("5 Feb 2002", "5 Feb 20022"), "year", "row 4.*not a date"),
        (FISH.replace("30/11/2001", "30/11/01"), "year", "two-digit year"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*count as at large from its start")
def test_a_bad_fish_is_named(tmp_path, text, step, message):
    with pytest.raises(tm.DataError, match=message):
        tm.TagReturns.from_fish(saved(tmp_path, text), step=step)


def test_wide_with_regions_in_the_headers(tmp_path):
    cohort = ["release_time", "release_region"]
    wide = HERRING.recoveries.pivot_table("count", cohort, ["time", "region"], sort=False).sort_index(
        axis=1, level=0, sort_remaining=False
    )
    wide.insert(0, ("released", ""), HERRING.releases["count"].to_numpy())
    assert_same(tm.TagReturns.from_wide(wide), HERRING)
    text = """Table 4
Year,Stratum,Number released,1946,,1947,,Total,
,,,S,N,S,N,S,N
1946,S,"1,000",9,2,4,0,13,2
,N,50,1,3,,1,1,4
1947,S,70,,,5,-,5,0
Total,S,,9,2,9,0,,
,N,,1,3,0,1,,
"""
    found = tm.TagReturns.from_wide(saved(tmp_path, text))
    assert found.releases.values.tolist() == [[1946, "S", 1000], [1946, "N", 50], [1947, "S", 70]]
    assert found.recoveries.query("release_region == 'N'").iloc[:, 2:].values.tolist() == [
        [1946, "S", 1],
        [1946, "N", 3],
        [1947, "N", 1],
    ]


def test_wide_with_a_row_for_each_region_of_recovery(tmp_path):
    text = """Tag year,Tag region,Released,Recovery region,2009,2010,Not recovered
2009,A,100,A,4,1,93
,,,B,0,2,
2010,B,50,A,-,0,47
,,,B,-,3,
"""
    assert tm.TagReturns.from_wide(saved(tmp_path, text)).recoveries.values.tolist() == [
        [2009, "A", 2009, "A", 4],
        [2009, "A", 2010, "A", 1],
        [2009, "A", 2010, "B", 2],
        [2010, "B", 2010, "B", 3],
    ]
    for wrong, message in [
        (("47", "46"), "row 4.*releases less"),
        (("A,-,0,47", "A,1,0,46"), "row 4.*before the release"),
        (("2010,Not", "later,Not"), "'later'"),
    ]:
        with pytest.raises(tm.DataError, match=message):
            tm.TagReturns.from_wide(saved(tmp_path, text.replace(*wrong)))


def test_wide_for_one_region(tmp_path):
    found = tm.TagReturns.from_wide(saved(tmp_path, "year;n;1960;1961;1962\n1960;1048;72;44;0\n1961;844;;74;0\n"))
    assert found.times == (1960, 1961, 1962) and list(found.recoveries["count"]) == [72, 44, 74]


def test_every_missing_column_of_single_fish_is_named_at_once():
    fish = pd.DataFrame({"out": [2001], "back": [2002]})
    with pytest.raises(tm.DataError, match="no 'release_time' column and no 'time' column") as error:
        tm.TagReturns.from_fish(fish)
    assert "columns={'release_time': 'your header', 'time': 'your header'}" in str(error.value)
    assert tm.TagReturns.from_fish(fish, columns={"release_time": "out", "time": "back"}).times == (2001, 2002)
