"""The model's rates over a set of histories: their designs, the regimes that they make, and the gaps."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from tagmove.data.encounters import Encounters
from tagmove.errors import DataError
from tagmove.models.arnason_schwarz.chain import Steps, Tracks
from tagmove.models.arnason_schwarz.options import Options, roles
from tagmove.models.arnason_schwarz.profiles import Profiles, known_names, unsampled_steps
from tagmove.models.arnason_schwarz.states import States
from tagmove.rates.design import RateDesign
from tagmove.rates.rate import Rate
from tagmove.rates.spec import StatedRate
from tagmove.rates.values import RateValues
from tagmove.rates.variables import combine

Values: TypeAlias = Mapping[str, RateValues]  # of each rate
RELEASE = ["profile", "start", "from"]  # the columns that say how a gap starts


class Structure:
    """A *regime* is a distinct step: a context for each rate and state.

    Attributes
    ----------
    used
        The variables and dims that some rate depends on.
    profile
        That of each row of the histories.
    timelines
        The regime of each (profile, step).
    contexts
        For each rate, its context in each (regime, state).
    gaps
        A row for each gap of each history: ``row, profile, start, from, stop, to, count``.
    """

    def __init__(self, encounters: Encounters, states: States, options: Options, *, first_release: bool) -> None:
        self.encounters, self.states = encounters, states
        self.roles = {role.spec.name: role for role in roles(states, encounters.intervals, unsampled_steps(encounters))}
        stated = {
            name: StatedRate.of(role.spec, options.rates[name] or Rate(), known_names(encounters))
            for name, role in self.roles.items()
        }
        used = {variable for rate in stated.values() for variable in rate.variables}
        profiles = Profiles(encounters, used, options.since_release, first_release=first_release)
        self.designs = {
            name: RateDesign(rate, profiles.situations(self.roles[name], rate), first_release=first_release)
            for name, rate in stated.items()
        }
        self.used = used | {dim for design in self.designs.values() for dim in design.grid.dims}

        self.profile = profiles.of_row
        self.timelines, examples = combine([design.case for design in self.designs.values()], profiles.shape)
        self.contexts = {name: design.context[design.case.ravel()[examples]] for name, design in self.designs.items()}
        self.tracks = Tracks(
            codes=self._in_model_states(encounters.codes).astype(np.int8),
            regimes=self.timelines.astype(np.int32)[self.profile],
            first=encounters.first,
            end=encounters.end,
            profile=self.profile,
        )
        self.gaps = self._gaps()

    def steps(self, values: Values) -> Steps:
        def by_regime(name: str) -> np.ndarray:
            return np.take(values[name].in_contexts(), self.contexts[name], axis=-2)

        return Steps.of(by_regime("survival")[..., 0], by_regime("movement"), by_regime("detection")[..., 0])

    @cached_property
    def interior(self) -> Steps:
        """Steps at which everything that the model allows can happen."""
        return self.steps({name: RateValues.interior(design) for name, design in self.designs.items()})

    @property
    def long_lived(self) -> Steps:
        """As `interior`, but half of the animals outlive the study."""
        values = {name: RateValues.interior(design) for name, design in self.designs.items()}
        for name, design in self.designs.items():
            if self.roles[name].per_unit_time:
                base = design.spec.kind.interior(design.grid.pinned, self.encounters.intervals.sum())
                values[name] = replace(values[name], base=base)
        return self.steps(values)

    @cached_property
    def releases(self) -> pd.DataFrame:
        """Each distinct start of a gap, with the last occasion to which one of its animals could be followed."""
        gaps = self.gaps.assign(stop=self.tracks.end[self.gaps["row"]])
        return gaps.groupby(RELEASE, as_index=False)["stop"].max()

    def _gaps(self) -> pd.DataFrame:
        gaps = self.encounters.gaps()
        if gaps.empty:
            raise DataError("No animal is followed beyond its first sighting, so there is nothing to estimate.")
        ends = {end: self._in_model_states(gaps[end].to_numpy()) for end in ("from", "to")}
        return gaps.assign(profile=self.profile[gaps["row"]], count=self.encounters.count[gaps["row"]], **ends)

    def _in_model_states(self, codes: np.ndarray) -> np.ndarray:
        """Codes as positions in the model's states. The negative ones, which are no sightings, stay."""
        return np.where(codes >= 0, self.states.of_histories[np.maximum(codes, 0)], codes)
