"""Releases of tagged fish, and the tags that came back."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tagmove.data import mark_writing
from tagmove.errors import DataError, check_choice, some
from tagmove.formats import mark_returns, return_layouts
from tagmove.formats.return_layouts import CLASSES, ONE_REGION, RECOVERIES, RELEASES
from tagmove.tables import unused
from tagmove.tables.reading import Source, check_columns, read_table
from tagmove.tables.table import Table, check_labels, label_key, plain, uniform_labels
from tagmove.tables.times import step_positions, time_steps, warn_of_empty_steps

MAX_REGIONS = 100
MAX_CELLS = 20_000_000
_CELL = ["cohort", "time", "region"]


class TagReturns:
    """Counts of tagged fish released, and of their tags recovered.

    Repeated rows add up, and cells that are not listed are zero.

    Parameters
    ----------
    releases
        A DataFrame or file with the columns ``time, region, count``. The optional columns
        ``length``, ``age`` and ``group`` split a release into classes. A study of one region
        can leave the region columns out.
    recoveries
        One with ``release_time, release_region, time, region, count``, and the same classes.
        An optional ``fate`` says what became of the fish, such as harvested or released.
    columns
        Your headers for ours, such as ``{"time": "Season"}``.
    ignore
        Headers of columns to leave unused. Others that look like a class or fate of fish draw a warning.
    times
        Every time step, in order. By default, every whole number, month (``1966-07``) or
        quarter (``1966Q3``) from the first in the tables to the last.
        Give it if the times are names, or if the last steps had no recoveries. Without it,
        a run of steps that no row mentions draws a warning.
    regions
        Every region, in the order that results should have. By default, the regions of
        ``releases`` as they first appear. Give it if a region has recoveries but no releases.
    simulated
        Marks the data, and every result from them, as simulated.

    Attributes
    ----------
    times, regions : tuple
    simulated : bool
    """

    def __init__(
        self,
        releases: Source,
        recoveries: Source,
        *,
        columns: Mapping[str, str] | None = None,
        ignore: Sequence[str] = (),
        times: Sequence[Any] | None = None,
        regions: Sequence[Any] | None = None,
        simulated: bool = False,
    ) -> None:
        columns, ignore = check_columns(columns, RELEASES, RECOVERIES), unused.check_ignore(ignore)
        out = read_table(releases, RELEASES.ignoring(ignore), columns)
        back = read_table(recoveries, RECOVERIES.ignoring(ignore), columns)
        unused.check_headers([out, back], columns, ignore)
        unused.question_returns([out, back], ignore)
        self._build(out, back, times, regions, simulated)

    @classmethod
    def from_fish(
        cls,
        fish: Source,
        *,
        step: str | None = None,
        first_month: int = 1,
        columns: Mapping[str, str] | None = None,
        ignore: Sequence[str] = (),
        times: Sequence[Any] | None = None,
        regions: Sequence[Any] | None = None,
        simulated: bool = False,
    ) -> "TagReturns":
        """Read one row for each tagged fish.

        Parameters
        ----------
        fish
            ``release_time, release_region``; ``time, region``, empty unless it was recovered; and
            optionally ``animal``, ``length``, ``age``, ``group`` and ``fate``.
        step
            If the times are dates, the step to bin them into: ``"year"``, ``"quarter"`` or ``"month"``.
        first_month
            The month in which a year starts. A year is named by the calendar year of its start.
        columns, ignore, times, regions, simulated
            As in `TagReturns`.
        """
        tables = return_layouts.from_fish(fish, step, first_month, columns, unused.check_ignore(ignore))
        return cls.__new__(cls)._build(*tables, times, regions, simulated)

    @classmethod
    def from_wide(
        cls,
        table: Source,
        *,
        columns: Mapping[str, str] | None = None,
        ignore: Sequence[str] = (),
        times: Sequence[Any] | None = None,
        regions: Sequence[Any] | None = None,
        simulated: bool = False,
    ) -> "TagReturns":
        """Read a table laid out as in print: a row for each release, and a column for each recovery time.

        It has ``release_time, release_region, released``. The region of recovery stands in each header
        (``1946 S``), in a second header row, or in a ``recovery_region`` column. Empty cells and dashes
        are zeros. Other options are as in `TagReturns`.
        """
        tables = return_layouts.from_wide(table, columns, unused.check_ignore(ignore))
        return cls.__new__(cls)._build(*tables, times, regions, simulated)

    @classmethod
    def from_mark(
        cls,
        source: Source,
        *,
        groups: Sequence[Any] | None = None,
        covariates: Sequence[str] | None = None,
        first_time: int = 1,
        columns: Mapping[str, str] | None = None,
        ignore: Sequence[str] = (),
        simulated: bool = False,
    ) -> "TagReturns":
        """Read Program MARK's dead recoveries in one region: recovery matrices, or LDLD histories.

        Histories can also be a table of ``history, count`` and ``group``. ``groups`` and ``covariates``
        name an ``.inp`` file's columns, as in `read_histories`; only the covariates ``length`` and ``age``
        are used. The file's own ``glabel`` and ``group=`` statements are followed.
        Time steps are numbered from ``first_time``.
        """
        out, back, steps = mark_returns.read(
            source, groups, covariates, first_time, columns, unused.check_ignore(ignore)
        )
        return cls.__new__(cls)._build(out, back, steps, None, simulated)

    def to_inp(self, path: str | os.PathLike[str]) -> dict[str, Any]:
        """Write a study of one region as MARK's LDLD histories, and return the options that read it back."""
        return mark_writing.write_returns(self, path)

    def select(self, **classes: Any) -> "TagReturns":
        """The fish of some classes, as in ``select(group="adult")`` or ``select(age=[2, 3])``.

        ``select(fate="harvested")`` keeps every release, and counts tags of other fates as never recovered.
        A model then takes those removals for natural deaths.
        """
        tables = [self.releases, self.recoveries]
        for name, wanted in classes.items():
            self._check_split(name)
            wanted = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]
            for label in wanted:
                check_choice(name, plain(label), self._splits[name])
            tables = [table[table[name].isin(wanted)] if name in table else table for table in tables]
        return self._from_tables(*tables, simulated=self.simulated)

    def pool(self, *names: str) -> "TagReturns":
        """The same fish, summed over some of ``"group"``, ``"length"``, ``"age"`` and ``"fate"``.

        With no names, over all that the data have.
        """
        for name in names:
            self._check_split(name)
        dropped = list(names or self._splits)
        tables = [table.drop(columns=dropped, errors="ignore") for table in (self.releases, self.recoveries)]
        return self._from_tables(*tables, simulated=self.simulated)

    def _check_split(self, name: str) -> None:
        if name not in list(self._splits):
            raise DataError(f"The data have no class {name!r}. They have: {', '.join(self._splits) or 'none'}.")

    def _from_tables(self, releases: pd.DataFrame, recoveries: pd.DataFrame, *, simulated: bool) -> "TagReturns":
        result = TagReturns(releases, recoveries, times=self.times, regions=self.regions, simulated=simulated)
        result._unused = self._unused
        return result

    def _build(
        self, out: Table, back: Table, times: Sequence[Any] | None, regions: Sequence[Any] | None, simulated: bool
    ) -> "TagReturns":
        out, back = _with_numeric_classes(out), _with_numeric_classes(back)
        released, recovered = out.counts("count"), back.counts("count")
        if not released.any():
            raise DataError(f"{out.name} holds no released fish. Give at least one row with a positive count.")
        self.simulated = bool(simulated)
        self._unused = tuple(dict.fromkeys([*out.unused, *back.unused]))
        time_columns = [(out, "time"), (back, "release_time"), (back, "time")]
        self.times = time_steps(time_columns, times)
        self.regions = _regions(out, regions)
        self._classes = _class_labels(out, back)
        self._fates: tuple[Any, ...] = ()

        # Both frames hold positions in the label tuples. A cohort is a row of the first.
        cohorts = self._positions(out, "time", "region").assign(count=released)
        cohorts = cohorts.groupby(self._cohort_columns, as_index=False)["count"].sum()
        self._cohorts = cohorts[cohorts["count"] > 0].reset_index(drop=True)
        cells = len(self._cohorts) * len(self.times) * len(self.regions)
        if cells > MAX_CELLS:
            raise DataError(
                f"{len(self._cohorts):,} cohorts, {len(self.times):,} time steps and {len(self.regions)} regions "
                f"make {cells:,} cells; the limit is {MAX_CELLS:,}. Pool some of them."
            )
        cells_by_row = self._recovery_cells(back, recovered)
        self._cells = cells_by_row.groupby(_CELL, as_index=False)["count"].sum()
        if "fate" in back and recovered.any():
            fate, self._fates = _fate_labels(back.take(recovered > 0))
            self._fate_cells = cells_by_row.assign(fate=fate).groupby([*_CELL, "fate"], as_index=False)["count"].sum()
        else:
            self._fate_cells = self._cells
        if times is None:
            warn_of_empty_steps(time_columns, self.times)
        return self

    @property
    def releases(self) -> pd.DataFrame:
        """One row for each cohort: ``time, region``, any classes, ``count``."""
        return self._labelled(self._cohorts)

    @property
    def recoveries(self) -> pd.DataFrame:
        """One row for each cell that holds a recovery, and for each ``fate`` if those were given."""
        return self._cell_table(self._fate_cells)

    def __repr__(self) -> str:
        return (
            f"TagReturns{' (simulated)' if self.simulated else ''}: {self._cohorts['count'].sum():,} released "
            f"in {len(self._cohorts):,} cohorts, {self._cells['count'].sum():,} recovered\n"
            f"  times:   {self.times[0]} to {self.times[-1]} ({len(self.times)} steps)\n"
            f"  regions: {some(self.regions, 12)}"
            + "".join(f"\n  {name + ':':8} {some(labels, 12)}" for name, labels in self._splits.items())
            + unused.printed(self._unused, 8)
        )

    @property
    def _splits(self) -> dict[str, tuple[Any, ...]]:
        """The labels of each class, and of the fates."""
        return self._classes | ({"fate": self._fates} if self._fates else {})

    def _pooled(self, used: Collection[str] = ()) -> dict[str, tuple[Any, ...]]:
        """The classes and fates that have several labels, and that a model which tells only ``used`` apart pools."""
        return {name: labels for name, labels in self._splits.items() if len(labels) > 1 and name not in used}

    @property
    def _cohort_columns(self) -> list[str]:
        return ["time", "region", *self._classes]

    def _positions(self, table: Table, time: str, region: str) -> pd.DataFrame:
        positions = {"time": step_positions(table, time, self.times), "region": self._region_positions(table, region)}
        for name, labels in self._classes.items():
            positions[name] = table.positions(name, labels, "Use the classes of the releases.")
        return pd.DataFrame(positions)

    def _region_positions(self, table: Table, column: str) -> np.ndarray:
        if column in table.assumed and ONE_REGION not in self.regions:
            if len(self.regions) > 1:
                raise DataError(
                    f"{table.name} has no {column!r} column, and the study has {len(self.regions)} regions. "
                    f"Add it, or name it with columns={{{column!r}: 'your header'}}."
                )
            return np.zeros(len(table), int)
        remedy = "Correct it or, if it is a region without releases, list every region with regions=[...]."
        return table.positions(column, self.regions, remedy)

    def _recovery_cells(self, table: Table, counts: np.ndarray) -> pd.DataFrame:
        origins = self._positions(table, "release_time", "release_region")
        known = pd.MultiIndex.from_frame(self._cohorts[self._cohort_columns])
        cells = pd.DataFrame(
            {
                "cohort": known.get_indexer(pd.MultiIndex.from_frame(origins)),
                "time": step_positions(table, "time", self.times),
                "region": self._region_positions(table, "region"),
                "count": counts,
            }
        )
        real = counts > 0  # a full grid of cells lists zeros where nothing can happen
        if (unknown := real & (cells["cohort"] < 0)).any():
            absent = self._describe(origins.iloc[[unknown.argmax()]])
            table.refuse(unknown, "release_time", f"names a cohort with no releases ({absent}). Add or correct it.")
        table.refuse(real & (cells["time"] < origins["time"]), "time", "is before the release. Correct it.")
        running = cells.groupby("cohort")["count"].cumsum()
        if (excess := real & (running > self._cohorts["count"].to_numpy()[cells["cohort"]])).any():
            row = excess.argmax()
            cohort = self._cohorts.iloc[[cells["cohort"][row]]]
            table.fail(
                row,
                "count",
                f"brings the recoveries of its cohort ({self._describe(cohort)}) to {running[row]:,}, more than "
                f"the {cohort['count'].item():,} released. Correct the counts.",
            )
        return cells[real]

    def _labelled(self, positions: pd.DataFrame) -> pd.DataFrame:
        labels = {"time": self.times, "region": self.regions, **self._splits}
        named = {name: pd.Index(labels[name])[positions[name]] for name in labels if name in positions}
        return positions.assign(**named).reset_index(drop=True)

    def _describe(self, cohort: pd.DataFrame) -> str:
        row = self._labelled(cohort[self._cohort_columns])
        return ", ".join(f"{name} {row[name].item()}" for name in row)

    def _cell_table(self, cells: pd.DataFrame) -> pd.DataFrame:
        """Rows of (cohort, time, region, values...) positions, under the user's labels."""
        cohorts = self._labelled(self._cohorts[self._cohort_columns].iloc[cells["cohort"]])
        cohorts = cohorts.rename(columns={"time": "release_time", "region": "release_region"})
        return pd.concat([cohorts, self._labelled(cells.drop(columns="cohort"))], axis=1)

    def _with(self, released: np.ndarray, cells: pd.DataFrame, *, simulated: bool) -> "TagReturns":
        """The same design with other counts. Fates are kept if ``cells`` are some of this study's own."""
        if self._fates and len(cells.merge(self._cells, on=[*_CELL, "count"])) == len(cells):
            cells = self._fate_cells.merge(cells[_CELL], on=_CELL)
        return self._from_tables(self.releases.assign(count=released), self._cell_table(cells), simulated=simulated)


def _regions(releases: Table, regions: Sequence[Any] | None) -> tuple[Any, ...]:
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
    return replace(table, frame=table.frame.assign(**{name: table.numbers(name, low=0) for name in measured}))


def _fate_labels(recoveries: Table) -> tuple[np.ndarray, tuple[Any, ...]]:
    """Each row's position in the fates, and the fates as first spelled. An empty cell is "unknown"."""
    codes, cells = recoveries.distinct("fate", required=False)
    fates = ["unknown" if cell in (None, "NA") else cell for cell in cells]
    positions = pd.factorize(np.array([label_key(fate) for fate in fates]))[0]
    first = np.unique(positions, return_index=True)[1]
    return positions[codes], uniform_labels([fates[i] for i in first])


def _class_labels(releases: Table, recoveries: Table) -> dict[str, tuple[Any, ...]]:
    classes = {}
    for name in CLASSES:
        if len(recoveries) and (name in releases) != (name in recoveries):
            having, lacking = (releases, recoveries) if name in releases else (recoveries, releases)
            raise DataError(
                f"{having.name} has the column {having.headers[name]!r}, but {lacking.name} has no {name!r} "
                "column. Give the class at release in both tables, or in neither."
            )
        if name in releases and name in recoveries:
            classes[name] = releases.labels(name)[1]
    return classes
