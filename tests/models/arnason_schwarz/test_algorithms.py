"""The ways of computing the multistate likelihood agree, and the choice among them is unseen."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tagmove as tm
from tagmove import engines
from tagmove.facade import inside
from tagmove.models import compat
from tagmove.models.arnason_schwarz import definition
from tagmove.models.arnason_schwarz.exact import ExactPass
from tagmove.models.arnason_schwarz.pooled import Pooled
from tests.models.arnason_schwarz.test_likelihood import brute_force, random_system

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")  # how stanli says that it fell back on interpreting


@pytest.fixture
def by_exact_pass(monkeypatch):
    def build(model):
        with monkeypatch.context() as patch:
            patch.setattr(definition.MultistateDefinition, "choose_algorithm", lambda model: ExactPass(model.structure))
            return tm.ArnasonSchwarz(inside(model).data, **vars(inside(model).options))

    return build


def with_covariates(n, occasions, seed=0):
    """Simulated sightings in three states, with a skewed covariate and one with an outlier."""
    rng, times = np.random.default_rng(seed), np.arange(occasions)
    first, life = rng.integers(0, occasions - 1, (n, 1)), rng.geometric(0.2, (n, 1))
    seen = (times == first) | ((times > first) & (times < first + life) & (rng.random((n, occasions)) < 0.5))
    covariates = {"mass": rng.lognormal(0, 1.5, n), "size": np.append(rng.normal(size=n - 1), 30)}
    return tm.Histories((seen * rng.integers(1, 4, seen.shape)).tolist(), covariates=covariates, simulated=True)


@pytest.mark.parametrize("seed", range(6))
def test_exact_pass_is_equal_to_path_enumeration(seed, by_exact_pass):
    model, histories, rates, rates_for, states = random_system(seed)
    assert by_exact_pass(model).log_likelihood(**rates) == pytest.approx(brute_force(histories, rates_for, states))


def test_paths_have_the_same_density_and_gradient(by_exact_pass):
    pooled = tm.ArnasonSchwarz(
        with_covariates(40, 20),
        survival=tm.Rate(effects="mass + size", random="time"),
        detection=tm.Rate(by=["time"], prior=(2, 3)),
        movement=tm.Rate(effects="size"),
    )
    exact = by_exact_pass(pooled)
    assert isinstance(inside(pooled).algorithm, Pooled)
    points = np.random.default_rng(1).normal(size=(3, inside(pooled).target.problem.size))
    ours, theirs = (engines.start(inside(model).target.problem, "embedded") for model in (exact, pooled))
    for mine, other in zip(ours.gradient(points), theirs.gradient(points), strict=True):
        assert_allclose(mine, other, rtol=1e-7, atol=1e-7)


def test_results_do_not_show_the_path(by_exact_pass, tmp_path):
    pooled = tm.ArnasonSchwarz(with_covariates(150, 5), survival=tm.Rate(by=[], effects="mass"))
    exact = by_exact_pass(pooled)
    ours, theirs = exact.maximize(starts=1), pooled.maximize(starts=1)
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood)
    assert (ours.n_parameters, ours.attrs["program"]) == (theirs.n_parameters, "arnason_schwarz")
    assert_allclose(pooled.occupancy(ours).estimates["occupancy"], exact.occupancy(ours).estimates["occupancy"])
    assert "history_count" in (exact.export(tmp_path) / "arnason_schwarz.stan").read_text()


def test_varied_animals_take_the_exact_pass_but_old_folders_keep_the_pooled_program():
    model = inside(
        tm.ArnasonSchwarz(
            with_covariates(1200, 6), survival=tm.Rate(effects="mass + size"), detection=tm.Rate(by=["time"])
        )
    )
    assert isinstance(model.algorithm, ExactPass)
    assert "gap_count" in compat.as_released(model, "0.1.0").stan_data()


def test_paths_agree_on_age_cohort_and_changing_covariates(by_exact_pass):
    rng = np.random.default_rng(2)
    histories = with_covariates(30, 6).with_covariates(weight=rng.normal(size=(30, 6)), age=rng.integers(0, 3, 30))
    pooled = tm.ArnasonSchwarz(
        histories,
        survival=tm.Rate(by=["age"], effects="weight"),
        detection=tm.Rate(by=["cohort"], effects="age"),
        age_at_release="age",
    )
    assert isinstance(inside(pooled).algorithm, Pooled)
    rates = pooled.prior(1, seed=1).isel(chain=0, draw=0, drop=True)
    assert by_exact_pass(pooled).log_likelihood(**rates) == pytest.approx(pooled.log_likelihood(**rates), rel=1e-10)


@pytest.mark.parametrize("option", [{"transience": tm.Rate()}, {"detection": tm.Rate(by=["time", "seen_before"])}])
def test_what_the_pooled_program_lacks_is_never_interpolated(option):
    options = {"survival": tm.Rate(effects="size"), "detection": tm.Rate(by=["time"])}
    histories = with_covariates(3000, 6)
    assert "survival_effect" in next(inside(tm.ArnasonSchwarz(histories, **options)).approximations()).sensitive
    assert not list(inside(tm.ArnasonSchwarz(histories, **options | option)).approximations())
