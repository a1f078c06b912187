"""The general multistate model on other people's data, against published and independent fits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tagmove as tm

CONSTANT = tm.Rate(by=[])


@pytest.fixture(scope="module")
def storks(outside):
    return tm.read_histories(outside / "stork_live_dead" / "histories.csv", dead="2")


def multievent(path):
    """The book's model. It has one identification for first and later sightings, whether or not that suits."""
    histories = tm.read_histories(path, states=["1", "2"], uncertain={"3": ["1", "2"]})
    return tm.ArnasonSchwarz(histories, identification=tm.Rate())


def in_printed_order(rates):
    """phi1, phi2, psi12, psi21, p1, p2, pi1, beta1, beta2, after any leading dims."""
    movement = rates["movement"].values
    parts = [rates["survival"], movement[..., 0, 1:], movement[..., 1, :1], rates["detection"]]
    return np.concatenate([*parts, rates["initial_state"].values[..., :1], rates["identification"]], axis=-1)


def test_storks_live_and_dead(storks):
    mle = tm.ArnasonSchwarz(storks, fidelity=tm.Rate()).maximize()
    names = ["survival", "fidelity", "recovery", "detection"]
    assert -2 * mle.log_likelihood == pytest.approx(3369.9600, abs=1e-3)
    assert_allclose([mle.estimates[name].item() for name in names], [0.81072, 0.93003, 0.04383, 0.54200], atol=2e-5)
    assert_allclose([mle.se[name].item() for name in names], [0.04116, 0.04696, 0.01063, 0.01667], atol=2e-5)


@pytest.mark.slow
def test_storks_with_detection_by_year_and_random_years(storks):
    options = {"detection": tm.Rate(by=["time"]), "fidelity": CONSTANT, "recovery": CONSTANT}
    assert -2 * tm.ArnasonSchwarz(storks, **options).maximize().log_likelihood == pytest.approx(3318.1285, abs=1e-3)
    model = tm.ArnasonSchwarz(storks, survival=tm.Rate(by=[], random="time", sd_prior=(0, 10)), **options)
    means = model.fit(seed=1, progress=False, target_accept=0.95)["posterior"].mean(["chain", "draw"])
    ends = [*means["survival_by_interval"].values[[0, -1]], means["detection"].values[-1]]
    found = [means["survival"], means["fidelity"], means["recovery"], *ends]
    assert_allclose(found, [0.823, 0.908, 0.050, 0.809, 0.832, 0.659], atol=0.009)
    assert_allclose([means["survival_sd"], means["detection"][0]], [0.441, 0.493], atol=0.03)


def test_titis_with_uncertain_states(outside):
    mle = multievent(outside / "titi_multievent" / "histories_uncertain.csv").maximize()
    assert -2 * mle.log_likelihood == pytest.approx(7064.6691, abs=1e-3)
    estimates = [0.8140, 0.8375, 0.2194, 0.2265, 0.5646, 0.5977, 0.7042, 0.1878, 0.7376]
    assert_allclose(in_printed_order(mle.estimates), estimates, atol=1e-4)
    errors = [0.0164, 0.0191, 0.0253, 0.0490, 0.0284, 0.0324, 0.0282, 0.0138, 0.0553]
    assert_allclose(in_printed_order(mle.se), errors, atol=1e-4)


@pytest.mark.slow
def test_titis_have_the_printed_posterior(outside):
    fit = multievent(outside / "titi_multievent" / "histories_uncertain.csv").fit(seed=1, progress=False)
    draws = in_printed_order(fit["posterior"])
    assert_allclose(draws.mean(axis=(0, 1)), [0.81, 0.84, 0.22, 0.23, 0.56, 0.60, 0.70, 0.19, 0.74], atol=0.011)
    assert_allclose(draws.std(axis=(0, 1)), [0.02, 0.02, 0.03, 0.05, 0.03, 0.04, 0.03, 0.01, 0.06], atol=0.009)


def test_finches_have_a_rival_maximum(outside):
    with pytest.warns(tm.ConvergenceWarning, match="maxim"):
        mle = multievent(outside / "finch_multievent" / "histories.csv").maximize()
    assert -2 * mle.log_likelihood == pytest.approx(2221.1451, abs=1e-3)
    assert_allclose(
        in_printed_order(mle.estimates), [0.8832, 1, 0.2117, 0.4474, 0.1625, 0.5665, 0.9547, 1, 0.0455], atol=1e-3
    )
    assert -2 * mle.rivals[0].log_likelihood == pytest.approx(2222.1879, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_finches_have_a_rival_mode(outside, seed):
    with pytest.warns(tm.ConvergenceWarning):
        fit = multievent(outside / "finch_multievent" / "histories.csv").fit(seed=seed, progress=False)
    assert "movement" in fit["posterior"].attrs["rivals"]
