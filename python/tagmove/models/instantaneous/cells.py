"""The ends of gaps as counts: under the user's labels, for checks, and with a free chance each."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from tagmove.data.cohorts import TAGS_RETURNED, Cohorts
from tagmove.inference.predictive import CellProbabilities, Cells
from tagmove.models.instantaneous.likelihood import LikelihoodTerms, cell_probabilities
from tagmove.models.instantaneous.sources import Observation
from tagmove.models.instantaneous.structure import InstantaneousStructure
from tagmove.models.instantaneous.tree import checked_steps
from tagmove.results.rate_sets import Rates
from tagmove.results.totals import CellAxes

# By observation. The last is that of `Observation.NOTHING`.
_FATE_NAMES = np.array(["harvested", "released", "harvested", "released", "found alive", "found dead", "not seen"])


def labelled(structure: InstantaneousStructure, ends: pd.DataFrame) -> pd.DataFrame:
    """Rows of ``profile, start, origin, steps, observation, fleet, region`` under the user's labels."""
    regions = pd.Index(structure.regions)
    parts = []
    for number, source in enumerate(structure.sources):
        own = ends[structure.profiles.data_set[ends["profile"]] == number]
        observation = own["observation"].to_numpy()
        times = pd.Index(source.data.times)
        labels = {"release_time": times[own["start"]], "release_region": regions[own["origin"]]}
        if isinstance(source.data, Cohorts):
            traits = source.rows.covariates.iloc[own["profile"] - structure.profiles.of_rows_in(number)[0]]
            labels |= {str(name): column.to_numpy() for name, column in traits.items()}
        labels["time"] = times[own["start"] + own["steps"] - (not source.is_telemetry)]
        is_placed = ((observation != Observation.DEAD) & (observation != Observation.NOTHING)) | (len(regions) == 1)
        labels["region"] = regions[own["region"]].where(is_placed, "")
        if source.is_telemetry or source.tells_fates:
            labels["fate"] = _FATE_NAMES[observation]
        if (source.tags == 2).any():
            labels[TAGS_RETURNED] = observation // 2 + 1
        if source.tells_fleets:
            labels["fleet"] = pd.Index(structure.fleets)[own["fleet"]]
        if len(structure.sources) > 1:
            labels["data_set"] = np.full(len(own), number + 1)
        parts.append(pd.DataFrame({name: np.asarray(values, object) for name, values in labels.items()}, own.index))
    table = pd.concat(parts).loc[ends.index]
    return table.where(table.notna(), "").infer_objects()


def cells(
    terms: LikelihoodTerms, table_at: Callable[[Rates], np.ndarray], dispersion_at: Callable[[Rates], float | None]
) -> Cells:
    """Recoveries by cohort; and for histories the m-array, in which all kinds of fish are added up."""
    structure = terms.structure
    tree = terms.tree
    gaps = structure.gaps.assign(release=tree.release_of_gap, followed=checked_steps(structure, structure.gaps))
    groups = gaps.groupby(["release", "followed"], as_index=False)["count"].sum()
    group, cell = tree.cells_within(groups["release"].to_numpy(), groups["followed"].to_numpy())
    group = group[terms.is_possible[cell]]
    cell = cell[terms.is_possible[cell]]
    column = np.arange(len(group)) - np.searchsorted(group, group)

    listed = np.unique(cell)
    names = labelled(structure, tree.cells.iloc[listed].join(tree.releases.drop(columns="steps"), on="release"))
    row_of_cell = np.full(len(tree.cells), -1)
    row_of_cell[listed] = names.groupby(list(names), sort=False).ngroup()
    table = names.drop_duplicates(ignore_index=True)
    seen = gaps[(gaps["observation"] != Observation.NOTHING) & (gaps["steps"] <= gaps["followed"])]
    counts = np.bincount(row_of_cell[tree.cell_of(seen)], seen["count"], len(table)).astype(np.int64)
    index = np.full((len(groups), column.max(initial=0) + 1), -1)
    index[group, column] = row_of_cell[cell]

    def probabilities(rates: Rates) -> CellProbabilities:
        laid_out = np.zeros(index.shape)
        laid_out[group, column] = cell_probabilities(structure, tree, table_at(rates))[cell]
        return laid_out, dispersion_at(rates)

    where_seen = ("time", "region")  # each fate of a cohort has a total of its own
    axes = CellAxes(release=tuple(table.columns.drop(list(where_seen))), encounter=where_seen)
    size = groups["count"].to_numpy()
    if not structure.options.is_multinomial:  # each group is then a cohort
        size = structure.released[tree.releases["profile"].to_numpy()[groups["release"]]]
    return Cells(table.assign(count=counts), size, index, probabilities, axes)


def saturated(terms: LikelihoodTerms) -> tuple[float, int]:
    """The fit of a model with a free chance of each observation, at each step after each release."""
    structure = terms.structure
    tree = terms.tree
    ends = terms.table[terms.table["count"] > 0]
    ending = np.zeros((len(tree.releases), ends["steps"].max() + 1))
    np.add.at(ending, (ends["release"], ends["steps"]), ends["count"])
    followed = ending[:, ::-1].cumsum(axis=1)[:, ::-1]
    noticed = ends[ends["observation"] != Observation.NOTHING]
    places = noticed["release"].to_numpy(), noticed["steps"].to_numpy()
    unnoticed = followed.copy()
    np.subtract.at(unnoticed, places, noticed["count"].to_numpy())
    log_likelihood = noticed["count"] @ np.log(noticed["count"] / followed[places])
    log_likelihood += unnoticed[unnoticed > 0] @ np.log(unnoticed[unnoticed > 0] / followed[unnoticed > 0])

    possible = tree.cells[terms.is_possible]
    longest = (followed > 0).sum(axis=1) - 1
    is_return = structure.profiles.tags[tree.releases["profile"]] > 0
    counted = is_return[possible["release"]] | (possible["steps"] <= longest[possible["release"]])
    return float(log_likelihood), int(counted.sum())
