"""The first steps at liberty, in which tagged fish have an F of their own (Hoenig et al. 1998)."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from tagmove.data.cohorts import Cohorts
from tagmove.engines.interface import StanData
from tagmove.models.projection import Stage, Steps, baranov_catch, diagonal
from tagmove.models.spatial_brownie.rates import UNMIXED, StepRates
from tagmove.results.rate_sets import RateValue
from tagmove.tables.grids import Axes, rate_array, sampled
from tagmove.tables.table import Label


@dataclass(frozen=True)
class Unmixed:
    """Which cells have their own F. A cell is a release, a step since it, and the region of a fishery.

    A fishery takes the fish of its own region. Where the model cannot yet have any, the fish that it
    caught are *strays*, and it takes them from the region of release. Classes of fish share their cells.
    """

    axes: Axes  # since_release, release_time, release_region, region
    own: np.ndarray  # over the axes
    stray: np.ndarray  # over the axes
    release: tuple[np.ndarray, np.ndarray]  # each cohort's place on the two release axes
    start: np.ndarray  # each cohort's step of release
    home: np.ndarray  # each cohort's region of release
    n_times: int

    @classmethod
    def of(cls, returns: Cohorts, steps: int, caught: np.ndarray, reached: np.ndarray) -> "Unmixed":
        """``caught`` and ``reached`` mark, by cohort, time and region, where recoveries and where fish can be."""
        start, home = returns.release_step, returns.release_region
        times, by_time = np.unique(start, return_inverse=True)
        regions, by_region = np.unique(home, return_inverse=True)
        axes: Axes = {
            "since_release": range(steps),
            "release_time": [returns.times[i] for i in times],
            "release_region": [returns.regions[i] for i in regions],
            "region": returns.regions,
        }
        own, stray = np.zeros((2, *map(len, axes.values())), bool)
        cohort, time, region = np.nonzero(caught)
        lag = time - start[cohort]
        early = lag < steps
        cells = tuple(part[early] for part in (lag, by_time[cohort], by_region[cohort], region))
        own[cells] = True
        stray[cells] = ~reached[cohort, time, region][early]
        return cls(axes, own, stray, (by_time, by_region), start, home, len(returns.times))

    @property
    def size(self) -> int:
        return int(self.own.sum())

    def by_cohort(self, values: np.ndarray) -> np.ndarray:
        """Values over the axes as (cohort, time, region); zero outside the unmixed steps."""
        result = np.zeros((len(self.start), self.n_times, values.shape[-1]), values.dtype)
        for lag, each in enumerate(values):
            (cohort,) = np.nonzero(self.start + lag < self.n_times)
            result[cohort, self.start[cohort] + lag] = each[self.release][cohort]
        return result

    def read(self, given: RateValue, mixed: np.ndarray) -> np.ndarray:
        """A user's values over the axes. Without any, new fish are caught at the ``mixed`` F, and none strays."""
        if given is not None:
            return rate_array(given, UNMIXED, self.axes, high=np.inf) * self.own
        return self._over_axes(mixed) * (self.own & ~self.stray)

    def at_own_cells(self, values: np.ndarray) -> np.ndarray:
        """A (time, region) array at each cell that has its own F."""
        return self._over_axes(values)[self.own]

    def _over_axes(self, values: np.ndarray) -> np.ndarray:
        time = np.minimum(np.arange(len(self.own))[:, None] + np.unique(self.start), self.n_times - 1)
        return np.broadcast_to(values[time][:, :, None], self.own.shape)

    def labelled(self, estimates: np.ndarray) -> xr.DataArray:
        """(sample, parameter) values over the axes; 0 where a cell has no F of its own."""
        values = np.zeros((len(estimates), *self.own.shape))
        values[:, self.own] = estimates
        return sampled(values, self.axes)

    def parameter_labels(self) -> list[dict[str, Label]]:
        return [
            {dim: labels[i] for (dim, labels), i in zip(self.axes.items(), cell, strict=True)}
            for cell in np.argwhere(self.own)
        ]

    def stan_data(self, log_median: np.ndarray) -> StanData:
        index = np.where(self.own, np.cumsum(self.own).reshape(self.own.shape), 0) + 1
        return {
            "unmixed_steps": len(self.own),
            "n_unmixed": self.size,
            "n_early": len(self.own) * len(self.start) * self.own.shape[-1],
            "unmixed_index": index[:, *self.release].ravel(),
            "stray": self.stray[:, *self.release].ravel().astype(float),
            "unmixed_mean": self.at_own_cells(log_median),
        }

    def steps(self, rates: StepRates, moves: np.ndarray, shedding: float) -> Steps:
        """In each, a fish is caught by one of the fisheries or dies, and otherwise it then moves."""
        identity = np.eye(len(rates.natural))
        own, stray, local = (
            self.by_cohort(values) for values in (np.asarray(rates.unmixed), self.stray, self.own & ~self.stray)
        )
        for time in range(self.n_times):
            in_place = np.where(local[:, time], own[:, time], rates.fishing[time])
            from_home = own[:, time] * stray[:, time]
            fishing = in_place[:, None] * identity + identity[self.home][:, :, None] * from_home[:, None]
            total = fishing.sum(axis=2) + rates.natural + shedding
            recovered = baranov_catch(fishing, total[:, :, None]) * rates.reporting[time]
            at_any_age = np.s_[:, None]
            yield Stage(diagonal(np.exp(-total))[at_any_age], recovered[at_any_age]), Stage(moves[time])
