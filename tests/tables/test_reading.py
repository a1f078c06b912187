import gzip

import pandas as pd
import pytest

import tagmove as tm
from tests.designs import RECOVERY_COLUMNS

CLEAN = "time,region,count\n2001,Süd,1117\n2001,NA,50\n2002,01,80\n"


def read(tmp_path, content, **options):
    path = tmp_path / "releases.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return tm.TagReturns(tm.File(path, **options), pd.DataFrame(columns=RECOVERY_COLUMNS)).releases.values.tolist()


EXPECTED = [[2001, "Süd", 1117], [2001, "NA", 50], [2002, "01", 80]]
FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";").replace("1117", "1.117").replace("50", "50,0"),
    "thousands": CLEAN.replace("1117", '"1,117"'),
    "spaced thousands": CLEAN.replace("1117", "1 117"),
    "titles": "Herring releases, by year\n\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n,,\n\n"),
    "headers": CLEAN.replace("time,region,count", " YEAR ,Area, Released"),
    "units": CLEAN.replace("count\n", "count\n(year),,(fish)\n"),
    "totals": CLEAN + "Total,,1247\n",
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
}


@pytest.mark.parametrize("form", FORMS)
def test_an_ordinary_file_reads_like_a_clean_one(tmp_path, form):
    assert read(tmp_path, FORMS[form]) == EXPECTED


def test_a_code_page_is_announced_or_named(tmp_path):
    with pytest.warns(UserWarning, match="Süd.*encoding="):
        assert read(tmp_path, CLEAN.encode("cp1252")) == EXPECTED
    assert read(tmp_path, CLEAN.encode("cp850"), encoding="cp850") == EXPECTED


def test_an_ambiguous_separator_needs_the_option(tmp_path):
    text = CLEAN.replace(",", ";").replace("1117", "1,117")
    with pytest.raises(tm.DataError, match="row 2, column 'count'.*decimal="):
        read(tmp_path, text)
    assert read(tmp_path, text, decimal=".") == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("title\n\n" + CLEAN.replace("80", "-80"), r"releases.csv\), row 6, column 'count'"),
        (CLEAN.replace("1117", "1,117"), "row 2: more cells than there are headers"),
        (CLEAN + "Total,,1300\n", "add up to 1,247"),
        (CLEAN.replace("NA", '"NA'), "row 3: a quotation mark is not closed"),
        (CLEAN.replace("2001,Süd,1117", "NA,Süd,NA"), "row 2"),
        (CLEAN.replace("count", "count,count"), "could each be"),
        ("", "no 'time' column"),
        (b"\x00\x01\x02\x00\x00\x00\xff", "text"),
        (b"PK\x03\x04 broken", "not a readable .xlsx"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "Cannot read"),
    ],
)
def test_a_broken_file_is_refused(tmp_path, content, message):
    with pytest.raises(tm.DataError, match=message):
        read(tmp_path, content)


def test_a_missing_file_is_refused():
    with pytest.raises(tm.DataError, match="Cannot read absent.csv"):
        tm.TagReturns("absent.csv", "absent.csv")


def test_one_workbook_can_hold_both_tables(tmp_path):
    whole, path = tm.datasets.wcvi_herring(), tmp_path / "herring.xlsx"
    with pd.ExcelWriter(path) as book:
        whole.recoveries.to_excel(book, sheet_name="Recoveries", index=False, startrow=2)
        whole.releases.to_excel(book, sheet_name="Tagged", index=False)
    with pytest.raises(tm.DataError, match="sheet="):
        tm.TagReturns(path, path)
    assert tm.TagReturns(tm.File(path, sheet="Tagged"), path).recoveries.equals(whole.recoveries)


def test_a_wide_row_with_no_time_is_not_taken_for_totals(tmp_path):
    (path := tmp_path / "wide.csv").write_text("year,released,2001,2002\n,50,1,2\n2002,60,,3\n")
    with pytest.raises(tm.DataError, match="row 2.*needs a value"):
        tm.TagReturns.from_wide(path)
