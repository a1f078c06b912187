"""The long studies behind docs/validation.md."""

import pytest

import tagmove as tm
from tagmove.studies import Scenario
from tests.designs import small_models

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::tagmove.ConvergenceWarning")]
SAMPLING = {"method": "posterior", "seed": 1, "chains": 2, "draws": 400, "warmup": 250, "progress": False}


def calibrate(scenario, replicates):
    results = tm.studies.run({"sbc": scenario}, replicates=replicates, **SAMPLING)
    table = results.calibration()
    coverage = results.summary()["coverage"].mean()
    print(f"\n{results}\n{len(table)} quantities; least adjusted p {table['adjusted_p'].min():.2g}; {coverage=:.3f}")
    assert not results.scenarios["failed"].any()
    return table["adjusted_p"].min()


@pytest.mark.parametrize("program", small_models())
def test_calibration(program):
    assert calibrate(Scenario(small_models()[program], "prior"), 200) > 0.01


def test_calibration_catches_a_wrong_model():
    wrong = Scenario(small_models()["spatial_brownie"], "prior", fitted={"likelihood": "poisson"})
    assert calibrate(wrong, 100) < 0.001


def test_the_thesis_findings():
    results = tm.studies.run(tm.studies.menhaden_scenarios(), replicates=25, seed=1, progress=False)
    table = results.summary()
    mortality = table.xs("natural_mortality", level="parameter")["relative_error"]
    moves = table.query("variable == 'movement'")
    large = moves.query("truth > 0.05")["relative_error"].abs().groupby("scenario", observed=True)
    rmse = moves.groupby("scenario", observed=True)["rmse"].mean()
    print(
        results.scenarios.iloc[:, 2:]
        .assign(m=mortality, median=large.median(), worst=large.max(), rmse=rmse)
        .to_string()
    )
    assert not results.scenarios["failed"].any()
    # The thesis found M within about 3%.
    error = table.xs("natural_mortality", level="parameter")["relative_error_se"]
    assert (mortality.abs() < 0.03 + 3 * error).all()
    assert rmse["Base+Effort"] < rmse["Base"] and rmse["2mil"] < rmse["Base"] < rmse["500K"]


def test_coverage_with_a_thin_key():
    """Five aged fish in each length class. Selectivity is known, which leaves the key as the source of error."""
    example = tm.datasets.simulated_perch(aged=5)
    model = tm.AgeStructured(example.data, **example.options, selectivity=example.truth["selectivity"])
    scenarios = {
        "uncertain": Scenario(model, example.truth),
        "exact": Scenario(model, example.truth, fitted={"exact_key": True}),
    }
    results = tm.studies.run(scenarios, replicates=40, interval=0.9, **SAMPLING | {"draws": 200, "warmup": 150})
    rows = results.summary().query("variable in ['natural_mortality', 'fishing_mortality', 'movement']")
    table = rows.groupby(["variable", "scenario"], observed=True)[["bias", "rmse", "width", "coverage"]].mean()
    print(f"\n{results}\n{table.round(3)}")
    assert not results.scenarios["failed"].any()
    least = 0.9 - 3 * (0.9 * 0.1 / 40) ** 0.5
    assert (table.loc[["movement", "fishing_mortality"], "coverage"] > least).all()
    assert table.loc[("natural_mortality", "uncertain"), "width"] > table.loc[("natural_mortality", "exact"), "width"]
