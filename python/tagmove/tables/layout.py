"""The columns that a kind of table has, and how a user's headers are matched to them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

from tagmove.errors import DataError, some
from tagmove.tables.table import plain


def header_key(header: object) -> str:
    """What two headers share if they differ only by case, spaces or punctuation."""
    return _key(header if type(header) is str else str(plain(header)))


@lru_cache(maxsize=4096)
def _key(header: str) -> str:
    return re.sub(r"[\W_]+", "", str(plain(header))).casefold()


@dataclass(frozen=True)
class Layout:
    """The columns of one kind of table, each with the other headers it goes by."""

    what: str
    required: Mapping[str, Sequence[str]]
    optional: Mapping[str, Sequence[str]] = field(default_factory=dict)
    keep_others: bool = False  # under the user's own headers
    defaults: Mapping[str, str] = field(default_factory=dict)  # for required columns that a table may lack
    ignored: Sequence[str] = ()  # the user's headers that are to be left unused

    def ignoring(self, headers: Sequence[str]) -> "Layout":
        return replace(self, ignored=headers)

    def keeping(self, headers: Sequence[str]) -> "Layout":
        """The layout in which these headers stand for themselves, though one of our columns may go by them."""
        keys = set(map(header_key, headers))
        optional = {
            name: [s for s in synonyms if header_key(s) not in keys] for name, synonyms in self.optional.items()
        }
        return replace(self, optional=optional)

    def ignores(self, header: object) -> bool:
        return header_key(header) in map(header_key, self.ignored)

    @property
    def names(self) -> dict[str, Sequence[str]]:
        return {**self.required, **self.optional}

    def candidates(self, headers: Sequence[object], columns: Mapping[str, str]) -> dict[str, list[int]]:
        """For each of our columns, the headers that could be it: the user's choice, ours, or a synonym."""
        keys = ["" if self.ignores(header) else header_key(header) for header in headers]
        chosen = {header_key(theirs): ours for ours, theirs in columns.items() if ours in self.names}
        found = {}
        words = [header_key(theirs) for theirs in columns.values()]
        for name, synonyms in self.names.items():
            tiers = [[columns[name]] if name in columns else [], [name], synonyms]
            for tier in tiers:
                wanted = {key for key in map(header_key, tier) if chosen.get(key, name) == name}
                if matches := [i for i, key in enumerate(keys) if key in wanted]:
                    # A user who chose "month" over "step" means "release_month" over "release_step" too.
                    found[name] = [i for i in matches if any(word in keys[i] for word in words)] or matches
                    break
        return found

    def score(self, headers: Sequence[object], columns: Mapping[str, str]) -> int:
        return len(self.required.keys() & self.candidates(headers, columns).keys())

    def match(self, headers: Sequence[object], columns: Mapping[str, str], name: str) -> dict[str, int]:
        """The position of each of our columns among ``headers``."""
        found = self.candidates(headers, columns)
        missing = [name for name in self.required if name not in found and name not in self.defaults]
        for column in self.names:
            remedy = f"Name the right one with columns={{{column!r}: 'your header'}}."
            if column in missing:
                raise DataError(_lacking(name, missing, headers))
            if len(found.get(column, [])) > 1:
                rivals = " and ".join(repr(headers[i]) for i in found[column])
                raise DataError(f"{name}: {rivals} could each be the {column!r} column. {remedy}")
        positions = {column: matches[0] for column, matches in found.items()}
        if self.keep_others:
            for i, header in enumerate(map(plain, headers)):
                if i not in positions.values() and header is not None and not self.ignores(header):
                    if str(header) in positions:
                        raise DataError(f"{name} has two columns for {header!r}. Rename or remove one.")
                    positions[str(header)] = i
        return positions


def _lacking(table_name: str, missing: Sequence[str], headers: Sequence[object]) -> str:
    present = some([repr(header)[:40] for header in headers if plain(header) is not None], 20) or "none"
    absent = " and ".join(f"no {column!r} column" for column in missing)
    example = dict.fromkeys(missing, "your header")
    ones = "one" if len(missing) == 1 else "ones"
    return f"{table_name} has {absent}; its headers are {present}. Name the right {ones} with columns={example}."
