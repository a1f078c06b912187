"""The public samples of GLATOS and OTN, from their files to a fit."""

import pandas as pd
import pytest

import tagmove as tm

PLACES = {"Maumee": "MAU", "Erie coast": "RAR TSR", "Corridor": "DRL DRF DRU SCL SCM", "Tittabawassee": "TTB SGR"}
PLACES["Huron coast"] = "SBI SBO OSC THB PRS FMP STG SHR"


def walleye(folder, **options):
    pooled = {code: place for place, codes in PLACES.items() for code in codes.split()}
    receivers = pd.read_csv(folder / "sample_receivers.csv")
    stations = receivers.assign(array=receivers["glatos_array"].map(pooled))[["station", "array"]].dropna()
    tags = pd.read_csv(folder / "walleye_detections.csv").drop_duplicates("animal_id")
    tags = tags[["animal_id", "utc_release_date_time", "glatos_caught_date", "release_location"]]
    lakes = ["Erie", "Erie", ("Erie", "Huron"), "Huron", "Huron"]
    return tm.telemetry.prepare(
        folder / "walleye_detections.csv",
        stations,
        tags,
        areas=dict(zip(PLACES, lakes, strict=True)),
        columns={"release_site": "release_location"},
        timezone="America/Detroit",
        min_lag="1h",
        jumps="allow",
        **options,
    )


def test_the_minimum_lag_finds_the_detections_that_glatos_marks(outside):
    lags = pd.read_csv(outside / "glatos_exports/walleye_detections.csv")["min_lag"]
    assert walleye(outside / "glatos_exports").account["over the minimum lag"] == (~(lags <= 3600)).sum() == 93


def test_glatos_walleye(outside):
    folder = outside / "glatos_exports"
    with pytest.warns(UserWarning, match="97 detections .* outside every deployment .* FMP-001;"):
        study = walleye(folder, deployments=folder / "sample_receivers.csv")
    assert study.account.sum() == 7180 and (study.coverage["Erie coast"] == 0).sum() == 53
    assert study.fates.set_index("animal")["fate"].to_dict() == {153: "unknown", 22: "unknown", 23: "harvested"}
    model = tm.ArnasonSchwarz.from_telemetry(study, design="gates", directional=False)
    assert model.left_out.empty


def test_otns_blue_sharks(outside):
    folder = outside / "otn_exports"
    sharks = tm.read_detections(folder / "blue_shark_detections.csv")
    sharks["station"] = sharks["station"].str.removesuffix("(lost/found)")
    tags = sharks.groupby("animal", observed=True)["time"].min().reset_index(name="release")
    receivers = folder / "hfx_deployments.csv"
    options = {
        "deployments": receivers,
        "columns": {"array": "collectioncode"},
        "occasion": "1D",
        "release_site": "HFX",
    }
    with pytest.warns(UserWarning, match="no way out"):
        tm.telemetry.prepare(sharks, receivers, tags, **options)
    study = tm.telemetry.prepare(sharks, receivers, tags, areas={"HFX": ("shelf", "ocean")}, **options)
    assert study.account["kept"] == 3000 and (study.coverage["HFX"] == 252).all()
    with pytest.warns(tm.IdentifiabilityWarning, match="survival"):  # one line cannot tell death from leaving
        best = tm.ArnasonSchwarz.from_telemetry(study, design="gates", directional=False).maximize()
    assert 0.4 < best.estimates["movement"].sel(origin="HFX", destination="HFX").item() < 0.7
