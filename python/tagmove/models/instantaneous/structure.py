"""The model's rates over the data: their designs, their places in one table, and the regimes that they make."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from tagmove.data.cohorts import TAGS_AT_RELEASE, Cohorts
from tagmove.data.encounters import Encounters
from tagmove.errors import DataError
from tagmove.models.instantaneous.calendar import EVEN, Calendar
from tagmove.models.instantaneous.kinds import Kinds, known_names, timed_names
from tagmove.models.instantaneous.options import InstantaneousOptions
from tagmove.models.instantaneous.roles import Evidence, Role, roles
from tagmove.models.instantaneous.sources import fate_codes, shared_regions, source_of
from tagmove.models.rate_blocks import MANY_CELLS
from tagmove.rates.design import RateDesign
from tagmove.rates.families import Hazard, Probability
from tagmove.rates.grid import shape_of
from tagmove.rates.values import RateValues
from tagmove.rates.variables import group_codes
from tagmove.tables.grids import read_grid, spread

Values: TypeAlias = Mapping[str, RateValues]  # of each rate, by the name of its option
ZERO, ONE = 0, 1  # the first two places in the table of rates
_IN_REGIME = ("fishing_mortality", "release_rate", "hooking_mortality", "natural_mortality", "shedding", "movement")


@dataclass(frozen=True, eq=False, kw_only=True)
class Regimes:
    """Arrays by (regime, region), under the names of the Stan data. Each ``*_at`` is a place in the table of rates."""

    fishing_at: np.ndarray
    release_at: np.ndarray
    ending_at: np.ndarray
    natural_at: np.ndarray
    shedding_at: np.ndarray
    movement_at: np.ndarray  # (regime, origin, destination)
    duration: np.ndarray
    effort: np.ndarray
    tags_kept: np.ndarray


class InstantaneousStructure:
    """The *table of rates* holds 0, 1, and each rate in each context: hazards, probabilities, and then shares.

    Attributes
    ----------
    designs
        By the name of its option, each rate that acts on some fish.
    assumed
        Those that the user left alone and that the model fixes. Results leave them out.
    regime
        For each (kind, step): the regime in which one tag is kept, and that in which all are.
    gaps
        Those of every source, with kinds and outcomes numbered through them all.
    """

    def __init__(self, data: Sequence[Cohorts | Encounters], options: InstantaneousOptions) -> None:
        self.options, self.regions, self.calendar = options, shared_regions(data), Calendar(data, options)
        self.timing = options.movement_timing if len(self.regions) > 1 else "after"
        self._check_timing()
        self.effort, self.unused_effort = self._read_effort()
        self.roles = roles(options, self.regions, self.calendar, self.effort, _evidence(data))
        histories = [each for each in data if isinstance(each, Encounters)]
        doubts = {name: doubt for each in histories for name, doubt in each.doubts.items()}
        self.stated = {
            name: role.stated(options.stated(name), known_names(data, role.spec.name), timed_names(data), doubts)
            for name, role in self.roles.items()
        }
        wanted = {variable for rate in self.stated.values() for variable in rate.variables}
        self.sources = [source_of(each, self.regions, {*wanted, "group"}) for each in data]
        self.kinds = Kinds(self.sources, self.calendar, options, self.stated)
        self.designs = {
            name: self._design(name, role, wanted) for name, role in self.roles.items() if self.kinds.under(role).any()
        }
        self.assumed = [
            name for name in self.designs if options.stated(name) is None and self.roles[name].assumed is not None
        ]
        self.used = {
            each for name, design in self.designs.items() for each in (*self.variables_of(name), *design.grid.names)
        }

        self.hazards = [name for name, design in self.designs.items() if isinstance(design.spec.family, Hazard)]
        self.probabilities = [
            name for name, design in self.designs.items() if isinstance(design.spec.family, Probability)
        ]
        self._in_table = [*self.hazards, *self.probabilities, *(["movement"] if self.timing != "continuous" else [])]
        sizes = [len(self.designs[name].cell) * self.designs[name].spec.width for name in self._in_table]
        self.offset = dict(zip(self._in_table, 2 + np.cumsum([0, *sizes[:-1]]), strict=True))
        self.regime, self.regimes = self._regimes()

        first_outcomes = np.cumsum([0, *(len(source.outcomes.table) for source in self.sources)])
        parts = [
            source.gaps.assign(kind=source.gaps["kind"] + kind, outcome=source.gaps["outcome"] + outcome)
            for source, kind, outcome in zip(self.sources, self.kinds.offsets, first_outcomes, strict=False)
        ]
        self.gaps = pd.concat(parts, ignore_index=True)

    @property
    def has_transmitters(self) -> bool:
        return "detection" in self.designs

    @property
    def finds_carcasses(self) -> bool:
        return bool(self.kinds.searched[:, :, 1].any())

    @property
    def carcass_stays(self) -> bool:
        return self.finds_carcasses and self.options.missed_carcass == "stays"

    @property
    def has_releases(self) -> bool:
        """Whether fish can be caught and let go."""
        return bool((self.designs["release_rate"].grid.fixed_values != 0).any())

    def variables_of(self, name: str) -> list[str]:
        return list(dict.fromkeys([*self.stated[name].variables, *self.designs[name].grid.names]))

    def at(self, name: str, kind: np.ndarray, step: np.ndarray, detail: int = 0, otherwise: int = ZERO) -> np.ndarray:
        """(..., region): a rate's place in the table, or ``otherwise`` for fish that it does not act on."""
        if name not in self.designs:
            return np.full((*kind.shape, len(self.regions)), otherwise)
        design, role = self.designs[name], self.roles[name]
        acts = self.kinds.under(role)
        row = np.maximum(np.cumsum(acts) - 1, 0)[kind]
        context = design.context[design.case[row, 0 if role.at_release else step, detail]]
        return np.where(acts[kind][..., None], self.offset[name] + context * design.spec.width, otherwise)

    def detection_at(self, kind: np.ndarray, step: np.ndarray, *, dead: bool) -> np.ndarray:
        """Nobody searches a region that is not among the states of the histories."""
        covered = np.array([np.isin(np.arange(len(self.regions)), source.regions) for source in self.sources])
        return np.where(covered[self.kinds.source[kind]], self.at("detection", kind, step, int(dead)), ZERO)

    def table(self, values: Values) -> np.ndarray:
        return np.concatenate([[0, 1], *(values[name].in_contexts().ravel() for name in self._in_table)])

    @cached_property
    def interior(self) -> np.ndarray:
        """A table at which everything that the model allows can happen, and nothing underflows."""
        n_steps, duration = self.kinds.step.shape[1], self.calendar.lengths.sum()
        values = {}
        for name, design in self.designs.items():
            small = {"detection": 1 / (n_steps + 1)} | dict.fromkeys(self.hazards, 1 / duration)
            if self.effort is not None:
                small["fishing_mortality"] = 1 / self.effort.sum()
            values[name] = RateValues.interior(design)
            if name in small:
                values[name] = replace(
                    values[name], base=np.where(design.grid.free, small[name], design.grid.fixed_values)
                )
        return self.table(values)

    @cached_property
    def shared_levels(self) -> list[str]:
        """The hazards whose cells vary around one learned level, in place of the default prior's fixed centre."""

        def is_shared(design: RateDesign) -> bool:
            return (
                design.rate.prior is None and len(np.unique(design.grid.shared[design.grid.free[:, 0]])) >= MANY_CELLS
            )

        return [name for name in self.hazards if self.options.shared_level and is_shared(self.designs[name])]

    def _design(self, name: str, role: Role, wanted: set[str]) -> RateDesign:
        design = RateDesign(self.stated[name], self.kinds.situations(role, self.stated[name], wanted))
        grid = design.grid
        inactive = np.zeros(len(grid.fixed_values), bool)
        if role.spec.name == "movement_rate":  # staying is no move
            origin, destination = np.unravel_index(np.arange(len(inactive)), shape_of(grid.dims))[-2:]
            inactive = origin == destination
        elif role.acts_on != "fish":  # such as the reporting of a group that has transmitters
            inactive = ~np.isin(np.arange(len(inactive)), design.cell[self._can_act(name, design)]) & grid.free[:, 0]
        grid.fixed_values[inactive], grid.inactive[inactive] = 0, True
        return design

    def _can_act(self, name: str, design: RateDesign) -> np.ndarray:
        """Whether the rate has a chance to act in each context."""
        acts = ~design.blocked
        if name == "detection":
            searched = np.concatenate([source.regions for source in self.sources if source.is_telemetry])
            acts &= np.isin(np.arange(len(acts)), design.context[:, searched])
        return acts

    def _regimes(self) -> tuple[np.ndarray, Regimes]:
        kinds, n_regions = self.kinds, len(self.regions)
        shape = (*kinds.step.shape, 2)
        tags_kept = np.minimum(kinds.tags[:, None, None], [1, 2])
        keys: list[np.ndarray] = [tags_kept, kinds.length[:, :, None]]
        keys += [] if self.effort is None else [kinds.time[:, :, None]]
        for name in (each for each in _IN_REGIME if each in self.designs):
            case = np.full(kinds.step.shape, -1)
            case[kinds.under(self.roles[name])] = self.designs[name].case[:, :, 0]
            keys.append(case[:, :, None])
        regime, examples = group_codes(keys, shape)
        kind, step, layer = np.unravel_index(examples, shape)

        def by_region(values: np.ndarray) -> np.ndarray:
            return np.repeat(values[:, None], n_regions, axis=1)

        effort = duration = by_region(kinds.length[kind, step])
        if self.effort is not None:
            effort = duration * (self.effort / self.calendar.lengths[:, None])[kinds.time[kind, step]]
        if self.timing == "continuous":
            moves = np.stack([self.at("movement", kind, step, to) for to in range(n_regions)], axis=-1)
        else:
            moves = self.at("movement", kind, step)[:, :, None] + np.arange(n_regions)
        # A release ends a tag, which is cut off. It ends a transmitter only if the fish dies of it.
        ending = np.where(kinds.tags[kind, None] > 0, ONE, self.at("hooking_mortality", kind, step))
        return regime, Regimes(
            fishing_at=self.at("fishing_mortality", kind, step),
            release_at=self.at("release_rate", kind, step),
            ending_at=ending,
            natural_at=self.at("natural_mortality", kind, step),
            shedding_at=self.at("shedding", kind, step),
            movement_at=moves,
            duration=duration,
            effort=effort,
            tags_kept=by_region(tags_kept[kind, 0, layer]),
        )

    def _read_effort(self) -> tuple[np.ndarray | None, list[str]]:
        """As (time, region), and what of its table is not used."""
        if self.options.effort is None:
            return None, []
        axes = {"time": self.calendar.times, "region": self.regions}
        offered = axes if len(self.regions) > 1 else {"time": self.calendar.times}
        given = read_grid(self.options.effort, "effort", offered)
        effort = spread(given["value"], axes)
        if not effort.any():
            raise DataError("effort is 0 everywhere. Give the effort in each step, or leave it out.")
        return effort, list(given.attrs.get("unused", []))

    def _check_timing(self) -> None:
        usual = [np.median(own.lengths) for own in self.calendar.own]
        if len(self.regions) > 1 and self.timing != "continuous" and max(usual) > EVEN * min(usual):
            raise DataError(
                "The data sets have steps of different lengths, so they cannot share a movement per step. "
                "Use movement_timing='continuous'."
            )


def _evidence(data: Sequence[Cohorts | Encounters]) -> Evidence:
    returns = [each for each in data if isinstance(each, Cohorts)]
    return Evidence(
        releases=any(fate_codes(each).any() for each in returns),
        double_tags=any(2 in each.classes.get(TAGS_AT_RELEASE, ()) for each in returns),
    )
