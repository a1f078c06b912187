"""Tag returns with a row for each fish: in one table, or in one of releases and one of recaptures."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tagmove.errors import DataError, is_many, warn
from tagmove.formats import recaptures, stray_columns
from tagmove.formats.return_dates import Dates, Steps, warn_if_cut_short
from tagmove.formats.return_layouts import (
    CLASSES,
    OF_RECOVERY,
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
from tagmove.tables.table import Label, Table, label_key
from tagmove.tables.times import step_positions, time_steps

_ANIMAL = ("id", "tag", "tag id", "tag number", "fish", "fish id")
_AT_RELEASE = {"release_time": (*RELEASE_TIME, *prefixed(RELEASE, ("date",))), "release_region": RELEASE_REGION}
_AT_RECOVERY = {"time": prefixed(RECOVERY, ("time", "date", *TIME)), "region": prefixed(RECOVERY, ("region", *REGION))}
_FISH = Layout(
    "fish",
    _AT_RELEASE | _AT_RECOVERY,
    {"animal": _ANIMAL, "count": RECOVERIES.required["count"], **CLASSES, **OF_RECOVERY},
    defaults=RECOVERIES.defaults,
)
_TAGGED = Layout(
    "releases",
    {
        "animal": _ANIMAL,
        "release_time": (*_AT_RELEASE["release_time"], "time", "date", *TIME),
        "release_region": (*RELEASE_REGION, "region", *REGION),
    },
    CLASSES,
    defaults={"release_region": ONE_REGION},
)
_RECAPTURED = Layout(
    "recoveries",
    {"animal": _ANIMAL, "time": (*_AT_RECOVERY["time"], "date", *TIME), "region": (*_AT_RECOVERY["region"], *REGION)},
    OF_RECOVERY,
    defaults={"region": ONE_REGION},
)
_IDENTIFIERS = {"id", "tag", "tagnum", "tagno", "tagid", "tagcode", "pit", "fish", "fishid", "animal", "serial"}
_NOT_IDENTIFIERS = {"date", "time", "length", "weight", "size", "age", "type", "colour", "color", "lat", "lon"}
_FEWEST_TO_QUESTION = 20  # fish
_MOSTLY = 0.9  # of a column's repeats; those of a measurement fall among all fish alike


@dataclass(frozen=True, kw_only=True)
class FishOptions:
    steps: Steps | None  # None if the times are steps already
    columns: Mapping[str, str] | None
    ignore: Sequence[str]
    times: Sequence[Label] | None
    is_confirmed: bool  # whether the user accepts that some rows are left out


@dataclass(frozen=True, eq=False, kw_only=True)
class Fish:
    releases: Table
    recoveries: Table
    dates: Dates | None
    left_out: pd.DataFrame


@dataclass(frozen=True, eq=False, kw_only=True)
class _Rows:
    out: Table
    back: Table
    release: np.ndarray  # for each row of ``back``: that of its fish in ``out``
    reason: np.ndarray  # why it cannot be used; empty if it can


def from_one_table(source: Source, options: FishOptions) -> Fish:
    table, recovered = _read_fish(source, options)
    released_on = recovered_on = np.zeros(0, "datetime64[D]")
    if options.steps is None:
        _refuse_dates(table)
    else:
        released_on, recovered_on = _both_dates(table, recovered)
    release = np.flatnonzero(recovered)
    rows = _Rows(out=table, back=table.take(recovered), release=release, reason=np.full(len(release), "", object))
    return _in_steps(rows, released_on, recovered_on, options)


def from_two_tables(releases: Source, recoveries: Source, options: FishOptions) -> Fish:
    out, back = _read_two(releases, recoveries, options)
    has_time = back.filled("time")
    timed = back.take(has_time)
    released_on = np.zeros(0, "datetime64[D]")
    recovered_on = np.full(len(back), "NaT", "datetime64[D]")
    recaptured = np.full(len(back), np.nan)
    if options.steps is None:
        _refuse_dates(out)
        times = time_steps([(out, "release_time"), (timed, "time")], options.times)
        released = step_positions(out, "release_time", times)
        recaptured[has_time] = step_positions(timed, "time", times)
    else:
        released_on = _days(out, "release_time")
        recovered_on[has_time] = _days(timed, "time")
        released = released_on.astype(np.int64)
        recaptured[has_time] = recovered_on[has_time].astype(np.int64)

    join = recaptures.join_by_tag(out, back, released, recaptured)
    if not options.is_confirmed:
        recaptures.warn_of_reused_tags(out, back, join)
    reason = np.where((join.reason == "") & ~_has_region(back), recaptures.NO_REGION, join.reason)
    rows = _Rows(out=out, back=back, release=join.release, reason=reason)
    return _in_steps(rows, released_on, recovered_on, options)


def _in_steps(rows: _Rows, released_on: np.ndarray, recovered_on: np.ndarray, options: FishOptions) -> Fish:
    """Bin any dates, set aside what cannot be used, and give each recovery the columns of its release."""
    steps = options.steps
    out = rows.out
    reason = rows.reason
    is_late = np.zeros(len(out), bool)
    if steps:
        is_late = steps.is_past_end(released_on)
        reason = np.where((reason == "") & steps.is_past_end(recovered_on), recaptures.PAST_END, reason)
        if is_late.all():
            raise DataError(f"{out.name}: no fish was released by end={steps.end:%Y-%m-%d}. Correct it.")
    late_releases = recaptures.listed(out, "releases", np.where(is_late, recaptures.PAST_END, ""))
    left_out = pd.concat([late_releases, recaptures.listed(rows.back, "recoveries", reason)], ignore_index=True)
    if not options.is_confirmed:
        recaptures.announce(left_out, len(rows.back))

    is_used = reason == ""
    back = rows.back.take(is_used)
    dates = None
    if steps:
        if steps.end is None:
            warn_if_cut_short(steps, released_on, recovered_on[is_used])
        dates = Dates.of_fish(steps, released_on[~is_late])
        out = replace(out, frame=out.frame.assign(release_time=steps.labels(released_on)))
        back = replace(back, frame=back.frame.assign(time=steps.labels(recovered_on[is_used])))
    of_release = {
        name: out.frame[name].array[rows.release[is_used]] for name in (*_AT_RELEASE, *CLASSES) if name in out
    }
    back = replace(
        back,
        frame=back.frame.assign(**of_release, count=1),
        headers=out.headers | back.headers | {"count": "count"},
        assumed=tuple(dict.fromkeys([*out.assumed, *back.assumed])),
    )
    return Fish(releases=releases_of(out.take(~is_late), 1), recoveries=back, dates=dates, left_out=left_out)


def _read_fish(source: Source, options: FishOptions) -> tuple[Table, np.ndarray]:
    """The table, and which of its fish were recovered."""
    ignore = options.ignore
    columns = check_columns(options.columns, _FISH)
    table = read_table(source, _FISH.ignoring(ignore), columns)
    unused.check_headers([table], columns, ignore)
    if not len(table):
        raise DataError(f"{table.name} holds no released fish. Give a row for each.")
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
            "Without the fish that were never seen again, M comes out near 0. Add a row for each of them, or give "
            "the releases and then this table as recoveries=. If every tag did come back, give counts to "
            "tm.TagReturns(releases, recoveries)."
        )
    if "count" in table:
        table = _without_count(table, recovered)
    if "fleet" in table and "fleet" not in columns and is_many((table.filled("fleet") & ~recovered).sum(), len(table)):
        table = table.without(["fleet"])  # it is the fleet that did the tagging
    stray_columns.warn_about_returns([table], ignore)
    if set(table.frame["region"].unique()) != {ONE_REGION}:
        problem = "needs a value, since the fish has a region of recovery. Fill it in, or clear both."
        table.refuse(table.filled("region") & ~recovered, "time", problem)
    return table, recovered


def _read_two(releases: Source, recoveries: Source, options: FishOptions) -> tuple[Table, Table]:
    ignore = options.ignore
    columns = check_columns(options.columns, _TAGGED, _RECAPTURED)
    in_both = {f"release_{name}": columns[name] for name in _AT_RECOVERY if name in columns}
    out = read_table(releases, _TAGGED.ignoring(ignore), in_both | columns)
    back = read_table(recoveries, _RECAPTURED.ignoring(ignore), columns)
    unused.check_headers([out, back], columns, ignore)
    if not len(out):
        raise DataError(f"{out.name} holds no released fish. Give a row for each.")
    out, back = stray_columns.with_seasons([out, back], ignore)
    # What the recaptures repeat of the release, or measure again, sets no fish apart.
    repeated = [*out.headers.values(), *_AT_RELEASE, *RELEASE_REGION]
    stray_columns.warn_about_returns([out, back], [*ignore, *repeated])
    return out, back


def _has_region(recoveries: Table) -> np.ndarray:
    """NA is a gap in a column of numbers. Among names it may be the North Atlantic."""
    codes, cells = recoveries.distinct("region", required=False)
    is_numbered = all(cell in (None, "NA") or str(cell).isdecimal() for cell in cells)
    return np.array([cell is not None and not (is_numbered and cell == "NA") for cell in cells], bool)[codes]


def _refuse_dates(table: Table) -> None:
    if is_date(table.cell(0, "release_time")):
        table.fail(0, "release_time", "is a date. Say how to bin dates, with step='year', 'quarter' or 'month'.")


def _days(table: Table, column: str) -> np.ndarray:
    return read_dates(table, column).to_numpy("datetime64[D]") if len(table) else np.zeros(0, "datetime64[D]")


def _both_dates(fish: Table, recovered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of every release, and of every recovery. Both columns settle together whether days or months come first."""
    stacked = pd.concat([fish.frame["release_time"], fish.frame["time"][recovered]])
    header = f"{fish.headers['release_time']} or {fish.headers['time']}"
    days = _days(replace(fish, frame=stacked.to_frame("date"), headers={"date": header}), "date")
    released_on, recovered_on = np.split(days, [len(fish)])
    fish.take(recovered).refuse(recovered_on < released_on[recovered], "time", "is before the release. Correct it.")
    return released_on, recovered_on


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
