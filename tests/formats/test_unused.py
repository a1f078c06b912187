"""What the user gave is used or named, and each remedy gives the right data. Any other warning fails a test."""

import pandas as pd
import pytest

import tagmove as tm
from tagmove.facade import inside
from tagmove.tables.grids import read_grid

RELEASES = pd.DataFrame({"time": [2001, 2002], "count": 500})
RECOVERIES = pd.DataFrame({"release_time": [2001, 2001, 2002], "time": [2001, 2002, 2002], "count": [40, 20, 38]})


def saved(tmp_path, text):
    (tmp_path / "table.csv").write_text(text)
    return tmp_path / "table.csv"


@pytest.mark.parametrize(
    "extra",
    [
        {"notes": ["", "late report", "checked"]},
        {"lake": "Erie"},
        {"mean weight": [1.2, 1.2, 2.5]},
        {"report date": ["2001-03-01", "2002-03-01", "2002-03-01"]},
    ],
)
def test_harmless_columns_are_only_named(extra):
    returns = tm.TagReturns(RELEASES, RECOVERIES.assign(**extra))
    assert returns.regions == ("all",) and f"unused:  {next(iter(extra))}" in repr(returns.pool())


def test_a_class_under_another_name():
    releases = pd.concat([RELEASES.assign(tag_type="reward"), RELEASES.assign(tag_type="plain")])
    tables = releases, RECOVERIES.assign(tag_type=["reward", "plain", "plain"])
    with pytest.warns(UserWarning, match=r"'tag_type' \(reward, plain\).*columns=.*ignore=\['tag_type'\]"):
        tm.TagReturns(*tables)
    assert list(tm.TagReturns(*tables, ignore=["tag_type"]).releases["count"]) == [1000, 1000]
    assert inside(tm.TagReturns(*tables, columns={"group": "tag_type"})).pooled() == {"group": ("reward", "plain")}


@pytest.mark.parametrize("labels", [["east", "west", "west"], [1, 2, 2]])
def test_a_column_that_may_be_the_region(labels):
    fish = pd.DataFrame({"release_year": 2001, "recovery_year": [2001, None, None], "Gebiet": labels})
    with pytest.raises(tm.DataError, match="'Gebiet' may be it"):
        tm.TagReturns.from_fish(fish)
    assert tm.TagReturns.from_fish(fish, ignore=["Gebiet"]).regions == ("all",)
    with pytest.raises(tm.DataError, match="no 'region' column, and the study has 2 regions"):
        tm.TagReturns.from_fish(fish, columns={"release_region": "Gebiet"})


def test_one_named_region_needs_naming_once():
    assert set(tm.TagReturns(RELEASES.assign(region="Erie"), RECOVERIES).recoveries["region"]) == {"Erie"}


def test_fates_of_single_fish():
    fish = pd.DataFrame({"release_year": 2001, "recovery_year": [2001, 2001, None]})
    assert inside(tm.TagReturns.from_fish(fish.assign(fate=["kept", "let go", None]))).fates == ("kept", "let go")
    assert len(tm.TagReturns.from_fish(fish.assign(recovered=[1, 1, 0])).recoveries) == 1
    with pytest.warns(UserWarning, match="'harvested'"):
        tm.TagReturns.from_fish(fish.assign(harvested=[1, 0, 0]))
    with pytest.raises(tm.DataError, match="row 2.*recovery that has no time"):
        tm.TagReturns.from_fish(fish.assign(recovered="yes"))


def test_a_wide_table_loses_no_rows_and_counts_none_twice(tmp_path):
    text = "year,released,fate,2001,2002,notes\n2001,100,kept,5,3,\n,,let go,2,1,wet\nTotal,100,,7,4,\n"
    text += "2002,80,kept,,6,\nTotal,80,,,6,\nFrom the annual report,,,,,\n"
    path = saved(tmp_path, text)
    for source in (path, pd.read_csv(path)):
        returns = tm.TagReturns.from_wide(source)
        assert list(returns.releases["count"]) == [100, 80] and "unused:  notes" in repr(returns)
        assert list(returns.select(fate="kept").recoveries["count"]) == [5, 3, 6]
    with pytest.raises(tm.DataError, match="row 3.*count twice"):
        tm.TagReturns.from_wide(saved(tmp_path, text.replace(",,let go", "2001,100,let go")))
    path = saved(tmp_path, text.replace("notes", "weather"))
    with pytest.raises(tm.DataError, match=r"ignore=\['weather'\]"):
        tm.TagReturns.from_wide(path)
    assert tm.TagReturns.from_wide(path, ignore=["weather"]).recoveries["count"].sum() == 17


def test_a_file_and_its_dataframe_agree(tmp_path):
    path = saved(tmp_path, ",year,released\n1,2001,500\n,,\n2,2002,500\nTotal,,1000\n")
    for source in (path, pd.read_csv(path)):
        assert tm.TagReturns(source, RECOVERIES).releases.values.tolist() == [[2001, "all", 500], [2002, "all", 500]]
    path = saved(tmp_path, "year,area,n,1946,1946,1947,\n,,,S,N,S,N\n1946,S,90,9,2,4,0\n,N,50,1,3,,1\n")
    assert tm.TagReturns.from_wide(pd.read_csv(path)).recoveries.equals(tm.TagReturns.from_wide(path).recoveries)


@pytest.mark.parametrize(
    "text", ["year  released\n2001   500\n2002   500\n", '"year" "released"\n"1" 2001 500\n"2" 2002 500\n']
)
def test_spaces_separate_any_table(tmp_path, text):
    assert list(tm.TagReturns(saved(tmp_path, text), RECOVERIES).releases["count"]) == [500, 500]


def test_options_that_do_not_apply(tmp_path):
    strings, inp = pd.DataFrame({"ch": ["1100", "1000"], "site": "a"}), saved(tmp_path, "1100 3;\n1000 9;\n")
    for call, message in [
        (lambda: tm.TagReturns(RELEASES, RECOVERIES, columns={"group": "sex"}), "'sex', which is not among"),
        (lambda: tm.TagReturns(RELEASES, RECOVERIES, ignore=["sex"]), "'sex', which is not among"),
        (lambda: tm.TagReturns.from_mark(strings, groups=["a"]), "groups= does not apply"),
        (lambda: tm.TagReturns.from_mark(inp, columns={"count": "n"}), "columns= does not apply"),
        (lambda: tm.read_histories(inp, columns={"count": "n"}), "columns= does not apply"),
        (lambda: tm.read_histories(tm.File(inp, sheet="a")), "sheet= does not apply"),
        (lambda: tm.read_histories(strings, columns={"state": "site"}), "no use in this layout"),
    ]:
        with pytest.raises(tm.DataError, match=message):
            call()


def test_a_mistyped_year():
    recoveries = RECOVERIES.assign(time=[2001, 2002, 2012])
    with pytest.warns(UserWarning, match="2003 to 2011.*Is 2012 mistyped, in recoveries, row 2.*times="):
        tm.TagReturns(RELEASES, recoveries)
    assert len(tm.TagReturns(RELEASES, recoveries, times=range(2001, 2013)).pool().times) == 12


def test_closed_seasons_pass_but_a_stray_month_does_not():
    def read(months):
        recoveries = pd.DataFrame({"release_time": "2001-06", "time": months, "count": 1})
        return tm.TagReturns(pd.DataFrame({"time": ["2001-06"], "count": 99}), recoveries)

    summers = [f"{year}-0{month}" for year in (2001, 2002) for month in (6, 7, 8)]
    assert len(read(summers).times) == 15
    with pytest.warns(UserWarning, match="steps 2002-09 to 2003-06,"):
        read([*summers, "2003-07"])


def test_rows_of_effort_that_are_passed_over():
    axes = {"time": ["2001-06", "2001-07"]}
    effort = pd.DataFrame({"time": ["2001-06-01", "2001-07-01", "2001-08-01"], "effort": [1, 2, 3], "boat": "a"})
    assert read_grid(effort, "effort", axes).attrs["unused"] == ["boat", "time 2001-08-01"]
    with pytest.warns(UserWarning, match="rows for 2001-07-15 are not used"):
        read_grid(effort.replace("2001-08-01", "2001-07-15"), "effort", axes)


def test_a_key_names_counts_that_it_does_not_use():
    long = pd.DataFrame({"length": [10, 20], "age": [1, 2], "n_fish": [7, 9], "sex": ["f", "m"]})
    with pytest.warns(UserWarning, match="'n_fish' is not used"):
        tm.AgeLengthKey(long)
    key = tm.AgeLengthKey(long, columns={"count": "n_fish"})
    assert key.counts.to_numpy().sum() == 16 and "unused: sex" in repr(key)
    wide = pd.DataFrame({"length": [10, 20], "1": [5, 1], "2": [1, 4], "3-5": [0, 6]})
    with pytest.warns(UserWarning, match="'3-5' is not used"):
        tm.AgeLengthKey(wide)
    assert tm.AgeLengthKey(wide, ignore=["3-5"]).ages == (1, 2)
    assert tm.AgeLengthKey(wide.rename(columns={"3-5": "3 plus"})).ages == (1, 2, 3)
