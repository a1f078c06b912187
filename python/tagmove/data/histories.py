"""Encounter histories: the state in which each animal was seen on each occasion."""

import copy
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tagmove.data import mark_writing
from tagmove.data.occasions import interval_lengths, read_occasions
from tagmove.errors import DataError, some, warn
from tagmove.tables import unused
from tagmove.tables.covariates import read_covariates
from tagmove.tables.reading import Layout, read_table
from tagmove.tables.table import Table, check_labels, label_key, plain

MISSED, NOT_SOUGHT = -1, -2  # other codes are positions in the states
MAX_STATES = 60
MAX_CELLS = 200_000_000
OWN_COLUMNS = ("animal", "count", "last", "lost")
_BLANKS = (None, "NA", "NaN", "nan")
_ANSWERS = {
    "true": "1",
    "false": "0",
    "yes": "1",
    "no": "0",
    "present": "1",
    "absent": "0",
    "seen": "1",
    "not seen": "0",
}
_FEWEST_DEAD = 5


class Histories:
    """Encounter histories, each starting at the animal's first sighting or release.

    Parameters
    ----------
    histories
        Strings such as ``"A0B"``, with one character for each occasion; or a list of lists, or a
        DataFrame of occasion columns, for longer state names. ``0`` or an empty cell is "not seen",
        and ``.`` is "not looked for". True and false are seen and not seen.
        `read_histories` takes files, and wide and long tables.
    counts
        How many animals had each history; 1 by default.
    groups
        A class for each history. It becomes the covariate ``group``.
    covariates
        A DataFrame or dict of columns, with a row for each history.
    last
        For each history, the last occasion on which it could be seen, such as the end of its tag's life.
    lost
        For each history, whether the animals were removed at their last sighting.
    animals
        An identifier for each history.
    states
        The states in the order that results should have, or a dict from codes to names.
    occasions
        Labels or dates; or a table with any of ``time`` (the label), ``date``, ``season`` and other
        covariates. By default 1, 2, ...
    intervals
        The time between occasions, in the unit that survival should have. With dates, give that
        unit instead, such as ``"7D"``. By default each interval is 1, and they must be even.
    unsampled
        Occasions on which no animal was looked for.
    simulated
        Marks the data, and every result from them, as simulated.

    Attributes
    ----------
    states, times : tuple
    simulated : bool
    """

    def __init__(
        self,
        histories: Any,
        *,
        counts: Any = None,
        groups: Any = None,
        covariates: pd.DataFrame | Mapping[str, Any] | None = None,
        last: Any = None,
        lost: Any = None,
        animals: Any = None,
        states: Sequence[Any] | Mapping[Any, Any] | None = None,
        occasions: Any = None,
        intervals: Any = None,
        unsampled: Sequence[Any] = (),
        simulated: bool = False,
    ) -> None:
        if isinstance(histories, str | Mapping) or not pd.api.types.is_list_like(histories):
            raise DataError("histories must be a list, such as ['A0B', 'AA0']. Use tm.read_histories for a file.")
        if isinstance(histories, pd.DataFrame):
            histories = histories.iloc[:, 0] if histories.shape[1] == 1 else histories.to_numpy(object)
        histories = list(histories)
        columns = {"count": counts, "group": groups, "last": last, "lost": lost, "animal": animals}
        columns = {name: values for name, values in columns.items() if values is not None}
        for name, values in ({} if covariates is None else covariates).items():
            if name in columns or name in (*OWN_COLUMNS, "history"):
                raise DataError(f"A covariate cannot be called {name!r} here. Rename it.")
            columns[str(name)] = values
        for name, values in columns.items():
            if not pd.api.types.is_list_like(values) or len(values) != len(histories):
                raise DataError(f"Give one {name} for each of the {len(histories):,} histories.")
        frame = pd.DataFrame({name: pd.Series(values).array for name, values in columns.items()}, range(len(histories)))
        table = read_table(frame, Layout("histories", {}, keep_others=True))
        self._build(table, *split_histories(table, histories), states, occasions, intervals, unsampled, simulated)

    def _build(
        self,
        table: Table,
        cells: np.ndarray,
        symbols: Sequence[Any],
        states: Any = None,
        occasions: Any = None,
        intervals: Any = None,
        unsampled: Sequence[Any] = (),
        simulated: bool = False,
    ) -> "Histories":
        """``cells`` holds positions in ``symbols``, with a row for each row of ``table``."""
        size = cells.shape[1]
        if size < 2:
            raise DataError(f"{table.name} has {size} occasion; at least two are needed.")
        self.simulated = bool(simulated)
        self._occasions = read_occasions(range(1, size + 1) if occasions is None else occasions)
        if len(self._occasions) != size:
            raise DataError(f"occasions lists {len(self._occasions):,}, but the histories have {size:,}.")
        self.times = tuple(self._occasions["time"].tolist())
        self._intervals = interval_lengths(self._occasions, intervals)
        self.states, codes = _state_codes(table, cells, symbols, states)
        counts = table.counts("count") if "count" in table else np.ones(len(table), np.int64)
        if not counts.any():
            raise DataError(f"{table.name} holds no animals.")
        table, codes = table.take(counts > 0), codes[counts > 0]
        self._unused = tuple(table.unused)

        self._named = "animal" in table
        rows = pd.DataFrame({"animal": _identifiers(table), "count": counts[counts > 0]})
        seen = codes >= 0
        _refuse(
            table, ~seen.any(axis=1), "has no sighting. A history starts with the animal's release: add or remove it."
        )
        rows["first"], final = seen.argmax(axis=1), size - 1 - seen[:, ::-1].argmax(axis=1)
        rows["last"] = self._last_occasions(table, final)
        rows["lost"] = table.flags("lost")
        rows["end"] = np.where(rows["lost"], final, rows["last"])
        for time in check_labels(unsampled, "unsampled") if len(unsampled) else ():
            column = self._time_position(time)
            again = seen[:, column] & (rows["first"] < column)
            _refuse(table, again, f"has a sighting on the unsampled occasion {time!r}. Correct one of them.")
            codes[~seen[:, column], column] = NOT_SOUGHT
        self._codes, self._rows = codes, rows
        self._question_blanks(table, cells[counts > 0], symbols)
        if states is None:
            self._question_dead_states(table)
        self._covariates = read_covariates(table, [name for name in table.frame if name not in OWN_COLUMNS])
        return self

    @property
    def occasions(self) -> pd.DataFrame:
        """A row for each occasion: ``time``, any covariates, and the ``interval`` to the next."""
        return self._occasions.assign(interval=np.append(self._intervals, np.nan))

    def to_frame(self) -> pd.DataFrame:
        """A row for each history: ``animal, history, count, last, lost`` and the covariates."""
        rows = self._rows
        own = rows[["animal"]].assign(history=self._texts(), count=rows["count"])
        return own.assign(last=pd.Index(self.times)[rows["last"]], lost=rows["lost"]).join(self._covariates)

    def with_covariates(self, **columns: Any) -> "Histories":
        """A copy with more covariates, each with a value for every row of `to_frame`."""
        for name, values in columns.items():
            if name in OWN_COLUMNS or not pd.api.types.is_list_like(values) or len(values) != len(self._rows):
                raise DataError(f"{name} must be a covariate with one value for each of the {len(self._rows):,} rows.")
        frame = pd.DataFrame({name: pd.Series(values).array for name, values in columns.items()})
        added = read_covariates(Table("covariates", frame, {name: name for name in columns}), columns)
        result = copy.copy(self)
        result._covariates = self._covariates.assign(**added)
        return result

    def to_inp(self, path: str | os.PathLike[str]) -> dict[str, Any]:
        """Write a Program MARK input file, and return the options with which `read_histories` reads it back.

        States get one-character codes, ``group`` gets a count column for each class, and other classes
        become 0/1 covariates. Occasions after a tag's last are written as dots.
        """
        return mark_writing.write_histories(self, path)

    def m_array(self) -> pd.DataFrame:
        """Where and when the animals of each release, or re-release, were next seen.

        Rows are (``release_time``, ``release_state``). Columns are ``released``, each (time,
        state), and ``never``. Animals whose tags ended early count as never seen again.
        """
        gaps, size, last = self._gaps(), len(self.states), len(self.times) - 1
        if (last * size) ** 2 > MAX_CELLS:
            raise DataError(f"The m-array would have over {MAX_CELLS:,} cells.")
        table = np.zeros((last * size, last * size + 1), np.int64)
        column = np.where(gaps["to"] == MISSED, last * size, (gaps["stop"] - 1) * size + gaps["to"])
        np.add.at(table, (gaps["start"] * size + gaps["from"], column), self._rows["count"].to_numpy()[gaps["row"]])
        seen = [(time, state) for time in self.times[1:] for state in self.states]
        return pd.DataFrame(
            np.column_stack([table.sum(axis=1), table]),
            index=pd.MultiIndex.from_product([self.times[:-1], self.states], names=["release_time", "release_state"]),
            columns=pd.MultiIndex.from_tuples([("released", ""), *seen, ("never", "")], names=["time", "state"]),
        )

    def __len__(self) -> int:
        return int(self._rows["count"].sum())

    def __repr__(self) -> str:
        return (
            f"Histories{' (simulated)' if self.simulated else ''}: {len(self):,} animals in {len(self._rows):,} rows\n"
            f"  occasions:  {self.times[0]} to {self.times[-1]} ({len(self.times)})\n"
            f"  states:     {some(self.states, 12)}\n"
            f"  covariates: {some(list(self._covariates), 12) or 'none'}" + unused.printed(self._unused, 11)
        )

    def _question_blanks(self, table: Table, cells: np.ndarray, symbols: Sequence[Any]) -> None:
        """Where 0 says "not seen", a blank during an animal's time at large may well say "not looked for"."""
        is_blank = np.array([plain(symbol) in _BLANKS for symbol in symbols])
        if not is_blank.any():
            return
        occasion = np.arange(cells.shape[1])
        at_large = (occasion > self._rows[["first"]].to_numpy()) & (occasion <= self._rows[["end"]].to_numpy())
        missed = self._codes == MISSED
        unclear = missed & at_large & is_blank[cells]
        spelled = is_blank[cells] & np.array([plain(symbol) is not None for symbol in symbols])[cells]
        remedy = (
            "Write . for not looked for or 0 for not seen, as with frame.astype(object).fillna('.'). "
            "List occasions on which nobody looked in unsampled=[...]."
        )
        if (missed & ~spelled).any():
            _refuse(table, (unclear & spelled).any(axis=1), f"has the code 'NA' after its release. {remedy}")
        if unclear.any() and (missed & ~is_blank[cells]).any():
            warn(
                f"{table.place(int(unclear.any(axis=1).argmax()))}: the table has 0s, and also {unclear.sum():,} "
                f"empty cells after a release. Both are read as not seen. {remedy}"
            )

    def _question_dead_states(self, table: Table) -> None:
        """A code in which no animal is released, and after which none is seen, is likely a dead recovery."""
        rows, state = np.arange(len(self._codes)), self._codes
        seen = state >= 0
        final = seen.shape[1] - 1 - seen[:, ::-1].argmax(axis=1)
        seen[rows, final] = False
        living = {*np.unique(state[seen]), *np.unique(state[rows, self._rows["first"]])}
        could_return = (final < self._rows["end"]).to_numpy()
        for code, name in enumerate(self.states):
            ended = self._rows["count"][could_return & (state[rows, final] == code)].sum()
            if code not in living and ended >= _FEWEST_DEAD:
                warn(
                    f"{table.name}: no animal is released in the state {name!r} or seen after it, so it may mean found "
                    "dead. Dead recoveries among live encounters are not modelled, and as a state they bias survival. "
                    f"Write 0 for them to fit the live encounters alone, or confirm states={list(self.states)}."
                )

    def _gaps(self) -> pd.DataFrame:
        """From each sighting to the next, or (``to`` is MISSED) to the last chance of one."""
        row, start = np.nonzero(self._codes >= 0)
        state = self._codes[row, start].astype(int)
        final = np.append(row[1:] != row[:-1], True)
        stop = np.where(final, self._rows["end"].to_numpy()[row], np.roll(start, -1))
        to = np.where(final, MISSED, np.roll(state, -1))
        return pd.DataFrame({"row": row, "start": start, "from": state, "stop": stop, "to": to})[stop > start]

    def _texts(self) -> list[str]:
        symbols = np.array([*map(str, self.states), ".", "0"], object)
        separator = "" if all(len(symbol) == 1 for symbol in symbols) else ","
        return [separator.join(row) for row in symbols[self._codes]]

    def _take(self, rows: np.ndarray, **changes: Any) -> "Histories":
        """Some rows, with changes to their own columns."""
        result = copy.copy(self)
        result._codes = self._codes[rows]
        result._rows = self._rows.iloc[rows].reset_index(drop=True).assign(**changes)
        result._covariates = self._covariates.iloc[rows].reset_index(drop=True)
        return result

    def _time_position(self, time: Any) -> int:
        keys = [label_key(label) for label in self.times]
        if label_key(time) not in keys:
            raise DataError(f"{time!r} is not one of the occasions: {some(self.times)}.")
        return keys.index(label_key(time))

    def _last_occasions(self, table: Table, final: np.ndarray) -> np.ndarray:
        last = np.full(len(table), len(self.times) - 1)
        if "last" in table:
            given = table.filled("last")
            remedy = "Name an occasion, or leave it empty for a tag that outlasts the study."
            last[given] = table.take(given).positions("last", self.times, remedy)
            table.refuse(last < final, "last", "is before the animal's last sighting. Correct one of them.")
        return last


def split_histories(table: Table, histories: Sequence[Any]) -> tuple[np.ndarray, list[Any]]:
    """Strings or lists of symbols, as a matrix of positions in the distinct symbols."""
    if not len(histories):
        raise DataError(f"{table.name} holds no animals.")
    _refuse(
        table,
        np.array([not isinstance(row, str) and not pd.api.types.is_list_like(row) for row in histories]),
        "has a history that is not text. As a number it would lose its leading zeros: store it as text.",
    )
    listed = any(isinstance(row, str) and "," in row for row in histories)
    rows: list[Any] = [
        (row.split(",") if listed else row.strip()) if isinstance(row, str) else row for row in histories
    ]
    lengths = np.array([len(row) for row in rows])
    size = int(np.bincount(lengths).argmax() if len(rows) > 2 else lengths[0])
    if (odd := lengths != size).any():
        _refuse(table, odd, f"has {lengths[odd][0]} occasions, where others have {size}. Were leading zeros lost?")
    check_cells(len(rows), size)
    if all(isinstance(row, str) for row in rows):
        letters = np.frombuffer("".join(rows).encode("utf-32-le", "surrogatepass"), np.uint32)
        cells, symbols = pd.factorize(letters)
        return cells.reshape(len(rows), size), [chr(letter) for letter in symbols]
    cells, symbols = pd.factorize(np.array([cell for row in rows for cell in row], object), use_na_sentinel=False)
    return cells.reshape(len(rows), size), list(symbols)


def check_cells(rows: int, occasions: int) -> None:
    if rows * occasions > MAX_CELLS:
        raise DataError(f"{rows:,} histories of {occasions:,} occasions are over the limit of {MAX_CELLS:,} cells.")


def _symbol_texts(table: Table, symbols: Sequence[Any], states: Any) -> list[str]:
    """The symbols as text, with each way to write seen and not seen as 1 and 0, unless ``states`` names it."""
    named = {label_key(state) for state in states} if pd.api.types.is_list_like(states) else set()
    keys = {label_key(symbol) for symbol in symbols if plain(symbol) not in _BLANKS}
    answers = dict(_ANSWERS)
    if keys - {"0", ".", *_ANSWERS}:  # beside other states, such a word may be a state too
        answers = {"true": "1", "false": "0", "not seen": "0"}
    for yes, no in ("yn", "tf"):
        if keys - {"."} == {yes, no}:
            answers |= {yes: "1", no: "0"}
        elif keys - {"."} == {yes, no, "0"} and states is None:
            warn(
                f"{table.name}: {yes.upper()} and {no.upper()} are read as two states. If they mean seen and not seen, "
                "write 1 and 0. If they are states, list them in states=[...]."
            )

    def as_text(cell: Any) -> str:
        if cell is not None and label_key(cell) in named:
            return str(cell)
        if cell in _BLANKS:
            return "0"
        if str(cell).isdecimal() and not str(cell).isascii():  # such as the full-width digits of Asian keyboards
            return str(int(cell))
        return answers.get(label_key(cell), re.sub(r"^(\d+)\.0+$", r"\1", str(cell)))

    return [as_text(plain(symbol)) for symbol in symbols]


def _state_codes(
    table: Table, cells: np.ndarray, symbols: Sequence[Any], states: Any
) -> tuple[tuple[Any, ...], np.ndarray]:
    texts = _symbol_texts(table, symbols, states)
    special = {"0": MISSED, ".": NOT_SOUGHT}
    if states is None:
        found = [text for text in dict.fromkeys(texts) if text not in special]
        if all(len(text) == 1 or text.isdecimal() for text in found):  # bare codes have no order but their own
            found.sort(key=lambda text: (len(text), text))
        keys = names = tuple(found)
        if 9 < len(found) <= MAX_STATES and all(text.isdecimal() for text in found):
            raise DataError(
                f"{table.name} holds {len(found)} different numbers. "
                "If they are states, not counts, list them in states=."
            )
        for i, text in enumerate(texts):
            if re.match(r"(?i)#?n/a$|-\d", text) or (len(text) == 1 and text not in special and not text.isalnum()):
                problem = (
                    f"has the code {text!r}. Write 0 for not seen and . for not looked for. "
                    "Only if it is a place or stage of a live animal, list it in states=."
                )
                _refuse(table, (cells == i).any(axis=1), problem)
        if len(names) <= MAX_STATES and len({label_key(name) for name in names}) < len(names):
            raise DataError(
                f"{table.name} has states that differ only by case or spaces ({some(names, 20)}). Use one spelling or, "
                "if they are different states, name them: states={'a': 'juvenile', 'A': 'adult'}."
            )
    else:
        names = check_labels(list(states.values()) if isinstance(states, Mapping) else states, "states")
        keys = tuple(str(plain(code)) for code in (states if isinstance(states, Mapping) else names))
    if len(names) > MAX_STATES:
        extra = np.array([text in keys[MAX_STATES:] for text in texts])[cells].any(axis=1)
        place = table.place(int(extra.argmax())) if extra.any() else "states"
        raise DataError(f"{place}: {len(names):,} states are over the limit of {MAX_STATES}. Is one column an ID?")
    if set(special) & {*keys, *map(str, names)}:
        raise DataError("0 and . mean not seen and not looked for, so no state can have those names.")
    lookup = {**{label_key(key): i for i, key in enumerate(keys)}, **{key: i for i, key in enumerate(keys)}, **special}
    codes = np.array([lookup.get(text, lookup.get(label_key(text), MAX_STATES)) for text in texts], np.int8)
    for i in np.flatnonzero(codes == MAX_STATES).tolist():
        _refuse(
            table, (cells == i).any(axis=1), f"has the state {texts[i]!r}, which is not in states. Add or correct it."
        )
    return names, codes[cells]


def _identifiers(table: Table) -> list[Any]:
    if "animal" not in table:
        return list(table.frame.index)
    positions, labels = table.labels("animal")
    table.refuse(pd.Index(positions).duplicated(), "animal", "has two rows. Give each animal one.")
    return list(labels)


def _refuse(table: Table, bad: Any, problem: str) -> None:
    if np.any(bad):
        row = int(np.argmax(bad))
        animal = f" (animal {table.cell(row, 'animal')!r})" if "animal" in table else ""
        raise DataError(f"{table.place(row)}{animal} {problem}")
