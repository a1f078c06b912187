"""Survival along a river, with arrays in place of times and any routes as states."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from tagmove.facade import inside
from tagmove.inference.blocks import Quantities
from tagmove.inference.definition import Approximation
from tagmove.models.arnason_schwarz.definition import MultistateDefinition
from tagmove.models.arnason_schwarz.options import MultistateOptions
from tagmove.models.arnason_schwarz.rates import MultistateProfiles
from tagmove.models.defaults import Prior
from tagmove.models.profiles import Role
from tagmove.rates.rate import Rate
from tagmove.tables.grids import labelled
from tagmove.tables.table import Label
from tagmove.telemetry.course import Course
from tagmove.telemetry.prepared import classified
from tagmove.telemetry.reaches import ATTRIBUTE, Reaches
from tagmove.telemetry.rivers import SITE, RiverStudy

_JEFFREYS = 0.5  # the Beta shape of his prior


@dataclass(frozen=True, kw_only=True)
class RiverOptions(MultistateOptions):
    reaches: Reaches


class RiverProfiles(MultistateProfiles):
    def acts_in(self, role: Role) -> np.ndarray | None:
        """A reach or an array lies on one route."""
        course = cast(RiverOptions, self.options).reaches.course
        if course is None or role.spec.name not in ("survival", "detection"):
            return None
        is_on_route = np.array(course.route)[:, None] == np.array(role.spec.places)
        return is_on_route[:-1] if role.spec.name == "survival" else is_on_route[1:]


class RiverDefinition(MultistateDefinition):
    """Its results carry the river, for `cumulative_survival` and `routes`."""

    profiles_class = RiverProfiles

    @property
    def reaches(self) -> Reaches:
        return cast(RiverOptions, self.options).reaches

    @property
    def kept_in_predictions(self) -> tuple[str, ...]:
        return ("survival", "movement") if self.reaches.course else ()

    def derived(self, quantities: Quantities) -> Quantities:
        reported = super().derived(quantities)
        return reported | {"survival": reported["survival"].assign_attrs({ATTRIBUTE: self.reaches.to_text()})}

    def approximations(self) -> Iterator[Approximation]:
        return iter(()) if self.reaches.course else super().approximations()

    def notes(self) -> list[str]:
        shared = "survival from the last array above a split to the first on each route is the same for all routes"
        return [*super().notes(), *([shared] if self.reaches.course else [])]


def cohorts_of(river: RiverStudy, by: str | None) -> pd.DataFrame:
    """The release site and class of each fish, as far as there are several."""
    classes = [] if by is None else [by]
    dims = list(dict.fromkeys([SITE, *classes] if len(river.first) > 1 else classes))
    return inside(classified(river.histories, by)).covariates[dims]


def river_options(river: RiverStudy, by: str | None, options: Mapping[str, Any]) -> dict[str, Any]:
    """The user's options, with the rates that the river settles."""
    course = river.course
    of_fish = cohorts_of(river, by)
    dims = list(of_fish)
    cohorts = of_fish.drop_duplicates().to_dict("records") if dims else [{}]
    sites = [cohort.get(SITE, next(iter(river.first))) for cohort in cohorts]
    reaches = Reaches(
        arrays=list(river.arrays),
        cohorts=[{dim: str(label) for dim, label in cohort.items()} for cohort in cohorts],
        first=[river.first[site] for site in sites],
        kilometres=[river.lengths[site].tolist() for site in sites if river.lengths],
        course=course if course.routes else None,
    )

    labels = pd.DataFrame(cohorts, index=range(len(cohorts)))
    met = np.array([course.met_from(first) for first in reaches.first])
    can_die = met & course.starts_reach
    can_be_heard = met & (np.arange(len(course.occasions)) != np.array(reaches.first)[:, None])
    survival = _with_prior(options.get("survival") or Rate(by=[*dims, "time"]), _most_reaches(course))
    detection = options.get("detection") or Rate(by=[*([] if by is None else [by]), "time"])
    rates = {
        "survival": _pinned(survival, labels, can_die[:, :-1], course.occasions[:-1]),
        "detection": _pinned(detection, labels, can_be_heard[:, 1:], course.occasions[1:]),
    }
    if course.routes:
        rates["movement"] = _routed(options.get("movement") or Rate(by=[*dims, "time"]), labels, met, course)
    return {**options, **rates, "reaches": reaches}


def _most_reaches(course: Course) -> int:
    """Along any one way down the river."""
    above = np.zeros(len(course.occasions), int)
    for k, ahead in enumerate(course.ahead):
        for j in ahead:
            above[j] = max(above[j], above[k] + (j not in course.second_lines))
    return int(above.max())


def _with_prior(survival: Rate, n_reaches: int) -> Rate:
    """A uniform prior would add about one death to every reach, however short."""
    if not isinstance(survival, Rate) or survival.prior is not None:
        return survival
    prior = Prior((1, 1 / n_reaches))
    if prior[1] < _JEFFREYS:
        prior.remedy = (
            "That prior suits survival over the whole river. For single reaches give its tm.Rate "
            f"prior=(1, {_JEFFREYS}), or confirm the default with prior=(1, {prior[1]:.3g})."
        )
    return replace(survival, prior=prior)


def _by_class(rate: Rate, cohorts: pd.DataFrame, is_met: np.ndarray) -> tuple[dict[str, Sequence[Label]], np.ndarray]:
    """The dims of the cohorts that a rate varies by; and by those and time, whether any cohort meets it."""
    axes = {dim: list(cohorts[dim].unique()) for dim in cohorts if dim in rate.by and "time" in rate.by}
    by_class = np.zeros([*map(len, axes.values()), is_met.shape[1]], bool)
    for row, own in enumerate(is_met):
        by_class[tuple(labels.index(cohorts[dim][row]) for dim, labels in axes.items())] |= own
    return {**axes}, by_class


def _pinned(rate: Rate, cohorts: pd.DataFrame, is_met: np.ndarray, times: Sequence[Label]) -> Rate:
    """The rate, held at 1 wherever no fish can meet it."""
    if not isinstance(rate, Rate) or rate.fixed is not None:
        return rate
    axes, by_class = _by_class(rate, cohorts, is_met)
    held = labelled(np.where(by_class, np.nan, 1), {**axes, "time": times})
    return rate if by_class.all() else replace(rate, fixed=held)


def _routed(rate: Rate, cohorts: pd.DataFrame, met: np.ndarray, course: Course) -> Rate:
    """Movement that is free only at the splits. Elsewhere a fish takes the route of the next array, or waits."""
    if not isinstance(rate, Rate) or rate.fixed is not None:
        return rate
    axes, by_class = _by_class(rate, cohorts, met[:, :-1])
    states = course.states
    moves = np.where(np.eye(len(states)), 1, np.full((*by_class.shape, len(states), len(states)), np.nan))
    for k in (k for k, ahead in enumerate(course.ahead) if ahead):
        ahead = [states.index(course.route[j]) for j in course.ahead[k]]
        row = moves[..., k, states.index(course.route[k]), :]
        row[...] = 0
        row[..., ahead] = np.nan
        row[..., ahead[0]] = np.where(by_class[..., k], np.nan, 1)
    return replace(
        rate, fixed=labelled(moves, {**axes, "time": course.occasions[:-1], "origin": states, "destination": states})
    )
