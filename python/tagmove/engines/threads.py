"""Hold linear algebra to one thread, safely when several threads ask at once."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

_LOCK = threading.Lock()
_LIMIT = ExitStack()
_holders = 0


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def _lift(limit: AbstractContextManager[object]) -> None:
    with limit:
        pass


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Sums then come out the same wherever they run, and small matrices are quicker.

    The limit belongs to the whole process, so the first to enter sets it and the last to leave lifts it.
    """
    global _holders
    with _LOCK:
        if _holders == 0:
            _LIMIT.callback(_lift, _controller().limit(limits=1))
        _holders += 1
    try:
        # threadpoolctl heeds only the thread that set a limit, until that thread leaves a block like this one.
        with _controller().limit(limits=1):
            yield
    finally:
        with _LOCK:
            _holders -= 1
            if _holders == 0:
                _LIMIT.close()
