"""The pooled program for animals that differ in one measurement, at a cost that does not grow with their number.

A gap's log-probability is smooth in the measurement, so it is close to the polynomial through its values at some
Chebyshev nodes. Summed over animals, that is each gap at each node, counted at the sum of its animals' Lagrange
weights. The weights are data, and some are negative. Inference checks the result against `Interpolated.exact`.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from tagmove.engines.interface import StanData, read_program
from tagmove.errors import DataError
from tagmove.models.arnason_schwarz.interpolation_check import log_likelihood
from tagmove.models.arnason_schwarz.interpolation_nodes import Measurement, Nodes, smooth_measurement
from tagmove.models.arnason_schwarz.pooled import Pooled, planned, regime_work, with_unobserved_gaps
from tagmove.models.arnason_schwarz.structure import Structure
from tagmove.models.rate_draws import flat_values
from tagmove.rates.variables import combine

NODE_COUNTS = (16, 24, 36, 54, 80)
_PER_GAP = 0.7  # the work of a gradient, in cells of the exact pass
_COURSE = ["start", "from", "stop", "to"]


def interpolations(structure: Structure, work_otherwise: float) -> Iterator["Interpolated"]:
    """With ever more nodes, while that saves work. None unless a measurement enters the model smoothly."""
    measurement = smooth_measurement(structure, NODE_COUNTS[-1])
    if measurement is None:
        return
    for count in NODE_COUNTS:
        candidate = Interpolated(structure, measurement, Nodes.of(measurement, count))
        if candidate.work() > work_otherwise:
            return
        try:
            candidate.data  # noqa: B018
        except DataError:  # too large for the pooled program
            return
        yield candidate


@dataclass(frozen=True, eq=False)
class Interpolated:
    structure: Structure
    measurement: Measurement
    nodes: Nodes

    @property
    def source(self) -> str:
        return read_program(Pooled.file)

    @property
    def sensitive(self) -> list[str]:
        return [self.structure.designs[name].spec.effect_name for name in self.measurement.rates]

    @cached_property
    def data(self) -> StanData:
        at_nodes = self._at(self.nodes.like, self.nodes.values)
        return planned(at_nodes, self._gaps)[0]

    def work(self) -> float:
        """Within a kind of animal, each node has as many distinct steps as any one animal."""
        timelines, examples = self.structure.timelines, self.measurement.examples
        n_regimes = len(np.unique(self.measurement.step_kinds[examples])) * self.nodes.count
        n_regimes += len(np.unique(timelines[self.nodes.apart]))
        courses, _ = self._courses
        return _PER_GAP * len(courses) * self.nodes.count + regime_work(self.structure, n_regimes)

    def exact(self, rates: xr.Dataset) -> float:
        values = {name: flat_values(design, rates) for name, design in self.structure.designs.items()}
        return log_likelihood(self.structure, values)

    def with_unobserved(self) -> StanData:
        """For a few real animals of each release. Nodes would make up contrasts that the study may lack."""
        structure, measurement = self.structure, self.measurement
        enough = 2 + sum(len(structure.designs[name].term_names) for name in measurement.rates)
        gaps = structure.gaps.assign(kind=measurement.kind[structure.gaps["profile"]])
        gaps = gaps.assign(end=structure.tracks.end[gaps["row"]], value=measurement.values[gaps["profile"]])
        release = ["kind", "start", "from", "end"]
        spread = _spread(gaps, release, enough)
        # Every course that was observed could have been that of the first animal chosen from its release.
        courses = gaps[[*release, "stop", "to", "count"]].drop_duplicates([*release, "stop", "to"])
        chosen = pd.concat([spread, courses.merge(spread.drop_duplicates(release)[[*release, "row", "profile"]])])
        profiles, renumbered = np.unique(chosen["profile"], return_inverse=True)
        few = self._at(profiles, measurement.values[profiles])
        few.gaps = chosen[structure.gaps.columns].assign(profile=renumbered)
        return planned(few, with_unobserved_gaps(few))[0]

    @cached_property
    def _courses(self) -> tuple[pd.DataFrame, sparse.csr_array]:
        """The distinct gaps of each kind of interpolated animal, and how often each profile had each."""
        gaps = self.structure.gaps
        gaps = gaps[~self.nodes.apart[gaps["profile"]]]
        gaps = gaps.assign(kind=self.measurement.kind[gaps["profile"]])
        which, first = combine([gaps[name].to_numpy() for name in ("kind", *_COURSE)], (len(gaps),))
        shape = len(first), len(self.measurement.kind)
        return gaps.iloc[first], sparse.csr_array((gaps["count"].to_numpy(float), (which, gaps["profile"])), shape)

    @property
    def _gaps(self) -> pd.DataFrame:
        """Each course at each node, and the own gaps of the animals that are kept apart."""
        nodes, (courses, counts) = self.nodes, self._courses
        profile = nodes.first_of_kind[courses["kind"].to_numpy(), None] + np.arange(nodes.count)
        repeated = courses[_COURSE].iloc[np.repeat(np.arange(len(courses)), nodes.count)]
        at_nodes = repeated.assign(profile=profile.ravel(), count=nodes.weights(counts).ravel())
        own = self.structure.gaps[nodes.apart[self.structure.gaps["profile"]]]
        own = own.assign(profile=(np.cumsum(nodes.apart) - 1)[own["profile"]])
        return pd.concat([at_nodes, own[at_nodes.columns]], ignore_index=True)

    def _at(self, like: np.ndarray, values: np.ndarray) -> Structure:
        """The same rates over new profiles, each like an old one but for its value of the measurement."""
        changed = copy(self.structure)
        for cached in ("interior", "releases"):
            vars(changed).pop(cached, None)
        changed.designs = {
            name: design.for_others(like, self.measurement.name, values) for name, design in changed.designs.items()
        }
        cases = [design.case for design in changed.designs.values()]
        changed.timelines, examples = combine(cases, cases[0].shape)
        changed.contexts = {name: each.context[each.case.ravel()[examples]] for name, each in changed.designs.items()}
        return changed


def _spread(gaps: pd.DataFrame, keys: list[str], most: int) -> pd.DataFrame:
    """In each group, up to ``most`` gaps with different values, evenly spaced in rank."""
    distinct = gaps.drop_duplicates([*keys, "value"]).sort_values("value")
    groups = distinct.groupby(keys)
    share = groups.cumcount() * most // groups["value"].transform("size")
    return distinct.assign(share=share).drop_duplicates([*keys, "share"])
