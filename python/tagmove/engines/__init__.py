"""Run a Stan program on data. Nothing here knows a model."""

import os
from collections.abc import Callable

from tagmove.arguments import check_choice
from tagmove.engines.interface import Density, Problem
from tagmove.errors import EngineError, warn

_ENGINES = ("auto", "cmdstan", "embedded")


def start(problem: Problem, engine: str | None) -> Density:
    """Make ``problem`` ready on the named engine, or on the default one."""

    # Each engine takes a moment to import, so only the one in use is loaded.
    def on_cmdstan() -> Density:
        from tagmove.engines.cmdstan import CmdStan

        return CmdStan(problem)

    def embedded() -> Density:
        from tagmove.engines.embedded import Embedded

        return Embedded(problem)

    return choose(engine, on_cmdstan, embedded)


def choose(engine: str | None, on_cmdstan: Callable[[], Density], embedded: Callable[[], Density]) -> Density:
    """Call whichever of the two ``engine`` stands for."""
    if engine is None:
        engine = os.environ.get("TAGMOVE_ENGINE") or "auto"
        check_choice("TAGMOVE_ENGINE", engine, _ENGINES)
    check_choice("engine", engine, _ENGINES)
    if engine == "cmdstan":
        return on_cmdstan()
    if engine == "auto":
        from tagmove.engines import toolchain

        if toolchain.locate() is not None:
            try:
                return on_cmdstan()
            except EngineError as error:
                warn(f"Using the embedded engine, because the installed CmdStan is not usable. {error}")
    return embedded()
