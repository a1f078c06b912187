"""Records to which the model gives probability zero, whatever its free rates."""

import numpy as np
import pandas as pd

from tagmove.data.cohorts import Cohorts
from tagmove.data.encounters import Encounters
from tagmove.errors import DataError, muted
from tagmove.models import cohorts
from tagmove.models.instantaneous.cells import labelled
from tagmove.models.instantaneous.likelihood import LikelihoodTerms
from tagmove.models.instantaneous.options import InstantaneousOptions
from tagmove.models.instantaneous.sources import RECOVERY, recovery_ends
from tagmove.models.instantaneous.structure import InstantaneousStructure
from tagmove.models.notes import refuse_or_drop

_WHY = "a fixed rate, no effort or no search rules them out"


def possible_terms(
    data: list[Cohorts | Encounters], options: InstantaneousOptions
) -> tuple[LikelihoodTerms, pd.DataFrame]:
    """The terms of the data less any impossible animals, and a table of those. They are refused unless dropped."""
    structure = InstantaneousStructure(data, options)
    terms = LikelihoodTerms(structure, structure.gaps)
    failed = structure.gaps[(terms.probabilities(structure.interior) <= 0)[terms.of_gap]].drop_duplicates(
        ["outcome", "row"]
    )
    if failed.empty:
        return terms, pd.DataFrame()
    listed = labelled(structure, failed).assign(count=failed["count"]).reset_index(drop=True)
    advice = ""
    has_strayed = (failed["steps"] == 1) & (failed["region"] != failed["origin"])
    if structure.timing == "after" and has_strayed.mean() > 0.5:
        advice = "Fish caught elsewhere in their first step need movement_timing='continuous' or 'before'."
    refuse_or_drop(listed, options.impossible, _WHY, advice)

    number = structure.profiles.data_set[failed["profile"]]
    with muted():
        rest = [_without(structure, i, failed[number == i]) for i in range(len(data))]
        structure = InstantaneousStructure(rest, options)
    return LikelihoodTerms(structure, structure.gaps), listed


def _without(structure: InstantaneousStructure, number: int, gaps: pd.DataFrame) -> Cohorts | Encounters:
    """A data set less the animals of some of its gaps. Counts that are not multinomial keep their releases."""
    data = structure.sources[number].data
    if isinstance(data, Encounters):
        rows = np.setdiff1d(np.arange(len(data.count)), gaps["row"])
        if not len(rows):
            raise DataError(f"The model gives probability zero to every history: {_WHY}. Change the model.")
        return data.take(rows)
    ends = gaps.assign(cohort=gaps["row"], time=gaps["start"] + gaps["steps"] - 1)
    found = recovery_ends(data, structure.fleets)
    is_failed = pd.MultiIndex.from_frame(found[RECOVERY]).isin(pd.MultiIndex.from_frame(ends[RECOVERY]))
    released = data.released
    if structure.options.is_multinomial:
        released = released - cohorts.by_cohort(data, found[is_failed])
    return data.with_tables(data.releases.assign(count=released), data.cell_table(data.cells_by_fate[~is_failed]))
