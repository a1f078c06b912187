"""A time that is written in two columns: a year, and a quarter or month of it."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from tagmove.tables.layout import Layout, header_key
from tagmove.tables.table import Table, plain
from tagmove.tables.times import as_period

_YEAR = re.compile("year|yr")
_TIMES = ("time", "release_time")


def companion(year_header: str, word: str, headers: Sequence[object]) -> str | None:
    """The header that is to ``word`` as ``release_year`` is to "year", if there is one."""
    wanted, is_year = _YEAR.subn(word, header_key(year_header), count=1)
    return next((str(plain(header)) for header in headers if is_year and header_key(header) == wanted), None)


def find_parts(layout: Layout, headers: Sequence[object], columns: Mapping[str, str]) -> dict[str, tuple[str, str]]:
    """For each of our times that is a year with one quarter or month beside it: that header, and which it is.

    A user who has chosen a column for any time has chosen the steps, and then nothing is joined.
    """
    if any(name in columns for name in _TIMES):
        return {}
    found = {}
    for name, positions in layout.candidates(headers, columns).items():
        rivals = [headers[i] for i in positions] if name in _TIMES and len(positions) == 2 else []
        for year, kind in product(rivals, ("quarter", "month")):
            if header := companion(str(year), kind, rivals):
                found[name] = header, kind
    return found


def joined(table: Table, column: str, header: str, kind: str) -> Table:
    """The table with the year in ``column`` and the unused ``header`` as one time, such as 2010Q3 or 2010-07."""
    both = replace(
        table, frame=table.frame.assign(part=table.unused[header].array), headers=table.headers | {"part": header}
    )
    year_codes, years = both.distinct(column, required=False)
    part_codes, parts = both.distinct("part", required=False)
    codes, pairs = pd.factorize(year_codes.astype(np.int64) * len(parts) + part_codes)
    labels = [_label(years[pair // len(parts)], parts[pair % len(parts)], kind) for pair in pairs]
    problem = f"makes no {kind} with {table.headers[column]!r}. Correct it, or give ignore=[{header!r}]."
    both.refuse_cells(codes, np.array([label == "" for label in labels], bool), "part", problem)
    unused = {name: cells for name, cells in table.unused.items() if name != header}
    return replace(table, frame=table.frame.assign(**{column: np.array(labels, object)[codes]}), unused=unused)


def _label(year: object, part: object, kind: str) -> str | None:
    """None where both cells are empty, and "" where they make no time."""
    if year in (None, "NA") and part in (None, "NA"):
        return None
    year_text, part_text = (str(cell).removesuffix(".0") for cell in (year, part))
    if kind == "quarter":
        period = as_period(f"{year_text}Q{part_text.lstrip('Qq')}")
    else:
        period = as_period(f"{year_text}-{part_text}") or as_period(f"{part_text} {year_text}")
    return "" if period is None else str(period)
