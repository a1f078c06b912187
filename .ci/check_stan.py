"""Pass every Stan file through the official stanc 2.35 and 2.39, for errors, warnings and formatting.

Usage: check_stan.py FOLDER [--fix]. The compilers are taken from httpstan wheels and kept in FOLDER.
"""

import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def compiler(folder: Path, httpstan: str, python: str) -> Path:
    stanc = folder.resolve() / f"stanc-{httpstan}"
    if not stanc.exists():
        with tempfile.TemporaryDirectory() as scratch:
            options = ["--quiet", "--no-deps", "--only-binary=:all:", f"--python-version={python}", "--dest", scratch]
            subprocess.run([sys.executable, "-m", "pip", "download", *options, f"httpstan=={httpstan}"], check=True)
            with zipfile.ZipFile(next(Path(scratch).glob("*.whl"))) as wheel:
                stanc.write_bytes(wheel.read("httpstan/stanc"))
        stanc.chmod(0o755)
    return stanc


def run(*command: str | Path) -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, capture_output=True, text=True)


def main(folder: Path, fix: bool) -> int:
    oldest, newest, faults = compiler(folder, "4.13.0", "3.11"), compiler(folder, "4.17.0", "3.12"), 0
    paths = sorted(path for top in ("stan", "benchmarks", "tests") for path in (ROOT / top).rglob("*.stan*"))
    for path in paths:
        arguments = [f"--include-paths={ROOT / 'stan'}", path]
        with tempfile.TemporaryDirectory() as scratch:
            runs = [run(stanc, *arguments, f"--o={scratch}/model.hpp") for stanc in (oldest, newest)]
        tidy = run(oldest, *arguments, "--auto-format", "--max-line-length=100")
        if failed := [each for each in (*runs, tidy) if each.returncode or each.stderr]:
            print(f"{path}:\n{failed[0].stderr}")
            faults += 1
        elif fix:
            path.write_text(tidy.stdout)
        elif tidy.stdout != path.read_text():
            print(f"{path} is not formatted. Run this script with --fix.")
            faults += 1
    print(f"stanc checked {len(paths)} files: {faults} with faults")
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), "--fix" in sys.argv))
