"""The inside of `Histories`: a code for each animal on each occasion, as positions among the labels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tagmove.data.state_codes import BLANKS, MISSED, NOT_SOUGHT, StateNames, state_codes
from tagmove.errors import DataError, some, warn
from tagmove.formats.history_strings import Written, refuse_history
from tagmove.formats.occasions import Intervals, Occasions, interval_lengths, read_occasions
from tagmove.tables.covariates import read_covariates
from tagmove.tables.table import Label, Table, check_labels, label_key, plain

OWN_COLUMNS = ("animal", "count", "last", "lost")
_FEWEST_DEAD = 5


@dataclass(frozen=True, eq=False, kw_only=True)
class Encounters:
    """A *row* is one history, which one animal had or several."""

    times: tuple[Label, ...]
    states: tuple[Label, ...]
    simulated: bool
    codes: np.ndarray  # (row, occasion): a position in the states, MISSED or NOT_SOUGHT
    rows: pd.DataFrame  # ``animal, count, first, last, lost, end``
    covariates: pd.DataFrame  # of each row
    occasions: pd.DataFrame  # ``time``, then any ``date``, ``season`` and covariates
    intervals: np.ndarray  # from each occasion to the next, in survival's unit of time
    named: bool  # whether the user gave the animals' identifiers
    unused: tuple[str, ...]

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
        """The last occasion that says anything about the animal: that of its removal, or else ``last``."""
        return self.rows["end"].to_numpy()

    @property
    def count(self) -> np.ndarray:
        return self.rows["count"].to_numpy()

    @property
    def lost(self) -> np.ndarray:
        """Whether the animals were removed at their last sighting."""
        return self.rows["lost"].to_numpy()

    def gaps(self) -> pd.DataFrame:
        """From each sighting to the next, or (``to`` is MISSED) to the last chance of one."""
        row, start = np.nonzero(self.codes >= 0)
        state = self.codes[row, start].astype(int)
        final = np.append(row[1:] != row[:-1], True)
        stop = np.where(final, self.end[row], np.roll(start, -1))
        to = np.where(final, MISSED, np.roll(state, -1))
        return pd.DataFrame({"row": row, "start": start, "from": state, "stop": stop, "to": to})[stop > start]

    def texts(self) -> list[str]:
        """Each history as a string."""
        symbols = np.array([*map(str, self.states), ".", "0"], object)  # the negative codes count from the end
        separator = "" if all(len(symbol) == 1 for symbol in symbols) else ","
        return [separator.join(row) for row in symbols[self.codes]]

    def take(self, rows: np.ndarray, **changes: ArrayLike) -> "Encounters":
        """Some rows, with changes to their own columns."""
        return replace(
            self,
            codes=self.codes[rows],
            rows=self.rows.iloc[rows].reset_index(drop=True).assign(**changes),
            covariates=self.covariates.iloc[rows].reset_index(drop=True),
        )

    def to_frame(self) -> pd.DataFrame:
        last = pd.Index(self.times)[self.last]
        own = self.rows[["animal"]].assign(history=self.texts(), count=self.count, last=last, lost=self.lost)
        return own.join(self.covariates)


def check_encounters(
    written: Written,
    *,
    states: StateNames | None,
    occasions: Occasions | None,
    intervals: Intervals | None = None,
    unsampled: Sequence[Label] = (),
    simulated: bool,
) -> Encounters:
    """Give the symbols their meaning, and check the histories against the occasions."""
    table, size = written.table, written.cells.shape[1]
    if size < 2:
        raise DataError(f"{table.name} has {size} occasion; at least two are needed.")
    calendar = read_occasions(range(1, size + 1) if occasions is None else occasions)
    if len(calendar) != size:
        raise DataError(f"occasions lists {len(calendar):,}, but the histories have {size:,}.")
    times = tuple(calendar["time"].tolist())
    lengths = interval_lengths(calendar, intervals)
    names, codes = state_codes(written, states)

    counts = table.counts("count") if "count" in table else np.ones(len(table), np.int64)
    real = counts > 0
    if not real.any():
        raise DataError(f"{table.name} holds no animals.")
    table, codes = table.take(real), codes[real]
    rows = _rows(table, codes, counts[real], times)
    _mark_unsampled(table, codes, rows["first"].to_numpy(), times, unsampled)

    found = Encounters(
        times=times,
        states=names,
        simulated=bool(simulated),
        codes=codes,
        rows=rows,
        covariates=pd.DataFrame(),
        occasions=calendar,
        intervals=lengths,
        named="animal" in table,
        unused=tuple(table.unused),
    )
    _question_blanks(found, Written(table, written.cells[real], written.symbols))
    if states is None:
        _question_dead_states(found, table.name)
    covariates = read_covariates(table, [name for name in table.frame if name not in OWN_COLUMNS])
    return replace(found, covariates=covariates)


def _rows(table: Table, codes: np.ndarray, counts: np.ndarray, times: Sequence[Label]) -> pd.DataFrame:
    rows = pd.DataFrame({"animal": _identifiers(table), "count": counts})
    seen = codes >= 0
    problem = "has no sighting. A history starts with the animal's release: add or remove it."
    refuse_history(table, ~seen.any(axis=1), problem)
    final = _final_sightings(seen)
    rows["first"] = seen.argmax(axis=1)
    rows["last"] = _last_occasions(table, final, times)
    rows["lost"] = table.flags("lost")
    rows["end"] = np.where(rows["lost"], final, rows["last"])
    return rows


def _final_sightings(seen: np.ndarray) -> np.ndarray:
    return seen.shape[1] - 1 - seen[:, ::-1].argmax(axis=1)


def _identifiers(table: Table) -> list[Label]:
    if "animal" not in table:
        return list(table.frame.index)
    positions, labels = table.labels("animal")
    table.refuse(pd.Index(positions).duplicated(), "animal", "has two rows. Give each animal one.")
    return list(labels)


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
    """Write NOT_SOUGHT into ``codes``. An animal can still be released on such an occasion."""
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
        codes[~seen, column] = NOT_SOUGHT


def _question_blanks(found: Encounters, written: Written) -> None:
    """Where 0 says "not seen", a blank during an animal's time at large may well say "not looked for"."""
    table, cells = written.table, written.cells
    is_blank = np.array([plain(symbol) in BLANKS for symbol in written.symbols])
    if not is_blank.any():
        return
    is_filled = np.array([plain(symbol) is not None for symbol in written.symbols])
    blank, spelled = is_blank[cells], (is_blank & is_filled)[cells]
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


def _question_dead_states(found: Encounters, table_name: str) -> None:
    """A code in which no animal is released, and after which none is seen, is likely a dead recovery."""
    codes, rows = found.codes, np.arange(len(found.codes))
    seen_again = codes >= 0
    final = _final_sightings(seen_again)
    seen_again[rows, final] = False
    living = {*np.unique(codes[seen_again]), *np.unique(codes[rows, found.first])}
    final_state, could_return = codes[rows, final], final < found.end
    for code, name in enumerate(found.states):
        ended = found.count[could_return & (final_state == code)].sum()
        if code not in living and ended >= _FEWEST_DEAD:
            warn(
                f"{table_name}: no animal is released in the state {name!r} or seen after it, so it may mean found "
                "dead. Dead recoveries among live encounters are not modelled, and as a state they bias survival. "
                f"Write 0 for them to fit the live encounters alone, or confirm states={list(found.states)}."
            )
