"""Which rates the instantaneous model has, and the variables that it alone offers them."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from tagmove.data.cohorts import TAGS_RETURNED
from tagmove.errors import DataError
from tagmove.models.instantaneous.calendar import Calendar
from tagmove.models.instantaneous.effort import Effort
from tagmove.models.instantaneous.options import RATES, InstantaneousOptions
from tagmove.models.instantaneous.sources import FATES, Source
from tagmove.models.profiles import MISSING, DataSet, Profiles, Role, Timing
from tagmove.rates.design import RateDesign
from tagmove.rates.families import Family, Hazard, Probability, Shares
from tagmove.rates.grid import shape_of
from tagmove.rates.rate import Rate, has_default_by
from tagmove.rates.spec import RateSpec, StatedRate
from tagmove.rates.variables import Variable
from tagmove.tables.table import Label

LOG_SD = 1.5  # of a hazard's default prior: 95% lies within a factor of 19 of the median
_YEARLY_MEDIAN = 0.3  # of the default prior of M and of F
_YEARLY_SHEDDING = 0.1  # likewise of shedding
_ASSUMED_YEARS = 3  # the length of a study whose times show no year
_MAX_CELLS = 8_000_000  # of profile, step and region; twice the cells of the tree, which start only at release
_OF_CALENDAR = ("time", "period", "year", "elapsed", "season")
_DETAILS = {"reporting": ("fate", TAGS_RETURNED), "detection": ("status",), "movement_rate": ("destination",)}
_BY_FLEET = ("fishing_mortality", "catchability", "release_rate", "reporting")
N_RETURNS = 4  # the observations of a tag: each fate with one tag, and then with two. Each fleet has these
_RESULT_NAMES = re.compile(
    rf"origin|occasion|whole_year|chain|draw|sample|exploitation|catchability|({'|'.join(RATES)})(_\w+)?|.*/.*"
)


class InstantaneousProfiles(Profiles):
    """Adds the variables of the calendar, ``data_set``, ``age``, and the details of what was observed.

    Attributes
    ----------
    tags
        On each profile's fish; 0 for a transmitter.
    time, length, searched
        For each (profile, step): its position in the calendar, its length, and as in `Source`.
    """

    ONLY_AT_LARGE = True

    def __init__(
        self,
        sources: Sequence[Source],
        regions: tuple[Label, ...],
        fleets: tuple[Label, ...],
        calendar: Calendar,
        effort: Effort | None,
        options: InstantaneousOptions,
    ) -> None:
        self._sources = sources
        self._fleets = fleets
        self._calendar = calendar
        self._options = options
        self._age_classes = options.age_classes
        self.MAX_SITUATIONS = _MAX_CELLS // (len(regions) * max(len(fleets), 1))
        roles = _roles(sources, regions, fleets, calendar, effort, options)
        rates = {name: options.stated(name) for name in roles}
        super().__init__([source.rows for source in sources], roles, rates, options.release_classes)
        self.tags = np.concatenate([source.tags for source in sources])[self.example]
        in_calendar = [
            np.broadcast_to(own.time, each.skipped.shape)
            for own, each in zip(calendar.own, self.data_sets, strict=True)
        ]
        self.time = self.by_step(in_calendar)
        self.length = self.step_lengths
        self.searched = self.by_step([source.searched for source in sources])

    @property
    def of_steps(self) -> set[str]:
        """The variables that describe a step, and not a fish."""
        of_fish = {name for each in self.data_sets if each.animals is not None for name in each.covariates}
        return {*_OF_CALENDAR, *self.occasion_covariates} - of_fish

    def names(self, role: Role) -> list[str]:
        own = ["region", "time", "period", "year", "elapsed", "since_release", "data_set", "season"]
        return [*own, *self._details(role), *self.animal_covariates, *self.occasion_covariates]

    def state(self, role: Role, given: Rate | float | None) -> StatedRate:
        """A default ``by`` gives way to the formula and the random effect. One region makes no dim."""
        stated = super().state(role, given)
        by = list(stated.by)
        if has_default_by(stated.rate):
            taken = {*stated.in_formula, *stated.random}
            taken |= {"time"} if taken & self.of_steps else set()
            by = [name for name in by if name not in taken]
        if len(role.spec.places) == 1:
            by = [name for name in by if name != "region"]
        if role.spec.name == "movement_rate":
            by = [*(name for name in by if name not in ("region", "destination")), "region", "destination"]
        return replace(stated, by=tuple(by))

    def traits(self, data: DataSet) -> list[np.ndarray]:
        """Any rate can be fixed by group, and by the classes of ``since_release``."""
        traits = super().traits(data)
        if "group" in data.covariates:
            traits.append(data.covariates["group"].to_numpy())
        if "age" in self.used or self.release_classes:
            traits.append(data.first)
        return traits

    def design(self, name: str) -> RateDesign:
        """With the cells that nothing can meet fixed at 0, such as the reporting of a group that has transmitters."""
        design = super().design(name)
        grid = design.grid
        cells = np.arange(len(grid.fixed_values))
        if design.spec.name == "movement_rate":  # staying is no move
            origin, destination = np.unravel_index(cells, shape_of(grid.dims))[-2:]
            is_unmet = origin == destination
        elif self.roles[name].data_sets is not None:
            is_unmet = ~np.isin(cells, design.cell[self._can_act(design)]) & grid.free[:, 0]
        else:
            return design
        grid.fixed_values[is_unmet] = 0
        grid.inactive[is_unmet] = True
        return design

    def variable(self, name: str, role: Role) -> Variable:
        time = self.time[:, :1] if role.timing is Timing.RELEASE else self.time
        if name in self._details(role):
            return self._detail(name, role)
        if name == "time" and role.timing is not Timing.SIGHTING:
            return Variable(time, self._calendar.times, counts_steps=True)
        if name == "data_set":
            return Variable(self.data_set[:, None], tuple(range(1, len(self.data_sets) + 1)))
        if name == "age" and name in self.animal_covariates and self.animal_column(name).dtype != "category":
            return self._age(time)
        if name in ("time", "since_release", *self.covariates):
            return super().variable(name, role)
        return self.of_calendar(name, time)

    def of_calendar(self, name: str, time: np.ndarray) -> Variable:
        """The period, elapsed time, year or season at some positions in the calendar."""
        calendar = self._calendar
        if name == "period":
            periods = self._options.periods
            if periods is None:
                raise DataError("A rate varies by period. Give each one's first time: periods={'early': 1991, ...}.")
            return Variable(calendar.period_of(list(periods.values()))[time], tuple(periods))
        if name == "elapsed":
            return Variable.of(pd.Series(calendar.elapsed), time)
        year = self._year(name)
        if name == "year":
            return Variable.of(pd.Series(year), time)
        return Variable(calendar.season[time], tuple(range(1, calendar.season.max() + 2)))

    def time_at_large(self, role: Role) -> np.ndarray:
        """In the unit of the rates, since data sets can have steps of different lengths."""
        return self.elapsed_since_release(self.occasions(role) - (role.timing is Timing.SIGHTING))

    def blocked(self, role: Role) -> np.ndarray:
        return ~self.searched if role.needs_search else super().blocked(role)

    def fixable(self, role: Role, stated: StatedRate) -> list[str]:
        at_hand = ("time", "group", "fate", "fleet", *self.used, *(["since_release"] if self.release_classes else []))
        return [*stated.variables, *(name for name in self.names(role) if name in at_hand)]

    def is_reserved(self, name: str, role: Role) -> bool:
        """Histories may have a season of their own, and their occasions a year."""
        of_calendar = name in ("period", "elapsed") or (name == "year" and name in self.animal_covariates)
        return of_calendar or (name == "fleet" and bool(self._fleets)) or bool(_RESULT_NAMES.fullmatch(name))

    def keeps_all_labels(self, name: str) -> bool:
        """A class that both detection and another rate vary by is one dim of the results."""
        users = [rate for rate, stated in self.stated.items() if name in stated.by]
        return name != "time" and "detection" in users and len(users) > 1

    def _can_act(self, design: RateDesign) -> np.ndarray:
        """Whether the rate has a chance to act in each context."""
        acts = ~design.blocked
        if design.spec.name == "detection":
            searched = np.concatenate([source.regions for source in self._sources if source.is_telemetry])
            acts &= np.isin(np.arange(len(acts)), design.context[:, searched])
        return acts

    def _details(self, role: Role) -> tuple[str, ...]:
        is_by_fleet = self._fleets and role.spec.name in _BY_FLEET
        return (*_DETAILS.get(role.spec.name, ()), *(["fleet"] if is_by_fleet else []))

    def _detail(self, name: str, role: Role) -> Variable:
        detail = np.arange(role.n_details)[None, None]
        if name == "fleet":
            return Variable(detail // (role.n_details // len(self._fleets)), self._fleets)
        if name == "fate":
            return Variable(detail % len(FATES), FATES)
        if name == TAGS_RETURNED:
            most = np.maximum(self.tags[:, None, None], 1)
            return Variable(np.minimum(detail % N_RETURNS // len(FATES), most - 1), (1, 2))
        return Variable(detail, ("alive", "dead") if name == "status" else role.spec.places)

    def _year(self, name: str) -> np.ndarray:
        if (year := self._calendar.year) is None:
            raise DataError(
                f"A rate varies by {name}, but the times do not show how long a year is. Give steps_per_year."
            )
        return year

    def _age(self, time: np.ndarray) -> Variable:
        """All fish have their birthday as the year turns."""
        year = self._year("age")[self.time]
        age = self.animal_column("age").to_numpy(float)[self.example, None] + year - year[:, :1]
        youngest = float(np.nanmin(age))
        classes = self._age_classes
        if classes is not None:
            classes.check_covers("ages", youngest)
        every = Variable.of_steps(np.where(np.isnan(age), youngest, age), classes)
        columns = slice(time.shape[1])
        codes = np.where(np.isnan(age), MISSING, every.codes)[:, columns]
        numbers = None if every.numbers is None else every.numbers[:, columns]
        return replace(every, codes=codes, numbers=numbers, reference=youngest, is_discrete=True)


def _roles(
    sources: Sequence[Source],
    regions: tuple[Label, ...],
    fleets: tuple[Label, ...],
    calendar: Calendar,
    effort: Effort | None,
    options: InstantaneousOptions,
) -> dict[str, Role]:
    """By the name of the option. A rate that the data hold no sign of is assumed away."""
    year = calendar.per_year or max(own.lengths.sum() for own in calendar.own) / _ASSUMED_YEARS
    median = _YEARLY_MEDIAN / year
    tags = [number for number, source in enumerate(sources) if not source.is_telemetry]
    transmitters = [number for number, source in enumerate(sources) if source.is_telemetry]
    reported = [number for number, source in enumerate(sources) if source.reports_harvest]
    has_releases = any(source.has_releases for source in sources)
    has_double_tags = any((source.tags == 2).any() for source in sources)

    def spec(name: str, family: Family, by: tuple[str, ...] = (), median: float = median, **dims: str) -> RateSpec:
        prior = (median, LOG_SD) if isinstance(family, Hazard) else 1.0
        return RateSpec(
            name=name, family=family, place="region", places=regions, default_by=by, default_prior=prior, dims=dims
        )

    of_fleet = ("fleet",) if fleets else ()
    each_fleet = median / max(len(fleets), 1)
    fishing = spec("fishing_mortality", Hazard(), ("time", "region", *of_fleet), each_fleet)
    if effort is not None:
        fishing = spec("catchability", Hazard(), ("region", *of_fleet), each_fleet / effort.usual)
        if effort.is_by_fleet:
            fishing = replace(fishing, median_factors={"fleet": effort.usual / effort.usual_by_fleet})
    movement = Role(spec=spec("movement", Shares(), ("region",), region="origin"), start=-1.5)
    if options.movement_timing == "continuous" and len(regions) > 1:
        each_move = spec("movement_rate", Hazard(), ("region",), median / (len(regions) - 1), region="origin")
        movement = Role(spec=each_move, n_details=len(regions))
    release = spec("release_rate", Hazard(), ("time", "region", *of_fleet), each_fleet)
    shedding = spec("shedding", Hazard(), median=_YEARLY_SHEDDING / year)
    # With harvests reported, a carcass need not be as easy to find as a live fish to tell M from F.
    by_status = any(each.is_telemetry and each.reports_harvest and each.searched[:, :, 1].any() for each in sources)
    detection = spec("detection", Probability(), (*(["status"] if by_status else []), "region"), time="occasion")
    at_release = Role(
        spec=spec("tag_survival", Probability()), assumed=1, start=2, timing=Timing.RELEASE, data_sets=tags
    )
    return {
        "natural_mortality": Role(spec=spec("natural_mortality", Hazard())),
        "fishing_mortality": Role(spec=fishing, n_details=len(fleets)),
        "release_rate": Role(spec=release, assumed=None if has_releases else 0, n_details=len(fleets)),
        "hooking_mortality": Role(spec=spec("hooking_mortality", Probability()), assumed=0, start=-2),
        "reporting": Role(
            # A transmitter is seldom reported as often as a common tag.
            spec=spec("reporting", Probability(), ("data_set",) if tags and reported != tags else ()),
            assumed=None if tags else 1,
            data_sets=reported,
            n_details=N_RETURNS * max(len(fleets), 1),
        ),
        "shedding": Role(spec=shedding, assumed=None if has_double_tags else 0, data_sets=tags),
        "tag_retention": replace(
            at_release, spec=spec("tag_retention", Probability()), assumed=None if has_double_tags else 1
        ),
        "tag_survival": at_release,
        "detection": Role(
            spec=detection, timing=Timing.SIGHTING, needs_search=True, data_sets=transmitters, n_details=2
        ),
        "movement": movement,
    }
