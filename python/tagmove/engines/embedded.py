"""The embedded engine: Stan's compiler, maths library and sampler in the stanli wheel."""

import ctypes
import io
import json
import re
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from functools import cached_property, lru_cache, partial

import numpy as np
import stanli
from tqdm.auto import tqdm

from tagmove.engines import lbfgs
from tagmove.engines.copies import Copies
from tagmove.engines.interface import MAX_TREE_DEPTH, SAMPLER_STATISTICS, Draws, Item, Made, Problem, Sampling
from tagmove.engines.renaming import in_authors_names, with_distinct_names
from tagmove.engines.threads import one_blas_thread
from tagmove.errors import EngineError

_POINTS_PER_CALL = 56  # stanli gives each chain its own copy of the working memory
_LONGEST_KEEPING_WARMUP = 149
_STDOUT_LOCK = threading.Lock()
_COMPILER_LOCK = threading.Lock()


@lru_cache(maxsize=16)
def translate(source: str) -> str:
    with _COMPILER_LOCK:
        try:
            return stanli.stan_to_mir(with_distinct_names(source))
        except RuntimeError:
            stanli.stan_to_mir(source)  # for an error in the author's own words
            raise


def _load(problem: Problem) -> stanli.Model:
    with explained("load the model"):
        return stanli.Model(mir=translate(problem.source), data=problem.data_json())


class Embedded:
    engine = "embedded"
    is_in_process = True
    version = stanli.__version__

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        use_threads = problem.is_thread_safe and problem.size > lbfgs.MANY_PARAMETERS
        self._copies = Copies(partial(_load, problem), use_threads=use_threads)

    @property
    def _model(self) -> stanli.Model:
        return self._copies.current()

    def map(self, work: Callable[[Item], Made], items: Sequence[Item]) -> Iterator[Made]:
        return self._copies.map(work, items)

    @cached_property
    def limitation(self) -> str:
        """What stanli could not compile, and has to interpret or leave out; empty if nothing."""
        note = (stanli._lib.stanli_warnings(self._model._m) or b"").decode()  # noqa: SLF001
        return in_authors_names("; ".join(re.findall(r"\(stanli \w+: (.*?)(?: \| in:|\)[.,;])", note)) or note)

    def gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = np.full(len(points), -np.inf)
        gradients = np.full(points.shape, np.nan)
        for i, point in enumerate(points):
            try:
                values[i], gradients[i] = self._model.log_prob_grad(point)
            except RuntimeError:
                continue
        return np.where(np.isnan(values), -np.inf, values), gradients

    def outputs(self, points: np.ndarray) -> dict[str, np.ndarray]:
        if not self._columns:
            return self._outputs_by_sampler(points)
        rows = np.empty((len(points), sum(columns.size for columns in self._columns.values())))
        for point, row in zip(np.ascontiguousarray(points, float), rows, strict=True):
            # stanli binds Stan's write_array, but offers it only through its sampler. That copies the whole
            # working memory for each point, and takes 40 times as long on a large model.
            if stanli._lib.stanli_wa_row(self._model._m, stanli._dptr(point), stanli._dptr(row)):  # noqa: SLF001
                return self._outputs_by_sampler(points)  # which says why
        return {name: rows[:, columns] for name, columns in self._columns.items()}

    @cached_property
    def _columns(self) -> dict[str, np.ndarray]:
        """Where each variable stands in a row of write_array; empty if the program has none."""
        names, has_write_array = self._model._column_names()  # noqa: SLF001
        numbered = stanli.Fit(names, np.arange(len(names))[None, None], None, 0, 0)
        return {name: numbered.draws(name)[0, 0] for name in numbered.variables} if has_write_array else {}

    def _outputs_by_sampler(self, points: np.ndarray) -> dict[str, np.ndarray]:
        # stanli has no fixed-parameter sampler. A step too small to change a double does the same.
        parts = []
        for first in range(0, len(points), _POINTS_PER_CALL):
            starts = points[first : first + _POINTS_PER_CALL]
            with explained("evaluate the model"):
                fit = self._model.sample(
                    chains=len(starts),
                    parallel_chains=1,
                    inits=starts,
                    warmup=0,
                    samples=1,
                    adapt_engaged=False,
                    step_size=1e-300,
                    max_depth=1,
                    refresh=0,
                )
            parts.append({name: fit.draws(name)[:, 0] for name in fit.variables})
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def why_unwritten(self, points: Iterable[np.ndarray]) -> str | None:
        """Stan's reason at the first point where it cannot write its variables.

        stanli's own interface keeps that reason to itself, so this asks its BridgeStan one.
        """
        library, said = stanli._lib, ctypes.c_char_p()  # noqa: SLF001
        library.bs_model_construct.restype = library.bs_rng_construct.restype = ctypes.c_void_p
        program = {"build_id": stanli.build_id(), "mir": translate(self.problem.source), "name": "model"}
        data = json.dumps(json.loads(self.problem.data_json()) | {"__stanli": program})
        model = ctypes.c_void_p(library.bs_model_construct(data.encode(), 1, None))
        if not model:
            return None
        rng = ctypes.c_void_p(library.bs_rng_construct(1, None))
        row = np.empty(library.bs_param_num(model, True, True))
        try:
            for point in points:
                arrays = map(stanli._dptr, (point, row))  # noqa: SLF001
                if library.bs_param_constrain(model, True, True, *arrays, rng, ctypes.byref(said)):
                    return in_authors_names((said.value or b"").decode(errors="replace"))
            return None
        finally:
            library.bs_free_error_msg(said)
            library.bs_rng_destruct(rng)
            library.bs_model_destruct(model)

    def climb(self, starts: np.ndarray) -> np.ndarray:
        # stanli's own optimiser crashes in any thread but the one that imported it.
        with one_blas_thread():
            return np.array([lbfgs.climb(self.gradient, start) for start in starts])

    def sample(self, run: Sampling) -> Draws:
        # stanli keeps a metric only through a short warmup, so the rest of a long one is run as draws.
        burn_in = max(run.warmup - _LONGEST_KEEPING_WARMUP, 0) if run.inverse_metric.ndim == 2 else 0
        with _progress_bar(run) as refresh, explained("sample"):
            fit = self._model.sample(
                chains=len(run.starts),
                inits=run.starts,
                seed=run.seed,
                warmup=run.warmup - burn_in,
                samples=run.draws + burn_in,
                delta=run.target_accept,
                max_depth=MAX_TREE_DEPTH,
                metric="dense_e" if run.inverse_metric.ndim == 2 else "diag_e",
                inv_metric=run.inverse_metric,
                refresh=refresh,
            )
        return Draws(
            {name: fit.draws(name)[:, burn_in:] for name in fit.variables},
            {
                ours: fit.sampler_stats[:, burn_in:, stanli.SAMPLER_COLUMNS.index(theirs)]
                for theirs, ours in SAMPLER_STATISTICS.items()
            },
        )


@contextmanager
def explained(action: str) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise EngineError(f"The embedded Stan could not {action}: {in_authors_names(str(error))}") from error


class _ProgressReader(io.TextIOBase):
    """Turns stanli's printed progress into a bar, and passes on what other threads print."""

    def __init__(self, bar: tqdm) -> None:
        self._bar = bar
        self._done = dict[str, int]()
        self._stdout = sys.stdout
        self._thread = threading.current_thread()

    def write(self, text: str) -> int:
        if match := re.match(r"Chain \[(\d+)\] Iteration:\s*(\d+)", text):
            self._done[match[1]] = int(match[2])
            self._bar.update(sum(self._done.values()) - self._bar.n)
        elif threading.current_thread() is not self._thread:
            self._stdout.write(text)
        return len(text)


@contextmanager
def _progress_bar(run: Sampling) -> Iterator[int]:
    """Show a bar while sampling, and yield the iterations between stanli's reports."""
    # Standard output belongs to the whole process, so only one thread at a time can have a bar.
    if not run.progress or not _STDOUT_LOCK.acquire(blocking=False):
        yield 0
        return
    try:
        total = len(run.starts) * (run.warmup + run.draws)
        with tqdm(total=total, desc="Sampling", unit="draw") as bar, redirect_stdout(_ProgressReader(bar)):
            yield 20
    finally:
        _STDOUT_LOCK.release()
