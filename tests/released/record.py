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


def record_plain_export(model, folder):
    """The folder, and the log density of its data at one point."""
    (program,) = model.export(folder, plain=True).glob("*.stan")
    compiled = stanli.Model(stan_file=program, data=(folder / "data.json").read_text())
    point = np.random.default_rng(1).normal(scale=0.5, size=compiled.n_unconstrained)
    return {"point": point.tolist(), "log_density": compiled.log_prob_grad(point)[0]}


def record_maximum(model, path):
    best = model.maximize()
    tm.save(best, path)
    table = tm.summary(best).select_dtypes("number")
    return {"log_likelihood": best.log_likelihood, "summary": table.to_dict("split")}


def record_study(folder, scenarios, **settings):
    tm.studies.run(scenarios, seed=1, folder=folder, progress=False, **settings)
    (folder / ".lock").unlink(missing_ok=True)


def record(folder):
    folder.mkdir()
    results, models = {}, examples.models()
    short = {"seed": 1, "chains": 2, "draws": 15, "warmup": 150, "progress": False, "pointwise": False}
    for name, model in models.items():
        fit = model.fit(**short)
        tm.save(fit, folder / f"{name}.nc")
        results[name] = {
            "expected": model.predictive(fit, draws=1)["expected"].values.ravel().tolist(),
            "dic": tm.dic(fit).value,
            "export": record_export(model),
        }
    for name, model in examples.plain_models().items():
        results[name]["plain"] = record_plain_export(model, folder / "plain" / name)
    for name in ("arnason_schwarz", "instantaneous_rates"):
        results[name]["maximum"] = record_maximum(models[name], folder / f"{name}_maximum.nc")
    overdispersed = models["matrix_recovery"].fit(overdispersion=2.5, **short)
    tm.save(overdispersed, folder / "overdispersed.nc")
    results["matrix_recovery"]["overdispersed_dic"] = tm.dic(overdispersed).value

    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in surface().items()]
    (folder / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (folder / "results.json").write_text(json.dumps(results))
    record_study(folder / "study", examples.scenarios(), replicates=1)
    by_posterior = examples.scenarios(["age_structured", "instantaneous_rates"])
    record_study(folder / "posterior_study", by_posterior, replicates=2, **examples.BY_POSTERIOR)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    record(Path(sys.argv[1]))
