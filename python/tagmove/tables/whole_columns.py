"""Settle the ordinary cells of a column all at once. `Table` looks at the others one by one, by the same rules."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

# No number of these forms could hold a thousands separator.
_NUMBER = {".": r"^-?\d+(\.(\d\d?|\d{4,}))?$", ",": r"^-?\d+$"}


def arrow_text(cells: pd.Index | pd.Series) -> pa.Array | None:
    """The cells, if Arrow already holds them as text and none is missing."""
    text = _chunks_of_text(cells)
    return text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text


def _chunks_of_text(cells: pd.Index | pd.Series) -> pa.Array | pa.ChunkedArray | None:
    if not isinstance(cells.array, pd.arrays.ArrowExtensionArray) or not len(cells):
        return None
    text = pa.array(cells.array)
    return text if text.type in (pa.string(), pa.large_string()) and not text.null_count else None


def tidy(text: pa.Array) -> np.ndarray:
    """Which cells are filled, in ASCII, and have no space at either end."""
    lengths = pc.binary_length(text)
    content = np.frombuffer(text.buffers()[2] or b"", np.uint8)
    if content.min(initial=255) > ord(" ") and content.max(initial=0) <= ord("~"):
        return np.asarray(lengths) > 0
    trimmed = pc.equal(pc.binary_length(pc.ascii_trim(text, " ")), lengths)
    return np.asarray(pc.and_(pc.and_(pc.ascii_is_printable(text), trimmed), pc.greater(lengths, 0)))


def integers(cells: pd.Index | pd.Series) -> np.ndarray | None:
    """The cells as integers, if all are text that an integer would be written as, with no sign."""
    text = _chunks_of_text(cells)
    if text is None or not text[0].as_py().isdecimal() or not pc.all(pc.ascii_is_decimal(text)).as_py():
        return None
    lengths = pc.binary_length(text)
    is_padded = pc.any(pc.and_(pc.starts_with(text, "0"), pc.greater(lengths, 1))).as_py()
    return None if is_padded or pc.max(lengths).as_py() > 18 else np.asarray(text.cast(pa.int64()))


def labels(cells: pd.Index, *, from_file: bool) -> np.ndarray | None:
    """Distinct cells as labels, unless any needs tidying or may be another's second spelling."""
    if isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "iu":
        return cells.to_numpy()
    if from_file and (numbers := integers(cells)) is not None:
        return numbers
    text = arrow_text(cells)
    if text is None or not tidy(text).all() or pc.any(pc.match_substring_regex(text, "^-|  ")).as_py():
        return None
    lower = pc.ascii_lower(text)
    is_one_case = lower.equals(text) or pc.ascii_upper(text).equals(text)
    return text.to_numpy(zero_copy_only=False) if is_one_case or len(lower.unique()) == len(text) else None


def letters(text: pa.Array) -> np.ndarray | None:
    """The ASCII codes as (cell, place), if the cells are tidy and of one length."""
    shortest, longest = pc.min_max(pc.binary_length(text)).as_py().values()
    if not 0 < shortest == longest:
        return None
    text = text.cast(pa.binary(longest))
    codes = np.frombuffer(text.buffers()[1], np.uint8, len(text) * longest, text.offset * longest).reshape(-1, longest)
    is_tidy = codes.min() >= ord(" ") and codes.max() <= ord("~") and codes[:, [0, -1]].min() > ord(" ")
    return codes if is_tidy else None


def single_letters(frame: pd.DataFrame) -> np.ndarray | None:
    """The ASCII codes as (row, column), if each cell is one tidy character."""
    columns = []
    for _, cells in frame.items():
        text = arrow_text(cells)
        codes = None if text is None else letters(text)
        if codes is None or codes.shape[1] > 1:
            return None
        columns.append(codes)
    return np.hstack(columns) if columns else None


def numbers(cells: pd.Index, decimal: str | None) -> np.ndarray:
    """The cells that can be only one number, and NaN for the others."""
    if isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "iuf":
        return np.array(cells, float)
    values = np.full(len(cells), np.nan)
    if (text := arrow_text(cells)) is not None:
        is_plain = np.asarray(pc.match_substring_regex(text, _NUMBER[decimal or "."]))
        values[is_plain] = np.asarray(text.filter(is_plain).cast(pa.float64()))
    return values
