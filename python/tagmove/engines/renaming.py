"""Names that the embedded Stan cannot confuse.

stanli 0.24 remembers a local variable after its scope has ended, and takes it for any later variable of the same
name. The density or the output is then wrong, sometimes without any error. Renaming changes neither the meaning
of a program, nor its lines, nor the variables that it reads and writes.
"""

import re
from collections.abc import Iterator

from tagmove.engines.syntax import Tokens

_SUFFIX = "_local"


def with_distinct_names(source: str) -> str:
    """The program with a name of its own for each loop variable and each local."""
    tokens = Tokens(source)
    suffix = _SUFFIX
    while re.search(rf"{suffix}\d", source):  # which could be one of the author's names
        suffix += "_"
    keywords = tokens.truncations()
    changes = {}
    for number, (declaration, scope) in enumerate(_locals(tokens)):
        name = tokens[declaration]
        for position in (declaration, *scope):
            is_function = tokens[position + 1] == "("
            if tokens[position] == name and not is_function and position not in keywords:
                changes[position] = f"{name}{suffix}{number}"
    return tokens.rewritten(changes)


def in_authors_names(message: str) -> str:
    return re.sub(rf"{_SUFFIX}_*\d+\b", "", message)


def _locals(tokens: Tokens) -> Iterator[tuple[int, range]]:
    """Where each is declared, and the positions at which its name means it."""
    # What these blocks declare at their top level is read, written or seen by later blocks.
    global_scopes = [scope for name, scope in tokens.blocks().items() if name != "model"]
    for position in range(len(tokens)):
        if tokens[position] == "for" and tokens[position + 1] == "(" and tokens[position + 2]:
            yield position + 2, range(tokens.after_brackets(position + 1), tokens.after_statement(position))
        elif tokens[position] == "{":
            scope = range(position + 1, tokens.after_brackets(position) - 1)
            if scope not in global_scopes:
                yield from ((name, range(name, scope.stop)) for name in tokens.declared(scope))
