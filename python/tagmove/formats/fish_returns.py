"""Tag returns with a row for each fish."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from tagmove.arguments import check_choice
from tagmove.errors import is_many, warn
from tagmove.formats import stray_columns
from tagmove.formats.return_layouts import (
    CLASSES,
    FATE,
    ONE_REGION,
    RECOVERIES,
    RECOVERY,
    RELEASE,
    RELEASE_REGION,
    RELEASE_TIME,
    prefixed,
    releases_of,
)
from tagmove.tables import unused
from tagmove.tables.dates import is_date, read_dates
from tagmove.tables.reading import COUNT, REGION, TIME, Layout, Source, check_columns, header_key, read_table
from tagmove.tables.table import Table, label_key

_FISH = Layout(
    "fish",
    {
        "release_time": (*RELEASE_TIME, *prefixed(RELEASE, ("date",))),
        "release_region": RELEASE_REGION,
        "time": prefixed(RECOVERY, ("time", "date", *TIME)),
        "region": prefixed(RECOVERY, ("region", *REGION)),
    },
    {
        "animal": ("id", "tag", "tag id", "tag number", "fish", "fish id"),
        "count": RECOVERIES.required["count"],
        **CLASSES,
        **FATE,
    },
    defaults=RECOVERIES.defaults,
)
_IDENTIFIERS = {"id", "tag", "tagnum", "tagno", "tagid", "tagcode", "pit", "fish", "fishid", "animal", "serial"}
_NOT_IDENTIFIERS = {"date", "time", "length", "weight", "size", "age", "type", "colour", "color", "lat", "lon"}
_FEWEST_TO_QUESTION = 20  # fish
_MOSTLY = 0.9  # of a column's repeats; those of a measurement fall among all fish alike
_MONTHS_IN = {"year": 12, "quarter": 3}
_LONGEST_DELAY = {"year": 2, "quarter": 1}  # in months


def from_fish(
    source: Source, step: str | None, first_month: int, columns: Mapping[str, str] | None, ignore: Sequence[str]
) -> tuple[Table, Table]:
    check_choice("step", step, (None, "year", "quarter", "month"))
    check_choice("first_month", first_month, range(1, 13) if step == "year" else [1])
    columns = check_columns(columns, _FISH)
    table = read_table(source, _FISH.ignoring(ignore), columns)
    unused.check_headers([table], columns, ignore)
    if "animal" in table:
        table.identifiers("animal", "fish")
    if "count" in table:
        problem = "shows that the rows are not single fish. For counts, use tm.TagReturns(releases, recoveries)."
        table.refuse(table.is_numeric("count") and table.numbers("count", required=False) > 1, "count", problem)
    (table,) = stray_columns.with_seasons([table], ignore)
    recovered = table.filled("time")
    if "animal" not in table:
        _warn_about_repeats(table, recovered, ignore)
    if recovered.all() and len(table) >= _FEWEST_TO_QUESTION:
        warn(
            f"{table.name}: all {len(table):,} fish were recovered, so this may be a table of recaptures alone. "
            "Without the fish that were never seen again, M comes out near 0. Add a row for each of them. If every "
            "tag did come back, give counts to tm.TagReturns(releases, recoveries)."
        )
    if "count" in table:
        table = _without_count(table, recovered)
    stray_columns.warn_about_returns([table], ignore)
    if set(table.frame["region"].unique()) != {ONE_REGION}:
        stray = table.filled("region") & ~recovered & (table.frame["region"] != "NA").to_numpy(bool, na_value=False)
        table.refuse(
            stray, "time", "needs a value, since the fish has a region of recovery. Fill it in, or clear both."
        )
    if step is not None:
        table = _binned(table, recovered, step, first_month)
    elif len(table) and is_date(table.cell(0, "release_time")):
        table.fail(0, "release_time", "is a date. Say how to bin dates, with step='year', 'quarter' or 'month'.")
    table = replace(table, frame=table.frame.assign(count=1), headers=table.headers | {"count": "count"})
    return releases_of(table, 1), table.take(recovered)


def _warn_about_repeats(fish: Table, recovered: np.ndarray, ignore: Sequence[str]) -> None:
    """A column that tells most rows apart, but for some recoveries of one release, names fish that have two rows."""
    for header, cells in unused.not_ignored(fish, ignore).items():
        words = unused.header_words(header)
        is_named = bool(words & _IDENTIFIERS) and not words & _NOT_IDENTIFIERS
        column = replace(fish, frame=fish.frame.assign(animal=cells.array), headers=fish.headers | {"animal": header})
        try:
            codes = pd.factorize(cells)[0]
        except (TypeError, NotImplementedError):  # cells that hold lists
            continue
        n_labels = codes.max(initial=-1) + 1
        if n_labels < max(len(fish) / 2, 2 if is_named else _FEWEST_TO_QUESTION) or n_labels == (codes >= 0).sum():
            continue
        rows = fish.frame[["release_time", "release_region"]].assign(code=codes, recovered=recovered)
        filled = column.filled("animal")
        again = rows["code"].duplicated().to_numpy() & filled
        same_release = rows.duplicated(["release_time", "release_region", "code"]).to_numpy() & filled
        if is_named:
            problem = f"has two rows. Give each fish one or, if the column names no fish, give ignore=[{header!r}]."
            # A join on the tag gives one recovery to each of a fish's releases.
            same_recovery = rows.assign(time=fish.frame["time"].array).duplicated(["code", "time"]).to_numpy()
            column.refuse(same_release | (same_recovery & recovered & filled), "animal", problem)
        caught_twice = rows.duplicated().to_numpy() & filled & recovered
        if is_many(caught_twice.sum(), recovered.sum()) and caught_twice.sum() > _MOSTLY * again.sum():
            row = int(caught_twice.argmax())
            warn(
                f"{fish.place(row)}: {header!r} looks like a tag number, and {column.cell(row, 'animal')!r} has two "
                f"rows, as have {caught_twice.sum() - 1:,} more. Each row counts as another fish. Keep a fish's first "
                f"recovery alone or, if the column names no fish, give ignore=[{header!r}]."
            )


def _binned(fish: Table, recovered: np.ndarray, step: str, first_month: int) -> Table:
    """The table with time steps in place of its dates."""
    # Both columns settle together whether days or months come first.
    stacked = pd.concat([fish.frame["release_time"], fish.frame["time"][recovered]])
    header = f"{fish.headers['release_time']} or {fish.headers['time']}"
    dates = read_dates(replace(fish, frame=stacked.to_frame("date"), headers={"date": header}), "date")
    out = dates[: len(fish)]
    back = dates[len(fish) :]
    too_early = back.normalize() < out[recovered].normalize()
    fish.take(recovered).refuse(too_early, "time", "is before the release. Correct it.")
    _warn_about_late_releases(fish.name, out, step, first_month)
    if step == "year":
        codes, steps = pd.factorize(dates.year - (dates.month < first_month))
    else:
        codes, periods = pd.factorize(dates.to_period(step[0].upper()))
        steps = periods.astype(str)
    back_codes = np.full(len(fish), -1)
    back_codes[recovered] = codes[len(fish) :]
    release_time, time = (pd.Categorical.from_codes(c, steps.astype(object)) for c in (codes[: len(fish)], back_codes))
    return replace(fish, frame=fish.frame.assign(release_time=release_time, time=time))


def _warn_about_late_releases(name: str, released: pd.DatetimeIndex, step: str, first_month: int) -> None:
    """Models expose a fish to the whole of its first step, so one that was tagged late in it seems to live longer."""
    if step == "month" or not len(released):  # no step is finer
        return
    months = released.month.to_numpy() + (released.day.to_numpy() - 1) / 31
    length = _MONTHS_IN[step]

    def delay(first: int) -> float:
        return float(((months - first) % length).mean())

    if delay(first_month) <= _LONGEST_DELAY[step]:
        return
    best = min(range(1, 13), key=delay)
    remedy = "Give step='month'"
    if step == "year" and delay(best) <= _LONGEST_DELAY[step]:
        remedy = f"Start the year with the tagging, by first_month={best}, or give step='month'"
    warn(
        f"{name}: the fish were released {delay(first_month):.1f} months into their {step} on average, but count as "
        f"at large from its start, which lowers the estimates of F and M. {remedy}. To keep these steps, write each "
        f"{step} in place of the dates."
    )


def _without_count(fish: Table, recovered: np.ndarray) -> Table:
    """Set aside a column of 0s and 1s or of yes and no, such as "recovered", once it agrees with the times."""
    header = fish.headers["count"]
    codes, cells = fish.distinct("count", required=False)
    answers = np.array([label_key(cell) for cell in cells], object)
    remedy = f"Correct the row, or give ignore=[{header!r}]."
    if header_key(header) in ("count", *COUNT):
        fish.refuse((answers == "0")[codes], "count", f"says that the row is no fish. {remedy}")
    else:
        undated = np.isin(answers, ["1", "true", "yes", "y"])[codes] & ~recovered
        fish.refuse(undated, "count", f"marks a recovery that has no time. {remedy}")
    # Only among the recovered can it tell fates apart.
    return replace(fish.without(["count"]), unused={**fish.unused, header: fish.frame["count"][recovered]})
