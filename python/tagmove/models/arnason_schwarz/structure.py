"""The model's rates over a set of histories: their designs, the regimes that they make, and the gaps."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from tagmove.data.encounters import Encounters
from tagmove.models.arnason_schwarz import initial
from tagmove.models.arnason_schwarz.hmm import HiddenStates, Sequences, StepMatrices
from tagmove.models.arnason_schwarz.options import States
from tagmove.models.arnason_schwarz.rates import MultistateProfiles
from tagmove.models.histories import canonical_rows
from tagmove.models.profiles import Timing
from tagmove.models.rate_designs import RateDesigns, Values
from tagmove.rates.values import RateValues
from tagmove.rates.variables import group_codes

RELEASE = ["profile", "start", "from"]  # the columns that say how a gap starts


class MultistateStructure:
    """A *regime* is a distinct step: a context for each rate and state. Distinct first sightings are numbered likewise.

    Attributes
    ----------
    computed
        Those of ``age``, ``cohort`` and ``seen_before`` that a rate depends on, and that are no covariates.
    profile
        That of each row of the histories.
    regime_at
        The regime of each (profile, step). In the step after a sighting, add ``after_sighting`` to the profile.
    contexts, first_sighting_contexts
        For each rate that acts there, its context in each (regime, state) or (first sighting, state).
    gaps
        A row for each gap of each history: ``row, profile, start, from, stop, to, count``.
    """

    def __init__(self, encounters: Encounters, states: States, profiles: MultistateProfiles) -> None:
        self.encounters = encounters
        self.states = states
        self.roles = profiles.roles
        can_leave = bool({"fidelity", "transience"} & self.roles.keys())
        self.hidden = HiddenStates.of(encounters, states, can_leave=can_leave)
        self.designs = RateDesigns(profiles)
        self._report_certain_identification()
        self.computed = profiles.used & profiles.computed
        self.profile = profiles.of_row
        self.after_sighting = profiles.after_sighting

        n_profiles = len(profiles.example)
        n_occasions = len(encounters.times)
        at_first_sightings = [name for name, role in self.roles.items() if role.timing is Timing.OCCASION]
        in_steps = {
            name: design.case[:, 1:] if name in at_first_sightings else design.case
            for name, design in self.designs.items()
            if name != initial.NAME
        }
        self.regime_at, self.contexts = self._distinct(in_steps, (n_profiles, n_occasions - 1))
        by_occasion = {name: self.designs[name].case for name in at_first_sightings}
        self._first_sightings, self.first_sighting_contexts = self._distinct(by_occasion, (n_profiles, n_occasions))

        codes = self.hidden.from_histories(encounters.codes, states)
        self.sequences = self.sequences_of(codes, encounters.first, encounters.end, self.profile)
        self.gaps = self._gaps()

    @property
    def can_pool(self) -> bool:
        """Whether ``stan/arnason_schwarz.stan`` can compute this model."""
        return list(self.roles) == ["survival", "detection", "movement"] and not self.after_sighting

    def sequences_of(self, codes: np.ndarray, first: np.ndarray, end: np.ndarray, profile: np.ndarray) -> Sequences:
        regime_at = self.regime_at.astype(np.int32)
        regimes = regime_at[profile]
        if self.after_sighting:
            regimes = np.where(codes[:, :-1] >= 0, regime_at[profile + self.after_sighting], regimes)
        return Sequences(codes, regimes, first, end, profile, self._first_sightings[profile, first])

    def steps(self, values: Values, tag_survival: np.ndarray | None = None) -> StepMatrices:
        """Any ``tag_survival`` is for each context of survival."""
        in_contexts = {name: values[name].in_contexts() for name in self.designs}
        if tag_survival is not None:
            in_contexts["survival"] = in_contexts["survival"] * tag_survival[:, None]

        def taken(contexts: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
            rates = {name: np.take(in_contexts[name], where, axis=-2) for name, where in contexts.items()}
            return {name: rate if self.designs[name].spec.is_row else rate[..., 0] for name, rate in rates.items()}

        return StepMatrices.of(self.hidden, taken(self.contexts), taken(self.first_sighting_contexts))

    @cached_property
    def interior(self) -> StepMatrices:
        """Steps at which everything that the model allows can happen."""
        return self.steps({name: RateValues.interior(design) for name, design in self.designs.items()})

    @property
    def long_lived(self) -> StepMatrices:
        """As `interior`, but half of the animals outlive the study."""
        values = {name: RateValues.interior(design) for name, design in self.designs.items()}
        for name, design in self.designs.items():
            if self.roles[name].per_unit_time:
                base = design.spec.family.interior(design.grid.fixed_values, self.encounters.intervals.sum())
                values[name] = replace(values[name], base=base)
        return self.steps(values)

    @cached_property
    def releases(self) -> pd.DataFrame:
        """Each distinct start of a gap, with the last occasion to which one of its animals could be followed."""
        gaps = self.gaps.assign(stop=self.sequences.end[self.gaps["row"]])
        return gaps.groupby(RELEASE, as_index=False)["stop"].max()

    def is_nested_in(self, general: "MultistateStructure") -> bool:
        ours, theirs = self.encounters, general.encounters
        our_rows = canonical_rows(ours)
        their_rows = canonical_rows(theirs)
        same_animals = np.array_equal(ours.count[our_rows], theirs.count[their_rows])
        same_steps = np.array_equal(ours.intervals, theirs.intervals)
        same_rates = list(self.roles) == list(general.roles)  # one that a model lacks lies on its bound in the other
        if not (self.states.labels == general.states.labels and same_animals and same_steps and same_rates):
            return False
        return self.designs.is_nested_in(general.designs, self.profiles_of(our_rows), general.profiles_of(their_rows))

    def profiles_of(self, rows: np.ndarray) -> np.ndarray:
        """Those of some rows, and then their twins."""
        return np.append(self.profile[rows], self.profile[rows] + self.after_sighting)

    def _report_certain_identification(self) -> None:
        """A state in no uncertain code is closed, so that it has no parameter. A sighting always tells it."""
        design = self.designs.get("identification")
        if design is not None and "state" in design.grid.names:
            by_state = np.moveaxis(
                design.grid.fixed_values.reshape(design.grid.shape), design.grid.names.index("state"), 0
            )
            by_state[self.hidden.uncertain_code[: self.hidden.n_living] < 0] = 1

    def _distinct(
        self, cases: Mapping[str, np.ndarray], shape: tuple[int, int]
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """A number for each combination of the rates' cases, and each rate's contexts in each."""
        numbers, examples = group_codes(cases.values(), shape)
        return numbers, {name: self.designs[name].context[case.ravel()[examples]] for name, case in cases.items()}

    def _gaps(self) -> pd.DataFrame:
        gaps = self.encounters.gaps()
        ends = {
            end: self.hidden.from_histories(gaps[end].to_numpy(), self.states).astype(int) for end in ("from", "to")
        }
        return gaps.assign(profile=self.profile[gaps["row"]], count=self.encounters.count[gaps["row"]], **ends)
