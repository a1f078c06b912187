"""Run programs whose parameters have any type and constraint, such as those that users edit.

A point is here Stan's own unconstrained vector, as the embedded engine defines it. That engine therefore
chooses the starts for both, and CmdStan is given the parameter values that they stand for.
"""

import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from tagmove import engines
from tagmove.engines.cmdstan import CmdStan
from tagmove.engines.embedded import Embedded, explained, translate
from tagmove.engines.interface import Density, Draws, Problem, Sampling, StanData
from tagmove.engines.source import GENERATED, Source
from tagmove.engines.stan_csv import declared_name
from tagmove.errors import EngineError, quiet, warn

_FAILURES_TRIED = 100  # a failure that turns on a random number need not come again at the first


@dataclass(frozen=True)
class _AsWritten(Problem):
    def __post_init__(self) -> None:
        """Neither the program nor the order of its parameters is ours to arrange."""

    def data_json(self) -> str:
        return json.dumps(self.data)


class Scout(Embedded):
    """The embedded engine, on such a program. It refuses one of which it could not write every variable."""

    def __init__(self, source: Source, data: StanData) -> None:
        with quiet():  # stanli's warning does not tell a slow program from one that loses its output
            super().__init__(_AsWritten(source.text, data, {}))
        self.problem = replace(self.problem, parameters={"unconstrained": self._model.n_unconstrained})
        self._names = source.declared_in("parameters")
        if self.limitation and not self._columns and source.derived_variables:
            raise EngineError(
                f"The embedded Stan could not write the program's transformed parameters and generated quantities: "
                f'{self.limitation}. It has no tuples or complex numbers. Rewrite that part, or use engine="cmdstan".'
            )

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
        whole = {name: _with_whole_simplexes(array) for name, array in values.items()}
        for candidate in (values, whole):
            with suppress(RuntimeError, ValueError):
                return self._model.unconstrain(empty | self.parameters(candidate))
        raise EngineError("The draw breaks the constraints of the parameters.")


def _with_whole_simplexes(values: np.ndarray) -> np.ndarray:
    """CmdStan writes six digits by default, and Stan wants a simplex to sum to 1 within eight."""
    if values.ndim and np.allclose(sums := values.sum(axis=-1, keepdims=True), 1, rtol=0, atol=1e-4):
        return values / sums
    return values


class _ScoutedCmdStan(CmdStan):
    """Only samples. Starts of length 0 leave the choice to CmdStan."""

    def __init__(self, source: Source, data: StanData) -> None:
        super().__init__(_AsWritten(source.text, data, {}))
        self.scout: Scout | None = None
        with suppress(EngineError):  # CmdStan will give its own reason, if it has one
            self.scout = Scout(source.without_generated_quantities(), data)

    def _metric_options(self, run: Sampling) -> Mapping[str, object]:
        """The scout's metric is left behind, since versions of Stan unconstrain a simplex differently."""
        return {}

    def _start_values(self, start: np.ndarray) -> Mapping[str, object]:
        if self.scout is None or not len(start):
            return {}
        return self.scout.parameters({name: values[0] for name, values in self.scout.outputs(start[None]).items()})


def start(source: Source, data: StanData, engine: str | None) -> tuple[Density, Scout | None]:
    """The engine that is to sample, and the scout: None where only CmdStan can load the program."""
    with explained("compile the program"):  # at once, and lest CmdStan be blamed for a slip in the program
        translate(source.text)
    density = engines.choose(engine, lambda: _ScoutedCmdStan(source, data), lambda: Scout(source, data))
    if isinstance(density, _ScoutedCmdStan):
        return density, density.scout
    assert isinstance(density, Scout)
    if density.limitation:
        warn(f'The embedded Stan runs part of this program slowly: {density.limitation}. Try engine="cmdstan".')
    return density, density


def check_generated(source: Source, data: StanData, drawn: Draws, run: Sampling | None = None) -> None:
    """Refuse draws at which Stan gave up on the generated quantities. Those that remain are no fair sample.

    CmdStan writes NaN for those quantities. The embedded Stan does so for the parameters too, which repeating
    ``run`` without the generated quantities recovers.
    """
    names = source.declared_in(GENERATED)
    generated = [values for name, values in drawn.variables.items() if declared_name(name) in names]
    if not generated:
        return
    failed = np.all([np.isnan(values).reshape(*values.shape[:2], -1).all(axis=2) for values in generated], axis=0)
    if not failed.any():
        return
    reason = None
    with suppress(EngineError):
        if run and all(np.isnan(values[failed]).all() for values in drawn.variables.values()):
            drawn = Scout(source.without_generated_quantities(), data).sample(replace(run, progress=False))
        scout = Scout(source, data)
        reason = scout.why_unwritten(_points(scout, drawn, np.argwhere(failed)[:_FAILURES_TRIED]))
    raise EngineError(
        f"The generated quantities failed at {failed.sum():,} of {failed.size:,} draws, and the rest would be no fair "
        f"sample. Make them valid at every value of the parameters. Stan said: {reason or 'nothing more.'}"
    )


def _points(scout: Scout, drawn: Draws, places: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    for chain, draw in places:
        with suppress(EngineError):
            yield scout.point({name: values[chain, draw] for name, values in drawn.variables.items()})
