"""Record what the installed release promises. Usage: python -m tests.released.record FOLDER"""

import json
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import stanli

import tagmove as tm
from tests.released import examples
from tests.released.surface import surface


def record_export(model):
    """The files, and the log density of the exported data at one point."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = model.export(scratch)
        (program,) = folder.glob("*.stan")
        data, labels = (json.loads((folder / f"{file}.json").read_text()) for file in ("data", "labels"))
        compiled = stanli.Model(stan_code=program.read_text(), data=json.dumps(data))
        point = np.random.default_rng(1).normal(size=sum(labels["parameters"].values()))
        return {
            "files": sorted(path.name for path in folder.iterdir()),
            "labels": labels,
            "variables": sorted(compiled.sample(chains=1, warmup=1, samples=1, inits=point[None], refresh=0).variables),
            "data": data,
            "point": point.tolist(),
            "log_density": compiled.log_prob_grad(point)[0],
        }


def record(folder):
    folder.mkdir()
    results = {}
    for name, model in examples.models().items():
        fit = model.fit(seed=1, chains=2, draws=15, warmup=150, progress=False, pointwise=False)
        tm.save(fit, folder / f"{name}.nc")
        results[name] = {
            "expected": model.predictive(fit, draws=1)["expected"].values.ravel().tolist(),
            "dic": tm.dic(fit).value,
            "export": record_export(model),
        }
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in surface().items()]
    (folder / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (folder / "results.json").write_text(json.dumps(results))
    tm.studies.run(examples.scenarios(), replicates=1, seed=1, folder=folder / "study", progress=False)
    (folder / "study" / ".lock").unlink(missing_ok=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    record(Path(sys.argv[1]))
