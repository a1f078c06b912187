"""Programs and stored files of each release keep working. `record.py` wrote the fixtures, which are never edited."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import stanli

import tagmove as tm
from tests.released import examples
from tests.released.surface import surface

FOLDER = Path(__file__).with_name("0.1.0")
RESULTS = json.loads((FOLDER / "results.json").read_text())
STAN = Path(__file__).parents[2] / "stan"
# Defaults that gave wrong results. The manual says how to get each earlier value.
CORRECTED_DEFAULTS = {("tagmove.AgeStructured", "key_prior")}


@pytest.fixture(scope="module")
def models():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return examples.models()


def test_every_public_name_and_argument_remains():
    today = surface()
    for name, before in json.loads((FOLDER / "signatures.json").read_text()).items():
        assert name in today
        if before is None:
            continue
        now = {each["name"]: each for each in today[name]}
        by_position = [each["name"] for each in before if each["kind"].startswith("POSITIONAL")]
        assert list(now)[: len(by_position)] == by_position, name
        for argument in before:
            current = now.pop(argument["name"])
            assert current["kind"] == argument["kind"], (name, argument)
            if argument["default"] is not None and (name, argument["name"]) not in CORRECTED_DEFAULTS:
                assert current["default"] == argument["default"], (name, argument)
        assert all(each["default"] is not None or each["kind"].startswith("VAR") for each in now.values()), name


@pytest.mark.parametrize("name", RESULTS)
def test_a_saved_fit_works_with_todays_model(name, models):
    fit = tm.load(FOLDER / f"{name}.nc")
    fit["posterior"].attrs["model"] = "in other words"
    expected = models[name].predictive(fit, draws=1)["expected"]
    np.testing.assert_allclose(expected.values.ravel(), RESULTS[name]["expected"], rtol=1e-8)
    assert tm.compare({"stored": fit})["dic"].item() == pytest.approx(RESULTS[name]["dic"])
    assert 0 <= tm.check(fit).p_value <= 1


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [name for name in RESULTS if name != "mixing"])
def test_a_new_fit_keeps_the_names_and_compares_with_a_saved_one(name, models):
    stored = tm.load(FOLDER / f"{name}.nc")
    fit = models[name].fit(seed=1, chains=2, draws=15, warmup=100, progress=False)
    assert set(tm.summary(stored).index) <= set(tm.summary(fit).index)
    assert set(tm.compare({"stored": stored, "new": fit}).index) == {"stored", "new"}


@pytest.mark.filterwarnings("ignore")
def test_a_saved_fit_of_another_model_is_refused():
    returns = examples.returns()
    others = [
        ("matrix_recovery", tm.MatrixRecovery(returns)),
        ("matrix_recovery", tm.MatrixRecovery(returns, transition="constant", recovery="origin_independent")),
        ("spatial_brownie", tm.SpatialBrownie(returns, effort=1, reporting=0.6)),
        ("arnason_schwarz", tm.ArnasonSchwarz(examples.histories())),
        ("arnason_schwarz", tm.ArnasonSchwarz(examples.histories(), survival=tm.Rate(effects="log(size)"))),
    ]
    for name, model in others:
        with pytest.raises(tm.DataError, match="not of this model"):
            model.predictive(tm.load(FOLDER / f"{name}.nc"))


@pytest.mark.parametrize("name", ["matrix_recovery", "arnason_schwarz", "spatial_brownie", "age_structured"])
def test_exports_keep_their_files_and_names(name, models, tmp_path):
    before, folder = RESULTS[name]["export"], models[name].export(tmp_path)
    assert sorted(path.name for path in folder.iterdir()) == before["files"]
    data, labels = (json.loads((folder / f"{file}.json").read_text()) for file in ("data", "labels"))
    assert set(before["data"]) <= set(data) and set(before["labels"]) <= set(labels)
    assert before["labels"]["parameters"].items() <= labels["parameters"].items()
    program = stanli.Model(stan_code=(folder / f"{name}.stan").read_text(), data=json.dumps(data))
    drawn = program.sample(chains=1, warmup=1, samples=1, inits=np.array([before["point"]]), refresh=0)
    assert set(before["variables"]) <= set(drawn.variables)


@pytest.mark.parametrize("name", ["matrix_recovery", "spatial_brownie", "age_structured", "mixing"])
def test_data_filled_in_by_hand_give_the_same_density(name):
    before = RESULTS[name]["export"]
    (file,) = (file for file in before["files"] if file.endswith(".stan"))
    program = stanli.Model(stan_file=STAN / file, data=json.dumps(before["data"]))
    assert program.log_prob_grad(before["point"])[0] == pytest.approx(before["log_density"], rel=1e-12)


@pytest.mark.filterwarnings("ignore")
def test_a_study_folder_resumes(tmp_path):
    folder = shutil.copytree(FOLDER / "study", tmp_path / "study")
    before = tm.studies.load(folder).estimates
    (folder / "replicates" / "2-0.json").unlink()
    resumed = tm.studies.run(examples.scenarios(), replicates=2, folder=folder, workers=1, progress=False)
    assert len(resumed.replicates) == 10 and not resumed.scenarios["failed"].any()
    keys = ["scenario", "replicate", "parameter"]
    both = before.astype(dict.fromkeys(keys, str)).merge(resumed.estimates.astype(dict.fromkeys(keys, str)), on=keys)
    assert len(both) == len(before)
    np.testing.assert_allclose(both["estimate_x"], both["estimate_y"], atol=1e-4)
