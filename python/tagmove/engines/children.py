"""Run cmdstanpy so that an interrupt ends every process it started."""

import logging
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import psutil

T = TypeVar("T")


def run_in_scratch(work: Callable[[Path], T], parent: Path | None = None) -> T:
    """Call ``work`` with a temporary folder. On an interrupt, kill the children that name it.

    cmdstanpy waits for its processes on Ctrl-C and then starts the chains still queued, so the
    killing goes on until ``work`` has given up.
    """
    logger = logging.getLogger("cmdstanpy")
    logger.addFilter(quiet := lambda record: False)  # failures come back as exceptions
    try:
        with tempfile.TemporaryDirectory(prefix="tagmove-", dir=parent) as scratch, ThreadPoolExecutor(1) as pool:
            future = pool.submit(work, Path(scratch))
            try:
                while not wait([future], timeout=0.2).done:  # a timed wait can be interrupted on Windows
                    pass
            finally:
                while not future.done():
                    with suppress(KeyboardInterrupt):
                        _kill_children(Path(scratch).name)
                        wait([future], timeout=0.02)
            return future.result()
    finally:
        logger.removeFilter(quiet)


def _kill_children(marker: str) -> None:
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            if any(marker in argument for argument in child.cmdline()):
                _kill_tree(child)


def _kill_tree(process: psutil.Process) -> None:
    with suppress(psutil.Error):
        process.suspend()  # so that it starts nothing new meanwhile
        for child in process.children():
            _kill_tree(child)
        process.kill()
