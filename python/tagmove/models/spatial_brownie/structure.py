"""The options, checked and laid out over a study's times and regions.

Each ``index`` gives a cell's parameter, counted from 0, or -1 if it has none.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from tagmove import arguments
from tagmove.arguments import check_choice, whole
from tagmove.data.cohorts import Cohorts
from tagmove.errors import DataError
from tagmove.models.inputs import Input, read_input, unused_labels
from tagmove.models.movement import allowed_moves, row_slots
from tagmove.models.spatial_brownie.calendar import Seasons
from tagmove.models.spatial_brownie.options import BrownieOptions
from tagmove.tables.grids import Axes, rate_array


@dataclass(frozen=True, eq=False, kw_only=True)
class Fishing:
    """F is effort times exp(level + season effect). A free F has an effort of 1, and a level for each cell."""

    has_effort: bool
    effort: Input  # (time, region)
    axes: Axes  # of catchability
    fished: np.ndarray  # (season, region)
    level_index: np.ndarray  # by region, or (time, region) for a free F
    level_mean: np.ndarray
    level_sd: float
    shared_level: bool
    effect_index: np.ndarray  # (season, region)
    effect_sd: float
    log_median: np.ndarray  # (time, region): of the prior on F per step; at the usual effort where there is none

    @classmethod
    def of(cls, options: BrownieOptions, cells: Axes, calendar: Seasons) -> "Fishing":
        median, level_sd = arguments.pair("fishing_prior", options.fishing_prior)
        has_effort = options.effort is not None
        n_seasons = calendar.steps_per_year
        effort = read_input(options.effort if has_effort else 1, "effort", cells, options.columns)
        has_fishery = effort.values > 0

        fished = np.zeros((n_seasons, len(cells["region"])), bool)
        np.logical_or.at(fished, calendar.season, has_fishery)
        has_effect = fished & has_effort & (n_seasons > 1)
        if options.reference_month is not None:
            month = whole("reference_month", options.reference_month, 1, 12)
            has_effect[(month - 1) * n_seasons // 12] = False

        has_level = np.asarray(has_fishery.any(axis=0)) if has_effort else has_fishery
        usual_effort = effort.values.sum(axis=0) / np.maximum(has_fishery.sum(axis=0), 1)
        relative_effort = np.divide(effort.values, usual_effort, out=np.ones(has_fishery.shape), where=has_fishery)
        seasons = {"season": range(1, n_seasons + 1)} if n_seasons > 1 else {}
        return cls(
            has_effort=has_effort,
            effort=effort,
            axes={**seasons, "region": cells["region"]},
            fished=fished,
            level_index=_numbered(has_level),
            level_mean=np.log(median / n_seasons / np.broadcast_to(usual_effort, has_level.shape)[has_level]),
            level_sd=level_sd,
            shared_level=bool(options.shared_level),
            effect_index=_numbered(has_effect),
            effect_sd=arguments.number("catchability_sd", options.catchability_sd),
            log_median=np.log(median / n_seasons * relative_effort),
        )

    @property
    def n_effects(self) -> int:
        return int(self.effect_index.max()) + 1


@dataclass(frozen=True, eq=False, kw_only=True)
class NaturalMortality:
    index: np.ndarray  # by region
    fixed: Input  # by region; 0 where estimated
    bounds: tuple[float, float]
    axes: Axes

    @classmethod
    def of(cls, options: BrownieOptions, cells: Axes) -> "NaturalMortality":
        given = options.natural_mortality
        regions = {"region": cells["region"]}
        size = len(cells["region"])
        bounds = arguments.bounds("natural_mortality_bounds", options.natural_mortality_bounds)
        if isinstance(given, str):
            check_choice("natural_mortality", given, ("shared", "region"))
            by_region = given == "region"
            index = np.arange(size) * by_region
            fixed = Input(np.zeros(size))
        else:
            index = np.full(size, -1)
            fixed = read_input(given, "natural_mortality", regions, options.columns)
            by_region = bool(np.ptp(fixed.values) > 0)
        return cls(index=index, fixed=fixed, bounds=bounds, axes=regions if by_region else {})

    @property
    def size(self) -> int:
        """How many values are estimated."""
        return int(self.index.max()) + 1


@dataclass(frozen=True, eq=False, kw_only=True)
class Reporting:
    index: np.ndarray  # by region
    fixed: Input  # (time, region); 0 where estimated
    prior: np.ndarray  # a row of Beta shapes for each estimated rate
    axes: Axes

    @classmethod
    def of(cls, options: BrownieOptions, cells: Axes) -> "Reporting":
        prior = options.reporting_prior
        size = len(cells["region"])
        if (prior is None) == (options.reporting is None):
            raise DataError("Give either reporting (the share of caught tags that is reported) or reporting_prior.")
        if prior is None:
            synonyms = ("reporting rate", "magnet efficiency")
            fixed = read_input(options.reporting, "reporting", cells, options.columns, synonyms=synonyms, high=1)
            return cls(index=np.full(size, -1), fixed=fixed, prior=np.zeros((0, 2)), axes={})

        nothing = Input(np.zeros((len(cells["time"]), size)), unused_labels(prior, "reporting_prior", cells))
        if not isinstance(prior, Mapping):
            shared = np.array([arguments.pair("reporting_prior", prior)])
            return cls(index=np.zeros(size, int), fixed=nothing, prior=shared, axes={})
        regions = {"region": cells["region"]}
        pairs = {region: arguments.pair("reporting_prior", pair) for region, pair in prior.items()}
        alpha, beta = ({region: pair[i] for region, pair in pairs.items()} for i in (0, 1))
        shapes = [rate_array(each, "reporting_prior", regions, high=np.inf) for each in (alpha, beta)]
        return cls(index=np.arange(size), fixed=nothing, prior=np.column_stack(shapes), axes=regions)

    @property
    def size(self) -> int:
        """How many values are estimated."""
        return len(self.prior)


@dataclass(frozen=True, eq=False, kw_only=True)
class Movement:
    n_periods: int  # distinct matrices
    period: np.ndarray  # the one that follows each step; -1 for none
    allowed: np.ndarray  # (origin, destination)
    slots: np.ndarray
    concentration: np.ndarray  # of each allowed move
    n_floored: int  # how many of those were raised to the floor
    axes: Axes

    @classmethod
    def of(cls, options: BrownieOptions, cells: Axes, calendar: Seasons) -> "Movement":
        regions = cells["region"]
        size = len(cells["region"])
        names, period = calendar.periods(options.schedule)
        if size == 1:
            names = ()
            period = np.full(len(period), -1)
        periods = {} if options.schedule is None else {"period": names}
        axes = {**periods, "origin": regions, "destination": regions}
        allowed = allowed_moves(options.moves, regions)
        slots = row_slots(np.tile(allowed, (len(names), 1)), np.tile(np.arange(size), len(names)))

        prior_rows = rate_array(options.movement_prior, "movement_prior", axes, high=np.inf).reshape(-1, size)
        stated = prior_rows[: len(slots)][slots > 1]
        floor = arguments.number("concentration_floor", options.concentration_floor)
        return cls(
            n_periods=len(names),
            period=period,
            allowed=allowed,
            slots=slots,
            concentration=np.maximum(stated, floor),
            n_floored=int((stated < floor).sum()),
            axes=axes,
        )

    @property
    def even(self) -> np.ndarray:
        """A matrix for each period, in which every allowed move is as likely."""
        return np.tile(self.allowed / self.allowed.sum(axis=1, keepdims=True), (self.n_periods, 1, 1))


@dataclass(frozen=True, kw_only=True)
class Window:
    """Numbers of steps, counting that of release. At most one of the first two is positive."""

    unmixed: int  # in which fish have their own F
    removed: int  # whose recoveries are removed, and not fitted
    max_liberty: int

    @classmethod
    def of(cls, options: BrownieOptions, n_times: int) -> "Window":
        limit = n_times
        if options.max_liberty is not None:
            limit = min(whole("max_liberty", options.max_liberty, 1, 10**6), n_times)
        steps = whole("mixing", options.mixing, 0, limit - 1)
        if options.unmixed_fishing == "mixed":
            return cls(unmixed=0, removed=steps, max_liberty=limit)
        return cls(unmixed=steps, removed=0, max_liberty=limit)

    def fits(self, lag: np.ndarray) -> np.ndarray:
        """Whether recoveries are fitted after so many steps at liberty."""
        return (lag >= self.removed) & (lag < self.max_liberty)


@dataclass(frozen=True, eq=False, kw_only=True)
class BrownieStructure:
    cells: Axes  # time and region
    calendar: Seasons
    window: Window
    tag_survival: Input  # by (time, region) of release: the share that is alive and tagged just after it
    shedding: float
    family: str
    estimates_dispersion: bool
    dispersion: float  # infinite unless it is fixed
    fishing: Fishing
    natural: NaturalMortality
    reporting: Reporting
    movement: Movement

    @classmethod
    def of(cls, returns: Cohorts, options: BrownieOptions) -> "BrownieStructure":
        cells: Axes = {"time": returns.times, "region": returns.regions}
        calendar = Seasons.of(returns.times, options.steps_per_year, options.first_season)
        fixes_dispersion = options.likelihood == "negative_binomial" and not options.estimates_dispersion
        return cls(
            cells=cells,
            calendar=calendar,
            tag_survival=read_input(
                options.tag_survival, "tag_survival", cells, options.columns, synonyms=("tagging survival",), high=1
            ),
            shedding=arguments.number("shedding", options.shedding, zero=True),
            window=Window.of(options, len(returns.times)),
            family=options.likelihood,
            estimates_dispersion=options.estimates_dispersion,
            dispersion=arguments.number("dispersion", options.dispersion) if fixes_dispersion else np.inf,
            fishing=Fishing.of(options, cells, calendar),
            natural=NaturalMortality.of(options, cells),
            reporting=Reporting.of(options, cells),
            movement=Movement.of(options, cells, calendar),
        )

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.cells["time"]), len(self.cells["region"])

    @property
    def regions(self) -> Axes:
        return {"region": self.cells["region"]}

    @property
    def is_multinomial(self) -> bool:
        return self.family == "multinomial"


def _numbered(marked: np.ndarray) -> np.ndarray:
    return np.where(marked, np.cumsum(marked).reshape(marked.shape) - 1, -1)


def is_within(ours: BrownieStructure, theirs: BrownieStructure) -> bool:
    """Whether every set of rates that ``ours`` allows, ``theirs`` allows too."""
    same_dispersion = ours.dispersion == theirs.dispersion and not ours.estimates_dispersion
    return (
        ours.regions == theirs.regions
        and ours.shedding == theirs.shedding
        and ours.window.unmixed <= theirs.window.unmixed
        and np.array_equal(ours.tag_survival.values, theirs.tag_survival.values)
        and (theirs.estimates_dispersion or same_dispersion)
        and _fishing_within(ours.fishing, theirs.fishing)
        and _rate_within(ours.natural, theirs.natural)
        and _rate_within(ours.reporting, theirs.reporting)
        and _movement_within(ours.movement, theirs.movement)
    )


def _fishing_within(ours: Fishing, theirs: Fishing) -> bool:
    return not theirs.has_effort or (ours.has_effort and np.array_equal(ours.effort.values, theirs.effort.values))


def _rate_within(ours: NaturalMortality | Reporting, theirs: NaturalMortality | Reporting) -> bool:
    if not theirs.size:
        return not ours.size and np.array_equal(ours.fixed.values, theirs.fixed.values)
    return _refines(theirs.index, ours.index) and _refines(theirs.index, ours.fixed.values)


def _movement_within(ours: Movement, theirs: Movement) -> bool:
    has_more_moves = (ours.allowed & ~theirs.allowed).any()
    moves_more_often = ((ours.period >= 0) & (theirs.period < 0)).any()
    return not has_more_moves and not moves_more_often and _refines(theirs.period, ours.period)


def _refines(fine: np.ndarray, coarse: np.ndarray) -> bool:
    """Whether cells that share a value of ``fine`` share one of ``coarse``."""
    pairs = np.unique(np.column_stack([each.ravel() for each in np.broadcast_arrays(fine, coarse)]), axis=0)
    return len(pairs) == len(np.unique(pairs[:, 0]))
