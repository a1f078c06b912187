"""The errors and warnings that callers may want to catch."""

import inspect
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

_MUTED = ContextVar("muted", default=False)
_FEW = 3
_FEW_SHARE = 0.01  # which moves a rate by about as much
_FILTERS_LOCK = threading.RLock()


class DataError(ValueError):
    """Input that cannot be used. The message gives the place, the value and the remedy."""


class EngineError(RuntimeError):
    """Stan could not be found, built or run. The message says what to do."""


class ConvergenceWarning(UserWarning):
    """The sampler or optimiser did not settle, so the estimates may be wrong."""


class IdentifiabilityWarning(UserWarning):
    """The data cannot determine some of the reported quantities."""


@contextmanager
def muted() -> Iterator[None]:
    """Silence `warn` in this thread alone, which the warnings module cannot do."""
    token = _MUTED.set(True)
    try:
        yield
    finally:
        _MUTED.reset(token)


@contextmanager
def quiet() -> Iterator[None]:
    """Silence another library's warnings. The filters belong to the process, so threads take turns."""
    with _FILTERS_LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the user's code that called into the package."""
    if _MUTED.get():
        return
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("tagmove", "contextlib"):
        frame = frame.f_back
        level = level + 1
    with _FILTERS_LOCK:  # or another thread's `quiet` would swallow it
        warnings.warn(message, category, stacklevel=level)


def is_many(altered: float, total: float) -> bool:
    """Whether a change to this many animals' records, of so many, is more than a few and so deserves a warning."""
    return altered > max(_FEW, _FEW_SHARE * total)


def some(items: Sequence[object], most: int = 8, separator: str = ", ") -> str:
    """List the first few items for a message, and count the rest."""
    text = separator.join(str(item) for item in items[:most])
    return text if len(items) <= most else f"{text}{separator}and {len(items) - most:,} more"
