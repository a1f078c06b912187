"""The inside of `TagReturns`: release cohorts and their recoveries, as positions among the labels."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from tagmove.errors import DataError, warn
from tagmove.formats.return_dates import Dates
from tagmove.formats.return_layouts import CLASSES, ONE_REGION, RECOVERIES, RELEASES, TAGS_AT_RELEASE, TAGS_RETURNED
from tagmove.tables.reading import read_table
from tagmove.tables.table import Label, Table, check_labels, label_key, uniform_labels
from tagmove.tables.times import step_positions, time_steps, warn_of_empty_steps

MAX_REGIONS = 100
MAX_FLEETS = 200
MAX_CELLS = 20_000_000
_ROUNDING = 1e-6  # fractions of fish that add up to within this of whole numbers are whole
_MOST_CORRECTED = 2  # times its fractional release: the recoveries that a cohort may have, since tags were taken off
CELL = ["cohort", "time", "region"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Cohorts:
    """A *cohort* is the fish of one class released at one time and place. A *cell* is where some were recovered."""

    times: tuple[Label, ...]
    regions: tuple[Label, ...]
    classes: Mapping[str, tuple[Label, ...]]
    table: pd.DataFrame  # a row for each cohort: ``time, region``, each class, ``count``
    cells: pd.DataFrame  # ``cohort, time, region, count``, where the count is positive
    fates: tuple[Label, ...] = ()
    tags_returned: tuple[int, ...] = ()  # how many tags came back on one fish, in a study with double tags
    fleets: tuple[Label, ...] = ()
    cells_by_fate: pd.DataFrame  # the same with ``fate``, ``tags_returned`` and ``fleet``, as far as there are those
    dates: Dates | None = None
    simulated: bool
    unused: tuple[str, ...]
    left_out: pd.DataFrame = field(default_factory=pd.DataFrame)  # the rows that the reader could not use

    def __len__(self) -> int:
        return len(self.table)

    @property
    def release_step(self) -> np.ndarray:
        return self.table["time"].to_numpy()

    @property
    def release_region(self) -> np.ndarray:
        return self.table["region"].to_numpy()

    @property
    def released(self) -> np.ndarray:
        """Integers, unless some releases are fractional."""
        return self.table["count"].to_numpy()

    @property
    def whole_fish(self) -> np.ndarray:
        """The releases, rounded up."""
        return np.ceil(self.released).astype(np.int64)

    @property
    def steps_at_liberty(self) -> np.ndarray:
        """As (cohort, time, 1), to broadcast over regions. Negative before the release."""
        return (np.arange(len(self.times)) - self.release_step[:, None])[:, :, None]

    @property
    def recovered(self) -> np.ndarray:
        """The counts, as (cohort, time, region)."""
        counts = np.zeros((len(self), len(self.times), len(self.regions)), int)
        counts[self.cells["cohort"], self.cells["time"], self.cells["region"]] = self.cells["count"]
        return counts

    @property
    def splits(self) -> dict[str, tuple[Label, ...]]:
        """The labels of each class, of the fates, of the numbers of tags returned, and of the fleets."""
        of_recoveries = {"fate": self.fates, TAGS_RETURNED: self.tags_returned, "fleet": self.fleets}
        return {**self.classes, **{name: labels for name, labels in of_recoveries.items() if labels}}

    def pooled(self, used: Collection[str] = ()) -> dict[str, tuple[Label, ...]]:
        """The classes and fates that have several labels, and that a model which tells only ``used`` apart pools."""
        return {name: labels for name, labels in self.splits.items() if len(labels) > 1 and name not in used}

    @property
    def releases(self) -> pd.DataFrame:
        return self.labelled(self.table)

    @property
    def recoveries(self) -> pd.DataFrame:
        return self.cell_table(self.cells_by_fate)

    def labelled(self, positions: pd.DataFrame) -> pd.DataFrame:
        labels = {"time": self.times, "region": self.regions, **self.splits}
        named = {name: pd.Index(labels[name])[positions[name]] for name in labels if name in positions}
        return positions.assign(**named).reset_index(drop=True)

    def cell_table(self, cells: pd.DataFrame) -> pd.DataFrame:
        """Rows of (cohort, time, region, values...) positions, under the user's labels."""
        origins = self.labelled(self.table.drop(columns="count").iloc[cells["cohort"]])
        origins = origins.rename(columns={"time": "release_time", "region": "release_region"})
        return pd.concat([origins, self.labelled(cells.drop(columns="cohort"))], axis=1)

    def with_tables(
        self, releases: pd.DataFrame, recoveries: pd.DataFrame, regions: Sequence[Label] | None = None
    ) -> "Cohorts":
        """The same times and regions, with other fish. Each cohort is released on the dates of those that it joins."""
        out = read_table(releases, RELEASES)
        back = read_table(recoveries, RECOVERIES)
        other = count_cohorts(out, back, self.times, regions or self.regions, self.simulated, fleets=self.fleets)
        return replace(other, unused=self.unused, dates=self.dates and self.dates.regrouped(self._cohorts_in(other)))

    def with_counts(self, released: np.ndarray, cells: pd.DataFrame) -> "Cohorts":
        """The same design with other counts. Fates are kept if ``cells`` are some of this study's own."""
        if len(cells.merge(self.cells, on=[*CELL, "count"])) == len(cells):
            cells = self.cells_by_fate.merge(cells[CELL], on=CELL)
        return self.with_tables(self.releases.assign(count=released), self.cell_table(cells))

    def refuse_fractions(self, remedy: str) -> None:
        if (is_fraction := self.released % 1 != 0).any():
            first = is_fraction.argmax()
            cohort = _describe(self, self.table.iloc[[first]])
            raise DataError(f"The release of {self.released[first]:g} ({cohort}) is not a whole number. {remedy}")

    def _cohorts_in(self, other: "Cohorts") -> np.ndarray:
        """For each cohort: that of ``other`` with its time, its region and those of its classes that remain; or -1."""
        ours = {"time": self.times, "region": self.regions, **self.classes}
        theirs = {"time": other.times, "region": other.regions, **other.classes}
        positions = {}
        for name in ours.keys() & theirs.keys():
            known = pd.Index(map(label_key, theirs[name]))
            positions[name] = known.get_indexer(list(map(label_key, ours[name])))[self.table[name]]
        return _positions_in(other, pd.DataFrame(positions))


def count_cohorts(
    out: Table,
    back: Table,
    times: Sequence[Label] | None,
    regions: Sequence[Label] | None,
    simulated: bool,
    *,
    dates: Dates | None = None,
    fleets: Sequence[Label] = (),
) -> Cohorts:
    """Check the releases (``out``) and recoveries (``back``) against each other, and add up repeated rows.

    ``dates`` are those of the rows of ``out``. ``fleets`` are all of them, if they are known already.
    """
    out = _with_numeric_classes(out)
    back = _with_numeric_classes(back)
    released = out.counts("count", whole=False)
    recovered = back.counts("count")
    if not released.any():
        raise DataError(f"{out.name} holds no released fish. Give at least one row with a positive count.")
    time_columns = [(out, "time"), (back, "release_time"), (back, "time")]
    steps = time_steps(time_columns, times)
    nothing = pd.DataFrame()
    design = Cohorts(
        times=dates.steps.until_end(steps, are_listed=times is not None) if dates else steps,
        regions=_regions(out, regions),
        classes=_class_labels(out, back),
        table=nothing,
        cells=nothing,
        cells_by_fate=nothing,
        simulated=bool(simulated),
        unused=tuple(dict.fromkeys([*out.unused, *back.unused])),
    )
    origins = _origins(design, out, "time", "region")
    table = origins.assign(count=released).groupby(list(origins), as_index=False)["count"].sum()
    if ((table["count"] - table["count"].round()).abs() < _ROUNDING).all():
        table["count"] = table["count"].round().astype(np.int64)
    design = replace(design, table=table[table["count"] > 0].reset_index(drop=True))
    if dates:
        design = replace(design, dates=dates.regrouped(_positions_in(design, origins)))
    if (size := len(design) * len(design.times) * len(design.regions)) > MAX_CELLS:
        raise DataError(
            f"{len(design):,} cohorts, {len(design.times):,} time steps and {len(design.regions)} regions "
            f"make {size:,} cells; the limit is {MAX_CELLS:,}. Pool some of them."
        )

    rows = _recovery_rows(design, back, recovered)
    cells = rows.groupby(CELL, as_index=False)["count"].sum()
    found = replace(design, cells=cells, cells_by_fate=cells)
    if "fate" in back and recovered.any():
        fate, fates = _recovery_labels(back.take(recovered > 0), "fate")
        rows = rows.assign(fate=fate)
        found = replace(found, fates=fates)
    if TAGS_RETURNED in back and recovered.any():
        if TAGS_AT_RELEASE in back:
            numbers, position = np.unique(_tags_returned(back.take(recovered > 0)), return_inverse=True)
            rows = rows.assign(tags_returned=position)
            found = replace(found, tags_returned=tuple(numbers.tolist()))
        else:
            found = replace(found, unused=(*found.unused, back.headers[TAGS_RETURNED]))
            if set(map(label_key, back.frame[TAGS_RETURNED].dropna())) == {"1", "2"}:
                warn(
                    f"{back.name}: {found.unused[-1]!r} is not used, since the tables have no {TAGS_AT_RELEASE!r}. "
                    f"Add that to both, or give ignore=[{found.unused[-1]!r}]."
                )
    if "fleet" in back and (len(back) or fleets):
        fleet, labels = _fleet_labels(back, fleets)
        rows = rows.assign(fleet=fleet[recovered > 0])
        found = replace(found, fleets=labels)
    if splits := [name for name in rows if name not in cells]:
        found = replace(found, cells_by_fate=rows.groupby([*CELL, *splits], as_index=False)["count"].sum())
    if times is None:
        warn_of_empty_steps(time_columns, found.times)
    return found


def _origins(design: Cohorts, table: Table, time: str, region: str) -> pd.DataFrame:
    """Each row's time, region and classes of release, as positions."""
    positions = {"time": step_positions(table, time, design.times), "region": _region_positions(design, table, region)}
    for name, labels in design.classes.items():
        positions[name] = table.positions(name, labels, "Use the classes of the releases.")
    return pd.DataFrame(positions, copy=False)


def _positions_in(design: Cohorts, origins: pd.DataFrame) -> np.ndarray:
    """The cohort of each row; -1 if there is none."""
    return pd.MultiIndex.from_frame(design.table[list(origins)]).get_indexer(pd.MultiIndex.from_frame(origins))


def _region_positions(design: Cohorts, table: Table, column: str) -> np.ndarray:
    if column in table.assumed and ONE_REGION not in design.regions:
        if len(design.regions) > 1:
            raise DataError(
                f"{table.name} has no {column!r} column, and the study has {len(design.regions)} regions. "
                f"Add it, or name it with columns={{{column!r}: 'your header'}}."
            )
        return np.zeros(len(table), int)
    remedy = "Correct it or, if it is a region without releases, list every region with regions=[...]."
    return table.positions(column, design.regions, remedy)


def _recovery_rows(design: Cohorts, table: Table, counts: np.ndarray) -> pd.DataFrame:
    origins = _origins(design, table, "release_time", "release_region")
    cells = pd.DataFrame(
        {
            "cohort": _positions_in(design, origins),
            "time": step_positions(table, "time", design.times),
            "region": _region_positions(design, table, "region"),
            "count": counts,
        },
        copy=False,
    )
    real = counts > 0  # a full grid of cells lists zeros where nothing can happen
    if (unknown := real & (cells["cohort"] < 0)).any():
        absent = _describe(design, origins.iloc[[unknown.argmax()]])
        table.refuse(unknown, "release_time", f"names a cohort with no releases ({absent}). Add or correct it.")
    table.refuse(real & (cells["time"] < origins["time"]), "time", "is before the release. Correct it.")
    running = cells.groupby("cohort")["count"].cumsum()
    if (excess := real & (running > most_recoveries(design)[cells["cohort"]])).any():
        row = excess.argmax()
        cohort = design.table.iloc[[cells["cohort"][row]]]
        table.fail(
            row,
            "count",
            f"brings the recoveries of its cohort ({_describe(design, cohort)}) to {running[row]:,}, more than "
            f"the {cohort['count'].item():,} released. Correct the counts.",
        )
    return cells[real]


def most_recoveries(cohorts: Cohorts) -> np.ndarray:
    """That each cohort can have."""
    is_corrected = cohorts.released.dtype.kind == "f"
    return np.ceil(_MOST_CORRECTED * cohorts.released) if is_corrected else cohorts.released


def _describe(design: Cohorts, cohort: pd.DataFrame) -> str:
    row = design.labelled(cohort.drop(columns="count", errors="ignore"))
    return ", ".join(f"{name} {row[name].item()}" for name in row)


def _regions(releases: Table, regions: Sequence[Label] | None) -> tuple[Label, ...]:
    limit = f"over the limit of {MAX_REGIONS} regions"
    if regions is not None:
        labels = check_labels(regions, "regions")
        if len(labels) > MAX_REGIONS:
            raise DataError(f"regions lists {len(labels):,} labels, {limit}. Pool some of them.")
        return labels
    positions, labels = releases.labels("region")
    if len(labels) > MAX_REGIONS:
        releases.fail(int(np.argmax(positions >= MAX_REGIONS)), "region", f"goes {limit}. Is this a column of IDs?")
    return labels


def _with_numeric_classes(table: Table) -> Table:
    """Lengths and ages as numbers where they are, so that 12.50 and 12,5 are one class."""
    measured = [name for name in ("length", "age") if name in table and table.is_numeric(name)]
    numbers = {name: table.numbers(name, low=0) for name in measured}
    if TAGS_AT_RELEASE in table:
        numbers[TAGS_AT_RELEASE] = tags = table.numbers(TAGS_AT_RELEASE)
        table.refuse(~np.isin(tags, (1, 2)), TAGS_AT_RELEASE, "must be 1 or 2: the tags on each fish. Correct it.")
    return replace(table, frame=table.frame.assign(**numbers))


def _tags_returned(recoveries: Table) -> np.ndarray:
    """On each row's fish. It can be left empty for fish that had one."""
    had = recoveries.numbers(TAGS_AT_RELEASE)
    returned = recoveries.numbers(TAGS_RETURNED, required=False)
    returned = np.where(np.isnan(returned) & (had == 1), 1, returned)
    problem = f"must be 1 or 2, and no more than {TAGS_AT_RELEASE}: the tags that were still on each fish. Correct it."
    recoveries.refuse((returned != 1) & (returned != had), TAGS_RETURNED, problem)
    return returned.astype(int)


def _recovery_labels(
    recoveries: Table, column: str, known: Sequence[Label] = ()
) -> tuple[np.ndarray, tuple[Label, ...]]:
    """Each row's position in the fates or fleets, and those as first spelled. An empty cell is "unknown"."""
    codes, cells = recoveries.distinct(column, required=False)
    labels = [*known, *("unknown" if cell in (None, "NA") else cell for cell in cells)]
    positions = pd.factorize(np.array([label_key(label) for label in labels]))[0]
    first = np.unique(positions, return_index=True)[1]
    return positions[len(known) :][codes], uniform_labels([labels[i] for i in first])


def _fleet_labels(recoveries: Table, known: Sequence[Label]) -> tuple[np.ndarray, tuple[Label, ...]]:
    """Rows with a count of 0 list a fleet too, as one that returns no tags needs."""
    fleet, labels = _recovery_labels(recoveries, "fleet", known)
    problem = f"goes over the limit of {MAX_FLEETS} fleets. Pool some, or leave the column out with ignore=."
    recoveries.refuse(fleet >= MAX_FLEETS, "fleet", problem)
    are_numbered = recoveries.from_file and all(re.fullmatch("0|[1-9][0-9]{0,17}", str(label)) for label in labels)
    return fleet, tuple(map(int, labels)) if are_numbered else labels


def _class_labels(releases: Table, recoveries: Table) -> dict[str, tuple[Label, ...]]:
    classes = {}
    for name in CLASSES:
        if len(recoveries) and (name in releases) != (name in recoveries):
            having, lacking = (releases, recoveries) if name in releases else (recoveries, releases)
            raise DataError(
                f"{having.name} has the column {having.headers[name]!r}, but {lacking.name} has no {name!r} "
                "column. Give the class at release in both tables, or in neither. If it says who caught the fish, "
                "it is the recoveries' 'fleet'."
            )
        if name in releases and name in recoveries:
            classes[name] = releases.labels(name)[1]
    return classes
