"""Histories as symbols, which every layout is turned into, and strings such as ``"A0B"`` split into them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from tagmove.arguments import check_choice
from tagmove.errors import DataError
from tagmove.tables import whole_columns
from tagmove.tables.reading import COUNT
from tagmove.tables.table import Label, Table, label_key
from tagmove.tables.threads import looked_up

MAX_CELLS = 200_000_000
# The columns that may stand beside a history, each with the other headers it goes by.
PER_ANIMAL = {"animal": ("id", "animal id", "tag", "tag id", "fish", "fish id", "individual"), "count": COUNT}
PER_ANIMAL |= {"group": (), "last": ("last occasion",), "lost": ("removed",)}


@dataclass(frozen=True, eq=False)
class Written:
    """Histories as the user wrote them, before their symbols have a meaning."""

    table: Table  # a row for each history, with its count, covariates and so on
    cells: np.ndarray  # (history, occasion): positions in the symbols
    symbols: Sequence[Label]
    varying: Mapping[str, pd.DataFrame] = field(default_factory=dict)  # covariates, each by (history, time)
    # What LD pairs say without a code from the user:
    dead: str | None = None  # the symbol for found dead
    has_recoveries: bool = False  # whether the dead were reported wherever they died
    last: np.ndarray | None = None  # the last occasion to which each history was followed
    unreported: tuple[int, ...] = ()  # the intervals in which no dead animal was looked for


def dead_code(taken: Iterable[Label]) -> str:
    """A symbol for found dead that means nothing else."""
    keys = set(map(label_key, taken))
    return next((code for code in ("D", "X", "dead") if label_key(code) not in keys), "found dead")


def split_histories(table: Table, histories: Sequence[str | Sequence[Label]]) -> Written:
    """Split the history of each row of ``table`` into its occasions."""
    if not len(histories):
        raise DataError(f"{table.name} holds no animals.")
    refuse_history(
        table,
        np.array([not isinstance(row, str) and not pd.api.types.is_list_like(row) for row in histories]),
        "has a history that is not text. As a number it would lose its leading zeros: store it as text.",
    )
    if any(isinstance(row, str) and "," in row for row in histories):
        rows: list[Sequence[Label]] = [row.split(",") if isinstance(row, str) else row for row in histories]
    else:
        rows = [row.strip() if isinstance(row, str) else row for row in histories]
    size = _common_length(table, rows)
    check_cells(len(rows), size)
    texts = [row for row in rows if isinstance(row, str)]
    if len(texts) == len(rows):
        letters = np.frombuffer("".join(texts).encode("utf-32-le", "surrogatepass"), np.uint32)
        cells, distinct = pd.factorize(letters)
        symbols = [chr(letter) for letter in distinct]
    else:
        cells, distinct = pd.factorize(np.array([cell for row in rows for cell in row], object), use_na_sentinel=False)
        symbols = list(distinct)
    return Written(table, cells.reshape(len(rows), size), symbols)


def split_column(table: Table) -> Written:
    """Split the column ``history``. Strings of ASCII codes, all of one length, are split at once."""
    text = whole_columns.arrow_text(table.frame["history"])
    letters = None if text is None else whole_columns.letters(text)
    if letters is None or (letters == ord(",")).any():
        return split_histories(table, table.frame["history"].to_numpy(object).tolist())
    check_cells(*letters.shape)
    return Written(table, *split_letters(letters))


def split_letters(letters: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """From ASCII codes: the position of each in the symbols, and the symbols in order of first appearance."""
    distinct = pd.unique(letters.ravel())
    position = np.zeros(128, np.uint8)
    position[distinct] = range(len(distinct))
    return looked_up(position, letters), [chr(letter) for letter in distinct]


def _common_length(table: Table, rows: Sequence[Sequence[Label]]) -> int:
    lengths = np.array([len(row) for row in rows])
    size = int(np.bincount(lengths).argmax() if len(rows) > 2 else lengths[0])
    odd = lengths != size
    if odd.any():
        problem = f"has {lengths[odd][0]} occasions, where others have {size}. Were leading zeros lost?"
        refuse_history(table, odd, problem)
    return size


def with_covariates(table: Table, covariates: Sequence[str] | None, also: Sequence[str] = ()) -> Table:
    """The table with every column set aside that is not ours, in ``also`` or among the chosen covariates."""
    if covariates is None:
        return table
    for name in covariates:
        check_choice("covariates", name, list(table.frame))
    return table.without([name for name in table.frame if name not in (*PER_ANIMAL, *also, *covariates)])


def check_cells(rows: int, occasions: int) -> None:
    if rows * occasions > MAX_CELLS:
        raise DataError(f"{rows:,} histories of {occasions:,} occasions are over the limit of {MAX_CELLS:,} cells.")


def refuse_history(table: Table, bad: np.ndarray | np.bool_, problem: str) -> None:
    """Fail at the first history where ``bad`` is true, if there is one, and name its animal."""
    if np.any(bad):
        row = int(np.argmax(bad))
        animal = f" (animal {table.cell(row, 'animal')!r})" if "animal" in table else ""
        raise DataError(f"{table.place(row)}{animal} {problem}")
