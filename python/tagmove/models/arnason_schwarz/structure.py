"""The model's rates over a set of histories: their designs, the regimes that they make, and the gaps."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from tagmove.data.encounters import Encounters
from tagmove.errors import DataError
from tagmove.models.arnason_schwarz import initial
from tagmove.models.arnason_schwarz.hmm import HiddenStates, Sequences, StepMatrices
from tagmove.models.arnason_schwarz.options import MultistateOptions, States
from tagmove.models.arnason_schwarz.profiles import Profiles, computed, known_names
from tagmove.models.arnason_schwarz.roles import Timing, roles, with_dims
from tagmove.models.histories import unsampled_steps
from tagmove.rates.rate import Rate
from tagmove.rates.spec import StatedRate
from tagmove.rates.values import RateValues
from tagmove.rates.variables import group_codes

Values: TypeAlias = Mapping[str, RateValues]  # of each rate
RELEASE = ["profile", "start", "from"]  # the columns that say how a gap starts


class MultistateStructure:
    """A *regime* is a distinct step: a context for each rate and state. Distinct first sightings are numbered likewise.

    Attributes
    ----------
    used, worked_out
        The variables and dims that some rate depends on; and those of them that come from the histories themselves.
    profile
        That of each row of the histories.
    timelines
        The regime of each (profile, step). In the step after a sighting, add ``after_sighting`` to the profile.
    contexts, opening_contexts
        For each rate that acts there, its context in each (regime, state) or (first sighting, state).
    gaps
        A row for each gap of each history: ``row, profile, start, from, stop, to, count``.
    """

    def __init__(
        self, encounters: Encounters, states: States, options: MultistateOptions, *, first_release: bool
    ) -> None:
        self.encounters, self.states = encounters, states
        if (encounters.end == encounters.first).all():
            raise DataError("No animal is followed beyond its first sighting, so there is nothing to estimate.")
        offered = computed(encounters, options)
        self.roles = {
            name: with_dims(role, offered)
            for name, role in roles(encounters, states, options, unsampled_steps(encounters)).items()
        }
        self.hidden = HiddenStates.of(
            encounters, states, can_leave=bool({"fidelity", "transience"} & self.roles.keys())
        )
        stated = {name: self._stated(name, options) for name in self.roles}
        used = {variable for rate in stated.values() for variable in rate.variables}
        profiles = Profiles(encounters, used, options, self.roles, first_release=first_release)
        self.designs = {name: profiles.design(self.roles[name], rate) for name, rate in stated.items()}
        self._report_certain_identification()
        self.used = used | {dim for design in self.designs.values() for dim in design.grid.dims}
        self.variables = {name: rate.variables for name, rate in stated.items()}
        self.computed = used & offered

        self.profile, self.after_sighting = profiles.of_row, profiles.after_sighting
        at_first_sightings = [name for name, role in self.roles.items() if role.timing is Timing.OCCASION]
        in_steps = {
            name: design.case[:, 1:] if name in at_first_sightings else design.case
            for name, design in self.designs.items()
            if name != initial.NAME
        }
        self.regime_at, self.contexts = self._distinct(in_steps, profiles.shape)
        by_occasion = {name: self.designs[name].case for name in at_first_sightings}
        self._first_sightings, self.first_sighting_contexts = self._distinct(
            by_occasion, (profiles.shape[0], len(encounters.times))
        )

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

    def steps(self, values: Values) -> StepMatrices:
        in_contexts = {name: values[name].in_contexts() for name in self.designs}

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

    def _stated(self, name: str, options: MultistateOptions) -> StatedRate:
        rate = options.rates[name] or Rate()
        if name == initial.NAME:
            rate = initial.with_square_cells(rate, self.states.labels)
        return StatedRate.of(self.roles[name].spec, rate, known_names(self.encounters, options), self.encounters.doubts)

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
