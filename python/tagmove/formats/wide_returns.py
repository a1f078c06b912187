"""Tag returns laid out as in print: a row for each release, and a column for each recovery time."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from tagmove.errors import DataError
from tagmove.formats import stray_columns
from tagmove.formats.return_layouts import (
    CLASSES,
    OF_RECOVERY,
    ONE_REGION,
    RECOVERY,
    RELEASE_REGION,
    RELEASE_TIME,
    RELEASES,
    prefixed,
    releases_of,
)
from tagmove.tables import unused
from tagmove.tables.reading import REGION, TIME, Layout, Source, check_columns, header_key, read_grid_of_cells
from tagmove.tables.table import Table, plain
from tagmove.tables.times import as_period

_WIDE = Layout(
    "tag returns",
    {"release_time": (*RELEASE_TIME, "time", *TIME), "released": (*RELEASES.required["count"], "count")},
    {
        "release_region": (*RELEASE_REGION, "region", *REGION),
        "recovery_region": prefixed(RECOVERY, ("region", *REGION)),
        "unrecovered": ("not recovered", "never", "never recovered"),
        **CLASSES,
        **OF_RECOVERY,
    },
)
_BLANKS = (None, "-", "\u2013", "\u2014")


def from_wide(source: Source, columns: Mapping[str, str] | None, ignore: Sequence[str]) -> tuple[Table, Table]:
    columns = check_columns(columns, _WIDE)
    layout = _WIDE.ignoring(ignore)
    header, grid = read_grid_of_cells(source, layout, columns)
    positions = layout.match(header, columns, grid.name)
    if len(grid) and grid.cell(0, positions["released"]) is None:  # a second header row holds the regions
        header = _joined_headers(header, grid.frame.iloc[0], positions.values())
        grid = grid.take(np.arange(1, len(grid)))
    headers = [str(plain(text)) for text in header]
    frame = grid.frame.map(lambda cell: None if plain(cell) in _BLANKS else cell)
    grid = _without_totals(replace(grid, frame=frame, headers=dict(enumerate(headers))), positions["release_time"])

    others = [i for i in range(len(headers)) if i not in positions.values()]
    aside = {headers[i]: grid.frame[i] for i in others if _is_aside(headers[i], layout)}
    cohorts = replace(_cohort_labels(grid, positions), unused=aside)
    named = {name: headers[i] for name, i in positions.items()}
    unused.check_headers([replace(cohorts, headers=grid.headers | named)], columns, ignore)
    starts = _release_rows(grid, cohorts, positions["released"])
    released = grid.take(starts).counts(positions["released"])

    zeros = replace(grid, frame=grid.frame.map(lambda cell: 0 if plain(cell) is None else cell))
    in_use = [i for i in others if header[i] is not None or grid.filled(i).any()]
    cells = [_recoveries(zeros, i, cohorts) for i in in_use if headers[i] not in aside]
    if not cells:
        raise DataError(f"{grid.name} has no columns of recoveries. Head each with its time, such as 1946 or '1946 S'.")
    if "unrecovered" in positions:
        found = np.bincount(np.cumsum(starts), sum(cell["count"] for cell in cells))[1:]
        stated = zeros.take(starts).counts(positions["unrecovered"])
        grid.take(starts).refuse(
            stated != released - found,
            positions["unrecovered"],
            "is not the releases less the recoveries. Correct the row.",
        )
    ours = {"time": "recovery time", "region": "recovery region", "count": "recovered"}
    recoveries = replace(cohorts, frame=pd.concat(cells), headers=cohorts.headers | ours)
    return releases_of(cohorts.take(starts), released, named["released"]), recoveries


def _joined_headers(header: Sequence[object], second_row: pd.Series, ours: Collection[int]) -> list[object]:
    """Each time with the region below it. A time is written only above its first region."""
    times = pd.Series([plain(cell) for cell in header], dtype=object).ffill()
    regions = [plain(cell) for cell in second_row]
    return [
        text if i in ours or region is None else f"{time} {region}"
        for i, (text, time, region) in enumerate(zip(header, times, regions, strict=True))
    ]


def _is_aside(header: str, layout: Layout) -> bool:
    return layout.ignores(header) or stray_columns.names_notes(header) or header_key(header).startswith("total")


def _cohort_labels(grid: Table, positions: Mapping[str, int]) -> Table:
    """The columns that say whose row it is. Print leaves a label out where it repeats the one above."""
    labels = {name: grid.frame[i].ffill() for name, i in positions.items() if name not in ("released", "unrecovered")}
    frame = pd.DataFrame({"release_region": ONE_REGION, **labels}, grid.frame.index)
    headers = {name: grid.headers[positions[name]] if name in positions else name for name in frame}
    return replace(
        grid, frame=frame, headers=headers, assumed=() if "release_region" in labels else ("release_region",)
    )


def _recoveries(grid: Table, column: int, cohorts: Table) -> pd.DataFrame:
    """One column of counts, as rows of the recoveries table."""
    header = grid.headers[column]
    labels = cohorts.frame
    time, region = _time_and_region(header, grid.name)
    if region is None and "recovery_region" not in labels and labels["release_region"].nunique() > 1:
        raise DataError(
            f"{grid.name}: the column {header!r} names no region of recovery. Head it like '{header} north'."
        )
    where = labels.get("recovery_region", labels["release_region"]) if region is None else region
    return labels.assign(time=time, region=where, count=grid.counts(column))


def _without_totals(grid: Table, time: int) -> Table:
    """The rows less totals and subtotals, their continuations, and the footnotes below them."""
    texts = grid.frame[time].ffill().astype(str).astype(object)  # to Arrow's regexes, a no-break space is no space
    total = texts.str.fullmatch(r"(?i)\s*(grand |sub-?)?totals?:?\s*", na=False).to_numpy(bool)
    footnote = (np.cumsum(total) > 0) & (grid.frame.notna().sum(axis=1) <= 1).to_numpy()
    return grid.take(~total & ~footnote)


def _release_rows(grid: Table, cohorts: Table, released: int) -> np.ndarray:
    """Which rows start a release, where one may go on over a row for each region of recovery or fate."""
    parts = [name for name in ("recovery_region", *OF_RECOVERY) if name in cohorts]
    if not parts:
        return np.ones(len(grid), bool)
    starts = grid.filled(released)
    rows = cohorts.frame.assign(released=grid.frame[released].array)[starts]
    repeated = rows.drop(columns=parts).duplicated() & ~rows.duplicated()
    problem = "repeats the number released, which would count twice. Give it on the release's first row only."
    grid.take(starts).refuse(repeated.to_numpy(), released, problem)
    return starts


def _time_and_region(header: str, name: str) -> tuple[str, str | None]:
    """From a header such as ``1946``, ``X1946``, ``1946 S`` or ``1966-07_north``."""
    if as_period(header):
        return header, None
    match = re.fullmatch(r"[XxYy]?(\d{4}(?:-\d\d(?!\w*[^\W_])|-\d\d(?=_)|Q[1-4])|\d+)(?:[ _:/.-]+(.+))?", header)
    if match is None:
        raise DataError(
            f"{name}: the column {header!r} is not a recovery time such as 1946 or '1946 S'. "
            f"Rename it, or give ignore=[{header!r}]."
        )
    return match[1], match[2]
