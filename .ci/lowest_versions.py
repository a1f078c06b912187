"""Print pip constraints that hold each dependency, and each tool of the tests, at the lowest version that we claim."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = [each for extra in ("dask", "excel", "test") for each in project["optional-dependencies"][extra]]
for requirement in project["dependencies"] + extras:
    if bound := re.match(r"([\w-]+)>=([\d.]+)", requirement):
        print(f"{bound[1]}=={bound[2]}")
