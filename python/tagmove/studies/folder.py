"""A study on disk: ``study.json``, and a JSON file for each finished replicate."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

from filelock import FileLock, Timeout

from tagmove._version import __version__
from tagmove.errors import DataError
from tagmove.paths import replacing
from tagmove.studies.replicate import Outcome

FORMAT = 1


@contextmanager
def claimed(folder: Path) -> Iterator[dict[str, Any] | None]:
    """Hold a folder for one run, and yield the study that was begun there, if any."""
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / "study.json").exists() and any(not path.name.startswith(".") for path in folder.iterdir()):
        raise DataError(f"{folder} holds other files and no study. Name a new or empty folder.")
    try:
        held = FileLock(folder / ".lock").acquire(blocking=False)
    except Timeout:
        raise DataError(f"Another run is writing to {folder}. Wait for it, or name another folder.") from None
    with held:
        yield read_study(folder) if (folder / "study.json").exists() else None


def write_study(folder: Path, study: Mapping[str, object]) -> None:
    """``tagmove`` stays the release that began the study, since that fixes what its defaults mean."""
    _write(folder / "study.json", {"format": FORMAT, "tagmove": __version__, "data": "simulated", **study})
    (folder / "replicates").mkdir(exist_ok=True)


def read_study(folder: Path) -> dict[str, Any]:
    if not (folder / "study.json").is_file():
        raise DataError(f"{folder} is not a study folder: it has no study.json.")
    study = _read(folder / "study.json", ("format",))
    if study["format"] != FORMAT:
        raise DataError(f"{folder} has study format {study['format']!r}; this release reads {FORMAT}. Upgrade tagmove.")
    return study


def read_replicates(folder: Path) -> Iterator[Outcome]:
    for path in sorted((folder / "replicates").glob("[0-9]*-[0-9]*.json")):
        yield _read_replicate(path)


def first_replicates(folder: Path, names: list[str], name: str, most: int) -> list[Outcome]:
    """Those of one scenario with the lowest numbers."""
    paths = (folder / "replicates").glob(f"{sorted(names).index(name)}-[0-9]*.json")
    return [_read_replicate(path) for path in sorted(paths, key=lambda path: (len(path.name), path.name))[:most]]


def _read_replicate(path: Path) -> Outcome:
    return cast(Outcome, _read(path, ("scenario", "replicate", "status", "estimate")))


def write_replicate(folder: Path, names: list[str], result: Outcome) -> None:
    """Files are named by position, so that a scenario's name is never part of a path."""
    _write(folder / "replicates" / f"{sorted(names).index(result['scenario'])}-{result['replicate']}.json", result)


def _write(path: Path, content: Mapping[str, object]) -> None:
    with replacing(path) as scratch:
        scratch.write_text(json.dumps(content), encoding="utf-8")


def _read(path: Path, keys: tuple[str, ...]) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except ValueError:
        content = None
    if not isinstance(content, dict) or not set(keys) <= set(content):
        raise DataError(f"{path} is damaged. Restore it; or, if it is a replicate, delete it and run the study again.")
    return content
