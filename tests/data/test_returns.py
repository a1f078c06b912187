import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tagmove as tm
from tagmove.facade import inside
from tests.designs import RECOVERY_COLUMNS


def tables():
    releases = pd.DataFrame(
        {"time": [2001, 2001, 2003], "region": ["S", "N", "S"], "count": [100, 50, 80]}, dtype=object
    )
    recoveries = [(2001, "S", 2001, "S", 5), (2001, "N", 2003, "S", 2), (2003, "S", 2004, "N", 7)]
    return {"releases": releases, "recoveries": pd.DataFrame(recoveries, columns=RECOVERY_COLUMNS, dtype=object)}


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("releases", "count", -1, "is negative"),
        ("recoveries", "count", 2.5, "not a whole number"),
        ("releases", "count", None, "needs a value"),
        ("releases", "count", np.inf, "not a finite number"),
        ("releases", "count", "many", "not a number"),
        ("releases", "count", 1e30, "is above"),
        ("releases", "region", "", "needs a value"),
        ("releases", "region", "s", "only by case or spaces"),
        ("releases", "time", 2001.5, "not a whole number"),
        ("releases", "time", 20011, "gap"),
        ("releases", "time", 1201, "gap"),
        ("recoveries", "count", -2, "is negative"),
        ("recoveries", "count", np.nan, "needs a value"),
        ("recoveries", "count", 51, "more than the 50 released"),
        ("recoveries", "time", 2000, "before the release"),
        ("recoveries", "release_time", 2003, r"no releases \(time 2003, region N\)"),
        ("recoveries", "region", "X", r"not one of 'S', 'N'.*regions=\["),
        ("recoveries", "release_region", "X", "not one of"),
    ],
)
def test_a_bad_cell_is_named(table, column, value, message):
    given = tables()
    given[table].loc[1, column] = value
    with pytest.raises(tm.DataError, match=f"{table}, row 1, column '{column}'.*{message}"):
        tm.TagReturns(**given)


def test_a_year_with_no_rows_is_a_time_step():
    assert tm.TagReturns(**tables()).times == (2001, 2002, 2003, 2004)
    assert tm.TagReturns(**tables(), times=range(2001, 2007)).times[-1] == 2006
    with pytest.raises(tm.DataError, match="row 2, column 'time': 2004 is not a step"):
        tm.TagReturns(**tables(), times=range(2001, 2004))


def test_named_times_follow_the_users_order():
    given = {name: table.replace({2001: "spring", 2003: "autumn", 2004: "winter"}) for name, table in tables().items()}
    with pytest.raises(tm.DataError, match="times="):
        tm.TagReturns(**given)
    returns = tm.TagReturns(**given, times=["spring", "summer", "autumn", "winter"])
    assert returns.recoveries["time"].tolist() == ["spring", "autumn", "winter"]


def test_regions_keep_the_users_order_and_need_no_releases():
    given = tables()
    assert tm.TagReturns(**given).regions == ("S", "N")
    given["recoveries"].loc[0, "region"] = "offshore"
    assert tm.TagReturns(**given, regions=["N", "offshore", "S"]).regions == ("N", "offshore", "S")
    with pytest.raises(tm.DataError, match="lists 'n' twice"):
        tm.TagReturns(**given, regions=["N", "n", "S"])


def test_zero_rows_of_a_full_grid_are_harmless():
    given = tables()
    given["recoveries"].loc[3] = (2003, "N", 2001, "S", 0)
    assert tm.TagReturns(**given).recoveries.equals(tm.TagReturns(**tables()).recoveries)


@given(st.integers(0, 1000))
def test_row_order_and_repeated_rows_change_nothing(seed):
    rng, whole, parts = np.random.default_rng(seed), tm.datasets.wcvi_herring(), []
    for table in (whole.releases, whole.recoveries):
        some = rng.binomial(table["count"], 0.5)
        parts.append(
            pd.concat([table.assign(count=some), table.assign(count=table["count"] - some)]).sample(
                frac=1, random_state=rng
            )
        )
    same = tm.TagReturns(*parts, regions=whole.regions)
    assert same.releases.equals(whole.releases) and same.recoveries.equals(whole.recoveries)
    assert inside(tm.MatrixRecovery(tm.TagReturns(*parts))).outcomes.table.equals(
        inside(tm.MatrixRecovery(whole)).outcomes.table
    )


def test_region_order_does_not_change_the_estimates(herring_mle):
    whole = tm.datasets.wcvi_herring()
    mle = tm.MatrixRecovery(tm.TagReturns(whole.releases[::-1], whole.recoveries[::-1])).maximize()
    assert list(mle.estimates["origin"]) == ["N", "S"]
    assert abs(mle.estimates - herring_mle.estimates).to_dataarray().max() < 1e-5


def test_other_headers():
    given = {name: table.rename(columns={"region": "Stock"}) for name, table in tables().items()}
    with pytest.raises(tm.DataError, match="no 'region' column.*'Stock'.*columns="):
        tm.TagReturns(**given)
    for columns in ({"region": "Stock"}, {"Stock": "region"}):
        assert tm.TagReturns(**given, columns=columns).regions == ("S", "N")


def test_a_class_must_be_in_both_tables():
    given = tables()
    with pytest.raises(tm.DataError, match="recoveries has no 'age' column"):
        tm.TagReturns(given["releases"].assign(age=3), given["recoveries"])


def test_an_id_column_taken_for_a_region_is_refused():
    releases = pd.DataFrame({"time": 1, "region": [f"tag{i}" for i in range(5000)], "count": 1})
    with pytest.raises(tm.DataError, match="row 100.*column of IDs"):
        tm.TagReturns(releases, pd.DataFrame(columns=RECOVERY_COLUMNS))


def test_the_data_cannot_be_changed_from_outside():
    given = tables()
    returns = tm.TagReturns(**given)
    given["releases"].loc[0, "count"] = 1
    shown = returns.releases
    shown["count"] = 0
    assert returns.releases["count"].sum() == 230


def classed_returns():
    releases = pd.DataFrame({"time": 1, "group": ["reward", "standard"], "age": 2, "count": [100, 200]})
    rows = [("reward", 1, "harvested", 9), ("reward", 1, "released", 4), ("standard", 1, "Harvested", 7)]
    recoveries = pd.DataFrame([*rows, ("standard", 2, None, 1)], columns=["group", "time", "fate", "count"])
    return tm.TagReturns(releases, recoveries.assign(release_time=1, age=2))


def test_fates_are_kept_and_models_see_their_sum():
    returns = classed_returns()
    assert list(returns.recoveries["fate"]) == ["harvested", "released", "harvested", "unknown"]
    cohorts = inside(returns)
    assert list(cohorts.cells["count"]) == [13, 7, 1]
    assert list(returns.select(group="reward").recoveries["fate"]) == ["harvested", "released"]
    harvested = returns.select(fate="harvested")
    assert (list(harvested.releases["count"]), list(harvested.recoveries["count"])) == ([100, 200], [9, 7])
    assert list(cohorts.with_counts(cohorts.released, cohorts.cells[:1]).recoveries["count"]) == [9, 4]
    assert "fate" not in cohorts.with_counts(cohorts.released, cohorts.cells.assign(count=2)).recoveries


def test_pool_sums_over_classes_and_fates():
    returns = classed_returns()
    assert inside(returns).pooled(["fate"]) == {"group": ("reward", "standard")}
    assert list(inside(returns.pool("group")).pooled()) == ["fate"]
    assert list(returns.pool("group").recoveries["count"]) == [16, 4, 1]
    for pooled in (returns.pool("group", "fate"), returns.pool()):
        assert (list(pooled.releases["count"]), list(pooled.recoveries["count"])) == ([300], [20, 1])
        assert not inside(pooled).pooled()
    with pytest.raises(tm.DataError, match=r"no class 'length'.*age, group, fate"):
        returns.pool("length")
