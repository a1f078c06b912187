"""The multinomial fates of release cohorts, shared by the tag-return models."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from tagmove.data.returns import TagReturns
from tagmove.errors import DataError
from tagmove.inference.predictive import Cells
from tagmove.models.checks import settle_impossible
from tagmove.results.outcomes import Outcomes
from tagmove.tables.table import label_key

NEVER = -1  # the time and region of a tag that did not come back


def check_returns(returns: object) -> TagReturns:
    if not isinstance(returns, TagReturns):
        raise DataError(f"The model takes tm.TagReturns(releases, recoveries), not {type(returns).__name__}.")
    return returns


def at_cells(cells: pd.DataFrame, array: np.ndarray) -> np.ndarray:
    """The values of a (cohort, time, region) array at each row of ``cells``."""
    return array[cells["cohort"], cells["time"], cells["region"]]


def cell_rows(counts: np.ndarray, listed: np.ndarray, column: str = "count") -> pd.DataFrame:
    """The listed cells of a (cohort, time, region) array as rows."""
    cohort, time, region = np.nonzero(listed)
    return pd.DataFrame({"cohort": cohort, "time": time, "region": region, column: counts[listed]})


def recovery_array(returns: TagReturns) -> np.ndarray:
    counts = np.zeros((len(returns._cohorts), len(returns.times), len(returns.regions)), int)
    cells = returns._cells
    counts[cells["cohort"], cells["time"], cells["region"]] = cells["count"]
    return counts


def without_impossible(
    returns: TagReturns,
    possible: np.ndarray,
    choice: str,
    reason: str,
    *,
    keep_releases: bool = False,
    advice: str = "",
) -> tuple[TagReturns, pd.DataFrame]:
    """The data less the fish recovered where the model cannot have them, and a table of those fish."""
    allowed = at_cells(returns._cells, possible)
    dropped = returns._cells[~allowed]
    listed = returns._cell_table(dropped)
    settle_impossible(listed, choice, reason, advice)
    if dropped.empty:
        return returns, listed
    released = returns._cohorts["count"] - (0 if keep_releases else by_cohort(returns, dropped))
    return returns._with(released, returns._cells[allowed], simulated=returns.simulated), listed


def fates(returns: TagReturns, also: np.ndarray | None = None) -> pd.DataFrame:
    return fate_rows(returns, recovery_array(returns), returns._cohorts["count"].to_numpy(), also)


def fate_rows(returns: TagReturns, counts: np.ndarray, released: np.ndarray, also: np.ndarray | None) -> pd.DataFrame:
    """Each fate that some fish had, or that ``also`` marks: positions and ``count``.

    The order follows the labels, so it is the same however the user ordered rows and regions.
    """
    unseen = released - counts.sum(axis=(1, 2))
    never = pd.DataFrame({"cohort": np.arange(len(unseen)), "time": NEVER, "region": NEVER, "count": unseen})
    parts = [cell_rows(counts, counts > 0), never[unseen > 0]] if also is None else [cell_rows(counts, also), never]
    return in_label_order(returns, pd.concat(parts, ignore_index=True))


def in_label_order(returns: TagReturns, cells: pd.DataFrame) -> pd.DataFrame:
    def ranks(names: tuple[object, ...]) -> np.ndarray:
        return np.argsort(np.argsort([label_key(label) for label in names]))

    cohorts, regions = returns._cohorts.iloc[cells["cohort"]], ranks(returns.regions)
    keys = [
        cohorts["time"],
        regions[cohorts["region"]],
        *(ranks(names)[cohorts[name]] for name, names in returns._classes.items()),
        cells["time"],
        regions[cells["region"]],
    ]
    return cells.iloc[np.lexsort(keys[::-1])].reset_index(drop=True)


def fate_outcomes(returns: TagReturns, table: pd.DataFrame, window: str = "") -> Outcomes:
    """The fates under the user's labels, with an empty time and region for tags never recovered."""
    labelled, never = returns._cell_table(table), table["time"] == NEVER
    for column in ("time", "region"):
        labelled[column] = labelled[column].astype(str).mask(never, "")
    return Outcomes(labelled, design=design(returns) + window)


def fate_data(returns: TagReturns, table: pd.DataFrame) -> dict[str, object]:
    """The Stan data that describe cohorts and their fates."""
    return {
        "n_regions": len(returns.regions),
        "n_times": len(returns.times),
        "n_cohorts": len(returns._cohorts),
        "release_time": returns._cohorts["time"] + 1,
        "release_region": returns._cohorts["region"] + 1,
        "n_outcomes": len(table),
        "cohort": table["cohort"] + 1,
        "recovery_time": table["time"] + 1,
        "recovery_region": table["region"] + 1,
        "n_fish": table["count"].astype(float),
    }


def design(returns: TagReturns) -> str:
    return repr([list(map(str, returns.times)), sorted(map(str, returns.regions))])


def labels(returns: TagReturns) -> dict[str, object]:
    return {"times": returns.times, "regions": returns.regions, "cohorts": returns.releases.to_dict("records")}


def expected_table(returns: TagReturns, expected: np.ndarray, listed: np.ndarray) -> pd.DataFrame:
    cells = cell_rows(recovery_array(returns), listed)
    return returns._cell_table(cells.assign(expected=at_cells(cells, expected)))


def recovery_cells(
    returns: TagReturns, listed: np.ndarray, size: Any, chances: Callable[[Any], tuple[np.ndarray, float | None]]
) -> Cells:
    """The listed (cohort, time, region) cells, given each cohort's size and its chances in an array of that shape."""

    def flat(rates: Any) -> tuple[np.ndarray, float | None]:
        values, dispersion = chances(rates)
        return values.reshape(len(values), -1), dispersion

    index = np.where(listed.ravel(), np.cumsum(listed) - 1, -1).reshape(len(listed), -1)
    return Cells(returns._cell_table(cell_rows(recovery_array(returns), listed)), np.asarray(size), index, flat)


def saturated(table: pd.DataFrame, possible: np.ndarray) -> tuple[float, int]:
    """The log-likelihood and parameter count when each of these fates has its own probability."""
    shares = table["count"] / table.groupby("cohort")["count"].transform("sum")
    return float(table["count"] @ np.log(shares)), int(possible.sum())


def by_cohort(returns: TagReturns, cells: pd.DataFrame) -> np.ndarray:
    return np.bincount(cells["cohort"], cells["count"], len(returns._cohorts)).astype(np.int64)
