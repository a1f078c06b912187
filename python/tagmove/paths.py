"""Where the bundled files are, and how to write a file all at once or not at all."""

import glob
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def bundled(folder: str) -> Path:
    """The ``stan`` or ``data`` folder: inside a wheel, or at the top of a checkout."""
    package = Path(__file__).resolve().parent
    installed = package / "_bundled" / folder
    return installed if installed.is_dir() else package.parents[1] / folder


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that takes the place of ``path`` only if the block completes."""
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    scratch = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def matching(pattern: Path) -> list[Path]:
    """The files that fit a pattern, in order. A part that exists as written, such as ``Lake [2020]``, is no pattern."""
    if pattern.exists():
        return [pattern]
    root = next((parent for parent in pattern.parents if parent.is_dir()), Path())
    found = glob.glob(str(pattern.relative_to(root)), root_dir=root)  # noqa: PTH207 (Path.glob matches hidden files)
    return [root / name for name in sorted(found)]
