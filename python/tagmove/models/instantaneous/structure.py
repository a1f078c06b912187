"""The model's rates over the data: their designs, their places in one table, and the regimes that they make."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from tagmove.data.cohorts import Cohorts
from tagmove.data.encounters import Encounters
from tagmove.errors import DataError
from tagmove.models.instantaneous.calendar import EVEN, Calendar
from tagmove.models.instantaneous.effort import Effort
from tagmove.models.instantaneous.options import InstantaneousOptions
from tagmove.models.instantaneous.rates import InstantaneousProfiles
from tagmove.models.instantaneous.sources import N_STARTS, Source, shared_fleets, shared_regions, source_of
from tagmove.models.rate_designs import MANY_CELLS, RateDesigns, Values
from tagmove.rates.design import RateDesign
from tagmove.rates.families import Hazard, Probability
from tagmove.rates.values import RateValues
from tagmove.rates.variables import group_codes

ZERO, ONE = 0, 1  # the first two places in the table of rates
_IN_REGIME = ("fishing_mortality", "release_rate", "hooking_mortality", "natural_mortality", "shedding", "movement")


@dataclass(frozen=True, eq=False, kw_only=True)
class Regimes:
    """Arrays by (regime, region), under the names of the Stan data. Each ``*_at`` is a place in the table of rates.

    The last regimes are *dated*: the first steps of cohorts whose fish were released on dates within them.
    Those that differ in their dates alone stand together, as a *set*.
    """

    fishing_at: np.ndarray  # (fleet, regime, region)
    release_at: np.ndarray  # likewise
    ending_at: np.ndarray
    natural_at: np.ndarray
    shedding_at: np.ndarray
    movement_at: np.ndarray  # (regime, origin, destination)
    duration: np.ndarray
    effort: np.ndarray  # (fleet, regime, region)
    tags_kept: np.ndarray
    time_left: np.ndarray  # for each dated regime, as in `Source`
    set_end: np.ndarray  # the dated regimes in the first 0, 1, ... sets

    @property
    def n_whole(self) -> int:
        """How many regimes are not dated."""
        return len(self.duration) - len(self.time_left)


class InstantaneousStructure:
    """The *table of rates* holds 0, 1, and each rate in each context: hazards, probabilities, and then shares.

    Attributes
    ----------
    fleets
        Those that the model tells apart: none, unless a rate or the effort is by fleet.
    gaps
        Those of every source, with profiles and outcomes numbered through them all.
    """

    def __init__(self, data: Sequence[Cohorts | Encounters], options: InstantaneousOptions) -> None:
        self.options = options
        self.regions = shared_regions(data)
        self.calendar = Calendar(data, options)
        self.timing = options.movement_timing if len(self.regions) > 1 else "after"
        self._check_timing()
        _check_kinds(data, options)
        fleets = shared_fleets(data)
        self.effort = (
            None if options.effort is None else Effort.read(options.effort, self.calendar, self.regions, fleets)
        )
        is_by_fleet = options.depends_on("fleet") or (self.effort and self.effort.is_by_fleet)
        self.fleets = fleets if is_by_fleet else ()
        self.sources = [
            source_of(each, self.regions, self.fleets, own, options.max_liberty)
            for each, own in zip(data, self.calendar.own, strict=True)
        ]
        self.profiles = InstantaneousProfiles(
            self.sources, self.regions, self.fleets, self.calendar, self.effort, options
        )
        self.designs = RateDesigns(self.profiles)
        self._check_fleets()

        self.hazards = [name for name, design in self.designs.items() if isinstance(design.spec.family, Hazard)]
        self.probabilities = [
            name for name, design in self.designs.items() if isinstance(design.spec.family, Probability)
        ]
        self._in_table = [*self.hazards, *self.probabilities, *(["movement"] if self.timing != "continuous" else [])]
        sizes = [len(self.designs[name].cell) * self.designs[name].spec.width for name in self._in_table]
        self.offset = dict(zip(self._in_table, 2 + np.cumsum([0, *sizes[:-1]]), strict=True))
        self._regime, self.regimes = self._regimes()

        self.gaps = self._gaps()

    @property
    def n_fleets(self) -> int:
        return max(len(self.fleets), 1)

    @property
    def released(self) -> np.ndarray:
        """For each profile. Unlike its ``count``, this can be fractional."""
        own = [each.data.released if isinstance(each.data, Cohorts) else each.data.count for each in self.sources]
        given = np.concatenate(own)
        return np.bincount(self.profiles.of_row, given).astype(given.dtype)

    @property
    def time_left(self) -> np.ndarray:
        """For each profile, as in `Source`; zeros where there are no dates."""
        time_left = np.zeros((len(self.profiles.first), N_STARTS))
        for number, source in enumerate(self.sources):
            if source.time_left is not None:
                time_left[self.profiles.of_rows_in(number)] = source.time_left
        return time_left

    @property
    def has_dates(self) -> bool:
        return len(self.regimes.time_left) > 0

    @property
    def has_transmitters(self) -> bool:
        return "detection" in self.designs

    @property
    def finds_carcasses(self) -> bool:
        return bool(self.profiles.searched[:, :, 1].any())

    @property
    def carcass_stays(self) -> bool:
        return self.finds_carcasses and self.options.missed_carcass == "stays"

    @property
    def has_releases(self) -> bool:
        """Whether fish can be caught and let go."""
        return bool((self.designs["release_rate"].grid.fixed_values != 0).any())

    def at(
        self, name: str, profile: np.ndarray, step: np.ndarray, detail: int = 0, otherwise: int = ZERO
    ) -> np.ndarray:
        """(..., region): a rate's place in the table, or ``otherwise`` for fish that it does not act on."""
        if name not in self.designs:
            return np.full((*profile.shape, len(self.regions)), otherwise)
        acts = self.profiles.acts_on(self.designs.roles[name])[profile]
        context = self.designs.contexts(name, profile, step, detail)
        return np.where(acts[..., None], self.offset[name] + context * self.designs[name].spec.width, otherwise)

    def regime_at(self, profile: np.ndarray, step: np.ndarray | int) -> np.ndarray:
        """(..., 2): the regime in which one tag is kept, and that in which all are."""
        return self._regime[profile, self.profiles.column(profile, step)]

    def detection_at(self, profile: np.ndarray, step: np.ndarray, *, dead: bool) -> np.ndarray:
        """Nobody searches a region that is not among the states of the histories."""
        covered = np.array([np.isin(np.arange(len(self.regions)), source.regions) for source in self.sources])
        return np.where(covered[self.profiles.data_set[profile]], self.at("detection", profile, step, int(dead)), ZERO)

    def table(self, values: Values) -> np.ndarray:
        return np.concatenate([[0, 1], *(values[name].in_contexts().ravel() for name in self._in_table)])

    @cached_property
    def interior(self) -> np.ndarray:
        """A table at which everything that the model allows can happen, and nothing underflows."""
        n_steps = self.profiles.step.shape[1]
        duration = self.calendar.lengths.sum()
        values = {}
        for name, design in self.designs.items():
            small = {"detection": 1 / (n_steps + 1)} | dict.fromkeys(self.hazards, 1 / duration)
            if self.effort is not None:
                small["fishing_mortality"] = 1 / (self.effort.rate.sum(axis=(1, 2)) @ self.calendar.lengths)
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

    @property
    def shared_names(self) -> list[str]:
        """Those of `shared_levels` in the results."""
        return [self.designs[name].spec.name for name in self.shared_levels]

    def is_nested_in(self, general: "InstantaneousStructure") -> bool:
        if not _is_same_process(self, general):
            return False
        return self.designs.is_nested_in(general.designs, self.profiles.of_row, general.profiles.of_row)

    def _gaps(self) -> pd.DataFrame:
        parts, n_outcomes = [], 0
        for number, source in enumerate(self.sources):
            profile = self.profiles.of_rows_in(number)[source.gaps["row"]]
            parts.append(source.gaps.assign(profile=profile, outcome=source.gaps["outcome"] + n_outcomes))
            n_outcomes += len(source.outcomes.table)
        return pd.concat(parts, ignore_index=True)

    def _regimes(self) -> tuple[np.ndarray, Regimes]:
        profiles = self.profiles
        n_regions = len(self.regions)
        shape = (*profiles.step.shape, 2)
        tags_kept = np.minimum(profiles.tags[:, None, None], [1, 2])
        keys: list[np.ndarray] = [tags_kept, profiles.length[:, :, None]]
        keys += [] if self.effort is None else [profiles.time[:, :, None]]
        for name in (each for each in _IN_REGIME if each in self.designs):
            case = np.full(profiles.step.shape, -1)
            own = self.designs[name].case
            case[profiles.acts_on(self.designs.roles[name])] = own if own.ndim == 2 else own[:, :, 0]
            keys.append(case[:, :, None])
        whole, _ = group_codes(keys, shape)
        time_left = self.time_left
        is_dated = (time_left.sum(axis=1) > 0)[:, None] & (profiles.step == profiles.first[:, None])
        dates = group_codes(time_left.T[time_left.any(axis=0)], profiles.first.shape)[0]
        regime, examples = group_codes([whole, np.where(is_dated, dates[:, None], -1)[:, :, None]], shape)
        of_set = np.where(is_dated[:, :, None], whole, -1).ravel()[examples]
        in_sets = np.argsort(of_set, kind="stable")
        regime = np.argsort(in_sets)[regime]
        set_sizes = np.unique(of_set[of_set >= 0], return_counts=True)[1]
        profile, column, layer = np.unravel_index(examples[in_sets], shape)
        step = profiles.step[profile, column]

        def by_region(values: np.ndarray) -> np.ndarray:
            return np.repeat(values[:, None], n_regions, axis=1)

        def by_fleet(name: str) -> np.ndarray:
            return np.stack([self.at(name, profile, step, fleet) for fleet in range(self.n_fleets)])

        duration = by_region(profiles.length[profile, column])
        effort = np.stack([duration] * self.n_fleets)
        if self.effort is not None:
            effort *= [self.effort.of_fleet(fleet)[profiles.time[profile, column]] for fleet in range(self.n_fleets)]
        if self.timing == "continuous":
            moves = np.stack([self.at("movement", profile, step, to) for to in range(n_regions)], axis=-1)
        else:
            moves = self.at("movement", profile, step)[:, :, None] + np.arange(n_regions)
        # A release ends a tag, which is cut off. It ends a transmitter only if the fish dies of it.
        ending = np.where(profiles.tags[profile, None] > 0, ONE, self.at("hooking_mortality", profile, step))
        return regime, Regimes(
            fishing_at=by_fleet("fishing_mortality"),
            release_at=by_fleet("release_rate"),
            ending_at=ending,
            natural_at=self.at("natural_mortality", profile, step),
            shedding_at=self.at("shedding", profile, step),
            movement_at=moves,
            duration=duration,
            effort=effort,
            tags_kept=by_region(tags_kept[profile, 0, layer]),
            time_left=time_left[profile[len(profile) - set_sizes.sum() :]],
            set_end=np.append(0, np.cumsum(set_sizes)),
        )

    def _check_fleets(self) -> None:
        """A rate that is not by fleet would be that of each fleet, where the user may mean their total."""
        for name in ("fishing_mortality", "release_rate") if len(self.fleets) > 1 else ():
            design = self.designs[name]
            is_split_by_effort = name == "fishing_mortality" and self.effort and self.effort.is_by_fleet
            if "fleet" not in design.variables and not is_split_by_effort and (design.grid.fixed_values != 0).any():
                shares = ", or give each fleet's effort or share of the catch" if name == "fishing_mortality" else ""
                raise DataError(
                    f"The fleets compete, so each needs its own {name}. Put 'fleet' in its by or effects{shares}."
                )

    def _check_timing(self) -> None:
        usual = [np.median(own.lengths) for own in self.calendar.own]
        if len(self.regions) > 1 and self.timing != "continuous" and max(usual) > EVEN * min(usual):
            raise DataError(
                "The data sets have steps of different lengths, so they cannot share a movement per step. "
                "Use movement_timing='continuous'."
            )


def _check_kinds(data: Sequence[Cohorts | Encounters], options: InstantaneousOptions) -> None:
    """Refuse an option that does not suit these data."""
    returns = [each for each in data if isinstance(each, Cohorts)]
    if options.max_liberty is not None and not returns:
        raise DataError("max_liberty applies to tag returns. To end a history early, give its last occasion.")
    if not options.is_multinomial and len(returns) < len(data):
        raise DataError(
            f"likelihood={options.likelihood!r} is for tag returns alone, and cannot take histories. "
            "Allow for clumping with overdispersion= in fit or maximize."
        )
    for each in returns if options.is_multinomial else ():
        each.refuse_fractions("Give raw counts, or likelihood='negative_binomial'.")


def _is_same_process(a: InstantaneousStructure, b: InstantaneousStructure) -> bool:
    """Whether two models differ at most in their rates, where any effort is a special case of a free F."""
    if (a.regions, a.timing, a.carcass_stays, len(a.sources)) != (b.regions, b.timing, b.carcass_stays, len(b.sources)):
        return False
    if [each.rows.max_liberty for each in a.sources] != [each.rows.max_liberty for each in b.sources]:
        return False
    narrow = a.options
    if (a.fleets, narrow.is_multinomial) != (b.fleets, b.options.is_multinomial):
        return False
    if b.options.known_dispersion not in (None, narrow.known_dispersion):
        return False
    same_steps = all(
        np.array_equal(x.recorded, y.recorded) for x, y in zip(a.calendar.own, b.calendar.own, strict=True)
    )
    same_rows = all(_has_same_rows(x, y) for x, y in zip(a.sources, b.sources, strict=True))
    if a.effort is None or b.effort is None:
        needed = {"time", *(["region"] if len(b.regions) > 1 else []), *(["fleet"] if len(b.fleets) > 1 else [])}
        spans_effort = a.effort is None or needed <= set(b.designs["fishing_mortality"].grid.by)
        return same_steps and same_rows and b.effort is None and spans_effort
    return same_steps and same_rows and np.array_equal(a.effort.rate, b.effort.rate)


def _has_same_rows(a: Source, b: Source) -> bool:
    return np.array_equal(_rows(a), _rows(b)) and np.array_equal(np.asarray(a.time_left), np.asarray(b.time_left))


def _rows(source: Source) -> np.ndarray:
    return source.data.table.to_numpy() if isinstance(source.data, Cohorts) else source.data.codes
