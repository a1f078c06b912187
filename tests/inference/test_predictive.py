import matplotlib.pyplot as plt
import numpy as np
import pytest

import tagmove as tm
from tagmove.results import container

pytestmark = pytest.mark.filterwarnings("ignore::tagmove.ConvergenceWarning")


@pytest.fixture(scope="module")
def case():
    model = tm.ArnasonSchwarz(tm.Histories(["111", "110", "101", "100"], counts=[200, 80, 30, 90]))
    fit = model.fit(seed=1, chains=2, draws=200, warmup=150, progress=False)
    return model, fit, model.with_predictive(fit, draws=100, seed=1)


def test_the_counts_are_drawn_around_the_m_array(case):
    _, fit, added = case
    new, observed = added["posterior_predictive"]["cell_count"], added["observed_data"]["cell_count"]
    assert new.sizes == {"chain": 2, "draw": 50, "cell": 3} and new["draw"][-1] == 199
    assert observed.values.tolist() == [280, 30, 200]
    np.testing.assert_allclose(new.mean(("chain", "draw")), observed, atol=12)
    assert "posterior_predictive" not in container.groups(fit) and "cell_count" not in fit["observed_data"]


def test_arviz_draws_them(case):
    az = container.arviz()
    for name in ["plot_ppc"] if az.__version__.startswith("0.") else ["plot_ppc_rootogram", "plot_ppc_tstat"]:
        plt.close("all")
        getattr(az, name)(case[2])
        assert any(axes.has_data() for axes in plt.gcf().axes)


def test_the_copy_is_still_a_whole_fit(case, tmp_path):
    model, fit, added = case
    tm.save(added, tmp_path / "fit.nc")
    again = model.with_predictive(tm.load(tmp_path / "fit.nc"), draws=1, seed=1)
    assert again["posterior_predictive"].sizes["draw"] == 1
    assert tm.loo(again).elpd == tm.loo(fit).elpd and str(tm.check(again)) == str(tm.check(fit))


def test_other_results_are_refused(case, herring, herring_mle):
    with pytest.raises(tm.DataError, match="model.predictive"):
        herring.with_predictive(herring_mle)
    assert herring.predictive(herring_mle, seed=1)["replicated"].size
    with pytest.raises(tm.DataError, match="not of this model"):
        herring.with_predictive(case[1])
