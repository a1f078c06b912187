"""The printed tables of Schwarz, Schweigert & Arnason (1993)."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tagmove as tm
from tests.designs import TABLE_3, design

TABLE_5 = {
    "transition": [
        [[0.0881, 0.0075], [0, 0.1702]],
        [[0.3771, 0.0361], [0, 0.3980]],
        [[0.3010, 0], [0, 0.2820]],
        [[0.4301, 0], [0, 0.3480]],
        [[0.7216, 0], [0, 0.6901]],
    ],
    "recovery": [
        [[0.0080, 0.0017], [0.0023, 0.0097]],
        [[0.0514, 0.0050], [0.0049, 0.0149]],
        [[0.0023, 0.0068], [0.0004, 0.0343]],
        [[0.0184, 0.0006], [0.0028, 0.0020]],
        [[0.0200, 0.0003], [0.0047, 0.0105]],
        [[0.0092, 0], [0, 0.0294]],
    ],
}
TABLE_7 = [
    [[2963, 251], [0, 761]],
    [[14788, 1414], [0, 9116]],
    [[8130, 0], [0, 9576]],
    [[10374, 0], [0, 13570]],
    [[25325, 0], [0, 7747]],
]


@pytest.fixture
def example():
    return tm.MatrixRecovery(design([[1000, 1000]] * 3, 4, regions=[1, 2]))


def test_expected_recoveries_of_table_3(example):
    first = [[30, 30, 24, 27, 18.3, 21.3, 13.7, 16.2], [30, 40, 24, 30, 17.4, 21.0, 12.8, 15.3]]
    later = [[30, 30, 24, 27, 18.3, 21.3], [30, 40, 21, 26, 15.3, 18.4]]
    printed = np.concatenate([*first, *later, later[0][:4], later[1][:4]])
    assert_allclose(example.expected_recoveries(TABLE_3)["expected"], printed, atol=0.051)


def test_the_four_derived_rates_of_section_4(example):
    rates = example.derived_rates(TABLE_3)
    assert_allclose(rates["movement"].sel(interval=1), [[0.625, 0.375], [0.25, 0.75]])
    assert_allclose(rates["survival"].sel(interval=2), [0.8, 0.7])
    sizes = {1: 100_000, 2: 170_000}
    inflow = example.immigration(TABLE_3, sizes).sel(interval=2)
    assert_allclose(inflow["immigrants"], [[50_000, 30_000], [34_000, 85_000]])
    assert_allclose(inflow["immigration"], [[0.60, 0.26], [0.40, 0.74]], atol=0.005)
    harvest = example.harvest_derivation(TABLE_3, sizes, [[0.5, 0.6], [0.6, 0.4]]).sel(time=2)
    assert_allclose(harvest["harvest"], [[6000, 5000], [8500, 17_000]])
    assert_allclose(harvest["harvest_derivation"], [[0.41, 0.23], [0.59, 0.77]], atol=0.005)


def test_log_likelihood_at_table_5(herring):
    assert herring.log_likelihood(**TABLE_5) == pytest.approx(-25_592.63, abs=0.005)


def test_true_maximum(herring_mle):
    assert herring_mle.converged
    assert herring_mle.log_likelihood == pytest.approx(-25_590.86, abs=0.005)
    assert (herring_mle.n_parameters, herring_mle.n_unidentifiable) == (44, 0)
    assert herring_mle.aic == pytest.approx(2 * 25_590.86 + 88, abs=0.01)
    transition = herring_mle.estimates["transition"]
    assert_allclose(transition[:2], TABLE_5["transition"][:2], atol=0.001)
    assert_allclose(np.diag(transition.sel(interval=1950)), [0.692, 0.625], atol=0.0005)


def test_boundary_estimates_are_the_papers_zeros(herring_mle):
    for name, printed in TABLE_5.items():
        assert (herring_mle.se[name].isnull() == (np.array(printed) == 0)).all()
    assert {"transition[1946, N, S]", "recovery[1951, S, N]", "movement[1946, N, N]"} <= set(herring_mle.boundary)
    assert "transition[1946, S, N]" not in herring_mle.boundary


def test_saturated_model(herring_mle):
    test = tm.likelihood_ratio(herring_mle)
    assert herring_mle.log_likelihood + test.statistic / 2 == pytest.approx(-25_513.28, abs=0.005)
    assert test.df == 84 - 44
    assert test.p_value < 1e-10


def test_immigration_of_table_7(herring, herring_mle):
    stock = tm.datasets.wcvi_herring_stock_size()
    at_printed = herring.immigration(TABLE_5, stock)
    assert_allclose(at_printed["immigrants"], TABLE_7, atol=2.5)  # Table 5 is rounded to four places
    assert_allclose(at_printed["immigration"][:2, 0, 1], [0.248, 0.134], atol=0.001)
    at_maximum = herring.immigration(herring_mle, stock)
    assert_allclose(at_maximum.estimates["immigration"][:2, 0, 1], [0.248, 0.134], atol=0.001)
    assert_allclose(np.diag(at_maximum.se["immigrants"][0]), [370, 111], rtol=0.02)
    assert "immigrants[1946, N, S]" in at_maximum.boundary


def test_stock_errors_add_to_the_delta_method(herring, herring_mle):
    stock = tm.datasets.wcvi_herring_stock_size()
    se = herring.immigration(herring_mle, stock).se["immigrants"].sel(interval=1946, origin="N", destination="N")
    rate, rate_se = (part["transition"][0, 1, 1].item() for part in (herring_mle.estimates, herring_mle.se))
    assert se == pytest.approx(np.hypot(4472 * rate_se, 341 * rate), rel=1e-5)


def test_outside_errors_widen_the_posterior(herring, herring_fit):
    stock = tm.datasets.wcvi_herring_stock_size()
    reporting = pd.DataFrame({"region": ["N", "S"], "reporting": [0.5, 0.25], "se": [0.05, 0.0]})
    exact = herring.harvest_derivation(herring_fit, stock.drop(columns="se"), {"N": 0.5, "S": 0.25})
    vague = herring.harvest_derivation(herring_fit, stock.assign(se=0.2 * stock["tonnes"]), reporting)
    cell = {"time": 1947, "origin": "S", "destination": "S"}
    assert_allclose(exact["harvest"].sel(cell), herring_fit.posterior["recovery"].sel(cell) * 39_217 / 0.25)
    ratio = vague["harvest"] / exact["harvest"]
    assert ratio.sel(cell).std() == pytest.approx(0.2, rel=0.05)
    assert ratio.sel(cell).mean() == pytest.approx(1, abs=0.015)
    assert ratio.sel(cell | {"destination": "N"}).std() == pytest.approx(np.hypot(0.2, 0.105), rel=0.06)
    assert_allclose(vague["harvest_derivation"].sum("origin"), 1)
    assert "harvest_derivation[1947, S, N]" in tm.summary(vague, "harvest_derivation").index


def test_full_model_converges_at_default_settings(herring_fit, herring_mle):
    table = tm.summary(herring_fit)
    assert not herring_fit.sample_stats["diverging"].any()
    assert table["r_hat"].max() <= 1.01
    assert table[["ess_bulk", "ess_tail"]].min().min() >= 400
    survival = herring_fit.posterior["survival"].mean(("chain", "draw"))
    assert (abs(survival - herring_mle.estimates["survival"]) < herring_mle.se["survival"]).all()
