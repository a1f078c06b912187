import csv
import io
import re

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
    """Only a row of several lines can be refused, and it must be if the strict parser cannot read it."""
    expected, line, lines, tall, malformed = [], 1, (text + "\n").split("\n"), [], []
    reader = csv.reader(io.StringIO(text + "\n"), skipinitialspace=True)
    for cells in reader:
        own = lines[line - 1 : reader.line_num]
        if any(own[1:]):
            tall.append(line)
            try:
                next(csv.reader([re.sub('" +(?=,|$)', '"', "\n".join(own))], skipinitialspace=True, strict=True))
            except csv.Error:
                malformed.append(line)
        expected.append((line, cells))
        line = reader.line_num + 1
    try:
        rows = list(delimited.listed(delimited.read(io.StringIO(text), ",", tm.File("f"), size=size)))
    except tm.DataError as error:
        blamed = int(re.match(r"f, row (\d+): a quotation mark is not closed", str(error))[1])
        assert blamed in tall and blamed <= min(malformed, default=blamed)
    else:
        assert not malformed and filled(rows) == filled(expected)


@given(st.lists(st.text('ab, "\n', max_size=12).map(lambda note: f"a{note}b"), min_size=1, max_size=4))
def test_any_note_that_a_spreadsheet_writes_beside_numbers_is_read(notes):
    written = io.StringIO()
    csv.writer(written, lineterminator="\n").writerows([i, 5, note] for i, note in enumerate(notes))
    rows = list(delimited.listed(delimited.read(io.StringIO(written.getvalue()), ",", tm.File("f"))))
    assert [cells[2] for _, cells in rows] == notes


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
