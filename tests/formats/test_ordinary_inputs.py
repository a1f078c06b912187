"""Files and tables as people keep them: each is read rightly, or says what is wrong."""

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tagmove as tm
from tagmove.tables import delimited, files, reading

NOON = "2020-01-01 12:00:00"


def written(tmp_path, text, name="table.csv"):
    (path := tmp_path / name).parent.mkdir(exist_ok=True)
    path.write_text(text, "utf-8")
    return path


@pytest.mark.parametrize(
    "rows",
    ['b,",110\nc,",101', 'b,"Weir,110\nc,"Pool",101', 'b,"Weir,110\nc,Pool",101', 'b,",110\nc,",NA', 'b,"Weir,110\nc'],
)
def test_a_stray_quotation_mark_joins_no_rows(tmp_path, rows):
    with pytest.raises(tm.DataError, match="row 3: a quotation mark is not closed"):
        tm.read_histories(written(tmp_path, f"animal,site,history\na,Weir,100\n{rows}\nd,Pool,111\n"))


def test_a_note_of_two_lines_is_one_cell(tmp_path):
    path = written(tmp_path, 'animal,history,note\na,110,"scar\nfin clip, left, healed"\nb,101,ok\n')
    assert tm.read_histories(path).to_frame()["note"].tolist() == ["scar\nfin clip, left, healed", "ok"]


def heard_at(header="time", times=(NOON,), timezone=None, **others):
    table = pd.DataFrame({"animal": list("abc")[: len(times)], "station": "s", header: times, **others})
    return tm.read_detections(table, columns={"time": header}, timezone=timezone)["time"].dt.hour.tolist()


@pytest.mark.parametrize("header", ["Time (UTC\u20138)", "Time (Etc/GMT+8)", "Time (America/Vancouver)"])
def test_a_zone_in_a_header(header):
    assert heard_at(header) == [20]


@pytest.mark.parametrize("header", ["Date.and.Time..UTC.08.00.", "time_utc_minus_8", "Local time (not UTC)"])
def test_a_zone_that_cannot_be_read_is_not_utc(header):
    assert heard_at(header, timezone="Etc/GMT+8") == [20]
    with pytest.raises(tm.DataError, match="has no time zone"):
        heard_at(header)


def test_each_row_has_its_own_zone():
    table = pd.DataFrame({"animal": list("abc"), "station": "s", "time": NOON, "timezone": ["UTC", "UTC+2", None]})
    assert tm.read_detections(table, timezone="America/Halifax")["time"].dt.hour.tolist() == [12, 10, 16]
    with pytest.raises(tm.DataError, match="'ship time' is not a known zone"):
        tm.read_detections(table.assign(timezone="ship time"))
    with pytest.raises(tm.DataError, match="'UTC\\+2' is not UTC"):
        tm.read_detections(table.rename(columns={"time": "time_utc"}))


def test_otns_tags_and_release_records():
    table = pd.DataFrame({"catalogNumber": "X", "station": ["Dock", "S1"], "receiver": ["release", "7"]})
    table = table.assign(tagName="A69-9001-11", codeSpace="A69-9001", dateCollectedUTC=[NOON, "2020-05-03 00:00:00"])
    found = tm.read_detections(table)
    assert found[["tag", "receiver"]].to_numpy().tolist() == [["A69-9001-11", "7"]]
    assert found.attrs == tm.read_detections(found).attrs == {"duplicates": 0, "release_records": 1}


@pytest.mark.parametrize("days", [("13/02", "01/03"), ("01/03", "13/02")])
def test_the_blocks_of_a_file_settle_its_dates_together(tmp_path, monkeypatch, days):
    monkeypatch.setattr(reading, "BLOCK_ROWS", 3)
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 50)
    text = "animal,station,time\n" + "".join(f"a,s,{day}/2020 10:0{i}\n" for day in days for i in range(9))
    found = tm.read_detections(written(tmp_path, text), timezone="UTC")
    assert found["time"].dt.month.tolist() == [2] * 9 + [3] * 9
    with pytest.raises(tm.DataError, match="is not a date"):
        tm.read_detections(written(tmp_path, text + "a,s,03/14/2020 10:00\n" * 9), timezone="UTC")


def test_a_pattern_in_a_folder_with_brackets(tmp_path):
    folder = written(tmp_path, f"animal,station,time\na,s,{NOON}Z\n", "Lake [2020]/a.csv").parent
    assert len(tm.read_detections(folder / "*.csv")) == 1


def test_a_negative_count_is_a_loss_on_capture():
    frame = tm.read_histories(pd.DataFrame({"ch": ["110", "101"], "freq": [-4, 7]})).to_frame()
    assert frame[["count", "lost"]].to_numpy().tolist() == [[4, True], [7, False]]
    with pytest.warns(UserWarning, match="caught and not put back.*make the count negative"):
        tm.Histories(["120", "111"], counts=[5, 9])


def test_a_column_called_tag_can_be_a_covariate():
    table = pd.DataFrame({"ch": ["101", "110", "100"], "tag": ["dart", "dart", "disc"]})
    assert tm.read_histories(table, covariates=["tag"]).to_frame()["tag"].tolist() == ["dart", "dart", "disc"]


def test_a_file_that_states_known_fates_gives_kaplan_meier(tmp_path):
    text = "proc chmatrix occasions=2 groups=1 etype=Known;\n1010 30;\n1011 10;\n1100 10;\n"
    known = {"detection": tm.Rate(fixed=1), "recovery": tm.Rate(fixed=1)}
    fates = tm.read_histories(written(tmp_path, text, "fates.inp"))
    best = tm.ArnasonSchwarz(fates, survival=tm.Rate(by=["time"]), **known).maximize()
    cumulative = tm.telemetry.cumulative_survival(best).estimates["cumulative_survival"]
    np.testing.assert_allclose(cumulative, [0.8, 0.6], atol=1e-5)


def fish_caught_twice(header):
    fish = pd.DataFrame({header: range(5000, 5100), "release_time": 2020, "time": [2020] * 30 + [None] * 70})
    return pd.concat([fish, fish[:10].assign(time=2021)], ignore_index=True)


@pytest.mark.parametrize("header", ["TagNum", "tag_no", "PIT code"])
def test_a_fish_with_two_rows_is_refused(header):
    with pytest.raises(tm.DataError, match="row 100.*5000 has two rows"):
        tm.TagReturns.from_fish(fish_caught_twice(header))


def test_one_recovery_that_a_join_gave_to_two_releases_is_refused_and_a_tag_used_again_is_not():
    fish = fish_caught_twice("TagNum").assign(release_time=[2020] * 100 + [2021] * 10)
    assert tm.TagReturns.from_fish(fish).releases["count"].sum() == 110
    with pytest.raises(tm.DataError, match="row 100.*5000 has two rows"):
        tm.TagReturns.from_fish(fish.assign(time=fish["time"].replace(2020, 2021)))


def test_one_bad_count_of_pings_does_not_lose_the_others():
    with pytest.raises(tm.DataError, match="row 1, column 'n_detections': '#REF!' is not a number"):
        heard_at(times=[NOON] * 2, timezone="UTC", n_detections=["5", "#REF!"])


def test_tag_numbers_are_known_by_their_repeats_under_any_header():
    with pytest.warns(UserWarning, match="'merke' looks like a tag number, and 5000 has two rows, as have 9 more"):
        tm.TagReturns.from_fish(fish_caught_twice("merke"))
    weights = np.random.default_rng(1).integers(100, 250, 110)
    tm.TagReturns.from_fish(fish_caught_twice("merke").assign(weight=weights), ignore=["merke"])


def test_a_table_of_recaptures_alone_is_questioned():
    with pytest.warns(UserWarning, match="all 30 fish were recovered"):
        tm.TagReturns.from_fish(fish_caught_twice("tag")[:30])


def by_part(word, parts):
    releases = pd.DataFrame({"year": 2010, word: parts[:2], "count": 50})
    recoveries = pd.DataFrame(
        {"release_year": 2010, f"release_{word}": parts[0], "year": [2010, 2011], word: parts[1:]}
    )
    return releases, recoveries.assign(count=3)


@pytest.mark.parametrize(
    ("word", "parts", "times"),
    [
        ("quarter", [3, 4, 1], ("2010Q3", "2010Q4", "2011Q1")),
        ("Quarter", ["Q3", "Q4", "Q1"], ("2010Q3", "2010Q4", "2011Q1")),
        ("month", [11, 12, 1], ("2010-11", "2010-12", "2011-01")),
        ("month", ["Nov", "December", "jan"], ("2010-11", "2010-12", "2011-01")),
    ],
)
def test_a_year_and_a_part_of_it_are_one_time(word, parts, times):
    releases, recoveries = by_part(word, parts)
    returns = tm.TagReturns(releases, recoveries)
    assert returns.times == times and returns.recoveries["time"].tolist() == list(times[1:])
    fish = pd.concat([recoveries.drop(columns="count"), recoveries.iloc[:1, :2]], ignore_index=True)
    fish = fish.rename(columns={"year": "recovery_year", word: f"recovery_{word}"})
    assert tm.TagReturns.from_fish(fish).recoveries["time"].tolist() == list(times[1:])


def test_seasons_and_years_that_were_chosen_alone_are_questioned():
    with pytest.warns(UserWarning, match="read as the quarters"):
        assert tm.TagReturns(*by_part("season", [3, 4, 1])).times == ("2010Q3", "2010Q4", "2011Q1")
    with pytest.warns(UserWarning, match="cuts them finer.*Join the two columns"):
        tm.TagReturns(*by_part("quarter", [3, 4, 1]), columns={"time": "year"})
    assert tm.TagReturns(*by_part("season", [3, 4, 1]), ignore=["season", "release_season"]).times == (2010, 2011)
    with pytest.raises(tm.DataError, match="row 1, column 'month': 13 makes no month"):
        tm.TagReturns(*by_part("month", [11, 13, 1]))


def test_a_formatted_cell_far_from_the_data_adds_no_rows(tmp_path):
    book = openpyxl.Workbook()
    for row in (["history"], ["110"], ["101"]):
        book.active.append(row)
    book.active["XFD100000"].number_format = "0.00"
    book.save(tmp_path / "fish.xlsx")
    rows = files.worksheets((tmp_path / "fish.xlsx").read_bytes(), tm.File("fish.xlsx"))["Sheet"]
    assert rows == [(1, ["history"]), (2, ["110"]), (3, ["101"])]


def test_parquet_is_measured_as_it_unpacks(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 1_000_000)
    column = pa.DictionaryArray.from_arrays(np.zeros(5000, "int8"), ["1" + "0" * 1999])
    pq.write_table(pa.table({"history": column}), tmp_path / "fish.parquet", store_schema=False)
    with pytest.raises(tm.DataError, match="over the limit of 1 MB"):
        tm.read_histories(tmp_path / "fish.parquet")


def test_limits_are_met_before_the_work(tmp_path, monkeypatch):
    with pytest.raises(tm.DataError, match="bins lists 1,000,000,000,000"):
        tm.AgeLengthKey(pd.DataFrame({"length": [10, 20], "age": [1, 2]}), bins=range(10**12))
    monkeypatch.setattr(delimited, "read", None)
    with pytest.raises(tm.DataError, match="6,000 occasions"):
        tm.read_histories(written(tmp_path, ",".join(f"y{i + 1}" for i in range(6000)) + "\n"))


def test_whole_numbers_come_as_r_and_numpy_pass_them(tmp_path):
    model = tm.ArnasonSchwarz(tm.Histories(["110", "101", "100", "011", "010"], counts=[8, 5, 30, 7, 20]))
    assert model.prior(3.0, seed=1.0).equals(model.prior(np.int64(3), seed=1))
    with pytest.raises(tm.DataError, match="whole number"):
        model.prior(3, seed=1.5)
    scenarios = {"a": tm.studies.Scenario(model, {"survival": 0.7, "detection": 0.5})}
    options = {"replicates": 1.0, "workers": 1, "method": "posterior", "chains": 1.0, "progress": False}
    with pytest.warns(tm.ConvergenceWarning):  # of one chain
        results = tm.studies.run(scenarios, folder=tmp_path, draws=np.int64(100), **options)
    assert results.replicates["status"].tolist() == ["unconverged"]
