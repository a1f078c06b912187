"""What each of the model's rates is, and what it is if the user leaves it alone."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from tagmove.models.instantaneous.calendar import Calendar
from tagmove.models.instantaneous.options import InstantaneousOptions
from tagmove.rates.families import Family, Hazard, Probability, Shares
from tagmove.rates.rate import Rate, has_default_by
from tagmove.rates.spec import RateSpec, StatedRate
from tagmove.tables.covariates import Doubt
from tagmove.tables.table import Label

LOG_SD = 1.5  # of a hazard's default prior: 95% lies within a factor of 19 of the median
_YEARLY_MEDIAN = 0.3
_YEARLY_SHEDDING = 0.1


@dataclass(frozen=True, kw_only=True)
class Role:
    spec: RateSpec
    acts_on: Literal["fish", "tags", "transmitters"] = "fish"
    assumed: float | None = None  # its value if the user gives none; None if it is then estimated
    start: float = 0.0  # a plausible logit; a hazard starts at the median of its prior
    at_release: bool = False  # it acts once, in the step of release

    def stated(
        self, given: Rate | float | None, known: list[str], timed: set[str], doubts: Mapping[str, Doubt]
    ) -> StatedRate:
        """A default ``by`` gives way to the formula and the random effect. One region makes no dim."""
        value = self.assumed if given is None else given
        rate = Rate() if value is None else value if isinstance(value, Rate) else self._known(value)
        stated = StatedRate.of(self.spec, rate, known, doubts)
        by = list(stated.by)
        if has_default_by(rate):
            in_time = timed & {*stated.in_formula, *stated.random}
            taken = {*stated.in_formula, *stated.random, *(["time"] if in_time else [])}
            by = [name for name in by if name not in taken]
        if len(self.spec.places) == 1:
            by = [name for name in by if name != "region"]
        if self.spec.name == "movement_rate":
            by = [*(name for name in by if name not in ("region", "destination")), "region", "destination"]
        return replace(stated, by=tuple(by))

    def _known(self, value: float) -> Rate:
        if not self.spec.is_row:
            return Rate(by=[], fixed=value)
        places = self.spec.places  # one number for movement is the chance of each move
        return Rate(by=[], fixed={(a, b): value for a in places for b in places if a != b})


def roles(
    options: InstantaneousOptions,
    regions: tuple[Label, ...],
    calendar: Calendar,
    effort: np.ndarray | None,
    evidence: "Evidence",
) -> dict[str, Role]:
    """By the name of the option. Without a year to go by, the priors take the study to last about three."""
    year = calendar.per_year or max(own.lengths.sum() for own in calendar.own) / 3
    median = _YEARLY_MEDIAN / year

    def spec(name: str, family: Family, by: tuple[str, ...] = (), median: float = median, **dims: str) -> RateSpec:
        prior = (median, LOG_SD) if isinstance(family, Hazard) else 1.0
        return RateSpec(
            name=name, family=family, place="region", places=regions, default_by=by, default_prior=prior, dims=dims
        )

    def chance(name: str, by: tuple[str, ...] = (), **dims: str) -> RateSpec:
        return spec(name, Probability(), by, median, **dims)

    fishing = spec("fishing_mortality", Hazard(), ("time", "region"))
    if effort is not None:
        usual_effort = (effort / calendar.lengths[:, None])[effort > 0].mean()
        fishing = spec("catchability", Hazard(), ("region",), median / usual_effort)
    movement = spec("movement", Shares(), ("region",), region="origin")
    if options.movement_timing == "continuous" and len(regions) > 1:
        movement = spec("movement_rate", Hazard(), ("region",), median / (len(regions) - 1), region="origin")
    release = spec("release_rate", Hazard(), ("time", "region"))
    shedding = spec("shedding", Hazard(), median=_YEARLY_SHEDDING / year)
    doubles = evidence.double_tags
    return {
        "natural_mortality": Role(spec=spec("natural_mortality", Hazard())),
        "fishing_mortality": Role(spec=fishing),
        "release_rate": Role(spec=release, assumed=None if evidence.releases else 0),
        "hooking_mortality": Role(spec=chance("hooking_mortality"), assumed=0, start=-2),
        "reporting": Role(spec=chance("reporting"), acts_on="tags"),
        "shedding": Role(spec=shedding, acts_on="tags", assumed=None if doubles else 0),
        "tag_retention": Role(
            spec=chance("tag_retention"), acts_on="tags", assumed=None if doubles else 1, start=2, at_release=True
        ),
        "tag_survival": Role(spec=chance("tag_survival"), acts_on="tags", assumed=1, start=2, at_release=True),
        "detection": Role(spec=chance("detection", ("region",), time="occasion"), acts_on="transmitters"),
        "movement": Role(spec=movement, start=-1.5),
    }


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """What the data hold that calls for a rate to be estimated."""

    releases: bool  # of live fish, without their tags
    double_tags: bool
