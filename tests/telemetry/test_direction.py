"""Direction in the likelihood."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tagmove as tm

T0 = pd.Timestamp("2020-01-06", tz="UTC")
STATES = ["Reef", "Gate", "Bay", "Sea"]
GATES = ["Hinchinbrook", "Strait", "Passages"]
DESIGN = {
    "stations": pd.DataFrame(
        {
            "station": ["R", "I", "O", "U"],
            "array": ["Reef", "Gate", "Gate", "Gate"],
            "line": [None, "inner", "outer", None],
        }
    ),
    "areas": {"Reef": "Bay", "Gate": ("Bay", "Sea")},
    "release_site": "Bay",
}
MOVEMENT = np.array([[0.4, 0, 0.6, 0], [0, 0.2, 0.3, 0.5], [0.1, 0.25, 0.65, 0], [0, 0.15, 0, 0.85]])
RATES = {
    "survival": np.array([[1, 1, 0.9, 0.95]]),
    "movement": MOVEMENT[None],
    "turning_back": np.array([[0.1, 0.2]]),
    "missed_entry": np.array([[0.05, 0.1]]),
}


def prepared(detections, animals, weeks, **options):
    tags = pd.DataFrame({"animal": animals, "release": T0, "sex": np.resize(["f", "m"], len(animals))})
    options = {"stationary": "keep"} | options
    return tm.telemetry.prepare(detections, tags=tags, end=T0 + pd.Timedelta(weeks=weeks), **DESIGN | options)


def simulated(n_fish, weeks, seed, rates=RATES):
    animals = [f"f{i}" for i in range(n_fish)]
    return prepared(prepared(None, animals, weeks).simulate(rates, seed=seed), animals, weeks)


def directed(study, **options):
    return tm.ArnasonSchwarz.from_telemetry(study, directional="likelihood", **options)


# The stations that heard each fish in some weeks, in order.
HEARD = {
    "out": {1: "IO"},
    "out and in": {1: "IO", 3: "OI", 5: "RR"},
    "turned back unheard": {1: "IO", 3: "RR"},
    "turned back in hearing": {2: "IOI"},
    "lingered": {1: "II", 2: "OO", 4: "UI"},
    "unknown": {2: "UU"},
    "twice in a week": {1: "IO OI"},
    "last week": {5: "IO"},
    "never": {},
}


@pytest.fixture(scope="module")
def by_hand():
    rows = [
        (fish, T0 + pd.Timedelta(weeks=week, days=3 * visit, minutes=k), station)
        for fish, weeks in HEARD.items()
        for week, visits in weeks.items()
        for visit, stations in enumerate(visits.split())
        for k, station in enumerate(stations)
    ]
    return prepared(pd.DataFrame(rows, columns=["animal", "time", "station"]), list(HEARD), 6)


def weighted_paths(weeks, rates):
    """Every path that fits what was heard, with its probability and that of the lines."""
    step = np.zeros((5, 5))
    step[:4, :4], step[:, 4] = rates["survival"].T * MOVEMENT, [*(1 - rates["survival"][0]), 1]
    options = [[2], *([int(weeks[w][0] != "R")] if w in weeks else [2, 3, 4] for w in range(1, 6))]
    for path in product(*options):
        chance = np.prod(step[path[:-1], path[1:]])
        for week, stations in weeks.items():
            for line, other, name in (stations[0], week - 1, "missed_entry"), (stations[-1], week + 1, "turning_back"):
                if line in "IO" and other < 6 and other not in weeks:
                    wrong = rates[name][0, int(path[other] == 3)]
                    chance *= 1 - wrong if path[other] == {"I": 2, "O": 3}[line] else wrong
        yield path, chance


def test_the_likelihood_and_the_states_equal_a_sum_over_every_path(by_hand):
    model = directed(by_hand)
    paths = {fish: dict(weighted_paths(weeks, RATES)) for fish, weeks in HEARD.items()}
    assert model.log_likelihood(**RATES) == pytest.approx(sum(np.log(sum(p.values())) for p in paths.values()))
    states = model.state_probabilities(RATES)
    for fish, chances in paths.items():
        expected = sum(chance * np.eye(5)[list(path)] for path, chance in chances.items()) / sum(chances.values())
        np.testing.assert_allclose(states.sel(animal=fish), expected, atol=1e-12)
    assert model.log_likelihood(**RATES | {"turning_back": 0}) == -np.inf
    assert "8 departures from gates and 8 arrivals" in repr(model)


def test_lines_that_say_nothing_leave_the_usual_likelihood(by_hand):
    usual = tm.ArnasonSchwarz.from_telemetry(by_hand, directional=False)
    rates = {name: RATES[name] for name in ("survival", "movement")}
    coins = directed(by_hand).log_likelihood(**rates, turning_back=0.5, missed_entry=0.5)
    assert coins == pytest.approx(usual.log_likelihood(**rates) + 16 * np.log(0.5))


def test_the_maximum_recovers_the_rates_with_fish_that_turn_back(tmp_path):
    study = simulated(1200, 12, seed=1)
    model = directed(study)
    best = model.maximize(starts=2)
    for name, truth in RATES.items():
        assert (abs(best.estimates[name] - truth) <= 3.5 * best.se[name] + 1e-9).all(), name
    assert model.log_likelihood(**best.estimates) == pytest.approx(best.log_likelihood)
    tm.save(best, tmp_path / "best.nc")
    assert tm.summary(tm.load(tmp_path / "best.nc")).equals(tm.summary(best))
    assert model.simulate(best, seed=1).simulated and "misfit" in tm.check(best).totals

    ignoring = tm.ArnasonSchwarz.from_telemetry(study, directional=False).maximize(starts=2)
    outward = {"origin": "Gate", "destination": "Sea"}
    assert best.se["movement"].sel(outward) < 0.7 * ignoring.se["movement"].sel(outward)
    with pytest.raises(tm.DataError):  # the directions are more data
        tm.compare({"with": best, "without": ignoring})


def test_a_line_that_often_misses_fish_does_not_bias_where_they_go():
    animals = [f"f{i}" for i in range(1500)]
    heard = prepared(None, animals, 12).simulate(RATES | {"missed_entry": 0}, undirected=0, seed=1)
    is_deaf = np.random.default_rng(0).random((len(animals), 13)) < 0.4
    lost = (heard["station"] == "O") & is_deaf[heard["animal"].cat.codes, (heard["time"] - T0).dt.days // 7]
    best = directed(prepared(heard[~lost], animals, 12)).maximize(starts=1)
    assert best.estimates["movement"].sel(origin="Gate", destination="Sea").item() == pytest.approx(0.5, abs=0.06)


@pytest.mark.filterwarnings("ignore::tagmove.ConvergenceWarning")
def test_fits_keep_the_papers_names_and_can_be_compared():
    study = simulated(80, 10, seed=2)
    models = {"pooled": directed(study), "by sex": directed(study, by="sex")}
    settings = {"seed": 1, "chains": 1, "draws": 150, "warmup": 100, "progress": False, "target_accept": 0.9}
    fits = {name: model.fit(**settings) for name, model in models.items()}
    posterior = fits["pooled"].posterior
    assert list(posterior) == ["survival", "detection", "movement", "turning_back", "missed_entry"]
    assert posterior["movement"].dims == ("chain", "draw", "season", "origin", "destination")
    assert set(tm.compare(fits).index) == set(fits)
    assert len(tm.telemetry.covariate_effects(fits["by sex"], "sex"))
    states = models["pooled"].state_probabilities(fits["pooled"], draws=3)
    np.testing.assert_allclose(states.sum("state"), 1)


def test_what_it_cannot_do_is_refused_by_name(by_hand, tmp_path):
    model = directed(by_hand)
    with pytest.raises(tm.DataError, match="no plain program"):
        model.export(tmp_path, plain=True)
    with pytest.warns(tm.ConvergenceWarning, match="1 failed"):
        results = tm.studies.run({"a": tm.studies.Scenario(model, RATES)}, replicates=1, progress=False)
    assert "tm.studies does not take" in results.replicates.to_csv()
    with pytest.raises(tm.DataError, match="'turning_back' is missing"):
        model.log_likelihood(survival=0.9, movement=MOVEMENT)
    with pytest.raises(tm.DataError, match='must be "likelihood", True or False'):
        tm.ArnasonSchwarz.from_telemetry(by_hand, directional="likelyhood")


def test_a_gate_with_one_line_gives_no_direction():
    detections = pd.DataFrame({"animal": "a", "time": T0 + pd.to_timedelta([200, 201], "h"), "station": "I"})
    study = prepared(detections, ["a"], 4, stations=DESIGN["stations"].query("station != 'O'"))
    with pytest.raises(tm.DataError, match="an inner and an outer line"):
        directed(study)
    tm.ArnasonSchwarz.from_telemetry(study)  # with no passages, the default changes nothing and is silent


def test_a_line_says_nothing_while_its_partner_is_out():
    times = T0 + pd.to_timedelta([200, 201, 540, 541], "h")
    detections = pd.DataFrame({"animal": "a", "time": times, "station": list("IOII"), "receiver": list("IOII")})
    stop = T0 + pd.to_timedelta([9, 9, 2, 9], "W")
    deployments = pd.DataFrame({"receiver": list("RIOU"), "station": list("RIOU"), "start": T0, "stop": stop})
    assert "2 departures from gates and 2 arrivals" in repr(directed(prepared(detections, ["a"], 6)))
    assert "1 departures from gates and 1 arrivals" in repr(
        directed(prepared(detections, ["a"], 6, deployments=deployments))
    )


def test_each_gate_has_its_own_errors(pws):
    tags = pd.DataFrame({"animal": range(300), "release": pd.Timestamp("2017-04-01", tz="UTC")})
    options = pws.options | {"tags": tags, "end": "2017-06-01"}
    errors = xr.DataArray([[0, 0], [0, 0.5], [0, 0]], {"gate": GATES, "side": ["inner", "outer"]})
    summer = {name: values.sel(season=["summer 2017"]) for name, values in pws.truth.items()}
    rates = summer | {"turning_back": errors, "missed_entry": 0}
    model = directed(tm.telemetry.prepare(tm.telemetry.prepare(None, **options).simulate(rates, seed=1), **options))
    at_truth = model.log_likelihood(**rates)
    for shift in ({"gate": 1}, {"gate": 2}, {"side": 1}):
        assert model.log_likelihood(**rates | {"turning_back": errors.roll(shift)}) < at_truth - 5


def test_the_papers_priors_warn_only_as_a_default(by_hand, tmp_path):
    with pytest.warns(UserWarning, match="uses the detections twice"):
        defaulted = tm.ArnasonSchwarz.from_telemetry(by_hand)
    chosen = tm.ArnasonSchwarz.from_telemetry(by_hand, directional=True)
    data = [(model.export(tmp_path / str(i)) / "data.json").read_text() for i, model in enumerate((defaulted, chosen))]
    assert data[0] == data[1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tagmove.ConvergenceWarning", "ignore::tagmove.IdentifiabilityWarning")
def test_error_and_coverage_with_fish_that_turn_back():
    """Of the moves into and out of the gate, in studies of 100 fish over 16 weeks."""
    truth = xr.DataArray(MOVEMENT, {"origin": STATES, "destination": STATES})
    cells = {
        "origin": xr.DataArray(["Gate", "Gate", "Bay", "Sea"], dims="move"),
        "destination": xr.DataArray(["Bay", "Sea", "Gate", "Gate"], dims="move"),
    }
    rows = []
    for seed in range(40):
        study = simulated(100, 16, seed)
        for directional in ("likelihood", False, True):
            model = tm.ArnasonSchwarz.from_telemetry(study, directional=directional)
            fit = model.fit(seed=seed, chains=1, warmup=150, draws=300, target_accept=0.85, progress=False)
            errors = (fit.posterior["movement"] - truth).sel(cells)
            low, middle, high = errors.quantile([0.05, 0.5, 0.95], ("chain", "draw")).values
            rows.append((str(directional), (middle**2).mean(), (high - low).mean(), (low * high <= 0).mean()))
    table = pd.DataFrame(rows, columns=["directional", "mse", "width", "coverage"]).groupby("directional").mean()
    table["rmse"] = np.sqrt(table.pop("mse"))
    print(f"\n{table.round(3)}")
    assert table.loc["likelihood", "coverage"] >= 0.85
    assert table.loc["likelihood", "rmse"] < table.loc["False", "rmse"]
