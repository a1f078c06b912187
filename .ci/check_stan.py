"""Pass every Stan file through the official stanc 2.35, for errors, warnings and formatting.

Usage: check_stan.py FOLDER [--fix]. The compiler is taken from the httpstan wheel and kept in FOLDER.
"""

import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def compiler(folder: Path) -> Path:
    stanc = folder.resolve() / "stanc"
    if not stanc.exists():
        with tempfile.TemporaryDirectory() as scratch:
            options = ["--quiet", "--no-deps", "--only-binary=:all:", "--python-version=3.11", "--dest", scratch]
            subprocess.run([sys.executable, "-m", "pip", "download", *options, "httpstan==4.13.0"], check=True)
            with zipfile.ZipFile(next(Path(scratch).glob("*.whl"))) as wheel:
                stanc.write_bytes(wheel.read("httpstan/stanc"))
        stanc.chmod(0o755)
    return stanc


def main(folder: Path, fix: bool) -> int:
    stanc, faults = compiler(folder), 0
    paths = sorted(path for top in ("stan", "benchmarks", "tests") for path in (ROOT / top).rglob("*.stan*"))
    for path in paths:
        command = [stanc, f"--include-paths={ROOT / 'stan'}", path]
        with tempfile.TemporaryDirectory() as scratch:
            checked = subprocess.run([*command, f"--o={scratch}/model.hpp"], capture_output=True, text=True)
        tidy = subprocess.run([*command, "--auto-format", "--max-line-length=100"], capture_output=True, text=True)
        if checked.returncode or checked.stderr or tidy.returncode:
            print(f"{path}:\n{checked.stderr or tidy.stderr}")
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
