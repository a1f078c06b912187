"""Run replicates on local processes or a Dask cluster, and yield each as it finishes."""

from collections import deque
from collections.abc import Generator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

import loky

from tagmove.studies.replicate import Outcome, Settings, outcome, replicate
from tagmove.studies.scenario import Plan

Task = tuple[str, int]
_ATTEMPTS = 3
_IDLE_SECONDS = 30  # so that workers do not outlive a parent that was killed


def locally(
    plans: Mapping[str, Plan], tasks: Sequence[Task], settings: Settings, workers: int
) -> Generator[Outcome, None, None]:
    """Each worker has a pool to itself, so that its death costs only the replicate it was running."""
    waiting = deque((task, 1) for task in tasks)
    pools = [_pool() for _ in range(min(workers, len(tasks)))]
    idle = list(range(len(pools)))
    running = dict[Future, tuple[int, Task, int]]()
    try:
        while waiting or running:
            while waiting and idle:
                (task, attempt) = waiting.popleft()
                slot = idle.pop()
                try:
                    future = pools[slot].submit(replicate, plans[task[0]], *task, settings)
                except loky.BrokenProcessPool as error:
                    (future := Future()).set_exception(error)
                running[future] = slot, task, attempt
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                slot, task, attempt = running.pop(future)
                idle.append(slot)
                try:
                    yield future.result()
                except loky.BrokenProcessPool:
                    pools[slot].shutdown(kill_workers=True)
                    pools[slot] = _pool()
                    if attempt < _ATTEMPTS:
                        waiting.appendleft((task, attempt + 1))
                    else:
                        yield _lost(task)
    finally:
        for pool in pools:
            pool.shutdown(kill_workers=True)


def on_cluster(
    plans: Mapping[str, Plan], tasks: Sequence[Task], settings: Settings, client: Any
) -> Generator[Outcome, None, None]:
    """Dask retries the work of a dead worker itself. Only a few tasks a thread are queued, to keep memory flat."""
    from distributed import KilledWorker, as_completed

    waiting = deque(tasks)
    running = dict[Any, Task]()
    finished = as_completed(loop=client.loop)
    try:
        while waiting or running:
            while waiting and len(running) < 2 * max(sum(client.nthreads().values()), 4):
                task = waiting.popleft()
                future = client.submit(replicate, plans[task[0]], *task, settings, pure=False)
                running[future] = task
                finished.add(future)
            task = running.pop(future := next(finished))
            try:
                yield future.result()
            except KilledWorker:
                yield _lost(task)
    finally:
        client.cancel(list(running))


def _pool() -> loky.ProcessPoolExecutor:
    return loky.ProcessPoolExecutor(1, timeout=_IDLE_SECONDS)


def _lost(task: Task) -> Outcome:
    return outcome(*task, "failed", "Its worker died each time it was tried. It may need more memory.")
