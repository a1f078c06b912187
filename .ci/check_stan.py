"""Pass every Stan file through the official stanc 2.35 and 2.39, for errors, warnings and formatting.

Usage: check_stan.py FOLDER [--fix | --cpp]. The compilers are taken from httpstan wheels and kept in FOLDER.
With --cpp, a C++ compiler checks each program of stan/ instead, against the headers of Stan 2.35. stanc accepts
some programs that CmdStan then cannot compile.
"""

import os
import subprocess
import sys
import tempfile
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
OLDEST = "4.13.0", "3.11"  # httpstan, and a Python for which it has a wheel
NEWEST = "4.17.0", "3.12"


def unpacked(folder: Path, httpstan: str, python: str, *, headers: bool = False) -> Path:
    """The folder with a wheel's stanc and, if asked for, its C++ headers."""
    home = folder.resolve() / f"httpstan-{httpstan}{'-headers' if headers else ''}"
    if not home.exists():
        wanted = ("httpstan/stanc", "httpstan/include/") if headers else "httpstan/stanc"
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            options = ["--quiet", "--no-deps", "--only-binary=:all:", f"--python-version={python}", "--dest", scratch]
            subprocess.run([sys.executable, "-m", "pip", "download", *options, f"httpstan=={httpstan}"], check=True)
            with zipfile.ZipFile(next(Path(scratch).glob("*.whl"))) as wheel:
                wheel.extractall(scratch, [name for name in wheel.namelist() if name.startswith(wanted)])
            Path(scratch, "httpstan", "stanc").chmod(0o755)
            Path(scratch, "httpstan").rename(home)
    return home


def run(*command: str | Path) -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, capture_output=True, text=True)


def check_cpp(folder: Path) -> int:
    home = unpacked(folder, *OLDEST, headers=True)
    compiler = [os.environ.get("CXX", "g++"), "-std=c++17", "-fsyntax-only", "-w", "-D_REENTRANT", f"-I{home}/include"]

    def fault(path: Path) -> str:
        with tempfile.TemporaryDirectory() as scratch:
            done = run(home / "stanc", f"--include-paths={ROOT / 'stan'}", path, f"--o={scratch}/model.cpp")
            if not done.returncode:
                done = run(*compiler, f"{scratch}/model.cpp")
        errors = [line[:500] for line in done.stderr.splitlines() if "error" in line]
        return "\n".join([f"{path}:", *errors[:10]]) if done.returncode else ""

    paths = sorted((ROOT / "stan").rglob("*.stan"))
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:  # each compiler takes up to 3 GB
        faults = [found for found in pool.map(fault, paths) if found]
    print(*faults, f"C++ checked {len(paths)} programs: {len(faults)} with faults", sep="\n")
    return int(bool(faults))


def check_stan(folder: Path, fix: bool) -> int:
    oldest = unpacked(folder, *OLDEST) / "stanc"
    newest = unpacked(folder, *NEWEST) / "stanc"
    faults = 0
    paths = sorted(path for top in ("stan", "benchmarks", "tests") for path in (ROOT / top).rglob("*.stan*"))
    paths = [path for path in paths if not path.is_relative_to(ROOT / "tests" / "released")]  # which are never edited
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
    sys.exit(
        check_cpp(Path(sys.argv[1])) if "--cpp" in sys.argv else check_stan(Path(sys.argv[1]), "--fix" in sys.argv)
    )
