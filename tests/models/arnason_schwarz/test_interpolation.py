"""Interpolating a covariate changes the cost of a likelihood, and not its value."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import tagmove as tm
from tagmove import engines
from tagmove.facade import inside
from tagmove.inference import approximating, identifiability, memory, sampling
from tagmove.models.arnason_schwarz import definition, interpolation
from tagmove.results import container, outcomes

FISH, OCCASIONS = 400, 5
COVARIATES = {
    "normal": lambda rng: rng.normal(500, 60, FISH),
    "skewed": lambda rng: rng.lognormal(0, 0.8, FISH),
    "outliers": lambda rng: np.append(rng.normal(0, 1, FISH - 3), [-9, 14, 25]),
}


@pytest.fixture(autouse=True)
def whatever_the_cost(monkeypatch):
    monkeypatch.setattr(definition, "_CHEAP", 0)
    monkeypatch.setattr(interpolation.Interpolated, "work", lambda self: 0)


def histories(shape="normal", slope=0.8, **options):
    """Simulated, with two states."""
    rng = np.random.default_rng(3)
    size = COVARIATES[shape](rng)
    survival = 1 / (1 + np.exp(-1 - slope * (size - np.median(size)) / size.std()))
    first, state, alive = rng.integers(OCCASIONS - 1, size=FISH), rng.integers(2, size=FISH), np.ones(FISH, bool)
    codes = np.zeros((FISH, OCCASIONS), int)
    for time in range(OCCASIONS):
        alive &= (time <= first) | (rng.random(FISH) < survival)
        state = np.where(rng.random(FISH) < 0.25, 1 - state, state)
        codes[:, time] = (state + 1) * ((time == first) | (alive & (time > first) & (rng.random(FISH) < 0.6)))
    covariates = {"size": size, "sex": rng.choice(["f", "m"], FISH)}
    return tm.Histories(codes.tolist(), covariates=covariates, **options)


def values(target, points):
    return engines.start(target.problem.changed(use_prior=0), "embedded").gradient(points)


def chosen(model):
    return approximating.run_verified(inside(model).target, lambda each: (each, np.zeros((0, each.problem.size))))


def exactly(model, monkeypatch):
    monkeypatch.setattr(inside(model), "approximations", lambda: iter(()))
    return model


@pytest.mark.parametrize(
    ("shape", "data", "rates"),
    [
        (
            "normal",
            {},
            {"survival": tm.Rate(by=["state"], effects="size + I(size**2)"), "detection": tm.Rate(by=["time"])},
        ),
        (
            "skewed",
            {},
            {"survival": tm.Rate(effects="np.log(size) * sex"), "movement": tm.Rate(effects="np.log(size)")},
        ),
        (
            "outliers",
            {"intervals": [1, 0.5, 2, 1], "lost": np.arange(FISH) % 9 == 0},
            {
                "survival": tm.Rate(by=["since_release"], effects="size"),
                "detection": tm.Rate(effects="size:state", random="time"),
                "since_release": [0, 1],
            },
        ),
    ],
)
def test_all_three_passes_agree(shape, data, rates):
    target = inside(tm.ArnasonSchwarz(histories(shape, **data), **rates)).target
    fine = next(each for each in target.definition.approximations() if each.nodes.count == 24)
    points = np.random.default_rng(0).normal(0, 0.25, (2, target.problem.size))
    (exact, slopes), (near, near_slopes) = values(target, points), values(replace(target, approximation=fine), points)
    np.testing.assert_allclose(near, exact, atol=1e-5, rtol=0)
    np.testing.assert_allclose(near_slopes, slopes, atol=1e-3, rtol=0)
    assert fine.exact(target.at(target.without_animals("embedded"), points[:1])) == pytest.approx(exact[0], abs=1e-8)


@pytest.mark.parametrize(
    "effects", ["bs(size, df=5)", "cr(size, df=3)", "I(size > 480)", "np.maximum(size - 520, 0)", "np.abs(size - 500)"]
)
def test_terms_that_are_not_smooth_take_the_exact_pass(effects):
    model = tm.ArnasonSchwarz(histories(), survival=tm.Rate(effects=effects))
    assert not list(inside(model).approximations())


def test_a_steep_slope_gets_more_nodes_and_the_exact_maximum(monkeypatch):
    model = tm.ArnasonSchwarz(histories(slope=4), survival=tm.Rate(effects="size"))
    assert chosen(model).approximation.nodes.count > interpolation.NODE_COUNTS[0]
    quick, exact = model.maximize(starts=1), exactly(model, monkeypatch).maximize(starts=1)
    assert quick.log_likelihood == pytest.approx(exact.log_likelihood, abs=1e-6)
    assert quick.log_likelihood == pytest.approx(model.log_likelihood(**quick.estimates), abs=1e-8)
    assert quick.n_parameters == exact.n_parameters and quick.attrs["digest"] == exact.attrs["digest"]
    pd.testing.assert_frame_equal(tm.summary(quick), tm.summary(exact), rtol=2e-3)


def test_work_that_strays_is_done_again(monkeypatch):
    monkeypatch.setattr(interpolation, "NODE_COUNTS", (12, 18))
    target, tried = inside(tm.ArnasonSchwarz(histories(slope=0.2), survival=tm.Rate(effects="size"))).target, []

    def work(each):
        tried.append(each.approximation and each.approximation.nodes.count)
        return each, np.full((1, each.problem.size), 5.0)

    assert approximating.run_verified(target, work) is target and tried == [12, None]


def test_nodes_do_not_make_a_confounded_effect_identifiable():
    data = histories()
    batch = np.arange(FISH) % 50
    data = data.with_covariates(batch=batch.astype(str), flow=np.sin(batch))
    model = tm.ArnasonSchwarz(data, survival=tm.Rate(by=["batch"], effects="flow"))
    target = inside(model).target
    quick = replace(target, approximation=next(inside(model).approximations()))
    density = engines.start(quick.problem, "embedded")
    assert identifiability.find_rank(quick, density, target.starting_points.guess).rank == target.problem.size - 1


@pytest.mark.filterwarnings("ignore::tagmove.ConvergenceWarning", "ignore:LOO is unreliable")
@pytest.mark.parametrize("interpolated", [True, False])
def test_a_large_fit_keeps_each_animals_exact_likelihood(interpolated, monkeypatch, tmp_path):
    monkeypatch.setattr(sampling, "_MANY_NUMBERS", 0)
    model = tm.ArnasonSchwarz(histories(), survival=tm.Rate(effects="size"))
    model = model if interpolated else exactly(model, monkeypatch)
    fit = model.fit(seed=1, chains=2, draws=30, warmup=40, progress=False, overdispersion=1.5, target_accept=0.8)
    tm.save(fit, tmp_path / "fit.nc")
    loaded = tm.load(tmp_path / "fit.nc")
    by_kind = np.concatenate(list(outcomes.log_likelihood_blocks(loaded)))
    last = container.group(loaded, "posterior").isel(chain=-1, draw=-1, drop=True)
    recorded = by_kind[outcomes.kinds(loaded), -1] @ outcomes.counts(loaded)
    assert recorded == pytest.approx(model.log_likelihood(**last), abs=1e-4)
    assert len(tm.loo(loaded).elpd_i) == FISH
    loaded["posterior"].attrs["digest"] = "that of another release"
    assert model.predictive(loaded, draws=2)["expected"].notnull().all()
    with pytest.raises(tm.DataError, match="not of this model"):
        tm.ArnasonSchwarz(histories(), detection=tm.Rate(effects="size")).predictive(loaded)


def test_a_model_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "installed", lambda: 1000)
    model = tm.ArnasonSchwarz(histories(), survival=tm.Rate(effects="I(size > 480) + size"))
    for method in (model.maximize, model.fit):
        with pytest.raises(tm.DataError, match=r"A model of [\d,]+ cells .* needs about .* GB"):
            method()
