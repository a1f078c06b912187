"""What the models of tag returns share: the multinomial fates of release cohorts."""

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from tagmove.data.cohorts import TAGS_AT_RELEASE, TAGS_RETURNED, Cohorts
from tagmove.data.returns import TagReturns
from tagmove.errors import DataError, some, warn
from tagmove.facade import inside, wrapped
from tagmove.inference.predictive import Cells
from tagmove.models.notes import refuse_or_drop
from tagmove.results.flags import flag_simulated
from tagmove.results.outcomes import Outcomes
from tagmove.results.rate_sets import Rates, Result, rate_sets
from tagmove.results.totals import CellAxes
from tagmove.tables.table import label_key

NEVER = -1  # the time and region of a tag that did not come back
POOLED_FLEETS = "Pooled fleets need one reporting rate: the mean of theirs, weighted by their catches."


def check_returns(returns: object) -> Cohorts:
    """For a model of whole fish and whole steps."""
    if not isinstance(returns, TagReturns):
        raise DataError(f"The model takes tm.TagReturns(releases, recoveries), not {type(returns).__name__}.")
    cohorts = inside(returns)
    cohorts.refuse_fractions("Give raw counts, or use tm.InstantaneousRates with likelihood='negative_binomial'.")
    if cohorts.dates:
        cohorts.dates.warn_if_needed()
    return cohorts


def at_cells(cells: pd.DataFrame, array: np.ndarray) -> np.ndarray:
    """The values of a (cohort, time, region) array at each row of ``cells``."""
    return array[cells["cohort"], cells["time"], cells["region"]]


def cell_rows(counts: np.ndarray, listed: np.ndarray, column: str = "count") -> pd.DataFrame:
    """The listed cells of a (cohort, time, region) array as rows."""
    cohort, time, region = np.nonzero(listed)
    return pd.DataFrame({"cohort": cohort, "time": time, "region": region, column: counts[listed]})


def simulated_returns(returns: Cohorts, found: np.ndarray) -> TagReturns:
    """The same releases, with (cohort, time, region) recoveries that were simulated."""
    return wrapped(
        TagReturns, replace(returns.with_counts(returns.released, cell_rows(found, found > 0)), simulated=True)
    )


def without_impossible(
    returns: Cohorts, possible: np.ndarray, choice: str, reason: str, *, keep_releases: bool = False, advice: str = ""
) -> tuple[Cohorts, pd.DataFrame]:
    """The data less the fish recovered where the model cannot have them, and a table of those fish."""
    allowed = at_cells(returns.cells, possible)
    dropped = returns.cells[~allowed]
    listed = returns.cell_table(dropped)
    refuse_or_drop(listed, choice, reason, advice)
    if dropped.empty:
        return returns, listed
    released = returns.released - (0 if keep_releases else by_cohort(returns, dropped))
    return returns.with_counts(released, returns.cells[allowed]), listed


def fates(returns: Cohorts, also: np.ndarray | None = None) -> pd.DataFrame:
    return fate_rows(returns, returns.recovered, returns.released, also)


def fate_rows(returns: Cohorts, counts: np.ndarray, released: np.ndarray, also: np.ndarray | None) -> pd.DataFrame:
    """Each fate that some fish had, or that ``also`` marks: positions and ``count``.

    The order follows the labels, so it is the same however the user ordered rows and regions.
    """
    unseen = released - counts.sum(axis=(1, 2))
    never = pd.DataFrame({"cohort": np.arange(len(unseen)), "time": NEVER, "region": NEVER, "count": unseen})
    if also is None:
        recovered = cell_rows(counts, counts > 0)
        never = never[unseen > 0]
    else:
        recovered = cell_rows(counts, also)
    return in_label_order(returns, pd.concat([recovered, never], ignore_index=True))


def in_label_order(returns: Cohorts, cells: pd.DataFrame) -> pd.DataFrame:
    def ranks(names: tuple[object, ...]) -> np.ndarray:
        return np.argsort(np.argsort([label_key(label) for label in names]))

    cohorts = returns.table.iloc[cells["cohort"]]
    regions = ranks(returns.regions)
    keys = [
        cohorts["time"],
        regions[cohorts["region"]],
        *(ranks(names)[cohorts[name]] for name, names in returns.classes.items()),
        cells["time"],
        regions[cells["region"]],
    ]
    return cells.iloc[np.lexsort(keys[::-1])].reset_index(drop=True)


def window(removed: int, max_liberty: int) -> str:
    """The steps at liberty that are observed, as a part of the fingerprint of the data."""
    return repr([removed, max_liberty])


def fate_outcomes(returns: Cohorts, table: pd.DataFrame, window: str = "") -> Outcomes:
    """The fates under the user's labels, with an empty time and region for tags never recovered."""
    labelled = returns.cell_table(table)
    never = table["time"] == NEVER
    for column in ("time", "region"):
        labelled[column] = labelled[column].astype(str).mask(never, "")
    return Outcomes(labelled, design=design(returns) + window)


def fate_data(returns: Cohorts, table: pd.DataFrame) -> dict[str, object]:
    """The Stan data that describe cohorts and their fates."""
    return {
        "n_regions": len(returns.regions),
        "n_times": len(returns.times),
        "n_cohorts": len(returns.table),
        "release_time": returns.release_step + 1,
        "release_region": returns.release_region + 1,
        "n_outcomes": len(table),
        "cohort": table["cohort"] + 1,
        "recovery_time": table["time"] + 1,
        "recovery_region": table["region"] + 1,
        "n_fish": table["count"].astype(float),
    }


def design(returns: Cohorts) -> str:
    return repr([list(map(str, returns.times)), sorted(map(str, returns.regions))])


def labels(returns: Cohorts) -> dict[str, object]:
    return {"times": returns.times, "regions": returns.regions, "cohorts": returns.releases.to_dict("records")}


def mean_expected(returns: Cohorts, probabilities: Callable[[Rates], np.ndarray], result: Result) -> np.ndarray:
    """Expected recoveries by cohort, time and region, averaged over the draws of a fit."""
    return np.mean([probabilities(rates) for rates in rate_sets(result)], axis=0) * returns.released[:, None, None]


def expected_table(returns: Cohorts, expected: np.ndarray, listed: np.ndarray) -> pd.DataFrame:
    cells = cell_rows(returns.recovered, listed)
    return flag_simulated(returns.cell_table(cells.assign(expected=at_cells(cells, expected))), returns.simulated)


def recovery_cells(
    returns: Cohorts,
    listed: np.ndarray,
    size: np.ndarray,
    probabilities: Callable[[Rates], tuple[np.ndarray, float | None]],
) -> Cells:
    """The listed (cohort, time, region) cells, given each cohort's size and its chances in an array of that shape."""

    def flat(rates: Rates) -> tuple[np.ndarray, float | None]:
        values, dispersion = probabilities(rates)
        return values.reshape(len(values), -1), dispersion

    index = np.where(listed.ravel(), np.cumsum(listed) - 1, -1).reshape(len(listed), -1)
    axes = CellAxes(release=("release_time", "release_region", *returns.classes), encounter=("time", "region"))
    return Cells(returns.cell_table(cell_rows(returns.recovered, listed)), np.asarray(size), index, flat, axes)


def saturated(table: pd.DataFrame, possible: np.ndarray) -> tuple[float, int]:
    """The log-likelihood and parameter count when each of these fates has its own probability."""
    shares = table["count"] / table.groupby("cohort")["count"].transform("sum")
    return float(table["count"] @ np.log(shares)), int(possible.sum())


def by_cohort(returns: Cohorts, cells: pd.DataFrame) -> np.ndarray:
    return np.bincount(cells["cohort"], cells["count"], len(returns.table)).astype(np.int64)


PLAIN_OBSERVATIONS = ("release_time", "release_region", "released", "recovered")


def plain_data(returns: Cohorts) -> dict[str, object]:
    return {
        "n_regions": len(returns.regions),
        "n_times": len(returns.times),
        "n_cohorts": len(returns),
        "release_time": returns.release_step + 1,
        "release_region": returns.release_region + 1,
        "released": returns.released,
        "recovered": returns.recovered,
    }


def fate_entries(returns: Cohorts, fates: pd.DataFrame) -> np.ndarray:
    """Where each of these fates stands, from 1, in the order of cohort, time and region, with never last."""
    time = fates["time"].mask(fates["time"] == NEVER, len(returns.times))
    return np.argsort(np.lexsort([fates["region"], time, fates["cohort"]])) + 1


def warn_of_pooling(returns: Cohorts, used: Collection[str] = ()) -> list[str]:
    """Warn of each class that is pooled, and return a line on each for the printed model."""
    notes = []
    for name, labels in returns.pooled(used).items():
        notes.append(f"pooled over {name}: {some(labels, 6)}")
        if name == "fate":
            harm = "Every returned tag counts as a death by fishing, so F is too high if some fish were let go. "
            harm += "tm.InstantaneousRates tells the fates apart."
        elif name == "fleet":
            harm = f"{POOLED_FLEETS} tm.InstantaneousRates tells them apart."
        elif name in (TAGS_AT_RELEASE, TAGS_RETURNED):
            harm = "Lost tags count as natural deaths. tm.InstantaneousRates estimates their loss from double tags."
        else:
            harm = (
                "If their rates or reporting differ, the estimates are biased. "
                f"tm.InstantaneousRates lets them differ, as in reporting=tm.Rate(by=[{name!r}]). "
                f"Or fit each by itself with returns.select({name}={labels[0]!r})."
            )
        warn(f"The model is {notes[-1]}. {harm} To confirm the pooling, give it returns.pool({name!r}).")
    return notes
