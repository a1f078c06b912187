import csv
import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tagmove as tm
from tagmove.tables import delimited, reading
from tagmove.tables.layout import Layout
from tagmove.tables.table import Table

LAYOUT = Layout("rows", {"id": (), "count": ()}, {"note": ()})


def filled(rows):
    return [(line, [cell.strip() for cell in cells]) for line, cells in rows if "".join(cells).strip()]


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.text('aé,,\n" ', max_size=30), st.sampled_from([1, 7, 1000]))
def test_rows_and_lines_are_those_of_pythons_csv_module(text, size):
    expected, line, unclosed = [], 1, False
    reader = csv.reader(io.StringIO(text + "\n"), skipinitialspace=True)
    for cells in reader:
        swallowed = [below for cell in cells for below in cell.split("\n")[1:]]
        if unclosed := any(below.count(",") >= max(len(cells) - 1, 1) for below in swallowed):
            break
        expected.append((line, cells))
        line = reader.line_num + 1
    rows = delimited.listed(delimited.read(io.StringIO(text), ",", tm.File("f"), size=size))
    if unclosed:
        with pytest.raises(tm.DataError, match=f"row {line}: a quotation mark is not closed"):
            list(rows)
    else:
        assert filled(rows) == filled(expected)


def test_blocks_hold_the_rows_of_the_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 10)
    monkeypatch.setattr(reading, "BLOCK_ROWS", 3)
    path = tmp_path / "rows.csv"
    path.write_text('Title\nid,count,note\n(tag),(fish)\n007,1\n\n008,2,"two\nlines"\n,,\n009,3, "a, b",,\n010,4\n')
    expected = {4: ["007", "1", ""], 6: ["008", "2", "two\nlines"], 9: ["009", "3", "a, b"], 10: ["010", "4", ""]}
    blocks = [table.frame for table in reading.read_blocks(path, LAYOUT, {})]
    assert len(blocks) > 1
    for frame in (pd.concat(blocks), reading.read_table(path, LAYOUT).frame):
        assert {line: list(row) for line, row in frame.iterrows()} == expected


def test_a_quote_that_swallows_a_long_file_is_found_at_its_row(tmp_path):
    (path := tmp_path / "rows.csv").write_text('id,count,note\n1,1\n2,1,"x\n' + "3,1\n" * 600_000)
    with pytest.raises(tm.DataError, match="row 3: a quotation mark is not closed"):
        reading.read_table(path, LAYOUT)


CELLS = ["0", "7", "007", "-7", "1.5", "1.117", "1,5", "0.12345", "9" * 19, "a", "A", "a b", "a  b", "a ", "é", ""]


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(CELLS), min_size=1, max_size=3), st.sampled_from([None, ".", ","]), st.booleans())
def test_whole_columns_are_read_like_single_cells(cells, decimal, from_file):
    def outcome(dtype, method):
        table = Table("t", pd.DataFrame({"x": cells}, dtype=dtype), {"x": "x"}, from_file, decimal)
        try:
            return getattr(table, method)("x")
        except tm.DataError as error:
            return str(error)

    for method in ("distinct", "labels", "numbers", "is_numeric"):
        np.testing.assert_equal(outcome(pd.ArrowDtype(pa.string()), method), outcome(object, method))
