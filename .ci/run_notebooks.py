"""Execute the notebooks, two at a time. Usage: run_notebooks.py [--save] [NAME ...]; --save keeps the outputs."""

import os
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"


def execute(path: Path) -> None:
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as scratch:
        NotebookClient(notebook, timeout=900, record_timing=False, coalesce_streams=True).execute(cwd=scratch)
    if "--save" in sys.argv:
        nbformat.write(notebook, path)
    print(f"{path.name} runs", flush=True)


if __name__ == "__main__":
    os.environ.pop("MPLBACKEND", None)
    names = [name for name in sys.argv[1:] if name != "--save"]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(execute, [path for path in sorted(FOLDER.glob("*.ipynb")) if not names or path.stem in names]))
