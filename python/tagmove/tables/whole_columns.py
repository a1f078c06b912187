"""Settle the ordinary cells of a column all at once. `Table` looks at the others one by one, by the same rules."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

# No number of these forms could hold a thousands separator.
_NUMBER = {".": r"^-?\d+(\.(\d\d?|\d{4,}))?$", ",": r"^-?\d+$"}


def arrow_text(cells: pd.Index | pd.Series) -> pa.Array | None:
    """The cells, if Arrow already holds them as text and none is missing."""
    if not isinstance(cells.array, pd.arrays.ArrowExtensionArray) or not len(cells):
        return None
    text = pa.array(cells.array)
    if text.type not in (pa.string(), pa.large_string()) or text.null_count:
        return None
    return text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text


def tidy(text: pa.Array) -> np.ndarray:
    """Which cells are filled, in ASCII, and have no space at either end."""
    lengths = pc.binary_length(text)
    trimmed = pc.equal(pc.binary_length(pc.ascii_trim(text, " ")), lengths)
    return np.asarray(pc.and_(pc.and_(pc.ascii_is_printable(text), trimmed), pc.greater(lengths, 0)))


def labels(cells: pd.Index, *, from_file: bool) -> list[int] | list[str] | None:
    """Distinct cells as labels, unless any needs tidying or may be another's second spelling."""
    if isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "iu":
        return cells.tolist()
    text = arrow_text(cells)
    if text is None or not tidy(text).all():
        return None
    if pc.all(pc.ascii_is_decimal(text)).as_py():
        lengths = np.asarray(pc.binary_length(text))
        is_padded = (np.asarray(pc.starts_with(text, "0")) & (lengths > 1)).any()
        if from_file and not is_padded and lengths.max() <= 18:
            return np.asarray(text.cast(pa.int64())).tolist()
    elif pc.any(pc.match_substring_regex(text, "^-|  ")).as_py() or len(pc.ascii_lower(text).unique()) < len(text):
        return None
    return text.to_numpy(zero_copy_only=False).tolist()


def letters(text: pa.Array) -> np.ndarray | None:
    """The ASCII codes as (cell, place), if the cells are tidy and of one length."""
    lengths = np.asarray(pc.binary_length(text))
    if (lengths != lengths[0]).any() or not tidy(text).all():
        return None
    joined = pc.binary_join(pa.LargeListArray.from_arrays([0, len(text)], text.cast(pa.string())), "")[0]
    return np.frombuffer(joined.as_buffer(), np.uint8).reshape(len(text), -1)


def numbers(cells: pd.Index, decimal: str | None) -> np.ndarray:
    """The cells that can be only one number, and NaN for the others."""
    if isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "iuf":
        return np.array(cells, float)
    values = np.full(len(cells), np.nan)
    if (text := arrow_text(cells)) is not None:
        is_plain = np.asarray(pc.match_substring_regex(text, _NUMBER[decimal or "."]))
        values[is_plain] = np.asarray(text.filter(is_plain).cast(pa.float64()))
    return values
