"""The Stan functions that hold maths, against values worked by hand."""

import re
from pathlib import Path

import numpy as np
import pytest
import stanli
from numpy.testing import assert_allclose
from scipy import stats

from tagmove.models.movement import logit_roots
from tagmove.paths import bundled

LOG_2 = np.log(2)
HALF_NORMAL, UNIFORM = [2.0, 0, 0], [0, 1.0, 3]  # priors of a random effect's sd


def function(name, topic, folder="functions"):
    source = (bundled("stan") / folder / f"{topic}.stanfunctions").read_text()
    return stanli.Function(name, stan_code=f"functions {{\n{source}\n}} model {{}}")


def plain(name, topic):
    return function(name, topic, "plain/functions")


def test_probability_rows():
    rows = function("probability_rows", "movement")(logits=np.log([3.0, 1, 2]), slots=[2, 1, 3, 4, 5, 2], n_columns=3)
    assert_allclose(rows, [[0.25, 0, 0.75], [0.25, 0.5, 0.25]])


def test_possible_cells():
    assert function("possible_cells", "movement")(slots=[2, 1, 3, 1]).tolist() == [1, 3]


def test_root_logits_have_an_inverse_and_the_stated_jacobian():
    roots, logits = np.array([-2.0, 0.05, 1, 5]), function("root_logits", "movement")
    assert logits(roots=roots)[-1] == pytest.approx(0, abs=1e-12)
    assert_allclose(logit_roots(logits(roots=roots)), roots)
    slopes = (logits(roots=roots + 1e-6) - logits(roots=roots - 1e-6)) / 2e-6
    stated = function("root_logits_log_slope", "movement")(roots=roots, logits=logits(roots=roots))
    assert stated + 4 * np.log(0.8) == pytest.approx(np.log(slopes).sum())


def test_baranov_catch():
    assert_allclose(function("baranov_catch", "mortality")(fishing=[LOG_2, 0], total=[2 * LOG_2, 1]), [0.375, 0])
    assert_allclose(function("time_at_risk", "mortality")(total=[1e-30, LOG_2]), [1, 0.5 / LOG_2])


def test_a_continuous_step_with_a_one_way_move():
    """Half of the fish in the first region stay a step, and half of all survive it."""
    step = function("continuous_step", "mortality")(moves=[[0, LOG_2], [0, 0]], loss=[LOG_2, LOG_2])
    assert_allclose(step[:, :2], [[0.25, 0.25], [0, 0.5]], atol=1e-14)
    assert_allclose(step[:, 2:] * LOG_2, [[0.375, 0.125], [0, 0.5]], atol=1e-14)


def test_missed_carcasses_add_up():
    present = function("carcasses_present", "mortality")
    assert_allclose(present(died=[0.2, 0.1], missed=[0.5, 0.5], parent=[1, 2], level_end=[0, 1, 2], S=1), [0.2, 0.2])


def test_a_probability_with_an_effect_a_deviation_and_a_fixed_cell():
    rate = {"logits": [0.0], "slots": [2, 2, 2, 1], "fixed": [0, 0, 0, 0.3], "design": np.eye(4, 2, -1)}
    rate |= {"effects": [np.log(3)], "standard": [LOG_2], "raw_sd": [0.0], "sd_prior": HALF_NORMAL}
    assert_allclose(function("probability_per_step", "rates")(**rate), [0.5, 0.75, 0.8, 0.3])
    over = function("probability_per_interval", "rates")(**rate, lengths=[2, 1, 0.5, 2])
    assert_allclose(over, [0.25, 0.75, 0.8**0.5, 0.09])


def test_free_shares_divide_what_the_fixed_ones_leave():
    rows = function("shares", "rates")(
        logits=[np.log(3)],
        slots=[2, 2, 3, 3, 1, 1],
        fixed=[[0, 0, 0.2], [0, 0, 0.2]],
        design=[[0.0], [1]],
        coefficients=[-np.log(3)],
        effect_slots=[1, 2, 1],
    )
    assert_allclose(rows, [[0.2, 0.6, 0.2], [0.4, 0.4, 0.2]])


def test_the_sd_of_a_random_effect():
    assert function("random_sd", "rates")(raw=LOG_2, prior=HALF_NORMAL) == pytest.approx(4)
    assert function("random_sd", "rates")(raw=np.log(3), prior=UNIFORM) == pytest.approx(2.5)
    log_prior = function("random_sd_log_prior", "priors")
    assert log_prior(raw=LOG_2, prior=HALF_NORMAL) == pytest.approx(LOG_2 - 2)
    assert log_prior(raw=0.0, prior=UNIFORM) == pytest.approx(np.log(0.25))


def test_log_priors():
    beta = function("beta_log_prior", "priors")(logits=[np.log(3)], shapes=[[2.0, 3]])
    assert beta == pytest.approx(np.log(0.75**2 * 0.25**3))
    assert function("normal_log_prior", "priors")(effects=[2.0, -4], sd=2.0) == pytest.approx(-2.5)
    assert function("lognormal_log_prior", "priors")(logs=[1 + LOG_2], prior=[[2, 0.5]]) == pytest.approx(-2)
    dirichlet = function("dirichlet_log_prior", "priors")
    assert dirichlet(table=[[0.25, 0.75]], cells=[1, 2], concentrations=[2.0, 1]) == pytest.approx(np.log(3 / 64))
    assert_allclose(function("bounded", "priors")(logits=[0, np.log(3)], bounds=[1.0, 5]), [3, 4])


def test_a_shared_level_is_integrated_out():
    """With a level of sd 1, two effects have the covariance [[2, 1], [1, 2]]."""
    assert function("shared_normal_log_prior", "priors")(effects=[1.0, 2], sd=1.0) == pytest.approx(-1)


def test_the_terms_of_a_negative_binomial_add_up():
    counts, mean, k = np.array([0.0, 3]), np.array([1.5, 2]), 2.5
    terms = function("dispersion_terms", "counts")(counts=counts, mu=mean, k=k, filled=[2], ranks=[1, 2])
    constants = function("count_constants", "counts")(counts=counts, dispersion=0.0)
    assert_allclose(terms + constants + counts * np.log(mean), stats.nbinom.logpmf(counts, k, k / (k + mean)))


def test_gathered_products():
    products = function("gathered_dot_products", "products")
    assert_allclose(products(a=[1.0, 2, 3], i=[1, 2, 3, 3], b=[10.0, 100], j=[1, 2, 2, 1], width=2), [210, 330])
    sums = function("sparse_product", "products")(values=[1.0, 2], at=[1, 2, 2, 1], weights=[1.0, -1, 3, 0], width=2)
    assert_allclose(sums, [-1, 6])


def test_recoveries_follow_a_product_of_matrices():
    found = function("recovery_probabilities", "cohorts")(
        released=[[[1.0, 0]], [[0.0, 0]]],
        transition=[[0.5, 0.2], [0, 0.6]],
        recovery=[[0.1, 0], [0, 0.1], [0.2, 0], [0, 0.3]],
    )
    assert_allclose(found, [[0.1, 0, 0.1, 0.06]])


def test_selectivity_peaks_at_one():
    curve = function("selectivity_curve", "selectivity")(ages=[1.0, 2, 3], inflection=[2.0], slope=[np.log(3)])
    assert_allclose(curve, [1 / 3, 2 / 3, 1])


def test_helmert_contrasts_are_orthonormal_and_sum_to_zero():
    contrasts = function("helmert_contrasts", "centres")(R=4)
    assert_allclose(contrasts @ np.c_[contrasts.T, np.ones(4)], np.eye(3, 4), atol=1e-15)


def test_a_stretched_logit_has_the_stated_jacobian():
    at = {"x": [1.0], "stretch": [4.0], "bend": [1.0]}
    assert_allclose(function("stretched", "keys")(**at), [1 - 4 * LOG_2])
    assert function("stretched_log_slope", "keys")(**at) == pytest.approx(np.log(3))


def test_a_double_tagged_fish_keeps_one_tag_or_both():
    """Over one step half of the fish are lost, and half of the tags."""
    fish = {"region": 1, "first": 1, "last": 1, "n_tags": 2, "retained": 0.5, "moves": [[[1.0]]], "timing": 1}
    fish |= {"time_left": [1.0], "date_share": [1.0]}
    one, both = plain("time_with_tags", "instantaneous_rates")(**fish, loss=[[LOG_2]], shedding=[[LOG_2]])
    assert both.item() * LOG_2 == pytest.approx(0.25 * 7 / 24)
    assert one.item() * LOG_2 == pytest.approx(2 * (0.5 * 3 / 8 - 0.25 * 7 / 24))


@pytest.mark.parametrize(("stays", "expected"), [(0, 0.3 * 0.2 * 0.5), (1, (0.3 * 0.2 + 0.2 * 0.5) * 0.5)])
def test_a_transmitter_that_is_missed_and_then_found_dead(stays, expected):
    steps = {"onward": [[[0.6]]] * 2, "dies": [[[0.2]]] * 2, "finds_alive": [[0.5]] * 2, "finds_dead": [[0.5]] * 2}
    steps |= {"reported": [[0.1]] * 2, "carcass_stays": stays}
    log_lik = plain("transmitter_log_lik", "instantaneous_rates")
    assert np.exp(log_lik(history=[1, 0, 2], **steps)) == pytest.approx(expected)
    assert np.exp(log_lik(history=[1, 0, 3], **steps)) == pytest.approx(0.3 * 0.1)


def test_the_forward_algorithm_of_live_encounters():
    rates = {"survival": [[0.8]] * 2, "movement": [[[1.0]]] * 2, "detection": [[0.25]] * 2}
    histories = {"history": [[1, 0, 1], [0, 1, 0], [1, -1, 1], [0, 0, 1]], "first": [1, 2, 1, 3]}
    log_lik = plain("arnason_schwarz_log_lik", "arnason_schwarz")(**histories, **rates)
    assert_allclose(np.exp(log_lik), [0.6 * 0.2, 0.8, 0.8 * 0.2, 1])


def test_no_loop_takes_a_size_as_its_limit():
    """stanli would copy the array on every turn, which makes loading quadratic in the outcomes."""
    lines = [line for file in bundled("stan").rglob("*.stan*") for line in file.read_text().splitlines()]
    loops = [line for line in lines if line.lstrip().startswith("for (")]
    assert len(loops) > 30 and [line for line in loops if re.search(r"\b(size|rows|cols)\(", line)] == []


def test_no_function_has_a_name_that_stan_reserves_for_transformed_parameters():
    """A large fit moves that block into the model, where a function ending in _jacobian is refused."""
    for path in (Path(__file__).parents[2] / "stan").rglob("*.stan*"):
        assert "_jacobian(" not in path.read_text(), path
