"""Enough of Stan's grammar to find a program's blocks, scopes and declarations. Judging it is left to stanc."""

import re
from collections.abc import Iterator, Mapping

_TOKEN = re.compile(
    r'(?P<ignored>\s+|//[^\n]*|/\*.*?\*/)|"[^"\n]*"|\d+\.?\d*(?:[eE][+-]?\d+)?\w*|\w+|.', re.DOTALL | re.ASCII
)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_TYPE = re.compile(
    r"int|real|complex|array|tuple|simplex|(complex_)?(vector|row_vector|matrix)|unit_vector|(positive_)?ordered"
    r"|sum_to_zero_(vector|matrix)|cholesky_factor_(corr|cov)|(corr|cov|row_stochastic|column_stochastic)_matrix"
)


class Tokens:
    """A program without its comments and spaces. A *position* is the number of a token."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._matches = [match for match in _TOKEN.finditer(text) if not match["ignored"]]

    def __len__(self) -> int:
        return len(self._matches)

    def __getitem__(self, position: int) -> str:
        """Empty beyond either end."""
        return self._matches[position][0] if 0 <= position < len(self) else ""

    def rewritten(self, changes: Mapping[int, str]) -> str:
        """The text with some tokens replaced. Every line stays where it was."""
        pieces, end = [], 0
        for position in sorted(changes):
            match = self._matches[position]
            pieces += [self._text[end : match.start()], changes[position]]
            end = match.end()
        return "".join(pieces) + self._text[end:]

    def blocks(self) -> dict[str, range]:
        """The positions inside the braces of each block, such as ``"transformed data"``."""
        blocks = {}
        words: list[str] = []
        position = 0
        while position < len(self):
            after = self.after_brackets(position)
            if self[position] == "{":
                blocks[" ".join(words)] = range(position + 1, after - 1)
                words = []
            else:
                words.append(self[position])
            position = after
        return blocks

    def declared(self, scope: range) -> Iterator[int]:
        """The position of each variable's name where it is declared in this scope, and not in one inside it."""
        position = scope.start
        while position in scope:
            if self[position - 1] in (";", "{", "}") and _TYPE.fullmatch(self[position]):
                yield from self._names(self._after_type(position))
            position = self.after_brackets(position)

    def _after_type(self, start: int) -> int:
        if self[start] == "array":
            return self._after_type(self.after_brackets(start + 1))
        position = start + 1
        if self[position] == "<":
            position = self._next(position, ">") + 1
        return self.after_brackets(position) if self[position] in ("[", "(") else position

    def _names(self, first: int) -> Iterator[int]:
        """Those of one declaration, as in ``real a = 1, b;``."""
        position = first
        while self[position + 1] in ("=", ",", ";"):  # a bracket follows the name of a function
            yield position
            position = self._next(position, ",", ";") + 1
            if self[position - 1] != ",":
                return

    def _next(self, start: int, *wanted: str) -> int:
        """The first of these tokens that is not inside brackets."""
        position = start
        while position < len(self) and self[position] not in wanted:
            position = self.after_brackets(position)
        return position

    def after_brackets(self, start: int) -> int:
        """The position after the bracket that closes the one at ``start``; the next position if none opens there."""
        depth = 0
        for position in range(start, len(self)):
            depth += (self[position] in _CLOSERS) - (self[position] in _CLOSERS.values())
            if depth <= 0:
                return position + 1
        return len(self)

    def after_statement(self, start: int) -> int:
        if start >= len(self) or self[start] == "{":
            return self.after_brackets(start)
        if self[start] in ("for", "while", "if", "profile"):
            end = self.after_statement(self.after_brackets(start + 1))
            has_else = self[start] == "if" and self[end] == "else"
            return self.after_statement(end + 1) if has_else else end
        return self._next(start, ";") + 1

    def truncations(self) -> set[int]:
        """The positions of each ``T`` in ``y ~ normal(0, 1) T[0, ]``, which is no variable."""
        ends = (self.after_brackets(position + 2) for position in range(len(self)) if self[position] == "~")
        return {position for position in ends if self[position] == "T"}
