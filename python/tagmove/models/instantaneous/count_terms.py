"""The terms of a Poisson or negative binomial likelihood: every cell that can hold a recovery, empty or not."""

from functools import cached_property

import numpy as np
import pandas as pd

from tagmove.data.cohorts import Cohorts
from tagmove.engines.interface import StanData
from tagmove.errors import DataError
from tagmove.models import cohorts
from tagmove.models.counts import FAMILIES
from tagmove.models.instantaneous.cells import labelled
from tagmove.models.instantaneous.likelihood import LikelihoodTerms
from tagmove.models.instantaneous.parameters import StackedParameters
from tagmove.models.instantaneous.sources import Observation, fleet_ranks
from tagmove.models.instantaneous.structure import InstantaneousStructure
from tagmove.models.instantaneous.tree import CELL
from tagmove.results.outcomes import Outcomes


class CountTerms(LikelihoodTerms):
    def __init__(self, structure: InstantaneousStructure) -> None:
        super().__init__(structure, structure.gaps, unobserved=True)
        if not self.is_possible.any():
            raise DataError("No cell can hold a recovery. Check effort, reporting and tag_survival.")

    @cached_property
    def table(self) -> pd.DataFrame:
        """In the order of the labels, so that it is the same however the user ordered rows, regions and fleets."""
        structure = self.structure
        tree = self.tree
        found = structure.gaps.assign(release=tree.release_of_gap)
        found = found[found["observation"] != Observation.NOTHING]
        count = np.bincount(tree.cell_of(found), found["count"], len(tree.cells)).astype(np.int64)
        cells = tree.cells.assign(count=count, unnoticed=False)[self.is_possible]
        cells = cells.join(tree.releases.drop(columns="steps"), on="release")
        cells = cells.iloc[np.lexsort([fleet_ranks(structure.fleets)[cells["fleet"]], cells["observation"]])]
        parts = []
        for number, source in enumerate(structure.sources):
            assert isinstance(source.data, Cohorts)
            own = cells[structure.profiles.data_set[cells["profile"]] == number]
            cohort = own["profile"] - structure.profiles.of_rows_in(number)[0]
            parts.append(cohorts.in_label_order(source.data, own.assign(cohort=cohort, time=own["steps"])))
        return pd.concat(parts, ignore_index=True)[[*CELL, "profile", "start", "origin", "count", "unnoticed"]]

    def outcomes(self) -> Outcomes:
        structure = self.structure
        table = labelled(structure, self.table).assign(recovered=self.table["count"], count=1)
        limits = [cohorts.window(0, each.rows.max_liberty) for each in structure.sources if each.rows.max_liberty]
        return Outcomes(table, unit="cell", design="".join(limits) + repr(sorted(structure.released.tolist())))

    def stan_data(self, parameters: StackedParameters) -> StanData:
        return {
            **super().stan_data(parameters),
            "family": FAMILIES.index(self.structure.options.likelihood) + 1,
            "n_released": self.structure.released[self.table["profile"]].astype(float),
        }
