"""Refuse work that cannot fit in memory, before the system kills the process for it."""

from contextlib import suppress
from pathlib import Path

import psutil

from tagmove.errors import DataError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def installed() -> int:
    """The bytes that this machine, or this container, has."""
    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # no such file, or no limit
            limits.append(int(Path(path).read_text()))
    return min(limits)


def check(needed: int, what: str, remedy: str) -> None:
    if needed > (available := installed()):
        raise DataError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and there are {available / 1e9:,.1f}. {remedy}"
        )
