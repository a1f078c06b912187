"""What the symbols of histories mean: a state, one of several, not seen, not looked for, or found dead."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pandas as pd

from tagmove.errors import DataError, some, warn
from tagmove.formats.history_strings import Written, refuse_history
from tagmove.tables.table import Label, check_labels, label_key, plain
from tagmove.tables.threads import looked_up

StateNames: TypeAlias = Sequence[Label] | Mapping[Label, Label]  # in order, or by their codes
UncertainCodes: TypeAlias = Mapping[Label, Sequence[Label]]  # the states for which each code may stand

# Other codes are positions in the states and, past those, in the uncertain codes.
MISSED, NOT_SOUGHT, FOUND_DEAD = -1, -2, -3
CENSORED = -4  # only while histories are read: it becomes MISSED, and the animal is lost at its last sighting
MAX_STATES = 60
BLANKS = (None, "NA", "NaN", "nan")
_SPECIAL = {"0": MISSED, ".": NOT_SOUGHT}
_UNKNOWN = 127  # the code of no state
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


@dataclass(frozen=True)
class OtherCodes:
    """The user's symbols that are no states."""

    dead: str | None = None
    censored: str | None = None
    uncertain: Mapping[str, tuple[Label, ...]] = field(default_factory=dict)

    @classmethod
    def of(cls, dead: Label | None, censored: Label | None, uncertain: UncertainCodes | None) -> "OtherCodes":
        uncertain = {} if uncertain is None else uncertain
        if not isinstance(uncertain, Mapping) or len(uncertain) > MAX_STATES:
            raise DataError(f"uncertain must map up to {MAX_STATES} codes to their states, as in {{'3': ['1', '2']}}.")
        given = [code for code in (dead, censored) if code is not None] + list(uncertain)
        if len(set(map(label_key, given))) < len(given):
            raise DataError(f"dead, censored and uncertain need different codes, and have {some(given)}.")
        return cls(
            None if dead is None else _one_code(dead, "dead"),
            None if censored is None else _one_code(censored, "censored"),
            {_one_code(code, "uncertain"): check_labels(of, f"uncertain[{code!r}]") for code, of in uncertain.items()},
        )

    def numbered(self, n_states: int) -> dict[str, int]:
        codes = {label: n_states + i for i, label in enumerate(self.uncertain)}
        fates = {self.dead: FOUND_DEAD, self.censored: CENSORED}
        return codes | {label: code for label, code in fates.items() if label is not None}


@dataclass(frozen=True, eq=False)
class Coded:
    states: tuple[Label, ...]
    codes: np.ndarray  # (history, occasion)
    uncertain: dict[str, tuple[int, ...]]  # positions in the states


def state_codes(written: Written, states: StateNames | None, others: OtherCodes) -> Coded:
    """The names of the states, and the code of each history on each occasion."""
    table, cells = written.table, written.cells
    other_keys = set(map(label_key, others.numbered(0)))
    texts = _symbol_texts(written, states, other_keys)
    if states is None:
        keys = names = _found_states(written, ["0" if label_key(text) in other_keys else text for text in texts])
    elif isinstance(states, Mapping):
        names = check_labels(list(states.values()), "states")
        keys = tuple(str(plain(code)) for code in states)
    else:
        names = check_labels(states, "states")
        keys = tuple(str(plain(name)) for name in names)
    if len(names) > MAX_STATES:
        beyond = set(keys[MAX_STATES:])
        extra = np.array([text in beyond for text in texts])[cells].any(axis=1)
        place = table.place(int(extra.argmax())) if extra.any() else "states"
        raise DataError(f"{place}: {len(names):,} states are over the limit of {MAX_STATES}. Is one column an ID?")
    if set(_SPECIAL) & {*keys, *map(str, names)}:
        raise DataError("0 and . mean not seen and not looked for, so no state can have those names.")
    if twice := [name for name in (*keys, *names) if label_key(name) in other_keys]:
        raise DataError(f"{twice[0]!r} is in states, and also in dead, censored or uncertain. Give it one meaning.")

    as_spelled = {key: code for code, key in enumerate(keys)} | others.numbered(len(names))
    in_any_case = {label_key(key): code for key, code in as_spelled.items()}
    lookup = in_any_case | as_spelled | _SPECIAL
    codes = np.array([lookup.get(text, lookup.get(label_key(text), _UNKNOWN)) for text in texts], np.int8)
    for i in np.flatnonzero(codes == _UNKNOWN).tolist():
        problem = f"has the state {texts[i]!r}, which is not in states. Add or correct it."
        refuse_history(table, (cells == i).any(axis=1), problem)
    uncertain = {code: _positions(code, among, keys, names) for code, among in others.uncertain.items()}
    return Coded(names, looked_up(codes, cells), uncertain)


def _one_code(code: Label, option: str) -> str:
    text = plain(code)
    if isinstance(text, bool) or not isinstance(text, str | int) or str(text) in _SPECIAL or "," in str(text):
        raise DataError(f"{option} takes a code of the histories other than 0 and ., such as '2'; not {code!r}.")
    return str(text)


def _positions(code: str, among: Sequence[Label], keys: Sequence[str], names: Sequence[Label]) -> tuple[int, ...]:
    """The states for which an uncertain code stands, which may be given by their codes or their names."""
    spelled = {str(label): i for labels in (names, keys) for i, label in enumerate(labels)}
    known = {label_key(label): i for label, i in spelled.items()} | spelled
    found = set()
    for state in among:
        position = known.get(str(state), known.get(label_key(state)))
        if position is None:
            raise DataError(
                f"uncertain[{code!r}] has {state!r}, which is not one of the states: {some(names)}. "
                "Correct it or, if that state was never seen for certain, list all the states in states=."
            )
        found.add(position)
    if len(found) < 2:
        raise DataError(f"uncertain[{code!r}] must list at least two states.")
    return tuple(sorted(found))


def _found_states(written: Written, texts: Sequence[str]) -> tuple[str, ...]:
    """The states, where the user lists none."""
    table = written.table
    found = [text for text in dict.fromkeys(texts) if text not in _SPECIAL]
    if all(len(text) == 1 or text.isdecimal() for text in found):  # bare codes have no order but their own
        found.sort(key=lambda text: (len(text), text))
    if 9 < len(found) <= MAX_STATES and all(text.isdecimal() for text in found):
        raise DataError(
            f"{table.name} holds {len(found)} different numbers. If they are states, not counts, list them in states=."
        )
    for i, text in enumerate(texts):
        is_punctuation = len(text) == 1 and text not in _SPECIAL and not text.isalnum()
        if is_punctuation or re.match(r"(?i)#?n/a$|-\d", text):
            problem = (
                f"has the code {text!r}. Write 0 for not seen and . for not looked for. "
                "Only if it is a place or stage of a live animal, "
                "list it in states=; if it is a fate, in dead= or censored=."
            )
            refuse_history(table, (written.cells == i).any(axis=1), problem)
    if len(found) <= MAX_STATES and len({label_key(name) for name in found}) < len(found):
        raise DataError(
            f"{table.name} has states that differ only by case or spaces ({some(found, 20)}). Use one spelling or, "
            "if they are different states, name them: states={'a': 'juvenile', 'A': 'adult'}."
        )
    return tuple(found)


def _symbol_texts(written: Written, states: StateNames | None, other_keys: set[str]) -> list[str]:
    """The symbols as text, with each way to write seen and not seen as 1 and 0, unless ``states`` names it."""
    table, symbols = written.table, written.symbols
    named = (
        {label_key(state) for state in states} if states is not None and pd.api.types.is_list_like(states) else set()
    )
    named |= other_keys
    keys = {label_key(symbol) for symbol in symbols if plain(symbol) not in BLANKS} - other_keys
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

    def as_text(cell: Label) -> str:
        if cell is not None and label_key(cell) in named:
            return str(cell)
        if cell in BLANKS:
            return "0"
        if str(cell).isdecimal() and not str(cell).isascii():  # such as the full-width digits of Asian keyboards
            return str(int(cell))
        return answers.get(label_key(cell), re.sub(r"^(\d+)\.0+$", r"\1", str(cell)))

    return [as_text(plain(symbol)) for symbol in symbols]
