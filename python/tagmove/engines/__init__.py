"""Run a Stan program on data. Nothing here knows a model."""

import os

from tagmove.arguments import check_choice
from tagmove.engines.interface import Density, Problem
from tagmove.errors import EngineError, warn

_ENGINES = ("auto", "cmdstan", "embedded")


def start(problem: Problem, engine: str | None) -> Density:
    """Make ``problem`` ready on the named engine, or on the default one."""
    if engine is None:
        engine = os.environ.get("TAGMOVE_ENGINE") or "auto"
        check_choice("TAGMOVE_ENGINE", engine, _ENGINES)
    check_choice("engine", engine, _ENGINES)
    # Each engine takes a moment to import, so only the one in use is loaded.
    if engine != "embedded":
        from tagmove.engines import cmdstan, toolchain

        if engine == "cmdstan":
            return cmdstan.CmdStan(problem)
        if toolchain.locate() is not None:
            try:
                return cmdstan.CmdStan(problem)
            except EngineError as error:
                warn(f"Using the embedded engine, because the installed CmdStan is not usable. {error}")
    from tagmove.engines.embedded import Embedded

    return Embedded(problem)
