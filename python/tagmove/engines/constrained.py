"""Run programs whose parameters have any type and constraint, such as those that users edit.

A point is here Stan's own unconstrained vector, as the embedded engine defines it. That engine therefore
chooses the starts for both, and CmdStan is given the parameter values that they stand for.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from tagmove import engines
from tagmove.engines.cmdstan import CmdStan
from tagmove.engines.embedded import Embedded, explained, translate
from tagmove.engines.interface import Density, Problem, Sampling, StanData
from tagmove.engines.source import Source
from tagmove.errors import EngineError


@dataclass(frozen=True)
class _AsWritten(Problem):
    def __post_init__(self) -> None:
        """Neither the program nor the order of its parameters is ours to arrange."""

    def data_json(self) -> str:
        return json.dumps(self.data)


class Scout(Embedded):
    """The embedded engine, on such a program."""

    def __init__(self, source: Source, data: StanData) -> None:
        super().__init__(_AsWritten(source.text, data, {}))
        self.problem = replace(self.problem, parameters={"unconstrained": self._model.n_unconstrained})
        self._names = source.declared_in("parameters")

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of every variable that the program writes; an error with Stan's reason if it can start nowhere."""
        with explained("start"):  # which, unlike a single evaluation, gives the reason for a failure
            fit = self._model.sample(chains=1, warmup=0, samples=1, adapt_engaged=False, max_depth=1, refresh=0)
        return {name: tuple(shape) for name, shape in fit.variables.items()}

    def parameters(self, values: Mapping[str, np.ndarray]) -> dict[str, object]:
        """The parameters among one draw's variables, in the form of Stan's JSON."""
        return {name: values[name].tolist() for name in self._names if name in values}

    def point(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """The point that has one draw's parameters."""
        empty: dict[str, object] = {name: [] for name in self._names}
        try:
            return self._model.unconstrain(empty | self.parameters(values))
        except (RuntimeError, ValueError) as error:
            raise EngineError(str(error)) from error


class _ScoutedCmdStan(CmdStan):
    """Only samples. Starts of length 0 leave the choice to CmdStan."""

    def __init__(self, problem: Problem, scout: Scout | None) -> None:
        super().__init__(problem)
        self._scout = scout

    def _metric_options(self, run: Sampling) -> Mapping[str, object]:
        """The scout's metric is left behind, since versions of Stan unconstrain a simplex differently."""
        return {}

    def _start_values(self, start: np.ndarray) -> Mapping[str, object]:
        if self._scout is None or not len(start):
            return {}
        return self._scout.parameters({name: values[0] for name, values in self._scout.outputs(start[None]).items()})


def start(source: Source, data: StanData, engine: str | None) -> tuple[Density, Scout | None]:
    """The engine that is to sample, and the scout: None where only CmdStan can load the program."""
    with explained("compile the program"):  # at once, and lest CmdStan be blamed for a slip in the program
        translate(source.text)
    scout: Scout | None
    try:
        scout = Scout(source, data)
    except EngineError:
        scout = None  # the engine that samples will give its own reason
    density = engines.choose(
        engine, lambda: _ScoutedCmdStan(_AsWritten(source.text, data, {}), scout), lambda: scout or Scout(source, data)
    )
    return density, scout
