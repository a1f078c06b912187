"""Work on the parts of a large table side by side."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np
import pyarrow as pa

Part = TypeVar("Part")
Done = TypeVar("Done")

SLICE_ROWS = 250_000  # few enough for a slice's arrays to stay in the processor's cache
_PARTS_AHEAD = 8
_MOST_THREADS = 4  # more would only wait for the thread that takes their results


def in_threads(work: Callable[[Part], Done], parts: Iterable[Part]) -> Iterator[Done]:
    """As `map`, with results and errors in the same order, while the next few parts are being worked on.

    ``work`` gains only as far as it runs in Arrow or NumPy, and must not warn. `pyarrow.set_cpu_count` sets a limit.
    """
    threads = min(pa.cpu_count(), _MOST_THREADS)
    if threads == 1:
        yield from map(work, parts)
        return
    waiting: deque[Future[Done]] = deque()
    parts = iter(parts)
    with ThreadPoolExecutor(threads) as pool:
        while True:
            try:
                waiting.append(pool.submit(work, next(parts)))
            except StopIteration:
                break
            except Exception:
                yield from (future.result() for future in waiting)  # an earlier fault is reported first
                raise
            if len(waiting) > _PARTS_AHEAD:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


def in_slices(work: Callable[..., np.ndarray], *columns: np.ndarray) -> np.ndarray:
    """``work(*columns)``, for work that treats each row alone. Its intermediate arrays then stay small."""
    size = len(columns[0])
    if size <= SLICE_ROWS:
        return work(*columns)
    result = np.empty(size, work(*(column[:1] for column in columns)).dtype)

    def fill(start: int) -> None:
        rows = slice(start, start + SLICE_ROWS)
        result[rows] = work(*(column[rows] for column in columns))

    list(in_threads(fill, range(0, size, SLICE_ROWS)))
    return result


def looked_up(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """``values[positions]``, which by itself is slow for positions of a narrow type."""
    return in_slices(values.take, positions.ravel()).reshape(positions.shape)
