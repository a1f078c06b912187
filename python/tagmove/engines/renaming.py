"""Names that the embedded Stan cannot confuse.

stanli 0.24 remembers a local variable after its scope has ended. If a later loop variable or parameter has the
same name, an ``if`` on it reads the old value, and the density is wrong without any error. Renaming changes
neither the meaning of a program, nor its lines, nor the variables that it reads and writes.
"""

import re
from itertools import pairwise

_TOKEN = re.compile(r'(?P<ignored>\s+|//[^\n]*|/\*.*?\*/)|"[^"\n]*"|\w+|.', re.DOTALL)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


def with_distinct_names(source: str) -> str:
    """The program with a name of its own for each loop variable, and no local named like a later parameter."""
    matches = [match for match in _TOKEN.finditer(source) if not match["ignored"]]
    tokens = [match[0] for match in matches]
    _rename_namesakes_of_parameters(tokens)
    _rename_loop_variables(tokens)

    pieces, position = [], 0
    for match, token in zip(matches, tokens, strict=True):
        pieces += [source[position : match.start()], token]
        position = match.end()
    return "".join(pieces) + source[position:]


def _rename_loop_variables(tokens: list[str]) -> None:
    loops = [i for i, pair in enumerate(pairwise(tokens[:-1])) if pair == ("for", "(")]
    for number, start in enumerate(loops):
        name = tokens[start + 2]
        body = range(_after_brackets(tokens, start + 1), _after_statement(tokens, start))
        tokens[start + 2] = f"{name}_loop{number}"
        _rename(tokens, body, name, tokens[start + 2])


def _rename_namesakes_of_parameters(tokens: list[str]) -> None:
    """``transformed data`` cannot see the parameters, so there such a name is always a local's."""
    blocks = _blocks(tokens)
    declarations = blocks.get("parameters", range(0))
    position, within_bounds = declarations.start, False
    while position in declarations:
        token = tokens[position]
        within_bounds = token == "<" or (within_bounds and token != ">")
        if token in (",", ";") and not within_bounds:
            name = tokens[position - 1]
            _rename(tokens, blocks.get("transformed data", range(0)), name, f"{name}_local")
        position = _after_brackets(tokens, position)


def _rename(tokens: list[str], scope: range, old: str, new: str) -> None:
    for i in scope:
        is_function = tokens[i + 1 : i + 2] == ["("]
        if tokens[i] == old and not is_function:
            tokens[i] = new


def _blocks(tokens: list[str]) -> dict[str, range]:
    """The positions inside each of the program's blocks."""
    blocks, start = {}, 0
    while "{" in tokens[start:]:
        opening = tokens.index("{", start)
        end = _after_brackets(tokens, opening)
        blocks[" ".join(tokens[start:opening])] = range(opening + 1, end - 1)
        start = end
    return blocks


def _after_brackets(tokens: list[str], start: int) -> int:
    """The position after the bracket that closes the one at ``start``; the next position if none opens there."""
    depth = 0
    for i in range(start, len(tokens)):
        depth += (tokens[i] in _CLOSERS) - (tokens[i] in _CLOSERS.values())
        if depth <= 0:
            return i + 1
    return len(tokens)


def _after_statement(tokens: list[str], start: int) -> int:
    if start >= len(tokens) or tokens[start] == "{":
        return _after_brackets(tokens, start)
    if tokens[start] in ("for", "while", "if", "profile"):
        end = _after_statement(tokens, _after_brackets(tokens, start + 1))
        has_else = tokens[start] == "if" and tokens[end : end + 1] == ["else"]
        return _after_statement(tokens, end + 1) if has_else else end
    return tokens.index(";", start) + 1 if ";" in tokens[start:] else len(tokens)
