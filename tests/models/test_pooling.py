import numpy as np
import pandas as pd
import pytest

import tagmove as tm

RELEASES = pd.DataFrame({"time": [2001, 2002, 2003], "count": 100_000})
MODELS = [
    lambda returns: tm.MatrixRecovery(returns),
    lambda returns: tm.SpatialBrownie(returns, reporting=0.5),
    lambda returns: tm.AgeStructured(returns, age_length_key={2: 1, 3: 1}, reporting=0.5),
]


def exact(rate, total, reporting, **label):
    share = reporting * rate / total * -np.expm1(-total)
    rows = [(2001 + i, 2001 + j, round(1e5 * share * np.exp(-total * (j - i)))) for i in range(3) for j in range(i, 5)]
    return pd.DataFrame(rows, columns=["release_time", "time", "count"]).assign(**label)


def with_rewards():
    releases = pd.concat([RELEASES.assign(group=group) for group in ("standard", "reward")])
    return tm.TagReturns(
        releases, pd.concat([exact(0.2, 0.4, 0.5, group="standard"), exact(0.2, 0.4, 1, group="reward")])
    )


def with_fates():
    return tm.TagReturns(
        RELEASES, pd.concat([exact(0.2, 0.5, 0.5, fate="harvested"), exact(0.1, 0.5, 0.5, fate="released")])
    )


@pytest.mark.parametrize("build", MODELS)
@pytest.mark.parametrize(("name", "data"), [("group", with_rewards), ("fate", with_fates)])
def test_pooling_is_announced_and_can_be_confirmed(build, name, data):
    with pytest.warns(UserWarning, match=f"pooled over {name}.*returns.pool\\('{name}'\\)"):
        assert f"pooled over {name}" in repr(build(data()))
    assert "pooled" not in repr(build(data().pool(name)))


@pytest.mark.parametrize(("group", "reporting"), [("standard", 0.5), ("reward", 1)])
def test_a_group_by_itself_gives_the_true_rates(group, reporting):
    model = tm.SpatialBrownie(
        with_rewards().select(group=group), effort=1, reporting=reporting, likelihood="multinomial"
    )
    np.testing.assert_allclose(
        tm.summary(model.maximize(), ["natural_mortality", "catchability"])["estimate"], 0.2, atol=1e-3
    )
