"""The layouts that tag returns come in, each turned into a table of releases and one of recoveries."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tagmove.arguments import check_choice
from tagmove.errors import DataError
from tagmove.tables import unused
from tagmove.tables.dates import read_dates
from tagmove.tables.reading import (
    COUNT,
    REGION,
    TIME,
    Layout,
    Source,
    check_columns,
    header_key,
    read_grid_of_cells,
    read_table,
)
from tagmove.tables.table import Table, label_key, plain
from tagmove.tables.times import as_period

ONE_REGION = "all"


def _prefixed(prefixes: Sequence[str], words: Sequence[str]) -> list[str]:
    return [header for p in prefixes for w in words for header in (f"{p} {w}", f"{w} {p}", f"{w} of {p}")]


_RELEASE = ("release", "released", "tag", "tagging", "tagged")
RELEASE_TIME = _prefixed(_RELEASE, ("time", *TIME))
RELEASE_REGION = _prefixed(_RELEASE, ("region", *REGION))
RECOVERY = ("recovery", "recovered", "recapture", "return")
CLASSES = {"length": ("length class",), "age": ("age class",), "group": ()}
FATE = {"fate": ("disposition",)}
RELEASES = Layout(
    "releases",
    {
        "time": (*TIME, *RELEASE_TIME),
        "region": (*REGION, *RELEASE_REGION),
        "count": (*COUNT, "released", "releases", "tagged", "number released", "n released"),
    },
    CLASSES,
    defaults={"region": ONE_REGION},
)
RECOVERIES = Layout(
    "recoveries",
    {
        "release_time": RELEASE_TIME,
        "release_region": RELEASE_REGION,
        "time": (*TIME, *_prefixed(RECOVERY, ("time", *TIME))),
        "region": (*REGION, *_prefixed(RECOVERY, ("region", *REGION))),
        "count": (*COUNT, "recovered", "recoveries", "returns", "harvested", "number recovered", "n recovered"),
    },
    {**CLASSES, **FATE},
    defaults={"release_region": ONE_REGION, "region": ONE_REGION},
)


_FISH = Layout(
    "fish",
    {
        "release_time": (*RELEASE_TIME, *_prefixed(_RELEASE, ("date",))),
        "release_region": RELEASE_REGION,
        "time": _prefixed(RECOVERY, ("time", "date", *TIME)),
        "region": _prefixed(RECOVERY, ("region", *REGION)),
    },
    {
        "animal": ("id", "tag", "tag id", "tag number", "fish", "fish id"),
        "count": RECOVERIES.required["count"],
        **CLASSES,
        **FATE,
    },
    defaults=RECOVERIES.defaults,
)
_WIDE = Layout(
    "tag returns",
    {"release_time": (*RELEASE_TIME, "time", *TIME), "released": (*RELEASES.required["count"], "count")},
    {
        "release_region": (*RELEASE_REGION, "region", *REGION),
        "recovery_region": _prefixed(RECOVERY, ("region", *REGION)),
        "unrecovered": ("not recovered", "never", "never recovered"),
        **CLASSES,
        **FATE,
    },
)


def releases_of(cohorts: Table, count: Any, header: str = "count") -> Table:
    """The releases table of rows that have ``release_time``, ``release_region`` and any classes."""
    names = {"release_time": "time", "release_region": "region", **{name: name for name in CLASSES if name in cohorts}}
    frame = cohorts.frame[list(names)].rename(columns=names).assign(count=count)
    headers = {ours: cohorts.headers[name] for name, ours in names.items()} | {"count": header}
    assumed = ("region",) if "release_region" in cohorts.assumed else ()
    return replace(cohorts, frame=frame, headers=headers, assumed=assumed)


def from_fish(
    source: Source, step: str | None, first_month: int, columns: Mapping[str, str] | None, ignore: Sequence[str]
) -> tuple[Table, Table]:
    check_choice("step", step, (None, "year", "quarter", "month"))
    check_choice("first_month", first_month, range(1, 13) if step == "year" else [1])
    columns = check_columns(columns, _FISH)
    table = read_table(source, _FISH.ignoring(ignore), columns)
    unused.check_headers([table], columns, ignore)
    if "animal" in table:
        table.refuse(pd.Index(table.labels("animal")[0]).duplicated(), "animal", "has two rows. Give each fish one.")
    if "count" in table:
        problem = "shows that the rows are not single fish. For counts, use tm.TagReturns(releases, recoveries)."
        table.refuse(table.is_numeric("count") and table.numbers("count", required=False) > 1, "count", problem)
    recovered = table.filled("time")
    if "count" in table:
        table = _without_count(table, recovered)
    unused.question_returns([table], ignore)
    if set(table.frame["region"]) != {ONE_REGION}:
        stray = table.filled("region") & ~recovered & (table.frame["region"] != "NA").to_numpy()
        table.refuse(
            stray, "time", "needs a value, since the fish has a region of recovery. Fill it in, or clear both."
        )
    if step is None:
        if len(table) and re.search(r"\d[-/. ]\w+[-/. ,]+\d", str(table.cell(0, "release_time"))):
            table.fail(0, "release_time", "is a date. Say how to bin dates, with step='year', 'quarter' or 'month'.")
    else:
        # Both columns settle together whether days or months come first.
        stacked = pd.concat([table.frame["release_time"], table.frame["time"][recovered]])
        both = replace(
            table,
            frame=stacked.to_frame("date"),
            headers={"date": f"{table.headers['release_time']} or {table.headers['time']}"},
        )
        dates = read_dates(both, "date")
        out, back = dates[: len(table)], dates[len(table) :]
        table.take(recovered).refuse(
            back.normalize() < out[recovered].normalize(), "time", "is before the release. Correct it."
        )
        if step == "year":
            steps = np.array(dates.year - (dates.month < first_month), object)
        else:
            steps = dates.to_period(step[0].upper()).astype(str).to_numpy(object)
        time = np.full(len(table), None, object)
        time[recovered] = steps[len(table) :]
        table = replace(table, frame=table.frame.assign(release_time=steps[: len(table)], time=time))
    table = replace(table, frame=table.frame.assign(count=1), headers=table.headers | {"count": "count"})
    return releases_of(table, 1), table.take(recovered)


def _without_count(fish: Table, recovered: np.ndarray) -> Table:
    """Set aside a column of 0s and 1s or of yes and no, such as "recovered", once it agrees with the times."""
    header = fish.headers["count"]
    answers = fish.frame["count"].map(label_key)
    remedy = f"Correct the row, or give ignore=[{header!r}]."
    if header_key(header) in ("count", *COUNT):
        fish.refuse((answers == "0").to_numpy(), "count", f"says that the row is no fish. {remedy}")
    else:
        undated = answers.isin(["1", "true", "yes", "y"]).to_numpy() & ~recovered
        fish.refuse(undated, "count", f"marks a recovery that has no time. {remedy}")
    # Only among the recovered can it tell fates apart.
    return replace(fish.without(["count"]), unused={**fish.unused, header: fish.frame["count"][recovered]})


def _without_totals(grid: Table, time: int) -> Table:
    """The rows less totals and subtotals, their continuations, and the footnotes below them."""
    total = grid.frame[time].ffill().astype(str).str.fullmatch(r"(?i)\s*(grand |sub-?)?totals?:?\s*").to_numpy(bool)
    footnote = (np.cumsum(total) > 0) & (grid.frame.notna().sum(axis=1) <= 1).to_numpy()
    return grid.take(~total & ~footnote)


def _release_rows(grid: Table, cohorts: Table, released: int) -> np.ndarray:
    """Which rows start a release, where one may go on over a row for each region of recovery or fate."""
    parts = [name for name in ("recovery_region", "fate") if name in cohorts]
    if not parts:
        return np.ones(len(grid), bool)
    starts = grid.filled(released)
    rows = cohorts.frame.assign(released=grid.frame[released].array)[starts]
    repeated = rows.drop(columns=parts).duplicated() & ~rows.duplicated()
    problem = "repeats the number released, which would count twice. Give it on the release's first row only."
    grid.take(starts).refuse(repeated.to_numpy(), released, problem)
    return starts


def from_wide(source: Source, columns: Mapping[str, str] | None, ignore: Sequence[str]) -> tuple[Table, Table]:
    columns, layout = check_columns(columns, _WIDE), _WIDE.ignoring(ignore)
    header, grid = read_grid_of_cells(source, layout, columns)
    positions = layout.match(header, columns, grid.name)
    if len(grid) and grid.cell(0, positions["released"]) is None:  # a second header row holds the regions
        regions = [plain(cell) for cell in grid.frame.iloc[0]]
        times = pd.Series([plain(cell) for cell in header], dtype=object).ffill()
        header = [
            text if i in positions.values() or region is None else f"{time} {region}"
            for i, (text, time, region) in enumerate(zip(header, times, regions, strict=True))
        ]
        grid = grid.take(np.arange(1, len(grid)))
    grid = replace(grid, headers={i: str(plain(text)) for i, text in enumerate(header)})
    grid = replace(
        grid, frame=grid.frame.map(lambda cell: None if plain(cell) in (None, "-", "\u2013", "\u2014") else cell)
    )
    grid = _without_totals(grid, positions["release_time"])
    aside = {
        text: grid.frame[i]
        for i, text in grid.headers.items()
        if i not in positions.values()
        and (layout.ignores(text) or unused.names_notes(text) or header_key(text).startswith("total"))
    }

    # Print leaves a label out where it repeats the one above.
    labels = {name: grid.frame[i].ffill() for name, i in positions.items() if name not in ("released", "unrecovered")}
    frame = pd.DataFrame({"release_region": ONE_REGION, **labels}, grid.frame.index)
    cohorts = replace(grid, frame=frame, headers={name: grid.headers.get(positions.get(name), name) for name in frame})
    cohorts = replace(cohorts, unused=aside, assumed=() if "release_region" in labels else ("release_region",))
    named = {name: grid.headers[i] for name, i in positions.items()}
    unused.check_headers([replace(cohorts, headers=grid.headers | named)], columns, ignore)
    starts = _release_rows(grid, cohorts, positions["released"])
    released = grid.take(starts).counts(positions["released"])
    zeros = replace(grid, frame=grid.frame.map(lambda cell: 0 if plain(cell) is None else cell))
    cells = []
    for i, text in grid.headers.items():
        if i in positions.values() or text in aside or (header[i] is None and not grid.filled(i).any()):
            continue
        time, region = _time_and_region(text, grid.name)
        if region is None and "recovery_region" not in frame and frame["release_region"].nunique() > 1:
            raise DataError(
                f"{grid.name}: the column {text!r} names no region of recovery. Head it like '{text} north'."
            )
        where = frame.get("recovery_region", frame["release_region"]) if region is None else region
        cells.append(frame.assign(time=time, region=where, count=zeros.counts(i)))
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
    headers = cohorts.headers | {"time": "recovery time", "region": "recovery region", "count": "recovered"}
    recoveries = replace(cohorts, frame=pd.concat(cells), headers=headers)
    return releases_of(cohorts.take(starts), released, grid.headers[positions["released"]]), recoveries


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
