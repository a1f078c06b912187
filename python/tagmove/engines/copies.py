"""Copies of a loaded program, so that several threads can evaluate it at once."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from typing import Generic, TypeVar

import psutil

from tagmove.engines.interface import Item, Made

_MOST_THREADS = 4
_SPARE_BYTES = 500_000_000  # that the further copies may take together
Program = TypeVar("Program")


class Copies(Generic[Program]):
    """The first is loaded at once, and the others when `map` first needs them."""

    def __init__(self, load: Callable[[], Program], *, use_threads: bool) -> None:
        process = psutil.Process()
        before = process.memory_info().rss
        self.first = load()
        taken = max(process.memory_info().rss - before, 1)
        most = min(os.cpu_count() or 1, _MOST_THREADS, 1 + _SPARE_BYTES // taken)
        self._n_threads = most if use_threads else 1
        self._load = load
        self._idle = [self.first]
        self._worker = threading.local()

    def current(self) -> Program:
        """That of this thread. It also ends work whose results are no longer wanted, as after Ctrl-C."""
        if not hasattr(self._worker, "program"):
            return self.first
        if self._worker.is_cancelled.is_set():
            raise CancelledError
        return self._worker.program

    def map(self, work: Callable[[Item], Made], items: Sequence[Item]) -> Iterator[Made]:
        if min(self._n_threads, len(items)) < 2 or hasattr(self._worker, "program"):
            yield from map(work, items)
            return
        is_cancelled = threading.Event()

        def with_a_copy(item: Item) -> Made:
            try:
                self._worker.program = self._idle.pop()
            except IndexError:
                self._worker.program = self._load()
            self._worker.is_cancelled = is_cancelled
            try:
                return work(item)
            finally:
                self._idle.append(self._worker.program)

        pool = ThreadPoolExecutor(self._n_threads)
        try:
            for future in [pool.submit(with_a_copy, item) for item in items]:
                while not wait([future], timeout=0.2).done:  # a timed wait can be interrupted on Windows
                    pass
                yield future.result()
        finally:
            is_cancelled.set()
            pool.shutdown(cancel_futures=True)
