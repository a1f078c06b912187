"""Exports run in PyStan, which compiles them to C++, in a process that imports nothing of ours."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

from tagmove import engines
from tagmove.facade import inside
from tests.designs import problem_of, rebuilt, small_models

PYTHON = os.environ.get("TAGMOVE_PYSTAN_PYTHON", sys.executable)
SCRIPT = """
import json, pathlib, sys, stan
program = stan.build(pathlib.Path(sys.argv[1]).read_text(), json.loads(pathlib.Path("data.json").read_text()))
values = [program.log_prob(point) for point in json.loads(pathlib.Path("points.json").read_text())]
assert "tagmove" not in sys.modules
pathlib.Path("values.json").write_text(json.dumps(values))
"""


@pytest.mark.slow
@pytest.mark.parametrize("program", ["matrix_recovery", "arnason_schwarz", "spatial_brownie", "age_structured"])
def test_pystan_gives_the_same_log_density(program, tmp_path):
    if subprocess.run([PYTHON, "-c", "from stan import build"], capture_output=True).returncode:  # not our stan/
        pytest.skip("no PyStan: install it, or name a Python that has it in TAGMOVE_PYSTAN_PYTHON")
    model = small_models()[program]
    data, changes = inside(model).replicate(model.prior(1, seed=3).isel(chain=0, draw=0), 1)
    model = rebuilt(model, data, **changes)
    model.export(tmp_path)
    points = np.random.default_rng(1).normal(size=(3, problem_of(model).size))
    (tmp_path / "points.json").write_text(json.dumps(points.tolist()))
    done = subprocess.run([PYTHON, "-c", SCRIPT, f"{program}.stan"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    ours = engines.start(problem_of(model), "embedded").gradient(points)[0]
    np.testing.assert_allclose(json.loads((tmp_path / "values.json").read_text()), ours, rtol=1e-9)
