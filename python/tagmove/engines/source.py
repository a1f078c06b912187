"""A Stan program that a user wrote or edited: its text, and the lines to which an error points."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from tagmove.engines.syntax import Tokens
from tagmove.errors import DataError, EngineError, some
from tagmove.paths import bundled

GENERATED = "generated quantities"

_LINE_NUMBER = re.compile(r"(\bline |^ +(?=\d+:  ))(\d+)", re.MULTILINE)  # in Stan's message, or its excerpt
_STRING_OR_COMMENT = re.compile(r'("[^"\n]*")|//[^\n]*|/\*.*?\*/', re.DOTALL)
_INCLUDE = r"""#include[ \t]+(?:"([^"\n]+)"|'([^'\n]+)'|<([^>\n]+)>|(\S+))"""
_INCLUDE_OR_NOT = re.compile(rf'"[^"\n]*"|//[^\n]*|/\*.*?\*/|{_INCLUDE}', re.DOTALL)  # not in a string or comment


class Line(NamedTuple):
    file: str
    number: int
    text: str

    def __str__(self) -> str:
        return f"{self.file}, line {self.number}: {self.text.strip()}"


@dataclass(frozen=True)
class Source:
    """A program with its includes pasted in. Each line remembers where it came from."""

    lines: tuple[Line, ...]

    @classmethod
    def read(cls, path: Path) -> "Source":
        """Includes are looked for beside the program, and then among our own Stan files."""
        return cls(tuple(_pasted(path, (path.parent, bundled("stan")))))

    @cached_property
    def text(self) -> str:
        return "".join(f"{line.text}\n" for line in self.lines)

    @cached_property
    def code(self) -> str:
        """The text without its comments, line for line."""
        return _STRING_OR_COMMENT.sub(lambda match: match[1] or "\n" * match[0].count("\n"), self.text)

    def mentions(self, name: str) -> int:
        return len(re.findall(rf"\b{re.escape(name)}\b", self.code))

    def declared_in(self, block: str) -> list[str]:
        """The variables at the top level of a block."""
        tokens = Tokens(self.text)
        return [tokens[position] for position in tokens.declared(tokens.blocks().get(block, range(0)))]

    @property
    def derived_variables(self) -> list[str]:
        """Those that the program writes beside its parameters."""
        return self.declared_in("transformed parameters") + self.declared_in(GENERATED)

    def without_generated_quantities(self) -> "Source":
        """The same density, line for line."""
        tokens = Tokens(self.text)
        texts = tokens.rewritten(dict.fromkeys(tokens.blocks().get(GENERATED, ()), "")).split("\n")
        return Source(tuple(line._replace(text=text) for line, text in zip(self.lines, texts, strict=False)))

    @contextmanager
    def located(self) -> Iterator[None]:
        """Add to any error of Stan's the lines that it concerns."""
        try:
            yield
        except EngineError as error:
            message = str(error)
            if stated := re.search(r"[Ii]n '[^']*', line (\d+)", message):
                place = f"At {self._line(stated[1])}"
                message = _LINE_NUMBER.sub(lambda match: f"{match[1]}{self._line(match[2]).number}", message)
            elif suspects := self._suspects(message):
                place = "See " + some(suspects, 5, "\nor ")
            else:
                place = 'Stan named no line. With engine="cmdstan" it usually does.'
            raise EngineError(f"{message.rstrip()}\n{place}") from error

    def _line(self, number: str) -> Line:
        """Stan counts the lines of the pasted text."""
        return self.lines[min(int(number), len(self.lines)) - 1]

    def _suspects(self, message: str) -> list[Line]:
        """The embedded Stan gives no line once it runs. Its message names a reject, a variable or a function."""
        said = re.split("first error: |Stan said: ", message.partition(": ")[2])[-1]

        def matching(pattern: str) -> list[Line]:
            return [self.lines[self.code.count("\n", 0, match.end())] for match in re.finditer(pattern, self.code)]

        for words in re.findall(r'\b(?:reject|fatal_error)\s*\([^";]*"([^"\n]+)"', self.code):
            if words.strip() and words in said:
                return matching(rf'\b(?:reject|fatal_error)(?=\s*\([^";]*"{re.escape(words)}")')
        if variable := re.search(r"(?:variable name=|variable |check: )(\w+)(?:$|;|\[| is )", said):
            declarations = matching(rf"[\w>\]]\s+{variable[1]}(?=\s*[;=])")
            return declarations or matching(rf"\b{variable[1]}\b")[:1]
        for function in re.findall(r"\b(\w+?)(?:_lu?p[dm]f)?:", said):
            if calls := matching(rf"\b{function}(?:_lu?p[dm]f)?(?=\s*\()"):
                return list(dict.fromkeys(calls))
        return []


def _pasted(path: Path, folders: tuple[Path, ...], within: tuple[Path, ...] = ()) -> Iterator[Line]:
    text = path.read_text(encoding="utf-8-sig", errors="replace")

    def lines(start: int, stop: int) -> Iterator[Line]:
        numbered = enumerate(text[start:stop].split("\n"), 1 + text.count("\n", 0, start))
        return (Line(path.name, number, part) for number, part in numbered)

    end = 0
    for include in _INCLUDE_OR_NOT.finditer(text):
        if include.lastindex is None:
            continue
        yield from lines(end, include.start())
        end = include.end()
        name = include[include.lastindex]
        line = next(lines(include.start(), end))
        included = next(((folder / name).resolve() for folder in folders if (folder / name).is_file()), None)
        if included is None:
            raise DataError(f"There is no file {name} in {folders[0]}. See {line}")
        if included in within:
            raise DataError(f"{name} includes itself. See {line}")
        yield from _pasted(included, folders, (*within, included))
    yield from lines(end, len(text))
