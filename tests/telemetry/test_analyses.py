import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import logit

import tagmove as tm
from tagmove.facade import inside

# Some arrays have no visitors in some seasons, which the fit rightly says.
pytestmark = pytest.mark.filterwarnings("ignore::tagmove.IdentifiabilityWarning")
GATES = ["Hinchinbrook", "Strait", "Passages"]


def covered(fit, truth, name, interval=0.9):
    draws = fit.posterior[name]
    low, high = draws.quantile([(1 - interval) / 2, (1 + interval) / 2], ("chain", "draw"))
    return ((low <= truth[name]) & (truth[name] <= high)).where(draws.std(("chain", "draw")) > 1e-12)


def test_the_simulated_study_is_labelled_also_after_a_trip_through_csv(pws, pws_study, tmp_path):
    pws.data.to_csv(tmp_path / "detections.csv", index=False)
    again = tm.telemetry.prepare(tmp_path / "detections.csv", **pws.options)
    assert "simulated" in repr(again) and again.histories.to_frame().equals(pws_study.histories.to_frame())
    assert (len(again.histories), len(again.histories.times)) == (326, 104)
    assert set(again.visits["reason"]) == {"", "not a gate", "no partner line", "both lines at once", "same line"}


def test_simulated_detections_have_the_frequencies_of_the_rates(pws):
    tags = pd.DataFrame({"animal": range(2500), "release": pd.Timestamp("2017-04-01", tz="UTC")})
    options = pws.options | {"tags": tags, "release_site": "Sound", "end": "2017-04-29"}
    study = tm.telemetry.prepare(
        tm.telemetry.prepare(None, **options).simulate(pws.truth, undirected=0, seed=1), **options
    )
    second = study.histories.to_frame()["history"].str.split(",").str[1]
    assert (second == "Hinchinbrook").mean() == pytest.approx(0.84 * 0.09, abs=0.016)
    early = study.visits.query("array == 'Hinchinbrook' and start < '2017-04-15T00:00Z' and end < '2017-04-22T00:00Z'")
    assert set(early["direction"]) == {"outward", "none"}
    assert (early["direction"] == "outward").mean() == pytest.approx(0.39 / (0.39 + 0.24), abs=0.11)


def test_from_raw_detections_to_a_posterior_that_covers_the_truth(pws, pws_study, pws_fit):
    # The directional priors of pws_fit use the detections twice, and their intervals are known to be too narrow.
    undirected = tm.ArnasonSchwarz.from_telemetry(pws_study, directional=False).fit(seed=1, chains=2, progress=False)
    assert covered(undirected, pws.truth, "movement", 0.95).mean() > 0.85
    assert covered(pws_fit, pws.truth, "survival", 0.95).mean() >= 0.75
    assert list(tm.telemetry.mortality(pws_fit)["state"]) == ["Sound", "Gulf"]
    assert tm.summary(tm.telemetry.mortality(pws_fit)).columns.name == "simulated data"


def test_alternation(pws_fit, pws_study):
    table = tm.telemetry.alternation(pws_fit, pws_study)
    leaving = pws_fit.posterior["movement"].sel(origin="Strait")
    out = (leaving.sel(destination="Gulf") > leaving.sel(destination="Sound")).values.reshape(-1, 4)
    np.testing.assert_allclose(table.loc["Strait"], [*out.mean(axis=0), np.diff(out, axis=1).all(axis=1).mean()])
    summers = tm.telemetry.alternation(pws_fit, pws_study, outward=["summer 2017", "summer 2018"])
    assert summers.loc["Strait", "alternates"] == (out == [True, False, True, False]).all(axis=1).mean()


def small_study(pws, tags, truth, **options):
    options = (
        pws.options | {"tags": tags, "end": "2017-09-01", "seasons": None, "areas": {"Spawning": "Sound"}} | options
    )
    options["stations"] = options["stations"].query("array == 'Spawning'")
    return tm.telemetry.prepare(None, **options).simulate(truth, seed=len(tags)), options


def test_a_median_split_finds_a_real_effect(pws):
    tags = pd.DataFrame({"animal": range(601), "release": pd.Timestamp("2017-04-01", tz="UTC"), "weight": range(601)})
    light, options = small_study(pws, tags[:301], {"survival": 0.95, "movement": [[0.5, 0.5], [0.3, 0.7]]})
    heavy, _ = small_study(pws, tags[301:], {"survival": 0.95, "movement": [[0.5, 0.5], [0.5, 0.5]]})
    study = tm.telemetry.prepare([light, heavy], **options | {"tags": tags})
    assert inside(study).classified("weight").to_frame()["weight"].value_counts().to_dict() == {"low": 301, "high": 300}
    fit = tm.ArnasonSchwarz.from_telemetry(study, design="gates", by="weight").fit(seed=1, progress=False)
    effects = tm.telemetry.covariate_effects(fit, "weight", interval=0.99)
    assert len(effects) == 5
    for name, truth in {
        "movement_effect[all, high, Sound, Spawning]": -logit(0.3),
        "survival_effect[all, high, Sound]": 0,
    }.items():
        assert effects.loc[name, "lower"] < truth < effects.loc[name, "upper"]
    assert effects.loc["movement_effect[all, high, Sound, Spawning]", "p_positive"] == 1


def test_the_split_season_finds_mortality_after_tagging(pws):
    tags = pd.DataFrame({"animal": range(500), "release": pd.Timestamp("2017-04-01", tz="UTC")})
    truth = {"survival": xr.DataArray([0.85, 0.98], {"season": ["a", "b"]}), "movement": [[0.5, 0.5], [0.4, 0.6]]}
    detections, options = small_study(pws, tags, truth, seasons={"a": "2017-04-01", "b": "2017-06-10"})
    study = tm.telemetry.prepare(detections, **options | {"seasons": None}).split_season("all")
    table = tm.telemetry.tagging_effect(
        tm.ArnasonSchwarz.from_telemetry(study, design="gates", directional=True).fit(seed=1, progress=False),
        interval=0.99,
    )
    assert table.loc["excess[Sound]", "lower"] < 0.13 < table.loc["excess[Sound]", "upper"]
    assert table.loc["excess[Sound]", "p_positive"] == 1


def test_a_split_season_keeps_only_its_own_fish(pws_study):
    part = pws_study.split_season("summer 2018")
    assert len(part.histories) == 202 and part.visits["animal"].nunique() <= 202
    seasons = inside(tm.ArnasonSchwarz.from_telemetry(part, directional=True)).designs["survival"].grid.axes["season"]
    assert seasons == ("summer 2018, first half", "summer 2018, second half", "winter 2018")


def assert_converged(study):
    fit = tm.ArnasonSchwarz.from_telemetry(study, design="gates", directional=True).fit(
        seed=1, progress=False
    )  # a warning would fail the test
    table = tm.summary(fit)
    assert table["r_hat"].max() <= 1.01 and table["ess_bulk"].min() >= 400


def test_actels_smolts_from_file_to_fit(outside):
    folder = outside / "actel_example"
    study = tm.telemetry.prepare(
        folder / "example.detections.csv",
        folder / "spatial.csv",
        folder / "biometrics.csv",
        deployments=folder / "deployments.csv",
        areas={f"A{i}": "river" for i in range(7)} | {"A7": ("river", "fjord"), "A8": "fjord", "A9": ("fjord", "sea")},
        occasion="1D",
        timezone="Europe/Copenhagen",
        jumps="allow",
    )
    assert study.account.sum() == 14_544 and len(study.histories) == 60
    heard = study.visits.groupby("array", observed=True)["animal"].nunique()
    printed = pd.read_csv(folder / "reference_actel_cjs.csv", index_col="array")["detected"]
    assert (heard <= printed[heard.index]).all()  # actel also counts lone detections
    assert all(heard[array] == printed[array] for array in ("A4", "A5", "A7", "A8"))
    assert_converged(study)


def test_the_demer_from_file_to_fit(outside):
    folder = outside / "etn_demer"
    detections = tm.read_detections(folder / "detections.csv.gz")
    names = detections["station"].cat.categories
    reach = np.select(
        [~names.str.startswith("de-"), names.str.fullmatch(r"de-\d")], ["Scheldt", "lower Demer"], "upper Demer"
    )
    batteries = pd.read_csv(folder / "tags.csv").groupby("tag_serial_number")["battery_estimated_end_date"].max()
    tags = pd.read_csv(folder / "animals.csv").join(batteries, on="tag_serial_number")
    stations = pd.DataFrame({"station": names, "array": reach})
    areas = {"upper Demer": "river", "lower Demer": "river", "Scheldt": "river"}
    with pytest.warns(UserWarning, match=r"never leave one station.*: 382 \(at de-13 from 2014-06-05\)\. "):
        study = tm.telemetry.prepare(detections, stations, tags, release_site="river", areas=areas, jumps="allow")
    assert study.account.sum() == 235_809 and len(study.histories) == 16
    assert_converged(study)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tagmove.ConvergenceWarning")
def test_error_and_coverage_with_and_without_directional_priors():
    rows = []
    for seed in range(20):
        example = tm.datasets.simulated_pws_herring(seed=seed)
        study = tm.telemetry.prepare(example.data, **example.options)
        for directional in (True, False):
            model = tm.ArnasonSchwarz.from_telemetry(study, directional=directional)
            fit = model.fit(seed=seed, chains=2, warmup=300, draws=500, progress=False)
            cells = {"origin": GATES, "destination": ["Sound", "Gulf"]}
            error = (fit.posterior["movement"].median(("chain", "draw")) - example.truth["movement"]).sel(cells)
            width = (
                fit.posterior["movement"].quantile([0.05, 0.95], ("chain", "draw")).diff("quantile").sel(cells).mean()
            )
            summer = error.sel(season="summer 2018", destination="Gulf").mean()
            coverage = covered(fit, example.truth, "movement").sel(cells).mean()
            rows.append((directional, *map(float, (np.sqrt((error**2).mean()), summer, width, coverage))))
    table = pd.DataFrame(rows, columns=["directional", "rmse", "summer outward bias", "width", "coverage"])
    print(result := table.groupby("directional").agg(["mean", "sem"]).round(3).to_string())
    means = table.groupby("directional").mean()
    assert means.loc[False, "coverage"] > 0.85, result
    assert means.loc[True, "width"] < means.loc[False, "width"], result
