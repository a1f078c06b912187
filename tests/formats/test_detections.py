import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tagmove as tm
from tagmove.tables import dates, delimited, files, reading

NOON = "2020-06-01 12:00:00"
EXPORTS = {
    "VUE": (
        f"\ufeffDate and Time (UTC),Receiver,Transmitter,Transmitter Name,Station Name,Latitude\r\n"
        f"{NOON},VR2W-7,A69-1-2,,\r\n",
        ["A69-1-2", "VR2W-7"],
    ),
    "Fathom": (
        "VEMCO DATA LOG,2.0.0,x\nRECORD TYPE,FIELD\nTEMP_DESC,Device Time (UTC),Time,Ambient\n"
        "DET_DESC,Device Time (UTC),Time,Model,Serial Number,Full ID,ID,Station Name\n"
        f"TEMP,{NOON},{NOON},9\n"
        f"DET,{NOON}.000,2020-06-01 08:00:00,VR2AR,7,A69-1-2,2,\nDET_SENS,{NOON},,VR2AR,7,A69-1-2,2,\n",
        ["A69-1-2", "VR2AR-7"],
    ),
    "GLATOS": (
        "animal_id,detection_timestamp_utc,transmitter_codespace,transmitter_id,receiver_sn,station\n"
        f"NA,{NOON},A69-1,2,7,T-1\n",
        ["A69-1-2", "T-1"],
    ),
    "OTN": (f"catalogNumber,station,receiver,tagName,dateCollectedUTC\nX-1,H1,7,A69-1-2,{NOON}\n", ["X-1", "H1"]),
    "older OTN": (f"catalognumber,station,tagname,datecollected,timezone\nX-1,H1,A69-1-2,{NOON},UTC\n", ["X-1", "H1"]),
    "ETN": (
        f"date_time,acoustic_tag_id,animal_id,receiver_id,station_name\n{NOON},A69-1-2,304,V-7,de-1\n",
        ["304", "de-1"],
    ),
    "Thelma": (
        f"Date and Time (UTC),Unix Timestamp (UTC),ID,Data,Protocol,SNR,Receiver\n{NOON},1,77,,R64K-69kHz,30,501\n",
        ["77", "501"],
    ),
    "older Thelma": (f"Date and Time (UTC),TBR Serial Number,CodeType,Id,Data\n{NOON},501,R64K,77,-\n", ["77", "501"]),
    "split VUE": (
        "Date(UTC),Time(UTC),Receiver,Transmitter\n2020-06-01,12:00:00,VR2W-7,A69-1-2\n",
        ["A69-1-2", "VR2W-7"],
    ),
    "east of UTC": ("Date and Time (UTC+10),Receiver,Transmitter\n2020-06-01 22:00:00,7,2\n", ["2", "7"]),
    "west of UTC": ("Date (GMT-03:30),Time (GMT-03:30),Receiver,Transmitter\n2020-06-01,08:30,7,2\n", ["2", "7"]),
    "plain": ("Fish ID;Site;Timestamp\n007;NA;2020-06-01T14:00:00+02:00\n", ["007", "NA"]),
    "plain in UTC": ("tag,receiver,Date,Time (UTC)\n1,2,1 June 2020,12:00\n", ["1", "2"]),
}


@pytest.fixture(params=["whole", "in blocks"])
def read(request, tmp_path, monkeypatch):
    """Both routes through the reader: for small files, and for large ones."""

    def read(text, **options):
        if request.param == "in blocks":
            monkeypatch.setattr(files, "HEAD_BYTES", len(text.encode()))
            monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 30)
            monkeypatch.setattr(reading, "BLOCK_ROWS", 2)
        (tmp_path / "export.csv").write_bytes(text.encode())
        return tm.read_detections(tmp_path / "export.csv", **options)

    return read


@pytest.mark.parametrize("name", EXPORTS)
def test_each_export_is_recognised(read, name):
    text, labels = EXPORTS[name]
    found = read(text, timezone="Asia/Tokyo")  # a zone that the format defines wins
    assert found[["animal", "station", "time"]].values.tolist() == [[*labels, pd.Timestamp(NOON, tz="UTC")]]


def test_a_fathom_file_may_hold_no_detections(read):
    assert read(f"VEMCO DATA LOG,2.0.0,x\nTEMP_DESC,Device Time (UTC),Time\nTEMP,{NOON},\n").empty


def test_loteks_text_export(tmp_path):
    text = (
        "WHS FSK Receiver Data File\n\nSerial Number:      WHS3K-42\nGMT Correction:     -05:00\n\n"
        "Decoded Tag Data:\nDate      Time      TOA      Tag ID   Type   Value   Power\n==========\n"
        "06/01/20  07:00:00  0.25000  311      P      1.5     40\n\n"
        "Receiver Sensor Messages:\nDate      Time      Sensor\n==========\n06/01/20  08:00:00  T / P\n"
    )
    (path := tmp_path / "whs.txt").write_text(text)
    with pytest.raises(tm.DataError, match="row 9.*day_first"):
        tm.read_detections(path)
    found = tm.read_detections(tm.File(path, day_first=False))
    assert found[["tag", "receiver", "time"]].values.tolist() == [["311", "WHS3K-42", pd.Timestamp(f"{NOON}.25Z")]]
    path.write_text(text.replace("0.25000", "?"))
    with pytest.raises(tm.DataError, match="row 9 is not a date, time, TOA and tag ID"):
        tm.read_detections(path)


def test_a_time_without_a_zone_needs_one(read):
    text = f'"Timestamp","Receiver","CodeSpace","Signal"\n{NOON},7,"R64K",45\n'
    with pytest.raises(tm.DataError, match="row 2, column 'Timestamp'.*timezone="):
        read(text)
    found = read(text, timezone="Europe/Copenhagen").iloc[0]
    assert (found["animal"], found["tag"], found["time"].hour) == ("45", "R64K-45", 10)


@pytest.mark.parametrize(
    ("time", "message"),
    [
        ("2020-10-25 02:30:00", "clocks change"),
        ("2020-02-30 12:00:00", "not a date"),
        ("2020", "not a date"),
        ("03/04/2020 12:00", "day_first"),
        ("", "needs a value"),
        ("0020-06-01 12:00:00", "plausible"),
    ],
)
def test_a_bad_time_is_named(read, time, message):
    with pytest.raises(tm.DataError, match=f"row 6, column 'time'.*{message}"):
        read(f"Downloaded in June\nanimal,time,station\na,{NOON},s\n\nb,{NOON},s\na,{time},s\n", timezone="Europe/Oslo")


def test_overlapping_downloads_count_once(tmp_path):
    rows = [f"a,2020-06-01T12:00:0{i}Z,{station}\n" for i, station in [(1, "s"), (2, "s"), (2, "t"), (3, "s")]]
    (tmp_path / "1.csv").write_text("animal,time,station\n" + "".join(rows[:3]))
    (tmp_path / "2.csv.gz").write_bytes(gzip.compress(("animal,time,station\n" + "".join(rows[:0:-1])).encode()))
    found = tm.read_detections(tmp_path / "*.csv*")
    assert list(found["time"].dt.second) == [1, 2, 2, 3] and found.attrs["duplicates"] == 2
    assert tm.read_detections(found).attrs["duplicates"] == 2


def test_a_stray_quote_in_a_large_file_is_reported(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "HEAD_BYTES", 40)
    (tmp_path / "big.csv").write_text(
        "animal,time,station,note\n" + "".join(f"a{i},{NOON},s,{note}\n" for i, note in enumerate(["", '"x', "", 'y"']))
    )
    with pytest.raises(tm.DataError, match="row 3: a quotation mark is not closed"):
        tm.read_detections(tmp_path / "big.csv", timezone="UTC")
    (tmp_path / "big.csv").write_text(f'animal,time,station,note\na,{NOON},s,"x\nb,{NOON},s\nc,{NOON},s"\n')
    with pytest.warns(UserWarning, match="lines lie inside quotation marks"):
        tm.read_detections(tmp_path / "big.csv", timezone="UTC")


@pytest.mark.parametrize(
    ("path", "rows", "animals", "first"),
    [
        ("vue_export/VR2W_109924_20110718_1.csv", 12_941, None, "2011-04-11 20:17:49"),
        ("glatos_exports/walleye_detections.csv", 7180, 3, "2012-04-29 01:48:37"),
        ("otn_exports/blue_shark_detections.csv", 3000, 15, "2014-08-29 06:11:09"),
        ("etn_demer/detections.csv.gz", 235_809, 14, "2014-04-18 16:02:26"),
    ],
)
def test_real_exports(outside, path, rows, animals, first):
    found = tm.read_detections(outside / path)
    assert len(found) + found.attrs["duplicates"] == rows
    assert animals in (None, found["animal"].nunique())
    assert (found["time"] == pd.Timestamp(first, tz="UTC")).any()


@pytest.mark.parametrize(
    "bad", ["2018-02-30 12:00:00", "2018-02-03 12:61:00", "2018-02-03 12:00:00" + " " * 30 + "+01"]
)
def test_a_bad_time_among_many_good_ones_is_found(tmp_path, monkeypatch, bad):
    monkeypatch.setattr(files, "HEAD_BYTES", 400)
    rows = [f"a{i},{bad if i == 3000 else NOON},s\n" for i in range(5000)]
    (tmp_path / "big.csv").write_text("animal,time,station\n" + "".join(rows))
    with pytest.raises(tm.DataError, match="row 3,?002, column 'time'"):
        tm.read_detections(tmp_path / "big.csv", timezone="UTC")


@given(st.lists(st.datetimes(), min_size=1), st.sampled_from([19, 21, 23, 26]))
def test_the_quick_reading_of_times_equals_numpys(times, width):
    texts = [time.isoformat(timespec="microseconds")[:width] for time in times]
    np.testing.assert_array_equal(dates._uniform_iso(pd.Series(texts))[0], np.array(texts, "datetime64[us]"))


def test_fathom_records_are_read_line_by_line_and_never_passed_over(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 100)
    text = (
        "VEMCO DATA LOG,2.0.0\nDET_DESC,Device Time (UTC),Model,Serial Number,Full ID,Station Name,Note\n"
        'DET,2020-01-14 00:00:01,VR2W,1,A69-1-1,S1,"an open quote\nBATTERY,3.6\n'
        '"DET",2020-01-15 00:00:01,VR2W,1,A69-1-1,"S, 2"\nDET,2020-01-16 00:00:01,VR2W,1,A69-1-1\n'
    )
    (path := tmp_path / "fathom.csv").write_text(text)
    assert tm.read_detections(path)["station"].tolist() == ["S1", "S, 2", "VR2W-1"]
    path.write_text(text.replace("01-16", "01-36"))
    with pytest.raises(tm.DataError, match=r"row 6, .* is not a date"):
        tm.read_detections(path)
    path.write_text("".join(f"x,{line}\n" for line in text.splitlines()))
    with pytest.raises(tm.DataError, match="Fathom log whose columns have been moved"):
        tm.read_detections(path)
    path.write_text(text.replace(",", ";"))
    with pytest.raises(tm.DataError, match="row 3: this DET record is not as Fathom writes it"):
        tm.read_detections(path)
