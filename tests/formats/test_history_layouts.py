"""Histories as other programs write them. Any warning that a test does not expect fails it."""

import pandas as pd
import pytest

import tagmove as tm
from tagmove.tables import files

TEXTS = ["0101", "1100", "0011"]
LIVE = "1110 3 2;\n1011 4 1;\n0110 2 2;\n"


@pytest.fixture
def write(tmp_path):
    def write(text, name="study.txt"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def texts(source, **options):
    return tm.read_histories(source, **options).to_frame()["history"].tolist()


@pytest.mark.parametrize(
    "text",
    [
        "0;1;0;1\n1;1;0;0\n0;0;1;1\n",
        "0 1 0 1\n1 1 0 0\n\n0 0 1 1\n",
        "Trout, by year\n\n0;1;0;1\n1;1;0;0\n0;0;1;1\n",
        "0101\n1100\n0011\n",
        "0101 F\n1100 M\n0011 F\n",
        "ch sex\n0101 F\n1100 M\n0011 F\n",
        '"ch" "sex"\n"1" "0101" "F"\n"2" "1100" "M"\n"3" "0011" "F"\n',
        "y1 y2 y3 y4\n0 1 0 1\n1 1 0 0\n0 0 1 1\n",
        "1,2,3,4\n0,1,0,1\n1,1,0,0\n0,0,1,1\n",
        "0,1,2,3\n0,1,0,1\n1,1,0,0\n0,0,1,1\n",
        "H: S: $COV:sex\n0101 1 f\n1100 1 m\n0011 1 f\n",
        "/* note */\nH: H: H: H:\tS:\n0 1 0 1\t1\n1 1 0 0\t1\n0 0 1 1\t1\n",
        "glabel(1)=Marked;\n0101 1;\n1100 1;\n0011 1;\n",
        "y1,y2,y3,y4\nFALSE,TRUE,FALSE,TRUE\nTRUE,TRUE,FALSE,FALSE\nFALSE,FALSE,TRUE,TRUE\n",
        "y1,y2,y3,y4\nN,Y,N,Y\nY,Y,N,N\nN,N,Y,Y\n",
    ],
)
def test_forms_of_the_same_histories(write, text):
    assert texts(write(text)) == TEXTS


@pytest.mark.parametrize(
    "text",
    [
        "y1,y2,y3,y4\nno,yes,no,yes\nyes,yes,no,no\nno,no,yes,yes\n",
        "y1,y2,y3,y4\nFalse,True,False,True\nTrue,True,False,False\nFalse,False,True,True\n",
        "y1,y2,y3,y4\nNA,1,NA,1\n1,1,NA,NA\nNA,NA,1,1\n",
        "y1,y2,y3,y4,sex,last\nNA,1,0,1,f,NA\n1,1,0,NA,NA,3\nNA,NA,1,1,m,NA\n",
        ",y1,y2,y3,y4\n0,,1.0,0.0,1.0\n1,1.0,1.0,0.0,0.0\n2,,,1.0,1.0\n",
    ],
)
def test_a_file_and_its_dataframe_agree(write, text):
    from_file, from_frame = (tm.read_histories(source).to_frame() for source in (write(text), pd.read_csv(write(text))))
    assert list(from_file["history"]) == TEXTS
    pd.testing.assert_frame_equal(from_file.drop(columns="animal"), from_frame.drop(columns="animal"))


@pytest.mark.parametrize("text", ["0 1 0 12\n1 1 0 7\n", "1,0,1,1\n2,1,1,0\n3,0,0,1\n", "0101 2\n1100 1\n"])
def test_counts_and_ids_need_a_header(write, text):
    with pytest.raises(tm.DataError, match="has no header"):
        tm.read_histories(write(text))


def test_an_animal_that_pandas_took_for_the_header(write):
    path = write("0,1,0,1\n1,1,0,0\n0,0,1,1\n")
    with pytest.raises(tm.DataError, match="header=None"):
        tm.read_histories(pd.read_csv(path))
    assert texts(pd.read_csv(path, header=None)) == TEXTS


def test_the_headed_format(write):
    path = write("H:2001 H:2002 H:2003 S: RC: $COV:colony COV:mass\n1 0 2 4 0 7 1.5\n2 1 0 -2 0 8 2\n1 1 0 3 -1 7 3\n")
    for source in (path, pd.read_csv(path, sep=" ")):
        histories = tm.read_histories(source)
        rows = histories.to_frame()[["history", "count", "lost", "colony", "mass"]].values.tolist()
        assert rows == [["102", 4, False, 7, 1.5], ["210", 2, True, 8, 2], ["110", 3, True, 7, 3]]
        assert histories.times == (2001, 2002, 2003)


def test_blanks_beside_zeros(write):
    path = write("y1,y2,y3\n1,0,1\n1,NA,1\n")
    with pytest.raises(tm.DataError, match="row 3 has the code 'NA'"):
        tm.read_histories(path)
    with pytest.warns(UserWarning, match="row 1: the table has 0s, and also 1 empty"):
        tm.read_histories(pd.read_csv(path))
    assert texts(pd.read_csv(path).astype(object).fillna(".")) == ["101", "1.1"]
    assert texts(pd.read_csv(path), unsampled=[2]) == texts(path, unsampled=[2]) == ["1.1", "1.1"]


def test_states_can_be_called_like_answers():
    assert tm.Histories(["YN", "NY"], states=["Y", "N"]).states == ("Y", "N")
    with pytest.warns(UserWarning, match="Y and N are read as two states"):
        assert tm.Histories(["YN0", "0NY"]).states == ("N", "Y")


def test_statements_are_followed(write):
    text = "proc title Trout;\nproc chmatrix occasions=4 groups=2 etype=Live icovar=1;\ntime interval 1 .5 2;\n"
    text += "icovariates mass;\nglabel(2)=Young fish;\nglabel(1)=Adults;\n1110 3 2 1.5;\n0101 0 1 2.5;\n"
    path = write(text + "proc estimate link=Sin;\nmodel={Phi(.)};\nproc stop;\n")
    histories = tm.read_histories(path)
    rows = histories.to_frame()[["group", "count", "mass"]].values.tolist()
    assert rows == [["Adults", 3, 1.5], ["Young fish", 2, 1.5], ["Young fish", 1, 2.5]]
    assert list(histories.occasions["interval"][:3]) == [1, 0.5, 2]
    assert "proc title Trout, proc estimate" in repr(histories)
    assert list(tm.read_histories(path, groups=["a", "y"]).to_frame()["group"]) == ["a", "y", "y"]
    with pytest.raises(tm.DataError, match="labels it group 2"):
        tm.read_histories(path, groups=["young fish", "adults"])


def test_matrices_keep_their_group_numbers(write):
    text = "recovery matrix group=2;\n5 3;\n4;\n50 60;\nrecovery matrix group=1;\n9 8;\n7;\n100 200;\n"
    for start, options, first in [("", {}, 1), ("", {"groups": ["a", "y"]}, "a"), ("glabel(1)=Old;\n", {}, "Old")]:
        returns = tm.TagReturns.from_mark(write(start + text), **options)
        assert list(returns.select(group=first).releases["count"]) == [100, 200]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A1000000 A0B10000 A0A0B000 B0000001 00B0A100", "joint live-dead"),
        ("10..10 110000 100100 100001 001100", "joint live-dead"),
        ("120010 100200 110000 001202 101001", "Barker"),
        ("101010 101011 101100 110000 001010", "known-fate"),
        ("100000 110000 100100 001100 001000", "dead recoveries.*from_mark"),
    ],
)
def test_live_dead_layouts_are_named(write, text, message):
    histories = text.split()
    path = write("".join(f"{history} 1;\n" for history in histories))
    for source in (path, pd.DataFrame({"ch": histories}), pd.DataFrame(map(list, histories))):
        with pytest.raises(tm.DataError, match=f"LDLD.*{message}"):
            tm.read_histories(source)
    assert texts(path, layout="inp") == histories


def test_one_cohort_may_be_dead_recoveries(write):
    path = write("100000 80;\n110000 12;\n100100 8;\n100001 3;\n")
    with pytest.warns(UserWarning, match="may hold LDLD.*from_mark"):
        tm.read_histories(path)
    assert list(tm.TagReturns.from_mark(path).recoveries["count"]) == [12, 8, 3]


def test_other_data_types_are_named(write):
    options = {"groups": ["f", "m"]}
    for start, message in [
        ("time interval 0 1 0;", "robust design"),
        ("proc chmatrix occasions=4 etype=RDHuggins;", "robust design"),
        ("proc chmatrix occasions=4 etype=Occupancy;", "data type Occupancy"),
        ("proc chmatrix occasions=2;", "occasions=2.*LDLD"),
    ]:
        with pytest.raises(tm.DataError, match=message):
            tm.read_histories(write(f"{start}\n{LIVE}"), **options)
    path = write(f"/* Robust design, 2 x 2 */\n{LIVE}")
    with pytest.warns(UserWarning, match="may hold a robust design"):
        tm.read_histories(path, **options)
    assert len(tm.read_histories(path, layout="inp", **options)) == 14
    with pytest.raises(tm.DataError, match="known-fate"):
        tm.TagReturns.from_mark(write("proc chmatrix etype=Known;\n10 5;\n11 2;\n"))


def test_a_state_that_ends_every_history_may_be_death():
    with pytest.warns(UserWarning, match="state '2'.*found dead"):
        tm.Histories(["120", "111"], counts=[5, 9])
    assert tm.Histories(["120", "111"], counts=[5, 9], states=["1", "2"]).states == ("1", "2")


def test_one_state_is_written_as_ones(write):
    path = write("")
    options = tm.Histories([["lake", "0", "lake"], ["lake", "lake", "0"]]).to_inp(path)
    assert path.read_text().endswith("101 1;\n110 1;\n") and tm.read_histories(path, **options).states == ("lake",)


def test_a_long_table_with_rows_for_misses():
    rows = [(i, 2011 + t, int(code)) for i, history in enumerate(TEXTS) for t, code in enumerate(history)]
    table = pd.DataFrame(rows, columns=["id", "year", "detected"])
    remedy = "columns={'state': 'detected'}"
    with pytest.raises(tm.DataError, match=remedy):
        tm.read_histories(table)
    with pytest.warns(UserWarning, match=remedy):
        tm.read_histories(table, covariates=[])
    for frame in (table, table.astype({"detected": bool})):
        assert texts(frame, columns={"state": "detected"}) == TEXTS
    assert "unused:     detected" in repr(tm.read_histories(table, ignore=["detected"]))


def test_a_long_table_with_an_empty_occasion():
    table = pd.DataFrame({"id": [1, 1, 2], "year": [2001, 2003, 2001]})
    with pytest.warns(UserWarning, match="no rows for the occasions 2002"):
        tm.read_histories(table)
    assert texts(table, unsampled=[2002]) == ["1.1", "1.0"]
    assert texts(table, occasions=[2001, 2002, 2003]) == ["101", "100"]


def test_counts_under_another_name():
    table = pd.DataFrame({"ch": TEXTS, "n_fish": [4, 5, 6]})
    with pytest.warns(UserWarning, match="'n_fish' is kept as a covariate"):
        tm.read_histories(table)
    assert len(tm.read_histories(table, columns={"count": "n_fish"})) == 15
    assert len(tm.read_histories(table, covariates=["n_fish"])) == 3


def test_occasions_read_back_with_their_intervals():
    original = tm.Histories(TEXTS, intervals=[1, 2, 0.5])
    assert tm.Histories(TEXTS, occasions=original.occasions).occasions.equals(original.occasions)


@pytest.mark.parametrize("text", [LIVE, "ch,freq\n0101,2\n1100,1\n", "0101\n1100\n", "y1,y2,y3\n0,1,1\n1,1,0\n"])
def test_a_file_is_read_once_whatever_its_layout(write, monkeypatch, text):
    reads = []
    read_bytes = files.read_bytes
    monkeypatch.setattr(files, "read_bytes", lambda file: reads.append(file) or read_bytes(file))
    tm.read_histories(write(text), **({"groups": ["a", "b"]} if text == LIVE else {}))
    assert len(reads) == 1
