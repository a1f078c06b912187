"""R-hat and effective sample sizes equal ArviZ's."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from tagmove.errors import quiet
from tagmove.results import convergence
from tagmove.results.container import arviz


def chains(seed, n_chains, n_draws, correlation):
    """Autocorrelated draws: plain, skewed, with many ties, with chains apart, and with one chain wider."""
    noise = np.random.default_rng(seed).normal(size=(5, n_chains, n_draws))
    plain, skewed, tied, apart, wider = lfilter([1], [1, -correlation], noise)
    chain = np.arange(n_chains)[:, None]
    return np.stack([plain, np.exp(skewed / 3), np.minimum(tied, np.median(tied)), apart + chain, wider * (1 + chain)])


@settings(max_examples=60)
@given(st.integers(0, 1000), st.integers(2, 5), st.integers(4, 300), st.sampled_from([-0.9, -0.3, 0, 0.6, 0.99]))
@example(1, 4, 4001, 0.9)
def test_they_equal_those_of_arviz(seed, n_chains, n_draws, correlation):
    draws, az = chains(seed, n_chains, n_draws, correlation), arviz()
    with quiet(), np.errstate(all="ignore"):
        theirs = [
            [az.ess(each), az.ess(each, method="tail", prob=(0.05, 0.95)), az.rhat(each), az.ess(each, method="mean")]
            for each in draws
        ]
    ours = np.column_stack([convergence.diagnostics(draws), convergence.ess_of_mean(draws)])
    np.testing.assert_allclose(ours, np.array(theirs, float), rtol=1e-9)


def test_one_chain_has_sizes_but_no_r_hat():
    draws = chains(1, 1, 200, 0.5)
    bulk, _, r_hat = convergence.diagnostics(draws).T
    assert bulk[0] == pytest.approx(float(arviz().ess(draws[0])))
    assert np.isnan(r_hat).all()


def test_too_few_draws_or_a_nan_give_nan():
    assert np.isnan(convergence.diagnostics(chains(1, 4, 3, 0))).all()
    draws = chains(1, 4, 50, 0)
    draws[1, 2, 7] = np.nan
    assert np.isnan(convergence.diagnostics(draws)).any(axis=1).tolist() == [False, True, False, False, False]


def test_chains_stuck_apart_have_a_large_r_hat():
    stuck = np.broadcast_to(np.arange(4.0)[None, :, None], (1, 4, 100))
    assert convergence.diagnostics(stuck)[0, 2] > 100
