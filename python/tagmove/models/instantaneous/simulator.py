"""New data for the same releases, searches and tag lives."""

from dataclasses import replace

import numpy as np
import pandas as pd

from tagmove.data.cohorts import TAGS_RETURNED, Cohorts, most_recoveries
from tagmove.data.encounters import Encounters
from tagmove.data.state_codes import FOUND_DEAD, MISSED, NOT_SOUGHT
from tagmove.models.counts import draw_counts
from tagmove.models.instantaneous.likelihood import LikelihoodTerms, cell_probabilities
from tagmove.models.instantaneous.rates import N_RETURNS
from tagmove.models.instantaneous.sources import FATES, last_chance
from tagmove.models.instantaneous.steps import StepHazards
from tagmove.models.instantaneous.structure import InstantaneousStructure


def simulate_returns(
    terms: LikelihoodTerms, number: int, rate: np.ndarray, dispersion: float | None, rng: np.random.Generator
) -> Cohorts:
    """Of the data set with this position, and multinomial unless there is a dispersion.

    The terms must follow every cohort as far as it is observed.
    """
    structure = terms.structure
    tree = terms.tree
    source = structure.sources[number]
    profiles = structure.profiles
    assert isinstance(source.data, Cohorts)
    cells = tree.cells.join(tree.releases.drop(columns="steps"), on="release")
    cells = cells.assign(chance=cell_probabilities(structure, tree, rate))[
        profiles.data_set[cells["profile"]] == number
    ]
    cohort = cells["profile"].to_numpy() - profiles.of_rows_in(number)[0]
    column = np.arange(len(cohort)) - np.searchsorted(cohort, cohort)
    probabilities = np.zeros((len(source.data), column.max() + 2))  # the last takes the tags that never come back
    probabilities[cohort, column] = cells["chance"]
    probabilities /= np.maximum(probabilities.sum(axis=1, keepdims=True), 1)
    if dispersion is None:
        counts = rng.multinomial(source.data.released, probabilities)[cohort, column]
    else:
        expected = source.data.released[:, None] * probabilities
        counts = draw_counts(expected, dispersion, most_recoveries(source.data), rng)[cohort, column]

    found = counts > 0
    observation = cells["observation"].to_numpy()[counts > 0]
    positions = {
        "cohort": cohort,
        "time": cells["start"] + cells["steps"] - 1,
        "region": cells["region"],
        "count": counts,
    }
    recoveries = source.data.cell_table(pd.DataFrame(positions)[found])
    if source.tells_fates and (structure.has_releases or source.data.fates):
        recoveries["fate"] = np.array(FATES)[observation % 2]
    if (source.tags == 2).any():
        recoveries[TAGS_RETURNED] = observation // 2 + 1
    design = source.data
    if source.tells_fleets:
        recoveries["fleet"] = pd.Index(structure.fleets)[cells["fleet"][found]]
        design = replace(design, fleets=structure.fleets)
    return replace(design.with_tables(design.releases, recoveries), simulated=True)


def simulate_histories(
    structure: InstantaneousStructure, number: int, rate: np.ndarray, rng: np.random.Generator
) -> Encounters:
    """Fish by fish. One that was censored is followed for as long as it really was."""
    source = structure.sources[number]
    size = len(structure.regions)
    real = source.data
    assert isinstance(real, Encounters)
    row = np.repeat(np.arange(len(real.count)), real.count)
    profile = structure.profiles.of_rows_in(number)[row]
    first = real.first[row]
    last = last_chance(real)[row]
    fish = np.arange(len(row))
    code_of_region = np.full(size, MISSED)
    code_of_region[source.regions] = np.arange(len(source.regions))
    codes = np.where(real.codes[row] == NOT_SOUGHT, NOT_SOUGHT, MISSED).astype(real.codes.dtype)
    codes[fish, first] = real.codes[row, first]

    steps = StepHazards.of(structure, rate)
    died = steps.exposure * steps.leaves_carcass[:, None]
    cumulative = np.concatenate([steps.onward, died], axis=2).cumsum(axis=2)
    # Alive in a region, then dead in one, then gone.
    state = source.regions[codes[fish, first]]
    gone = 2 * size
    harvested = np.zeros(len(row), bool)
    for step in range(len(real.intervals)):
        followed = (first <= step) & (step < last)
        alive = np.flatnonzero(followed & (state < size))
        limits = cumulative[structure.regime_at(profile[alive], step)[:, 0], state[alive]]
        if real.reports_harvest:
            limits = np.column_stack(
                [limits, limits[:, -1] + _reported(structure, steps, rate, profile[alive], step, state[alive])]
            )
        state[alive] = (rng.random(len(alive))[:, None] >= limits).sum(axis=1)
        is_reported = (state == gone) & np.isin(fish, alive) & real.reports_harvest
        harvested |= is_reported

        is_dead = state >= size
        region = state % size
        at = np.full(len(row), step)
        of_live, of_dead = (structure.detection_at(profile, at, dead=dead)[fish, region] for dead in (False, True))
        found = followed & (state < gone) & (rng.random(len(row)) < rate[np.where(is_dead, of_dead, of_live)])
        codes[found, step + 1] = np.where(is_dead, FOUND_DEAD, code_of_region[region])[found]
        codes[
            followed & ~found & ~structure.profiles.searched[profile, structure.profiles.column(profile, step), 0],
            step + 1,
        ] = NOT_SOUGHT
        codes[is_reported, step + 1] = FOUND_DEAD
        state[is_dead & (found | (not structure.carcass_stays))] = gone

    is_dead = codes == FOUND_DEAD
    end = np.where(is_dead.any(axis=1), is_dead.argmax(axis=1), last)
    drawn = real.take(row, count=1, last=last, lost=False, end=end)
    if real.reports_harvest:
        drawn = replace(drawn, rows=drawn.rows.assign(harvested=harvested))
    if len(row) > len(real.count):
        drawn = replace(drawn, named=False, rows=drawn.rows.assign(animal=fish))
    return replace(drawn, codes=codes, simulated=True, dead=real.dead_label if real.found_dead.any() else real.dead)


def _reported(
    structure: InstantaneousStructure,
    steps: StepHazards,
    rate: np.ndarray,
    profile: np.ndarray,
    step: int,
    region: np.ndarray,
) -> np.ndarray:
    """The chance that each of some fish is harvested in a step, and reported."""
    regime = structure.regime_at(profile, step)[:, 0]
    at = np.full(len(profile), step)
    reporting = [rate[structure.at("reporting", profile, at, fleet * N_RETURNS)] for fleet in range(structure.n_fleets)]
    return np.einsum("nr,fnr,fnr->n", steps.exposure[regime, region], steps.caught[0][:, regime], reporting)
