"""One line that says what a long piece of work is doing. Short work shows nothing."""

import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from tqdm.auto import tqdm

DELAY = 2.0  # seconds
_REFRESH = 0.25
Item = TypeVar("Item")


class _Line:
    """Another thread draws it, so that its clock runs while Stan loads a model or a matrix is decomposed."""

    def __init__(self, title: str) -> None:
        self.title = title
        self.doing = ""
        self.finished = threading.Event()

    def draw(self) -> None:
        began = time.monotonic()
        if self.finished.wait(DELAY):
            return
        with tqdm(bar_format="{desc}", total=1) as bar:
            is_last = False
            while not is_last:
                is_last = self.finished.is_set()
                bar.set_description_str(
                    f"{self.title} [{tqdm.format_interval(time.monotonic() - began)}]: {self.doing}"
                )
                self.finished.wait(_REFRESH)
            bar.update()


_LINE = ContextVar[_Line | None]("line", default=None)


@contextmanager
def shown(title: str, is_wanted: bool) -> Iterator[None]:
    """Show what this thread reports, if the block lasts."""
    if not is_wanted:
        yield
        return
    line = _Line(title)
    token = _LINE.set(line)
    drawing = threading.Thread(target=line.draw, daemon=True)
    drawing.start()
    try:
        yield
        line.doing = "done"
    finally:
        _LINE.reset(token)
        line.finished.set()
        drawing.join()


def report(doing: str) -> None:
    if line := _LINE.get():
        line.doing = doing


def counted(doing: str, results: Iterable[Item], total: int) -> list[Item]:
    """Gather some results, and report how many have come."""
    gathered: list[Item] = []
    report(f"{doing}, 0 of {total:,}")
    for result in results:
        gathered.append(result)
        report(f"{doing}, {len(gathered):,} of {total:,}")
    return gathered
