import numpy as np
import pandas as pd
import pytest
import xarray as xr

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


@pytest.mark.parametrize("kind", ["herring_fit", "herring_mle"])
def test_a_tidy_table_has_the_same_rows_under_their_labels(kind, request):
    result = request.getfixturevalue(kind)
    named, tidy = (tm.summary(result, ["survival", "movement"], tidy=tidy) for tidy in (False, True))
    assert list(tidy) == ["variable", "interval", "origin", "destination", *named]
    labels = tidy[["interval", "origin", "destination"]].astype(object)
    cells = [", ".join(map(str, row.dropna())) for _, row in labels.iterrows()]
    assert [f"{name}[{cell}]" for name, cell in zip(tidy["variable"], cells, strict=True)] == list(named.index)
    pd.testing.assert_frame_equal(tidy[list(named)], named.reset_index(drop=True))


def test_a_tidy_table_keeps_awkward_labels_and_its_marks():
    values = np.random.default_rng(0).random((2, 50, 2, 2))
    coords = {"note": ["a, b", "c]"], "year": [2001, 2005]}
    draws = xr.Dataset({"x": (("chain", "draw", "note", "year"), values)}, coords, {"data": "simulated"})
    table = tm.summary(draws.assign(one=xr.ones_like(draws["x"][..., 0, 0].drop_vars(coords))), tidy=True)
    assert table["note_label"][:4].tolist() == ["a, b", "a, b", "c]", "c]"] and table["note"].iloc[-1] == "fixed"
    assert table.to_csv(index=False).splitlines()[2].startswith('x,"a, b",2005,')
    assert table.columns.name == "simulated data"
