import numpy as np
import pytest

import tagmove as tm
from tagmove.results import container


def test_columns_and_values(herring_fit):
    table = tm.summary(herring_fit, "transition", interval=0.8)
    assert list(table) == ["mean", "sd", "lower", "median", "upper", "ess_bulk", "ess_tail", "r_hat", "note"]
    draws = herring_fit.posterior["transition"].sel(interval=1947, origin="S", destination="N").values
    row, az = table.loc["transition[1947, S, N]"], container.arviz()
    expected = [draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.1, 0.5, 0.9]), az.ess(draws), az.rhat(draws)]
    np.testing.assert_allclose(row.drop(["ess_tail", "note"]).astype(float), np.array(expected, float))


def test_unknown_names_and_objects_are_refused(herring_fit):
    with pytest.raises(tm.DataError, match="'survival'"):
        tm.summary(herring_fit, "survivl")
    with pytest.raises(tm.DataError, match="result of model.fit"):
        tm.summary({})


def test_a_poor_fit_warns_in_the_models_own_names(herring):
    with pytest.warns(tm.ConvergenceWarning) as caught:
        fit = herring.fit(seed=1, warmup=30, draws=40, target_accept=0.05, progress=False)
    text = " ".join(str(warning.message) for warning in caught)
    assert "diverged" in text and "R-hat is above 1.01 for" in text and "effective sample size" in text
    assert "[19" in text and "logit" not in text
    assert caught[0].filename == __file__
    assert "diverged" in tm.compare({"poor": fit})["warnings"].item()
