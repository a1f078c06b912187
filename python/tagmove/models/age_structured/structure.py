"""The options, checked and laid out over a study's times, regions and ages."""

from dataclasses import dataclass

import numpy as np

from tagmove import arguments
from tagmove.data.cohorts import Cohorts
from tagmove.errors import DataError
from tagmove.models.age_structured.ages import Ageing, read_ageing
from tagmove.models.age_structured.options import LIMBS, VARIANTS, AgeOptions, Variant
from tagmove.models.inputs import Input, read_input
from tagmove.tables.grids import Axes, rate_array
from tagmove.tables.times import as_period

_LEVEL_SD = 1.8  # that of the logit of a uniform share, so the level is as vague as each F was
_MAX_WORK = 50_000_000


@dataclass(frozen=True, kw_only=True)
class PriorBounds:
    fishing: tuple[float, float]
    natural: tuple[float, float]
    inflection: tuple[float, float]
    slope: tuple[float, float]
    variance: tuple[float, float]

    @classmethod
    def of(cls, options: AgeOptions, ages: tuple[int, ...]) -> "PriorBounds":
        span_of_ages = ages[0], max(ages[-1], ages[0] + 1)
        return cls(
            fishing=arguments.bounds("fishing_mortality_bounds", options.fishing_mortality_bounds, zero=True),
            natural=arguments.bounds("natural_mortality_bounds", options.natural_mortality_bounds, zero=True),
            inflection=arguments.bounds("inflection_bounds", options.inflection_bounds or span_of_ages, zero=True),
            slope=arguments.bounds("slope_bounds", options.slope_bounds, zero=True),
            variance=arguments.bounds("variance_bounds", options.variance_bounds, zero=True),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class AgeStructure:
    cells: Axes  # time and region
    variant: Variant
    reporting: Input  # (time, region)
    tag_survival: Input  # by (time, region) of release: the share that is alive and tagged just after it
    ageing: Ageing
    key_prior: float
    n_limbs: int  # of the selectivity curve; 0 if selectivity is fixed
    fixed_selectivity: np.ndarray  # by age; 1 if estimated
    bounds: PriorBounds
    shared_sd: float  # of a level that the logits of F share, or 0 if each F is uniform

    @classmethod
    def of(cls, returns: Cohorts, options: AgeOptions) -> "AgeStructure":
        _check_years(returns)
        if len(returns.regions) == 1 and options.movement != "C":
            raise DataError('With one region there is no movement to vary. Use movement="C".')
        cells: Axes = {"time": returns.times, "region": returns.regions}
        reporting = read_input(options.reporting, "reporting", cells, options.columns, high=1)
        tag_survival = read_input(options.tag_survival, "tag_survival", cells, options.columns, high=1)
        ageing = read_ageing(returns, options)
        ages = ageing.ages
        _check_size(returns, len(ages))

        if isinstance(options.selectivity, str):
            n_limbs = LIMBS[options.selectivity] if len(ages) > 1 else 0
            selectivity = np.ones(len(ages))
        else:
            n_limbs = 0
            selectivity = rate_array(options.selectivity, "selectivity", {"age": ages})
        default_key_prior = 1 / len(ages) if ageing.estimated else 1.0
        return cls(
            cells=cells,
            variant=VARIANTS[options.movement],
            reporting=reporting,
            tag_survival=tag_survival,
            ageing=ageing,
            key_prior=default_key_prior if options.key_prior is None else float(options.key_prior),
            n_limbs=n_limbs,
            fixed_selectivity=selectivity,
            bounds=PriorBounds.of(options, ages),
            shared_sd=_LEVEL_SD if options.shared_level else 0,
        )

    @property
    def n_regions(self) -> int:
        return len(self.cells["region"])

    @property
    def age_axes(self) -> Axes:
        return {"age": self.ageing.ages}

    @property
    def limb_axes(self) -> Axes:
        return {"limb": ("rising", "falling")[: self.n_limbs]}

    @property
    def key_axes(self) -> Axes:
        return {"length": self.ageing.classes, **self.age_axes}

    @property
    def movement_axes(self) -> Axes:
        """All along which movement can vary, whatever the variant."""
        regions = self.cells["region"]
        return {"time": self.cells["time"], **self.age_axes, "origin": regions, "destination": regions}

    @property
    def matrix_index(self) -> np.ndarray:
        return self.variant.matrix_index(len(self.cells["time"]), len(self.ageing.ages))

    @property
    def n_matrices(self) -> int:
        return int(self.matrix_index.max()) + 1

    @property
    def n_centres(self) -> int:
        """Random effects vary around one matrix; otherwise each matrix stands by itself."""
        return 1 if self.variant.levels else self.n_matrices

    def is_within(self, other: "AgeStructure") -> bool:
        """Whether every set of rates that this allows, ``other`` allows too."""
        return (
            self.n_limbs == other.n_limbs
            and np.array_equal(self.fixed_selectivity, other.fixed_selectivity)
            and np.array_equal(self.reporting.values, other.reporting.values)
            and np.array_equal(self.tag_survival.values, other.tag_survival.values)
            and np.array_equal(self.ageing.table, other.ageing.table)
            and self.bounds == other.bounds
            and set(self.variant.dims) <= set(other.variant.dims)
        )


def _check_years(returns: Cohorts) -> None:
    first = returns.times[0]
    has_gaps = not isinstance(first, str) and (np.diff(returns.times) != 1).any()
    if as_period(first) or has_gaps:
        raise DataError("Fish age by a year in each step, so the times must be consecutive years.")


def _check_size(returns: Cohorts, n_ages: int) -> None:
    n_releases = len(returns.table[["time", "region"]].drop_duplicates())
    if n_releases * n_ages * len(returns.times) * len(returns.regions) ** 2 > _MAX_WORK:
        raise DataError("The model has too many releases, ages, years and regions to compute. Pool some of them.")
