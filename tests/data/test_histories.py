import pandas as pd
import pytest

import tagmove as tm

TEXTS = ["A0B", "0BA", "00A"]


def texts(histories):
    return histories.to_frame()["history"].tolist()


def test_strings_wide_and_long_tables_agree(tmp_path):
    wide = pd.DataFrame(
        {"id": ["x", "y", "z"], "y2001": ["A", 0, None], "y2002": [0, "B", ""], "y2003": ["B", "A", "A"]}
    )
    long = pd.DataFrame({"ID": list("xxyyzz"), "Year": [2001, 2003, 2003, 2002, 2003, 2003], "Site": list("ABABAA")})
    strings = pd.DataFrame({"animal": ["x", "y", "z"], "ch": TEXTS})
    expected = tm.Histories(TEXTS, animals=list("xyz"), occasions=[2001, 2002, 2003], covariates={"mass": [1.5, 2, 3]})
    mass = dict(zip("xyz", [1.5, 2, 3], strict=True))
    for table, options in ((wide, {}), (long, {}), (strings, {"occasions": [2001, 2002, 2003]})):
        table = table.assign(mass=table.iloc[:, 0].map(mass))
        table.to_csv(tmp_path / "table.csv", index=False)
        for source in (table, tmp_path / "table.csv"):
            pd.testing.assert_frame_equal(tm.read_histories(source, **options).to_frame(), expected.to_frame())


def test_a_history_in_a_file_keeps_its_leading_zeros(tmp_path):
    (tmp_path / "birds.csv").write_text("ch,freq\n0011,3\n1000,2\n")
    assert texts(tm.read_histories(tmp_path / "birds.csv")) == ["0011", "1000"]
    with pytest.raises(tm.DataError, match="leading zeros"):
        tm.read_histories(pd.read_csv(tmp_path / "birds.csv"))


def test_to_frame_reads_back():
    histories = tm.Histories(
        [["north", 0, "south"], ["south", ".", 0]], counts=[2, 3], last=[3, 2], lost=[1, 0], groups=["b", "a"]
    )
    assert histories.states == ("north", "south")
    pd.testing.assert_frame_equal(tm.read_histories(histories.to_frame()).to_frame(), histories.to_frame())


def test_m_array():
    table = tm.Histories(["A0B", "ABA", "A00", "AB0", "00A"], counts=[1, 2, 4, 8, 16], lost=[0, 0, 0, 1, 0]).m_array()
    assert table.loc[(1, "A")].tolist() == [15, 0, 10, 0, 1, 4]
    assert table.loc[(2, "B")].tolist() == [2, 0, 0, 2, 0, 0]
    assert table.loc[(1, "A"), (3, "B")] == 1


def test_codes_can_be_named_and_ordered():
    histories = tm.Histories(["120", "201"], states={2: "bay", 1: "coast", 3: "river"})
    assert histories.states == ("bay", "coast", "river") and texts(histories)[0] == "coast,bay,0"


def test_dates_and_seasons():
    occasions = pd.DataFrame({"date": ["2020-01-01", "8 Jan 2020", "29/01/2020"], "season": ["a", "a", "b"]})
    with pytest.raises(tm.DataError, match="unevenly spaced, by 7 to 21"):
        tm.Histories(TEXTS, occasions=occasions)
    histories = tm.Histories(TEXTS, occasions=occasions, intervals="7D")
    assert histories.times == ("2020-01-01", "2020-01-08", "2020-01-29")
    assert histories.occasions["interval"].tolist()[:2] == [1, 3]
    monthly = tm.Histories(TEXTS, occasions=pd.date_range("2021-01-01", periods=3, freq="MS"))
    assert monthly.occasions["interval"].tolist()[:2] == [1, 1]


@pytest.mark.parametrize(
    ("histories", "options", "message"),
    [
        (["A0B", "AB", "0BA"], {}, "row 1 has 2 occasions"),
        (["A0B", "000"], {"animals": ["x", "y"]}, r"row 1 \(animal 'y'\) has no sighting"),
        (["A0B", "A-B"], {}, "row 1 has the code '-'"),
        (["A0B", "a0B"], {}, "only by case"),
        (TEXTS, {"states": ["A"]}, "row 0 has the state 'B'"),
        (TEXTS, {"counts": [1, 2.5, 1]}, "row 1, column 'count': 2.5 is not a whole"),
        (TEXTS, {"counts": [1, 0.5, 1]}, "not a whole number"),
        (TEXTS, {"counts": [1]}, "one count for each"),
        (TEXTS, {"last": [2, 3, 3]}, "row 0, column 'last': 2 is before"),
        (TEXTS, {"last": [3, 9, 3]}, "9 is not one of"),
        (TEXTS, {"lost": [0, "maybe", 1]}, "not true or false"),
        (TEXTS, {"animals": ["x", "y", "x"]}, "two rows"),
        (TEXTS, {"unsampled": [3]}, "row 0 has a sighting on the unsampled occasion 3"),
        (TEXTS, {"occasions": [1, 2]}, "occasions lists 2"),
        (TEXTS, {"occasions": [1990, 1991, 1995]}, "unevenly"),
        (TEXTS, {"intervals": [1, 0]}, "2 positive numbers"),
        ([], {}, "no animals"),
        ("A0B", {}, "must be a list"),
        (["A", "B"], {}, "at least two"),
    ],
)
def test_bad_histories_are_refused(histories, options, message):
    with pytest.raises(tm.DataError, match=message):
        tm.Histories(histories, **options)


def test_a_long_table_must_agree_with_itself():
    long = pd.DataFrame({"animal": [1, 1, 1], "time": [1, 3, 3], "state": list("AAB"), "mass": [5, None, 6]})
    with pytest.raises(tm.DataError, match="row 2, column 'time'.*another state"):
        tm.read_histories(long)
    with pytest.raises(tm.DataError, match="row 2, column 'mass'.*covariates="):
        tm.read_histories(long.assign(state="A"))
    assert texts(tm.read_histories(long.assign(state="A"), covariates=[], occasions=range(5))) == ["0A0A0"]


def test_a_wide_table_with_unclear_columns_asks():
    wide = pd.DataFrame({"spring": [1, 0], "summer": [0, 1], "tagged twice": [1, 0]})
    with pytest.raises(tm.DataError, match="occasions=.*covariates="):
        tm.read_histories(wide)
    assert texts(tm.read_histories(wide, occasions=["spring", "summer"])) == ["10", "01"]
    assert texts(tm.read_histories(wide, covariates=["tagged twice"])) == ["10", "01"]
