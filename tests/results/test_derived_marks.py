"""What is derived from a fit or a maximum keeps its marks."""

import warnings

import pandas as pd
import pytest
import xarray as xr

import tagmove as tm
from tagmove.results.derive import derive

UNKNOWN = "not identifiable"
SAMPLING = {"seed": 1, "chains": 1, "draws": 60, "warmup": 60, "progress": False}


def quietly(method, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return method(**settings)


def notes(result):
    return tm.summary(result)["note"].to_dict()


@pytest.fixture(scope="module")
def lake():
    """No fish can reach the lake, or the gate beyond it."""
    start = pd.Timestamp("2020-01-06", tz="UTC")
    rows = [(f, start + pd.Timedelta(days=8 + 7 * (f % 3), minutes=k), "S1") for f in range(12) for k in (0, 3)]
    return tm.telemetry.prepare(
        pd.DataFrame(rows, columns=["animal", "time", "station"]),
        pd.DataFrame({"station": ["S1", "S2"], "array": ["Near", "Far"]}),
        pd.DataFrame({"animal": range(12), "release": start, "sex": ["f", "m"] * 6}),
        release_site="bay",
        areas={"Near": "bay", "Far": ("lake", "sea")},
        end=start + pd.Timedelta(weeks=6),
        seasons={"early": "2020-01-06", "late": "2020-02-03"},
    )


def test_the_telemetry_analyses(lake):
    fit = quietly(tm.ArnasonSchwarz.from_telemetry(lake, by="sex").fit, **SAMPLING)
    deaths = tm.telemetry.mortality(fit)
    assert (notes(deaths)["mortality[early, f, lake]"], notes(deaths)["mortality[early, f, bay]"]) == (UNKNOWN, "")
    assert set(notes(100 * deaths.sel(state="lake")).values()) == {UNKNOWN}
    effects = tm.telemetry.covariate_effects(fit, "sex")["note"]
    assert (effects["survival_effect[early, m, lake]"], effects["survival_effect[early, m, bay]"]) == (UNKNOWN, "")
    assert set(tm.telemetry.alternation(fit, lake)["note"]) == {"not identifiable in early, late"}

    halves = quietly(tm.ArnasonSchwarz.from_telemetry(lake.split_season("early")).fit, **SAMPLING)
    assert tm.telemetry.tagging_effect(halves).loc["excess[lake]", "note"] == UNKNOWN


def test_mortality_of_a_maximum(lake):
    best = quietly(tm.ArnasonSchwarz.from_telemetry(lake).maximize, starts=1)
    deaths = tm.telemetry.mortality(best)
    assert (
        list(deaths.estimates["state"]) == ["bay", "lake", "sea"] and "mortality[early, lake]" in deaths.unidentifiable
    )


def test_a_fit_marks_what_its_maximum_does(tmp_path):
    data = tm.Histories(["111", "101", "110", "100"], counts=[20, 10, 25, 45])
    model = tm.ArnasonSchwarz(data, survival=tm.Rate(by=["time"]), detection=tm.Rate(by=["time"]))
    tm.save(quietly(model.fit, **SAMPLING), tmp_path / "fit.nc")
    fit, best = tm.load(tmp_path / "fit.nc"), quietly(model.maximize, starts=1)
    assert notes(model.occupancy(fit)) == notes(model.occupancy(best))
    assert {"fixed", "", UNKNOWN} == set(notes(model.occupancy(fit)).values())
    assert list(notes(model.abundance(fit, seed=1)).values()) == ["", UNKNOWN]

    def products(rates):
        survival, detection = rates["survival"].sel(interval=2, drop=True), rates["detection"].sel(time=3, drop=True)
        return xr.Dataset({"product": survival * detection, "ratio": survival / detection})

    assert notes(derive(fit, products, "log")) == {"product": "", "ratio": UNKNOWN}
    # Bare draws do not say which products are determined, so they err on the side of the mark.
    bare = tm.results.container.group(fit, "posterior")
    assert notes(derive(bare, products, "log")) == {"product": UNKNOWN, "ratio": UNKNOWN}
    assert notes(bare) == notes(fit)
