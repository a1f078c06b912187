import pandas as pd
import pyarrow as pa
import pytest

import tagmove as tm
from tagmove.tables import files, reading
from tagmove.tables.grids import read_grid


@pytest.fixture(params=["parquet", "arrow", "polars"])
def given(request, tmp_path):
    def given(**columns):
        if request.param == "polars":
            return pytest.importorskip("polars").DataFrame(columns)
        if request.param == "arrow":
            return pa.table(columns)
        pd.DataFrame(columns).to_parquet(path := tmp_path / f"{len(list(tmp_path.iterdir()))}.parquet")
        return path

    return given


def test_tag_returns(given):
    releases = given(year=[2001, 2002], area=["01", "01"], count=[50, 60])
    recoveries = given(release_time=[2001], release_region=["01"], time=[2002], region=["01"], count=[4])
    wide = given(year=[2001, 2002], area=["01", "01"], released=[50, 60], **{"2001": [0, None], "2002": [4, 0]})
    for data in (tm.TagReturns(releases, recoveries), tm.TagReturns.from_wide(wide)):
        assert data.releases.values.tolist() == [[2001, "01", 50], [2002, "01", 60]]
        assert data.recoveries.values.tolist() == [[2001, "01", 2002, "01", 4]]
    assert tm.TagReturns.from_mark(given(ch=["1001", "0010"], freq=[3, 5])).releases["count"].tolist() == [3, 5]
    fish = given(tag=[1, 2], release_date=["2001-01-04", "2001-02-06"], recovery_date=["2002-01-01", None])
    assert tm.TagReturns.from_fish(fish, step="year").recoveries["time"].tolist() == [2002]


def test_histories(given):
    for source in (
        given(ch=["011", "110"]),
        given(y1=[0, 1], y2=[1, 1], y3=[1, 0]),
        given(animal=["a", "a", "b", "b"], time=[2, 3, 1, 2]),
        given(**{"H:": ["011", "110"], "S:": [1, 1]}),
    ):
        histories = tm.read_histories(source, occasions=given(time=[1, 2, 3]))
        assert histories.to_frame()["history"].tolist() == ["011", "110"]


def test_keys_and_grids(given):
    assert tm.AgeLengthKey(given(length=[10.5, 20.5], age=[1, 2])).counts.values.tolist() == [[1, 0], [0, 1]]
    effort = read_grid(given(region=["S", "N"], effort=[2.5, 1.0]), "effort", {"region": ["N", "S"]})
    assert effort["value"].values.tolist() == [1.0, 2.5]


def test_detections(given, monkeypatch):
    monkeypatch.setattr(reading, "BLOCK_ROWS", 2)
    times = list(pd.date_range("2020-06-01", periods=3, tz="Asia/Tokyo").to_pydatetime())
    source = given(animal=["007", "007", "8"], time=times, station=["a", "b", "a"])
    for sources in (source, [source, source]):
        found = tm.read_detections(sources)
        assert (found["animal"].tolist(), found["time"].tolist()) == (["007", "007", "8"], times)


def test_tables_in_memory_make_histories():
    mass = pa.table({"mass": [1.5, 2.5]})
    frame = tm.Histories(pa.table({"ch": ["011", "110"]}), covariates=mass).to_frame()
    assert frame[["history", "mass"]].values.tolist() == [["011", 1.5], ["110", 2.5]]


def test_polars_categories_and_long_numbers_survive():
    pl = pytest.importorskip("polars")
    tags = [2**60 + 1, None]
    table = pl.DataFrame({"time": ["2020-06-01T12:00:00Z"] * 2, "animal": tags, "tag": ["x", "y"], "site": ["b", "a"]})
    found = tm.read_detections(table.cast({"site": pl.Categorical}))
    assert found[["animal", "station"]].values.tolist() == [[str(tags[0]), "b"], ["y", "a"]]


def test_a_parquet_file_is_named_in_errors_and_takes_options(tmp_path, monkeypatch):
    path = tmp_path / "fish.parquet"
    pd.DataFrame({"release_date": ["03/04/2001"], "recovery_date": ["05/06/2001"]}).to_parquet(path)
    with pytest.raises(tm.DataError, match=r"fish.parquet\), row 1.*day_first"):
        tm.TagReturns.from_fish(path, step="month")
    assert tm.TagReturns.from_fish(tm.File(path, day_first=True), step="month").times[0] == "2001-04"
    with pytest.raises(tm.DataError, match="sheet= does not apply"):
        tm.TagReturns.from_fish(tm.File(path, sheet="a"))
    monkeypatch.setattr(files, "MAX_BYTES", 10)
    with pytest.raises(tm.DataError, match="over the limit"):
        tm.TagReturns.from_fish(path)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(tm.DataError, match="not a readable Parquet file"):
        tm.TagReturns.from_fish(path)
