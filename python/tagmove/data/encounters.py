"""The inside of `Histories`: a code for each animal on each occasion, as positions among the labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tagmove.data.state_codes import (
    BLANKS,
    CENSORED,
    FOUND_DEAD,
    MISSED,
    NOT_SOUGHT,
    OtherCodes,
    StateNames,
    state_codes,
)
from tagmove.data.varying import Gaps, carried_forward, on_occasions
from tagmove.errors import DataError, some, warn
from tagmove.formats.history_strings import Written, dead_code, refuse_history
from tagmove.formats.occasions import Intervals, Occasions, interval_lengths, read_occasions
from tagmove.tables.covariates import Doubt, doubts_of, read_covariates
from tagmove.tables.table import MAX_COUNT, Label, Table, check_labels, label_key, plain
from tagmove.tables.threads import in_slices

OWN_COLUMNS = ("animal", "count", "last", "lost")
_MOST_DROPPED = 0.05  # searches for each resighting; survival is then about 1% too low
_FEW_DROPPED = 5
_FEWEST_DEAD = 5
_LOST_ON_CAPTURE = (
    "If the code means caught and not put back, write the state of that capture in its place, "
    "and make the count negative or mark the row in a 'lost' column."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Encounters:
    """A *row* is one history, which one animal had or several."""

    times: tuple[Label, ...]
    states: tuple[Label, ...]
    simulated: bool
    codes: np.ndarray  # (row, occasion): a position in `sighting_labels`, MISSED, NOT_SOUGHT or FOUND_DEAD
    rows: pd.DataFrame  # ``animal, count, first, last, lost, end``
    covariates: pd.DataFrame  # of each row
    occasions: pd.DataFrame  # ``time``, then any ``date``, ``season`` and covariates
    intervals: np.ndarray  # from each occasion to the next, in survival's unit of time
    named: bool  # whether the user gave the animals' identifiers
    unused: tuple[str, ...]
    dead: str | None = None  # the code for found dead, if the study looked for dead animals
    dead_are: Literal["carcasses", "recoveries"] | None = None  # found by searches, or reported by others; if known
    reports_harvest: bool = False  # whether fishers report their catch; ``rows`` then has ``harvested``
    unreported: tuple[int, ...] = ()  # the intervals in which no dead animal was looked for
    uncertain: Mapping[str, tuple[int, ...]] = field(default_factory=dict)  # each such code's possible states
    varying: Mapping[str, np.ndarray] = field(default_factory=dict)  # covariates by (row, occasion), with no gaps
    missing: Mapping[str, Gaps] = field(default_factory=dict)  # what was filled in, for each of them

    @property
    def sighting_labels(self) -> tuple[Label, ...]:
        """What the codes from 0 up stand for."""
        return (*self.states, *self.uncertain)

    @property
    def dead_label(self) -> str:
        return self.dead or dead_code(self.sighting_labels)

    @property
    def found_dead(self) -> np.ndarray:
        """Whether the animals were found dead, in the interval that ends at ``end``."""
        return _at(self.codes, self.end) == FOUND_DEAD

    @property
    def harvested(self) -> np.ndarray:
        """Whether the animals that were found dead were reported by a fisher, as against those that are carcasses."""
        return self.found_dead & (self.rows["harvested"].to_numpy() if self.reports_harvest else False)

    @property
    def first(self) -> np.ndarray:
        """The occasion of release."""
        return self.rows["first"].to_numpy()

    @property
    def last(self) -> np.ndarray:
        """The last occasion on which the tag could be seen."""
        return self.rows["last"].to_numpy()

    @property
    def end(self) -> np.ndarray:
        """The last occasion that says anything about the animal: that of its removal or recovery, or else ``last``."""
        return self.rows["end"].to_numpy()

    @property
    def count(self) -> np.ndarray:
        return self.rows["count"].to_numpy()

    @property
    def lost(self) -> np.ndarray:
        """Whether the animals were removed at their last sighting."""
        return self.rows["lost"].to_numpy()

    @property
    def doubts(self) -> dict[str, Doubt]:
        """About the types of the covariates of animals and occasions."""
        return doubts_of(self.covariates) | doubts_of(self.occasions)

    def gaps(self) -> pd.DataFrame:
        """From each sighting to the next, to a recovery (``to`` is FOUND_DEAD), or to the last chance (MISSED)."""
        row, start = np.nonzero(self.codes >= 0)
        state = self.codes[row, start].astype(int)
        final = np.append(row[1:] != row[:-1], True)
        stop = np.where(final, self.end[row], np.roll(start, -1))
        to = np.where(final, np.where(self.found_dead[row], FOUND_DEAD, MISSED), np.roll(state, -1))
        return pd.DataFrame({"row": row, "start": start, "from": state, "stop": stop, "to": to})[stop > start]

    def texts(self) -> list[str]:
        """Each history as a string."""
        dead = self.dead_label if self.dead or self.found_dead.any() else "0"
        symbols = np.array([*map(str, self.sighting_labels), dead, ".", "0"], object)  # negative codes count back
        separator = "" if all(len(symbol) == 1 for symbol in symbols) else ","
        return [separator.join(row) for row in symbols[self.codes]]

    def take(self, rows: np.ndarray, **changes: ArrayLike) -> "Encounters":
        """Some rows, with changes to their own columns."""
        return replace(
            self,
            codes=self.codes[rows],
            rows=self.rows.iloc[rows].reset_index(drop=True).assign(**changes),
            covariates=self.covariates.iloc[rows].reset_index(drop=True),
            varying={name: values[rows] for name, values in self.varying.items()},
        )

    def live_only(self) -> "Encounters":
        """As if no dead animal had been found."""
        occasion = np.arange(len(self.times))
        dead = self.codes == FOUND_DEAD
        at_large = (occasion > self.first[:, None]) & (occasion <= self.end[:, None]) & ~dead
        skipped = self.codes == NOT_SOUGHT
        unsampled = skipped.any(axis=0) & ~(at_large & ~skipped).any(axis=0)
        from_death = np.logical_or.accumulate(dead, axis=1)
        codes = np.where(from_death, np.where(unsampled, NOT_SOUGHT, MISSED), self.codes).astype(np.int8)
        rows = self.rows.assign(end=np.where(self.found_dead, self.last, self.end))
        return replace(self, codes=codes, rows=rows, dead=None, reports_harvest=False, unreported=())

    def with_varying(self, given: Mapping[str, pd.DataFrame]) -> "Encounters":
        """With more covariates that change over time, each a table by (row, time) that may have gaps."""
        varying = dict(self.varying)
        missing = dict(self.missing)
        for name, table in given.items():
            values = on_occasions(name, table, self.times)
            varying[name] = carried_forward(name, values, self.first, self.rows["animal"])
            missing[name] = Gaps.of(np.isnan(values), self.codes, self.rows, self.times)
        for name in varying:
            names = {name, *(f"{name}_{time}" for time in self.times)}
            if taken := names & {*self.covariates, *OWN_COLUMNS, "group", "history"}:
                raise DataError(f"{name} changes over time, and {taken.pop()!r} is also a column. Rename one.")
        return replace(self, varying=varying, missing=missing)

    def varying_columns(self) -> pd.DataFrame:
        """The covariates that change, with a column for each occasion: weight_2001, weight_2002."""
        columns = {
            f"{name}_{time}": column
            for name, values in self.varying.items()
            for time, column in zip(self.times, values.T, strict=True)
        }
        return pd.DataFrame(columns, index=self.rows.index)

    def to_frame(self) -> pd.DataFrame:
        last = pd.Index(self.times)[self.last]
        own = self.rows[["animal"]].assign(history=self.texts(), count=self.count, last=last, lost=self.lost)
        if self.reports_harvest and self.dead_are == "carcasses":
            own["reported_harvest"] = self.harvested
        frame = own.join(self.covariates)
        return frame.join(self.varying_columns()) if self.varying else frame


def check_encounters(
    written: Written,
    *,
    states: StateNames | None,
    occasions: Occasions | None,
    intervals: Intervals | None = None,
    unsampled: Sequence[Label] = (),
    others: OtherCodes | None = None,
    simulated: bool,
) -> Encounters:
    """Give the symbols their meaning, and check the histories against the occasions."""
    table = written.table
    size = written.cells.shape[1]
    if size < 2:
        raise DataError(f"{table.name} has {size} occasion; at least two are needed.")
    calendar = read_occasions(range(1, size + 1) if occasions is None else occasions)
    if len(calendar) != size:
        raise DataError(f"occasions lists {len(calendar):,}, but the histories have {size:,}.")
    times = tuple(calendar["time"].tolist())
    lengths = interval_lengths(calendar, intervals)
    others = others or OtherCodes()
    if written.dead is not None:
        if others.dead is not None:
            raise DataError("LD pairs have their own columns for the dead. Leave dead= out.")
        others = replace(others, dead=written.dead)
    coded = state_codes(written, states, others)

    counts = table.counts("count", low=-MAX_COUNT) if "count" in table else np.ones(len(table), np.int64)
    real = counts != 0
    if not real.any():
        raise DataError(f"{table.name} holds no animals.")
    kept = slice(None) if real.all() else real  # a slice copies nothing
    table = table.take(real)
    codes = coded.codes[kept]
    rows = _rows(table, codes, counts[kept], times, None if written.last is None else written.last[kept])
    leaves = None if others.censored is None else (codes == CENSORED).argmax(axis=1)  # 0 for the animals that stay
    codes[codes == CENSORED] = MISSED
    _mark_unsampled(table, codes, rows["first"].to_numpy(), times, unsampled)
    if leaves is not None:
        _warn_about_censoring(table.name, codes, rows, leaves)

    found = Encounters(
        times=times,
        states=coded.states,
        simulated=bool(simulated),
        codes=codes,
        rows=rows,
        covariates=pd.DataFrame(),
        occasions=calendar,
        intervals=lengths,
        named="animal" in table,
        unused=tuple(table.unused),
        dead=others.dead,
        dead_are="recoveries" if written.has_recoveries else None,
        unreported=written.unreported,
        uncertain=coded.uncertain,
    )
    _warn_about_blanks(found, Written(table, written.cells[kept], written.symbols))
    if states is None:
        _warn_about_dead_states(found, table.name)
    covariates = read_covariates(table, [name for name in table.frame if name not in OWN_COLUMNS])
    varying = {name: values[real] for name, values in written.varying.items()}
    found = replace(found, covariates=covariates)
    return found.with_varying(varying) if varying else found


def _rows(
    table: Table, codes: np.ndarray, counts: np.ndarray, times: Sequence[Label], followed_to: np.ndarray | None
) -> pd.DataFrame:
    """As in Program MARK, a negative count is of animals lost on capture."""
    animals = _identifiers(table)
    first, final = _first_and_final(codes >= 0)
    problem = "has no sighting. A history starts with the animal's release: add or remove it."
    refuse_history(table, _at(codes, first) < 0, problem)
    dead, censored = np.zeros((2, len(codes)), bool)
    if (fate := codes <= FOUND_DEAD).any():  # or CENSORED
        first_fate, final_fate = _first_and_final(fate)
        dead = _at(codes, first_fate) == FOUND_DEAD
        censored = _at(codes, first_fate) == CENSORED
        problem = "has an encounter after the animal was found dead or censored. Correct one of them."
        refuse_history(table, (dead | censored) & (np.maximum(final, final_fate) > first_fate), problem)
        final = np.where(dead, first_fate, final)
    last = _last_occasions(table, final, times)
    last = last if followed_to is None else np.minimum(last, followed_to)
    lost = (table.flags("lost") | censored | (counts < 0)) & ~dead  # to remove a carcass changes nothing
    end = np.where(lost | dead, final, last)
    columns = {"animal": animals, "count": abs(counts), "first": first, "last": last, "lost": lost, "end": end}
    return pd.DataFrame(columns, copy=False)


def _first_and_final(marked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's first and final occasion that is marked, if it has any."""
    return marked.argmax(axis=1), _final(marked)


def _final(marked: np.ndarray) -> np.ndarray:
    return in_slices(lambda rows: rows.shape[1] - 1 - rows[:, ::-1].argmax(axis=1), marked)


def _at(codes: np.ndarray, occasion: np.ndarray) -> np.ndarray:
    """Each row's code on its own occasion."""
    return in_slices(lambda rows, at: rows[np.arange(len(rows)), at], codes, occasion)


def _identifiers(table: Table) -> list[Label] | np.ndarray:
    labels = table.identifiers("animal", "animal") if "animal" in table else table.frame.index
    return np.array(labels) if labels.dtype == np.int64 else labels.tolist()


def _last_occasions(table: Table, final: np.ndarray, times: Sequence[Label]) -> np.ndarray:
    last = np.full(len(table), len(times) - 1)
    if "last" in table:
        given = table.filled("last")
        remedy = "Name an occasion, or leave it empty for a tag that outlasts the study."
        last[given] = table.take(given).positions("last", times, remedy)
        table.refuse(last < final, "last", "is before the animal's last sighting. Correct one of them.")
    return last


def _mark_unsampled(
    table: Table, codes: np.ndarray, first: np.ndarray, times: Sequence[Label], unsampled: Sequence[Label]
) -> None:
    """Write NOT_SOUGHT into ``codes``. An animal can still be released, or found dead, on such an occasion."""
    if not len(unsampled):
        return
    keys = [label_key(label) for label in times]
    for time in check_labels(unsampled, "unsampled"):
        if label_key(time) not in keys:
            raise DataError(f"{time!r} is not one of the occasions: {some(times)}.")
        column = keys.index(label_key(time))
        seen = codes[:, column] >= 0
        problem = f"has a sighting on the unsampled occasion {time!r}. Correct one of them."
        refuse_history(table, seen & (first < column), problem)
        codes[codes[:, column] == MISSED, column] = NOT_SOUGHT


def _warn_about_censoring(table_name: str, codes: np.ndarray, rows: pd.DataFrame, leaves: np.ndarray) -> None:
    """An animal lived through the searches that missed it before it left, and censoring drops just those."""
    occasion = np.arange(codes.shape[1])
    count = rows["count"].to_numpy()
    is_dropped = (codes == MISSED) & (occasion > rows["end"].to_numpy()[:, None]) & (occasion < leaves[:, None])
    dropped = count @ is_dropped.sum(axis=1)
    resightings = count @ ((codes >= 0).sum(axis=1) - 1)
    if dropped > max(_MOST_DROPPED * resightings, _FEW_DROPPED):
        warn(
            f"{table_name}: censoring drops {dropped:,} searches that missed an animal before it left, beside "
            f"{resightings:,} resightings. That lowers survival and raises detection. Make the code a state instead, "
            "with its detection fixed at 1 and those animals marked in a 'lost' column. To accept the bias, write 0 "
            f"for the code and mark them there. {_LOST_ON_CAPTURE}"
        )


def _warn_about_blanks(found: Encounters, written: Written) -> None:
    """Where 0 says "not seen", a blank during an animal's time at large may well say "not looked for"."""
    table, cells = written.table, written.cells
    is_blank = np.array([plain(symbol) in BLANKS for symbol in written.symbols])
    if not is_blank.any():
        return
    is_filled = np.array([plain(symbol) is not None for symbol in written.symbols])
    blank = is_blank[cells]
    spelled = (is_blank & is_filled)[cells]
    occasion = np.arange(cells.shape[1])
    at_large = (occasion > found.first[:, None]) & (occasion <= found.end[:, None])
    missed = found.codes == MISSED
    unclear = missed & at_large & blank
    remedy = (
        "Write . for not looked for or 0 for not seen, as with frame.astype(object).fillna('.'). "
        "List occasions on which nobody looked in unsampled=[...]."
    )
    if (missed & ~spelled).any():
        refuse_history(table, (unclear & spelled).any(axis=1), f"has the code 'NA' after its release. {remedy}")
    if unclear.any() and (missed & ~blank).any():
        warn(
            f"{table.place(int(unclear.any(axis=1).argmax()))}: the table has 0s, and also {unclear.sum():,} "
            f"empty cells after a release. Both are read as not seen. {remedy}"
        )


def _warn_about_dead_states(found: Encounters, table_name: str) -> None:
    """A code in which no animal is released, and after which none is seen, is likely a dead recovery."""
    codes = found.codes
    released_in = np.bincount(_at(codes, found.first), minlength=len(found.states))
    if released_in.all():
        return
    final = _final((codes >= 0) | (codes == FOUND_DEAD))
    final_state = _at(codes, final)
    could_return = final < found.end
    for code, name in enumerate(found.states):
        ends_here = final_state == code
        is_always_final = not released_in[code] and np.count_nonzero(codes == code) == np.count_nonzero(ends_here)
        if is_always_final and found.count[could_return & ends_here].sum() >= _FEWEST_DEAD:
            warn(
                f"{table_name}: no animal is released in the state {name!r} or seen after it, so it may mean found "
                f"dead, which as a state would bias survival. If so, give dead={name!r}; if it means that the animal "
                f"left the study, censored={name!r}. {_LOST_ON_CAPTURE} Otherwise confirm states={list(found.states)}."
            )
