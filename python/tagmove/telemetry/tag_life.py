"""The chance that a tag fails in each reach, from test tags and the times at which fish arrive (Townsend et al. 2006).

The test tags give a cumulative hazard of failure H(t). Only fish with live tags are heard, so each stands for exp(H(t))
fish that arrived, and the share of live tags at an array is the inverse of the mean of that.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias, cast

import numpy as np
import pandas as pd

from tagmove.errors import DataError, is_many, warn
from tagmove.tables.grids import is_table
from tagmove.tables.reading import Layout, Source, read_table
from tagmove.telemetry.course import Course

TestTags: TypeAlias = Collection[float] | Source
TEST_TAGS = Layout(
    "tag_life", {"days": ("tag life", "tag life days", "days to failure", "failure days", "life", "life days")}
)
_FEWEST_TEST_TAGS = 5
_UNSEEN = 0.5  # failures that the test is taken to have missed, evenly over its length. It is Jeffreys' prior
_NEARLY_ALL = 0.9  # of the test tags


@dataclass(frozen=True, eq=False, kw_only=True)
class TagLife:
    """The hazard is a sum of *parts*, each of which is known as well as the count of the failures in it allows."""

    days: np.ndarray  # until each test tag failed, in order
    arrivals: pd.DataFrame  # ``fish, occasion, age``: the days since its tag was activated

    @property
    def _ends(self) -> np.ndarray:
        """The failures in the first 0, 1, ... parts: 1, 2, 4 and so on, as far as any fish's tag got."""
        n_met = int(np.searchsorted(self.days, self.arrivals["age"].max(), side="right"))
        return np.unique([0, *np.minimum(2 ** np.arange(n_met.bit_length() + 1), n_met)])

    @property
    def failures(self) -> np.ndarray:
        """In each part. The last stands for those that the test missed."""
        return np.append(np.diff(self._ends), _UNSEEN)

    @property
    def labels(self) -> list[str]:
        ranks = [f"{first + 1}" if end == first + 1 else f"{first + 1}-{end}" for first, end in pairwise(self._ends)]
        return [*ranks, "unseen"]

    def warn_if_outlived(self) -> None:
        late = self.arrivals[self.arrivals["age"] > np.quantile(self.days, _NEARLY_ALL, method="lower")]
        if is_many(late["fish"].nunique(), self.arrivals["fish"].nunique()):
            warn(
                f"{late['fish'].nunique():,} fish were heard after {_NEARLY_ALL:.0%} of the test tags had failed. "
                "Slower fish are never heard, so tag_life cannot correct for them, and survival is too low. Check "
                "that it is in days, and of these tags; or leave the lowest arrays out of order=."
            )

    def hazards(self, course: Course, start: int, fish: np.ndarray) -> np.ndarray:
        """By (occasion, part): the hazard in the reach that starts there, for some fish that start together."""
        arrivals = self.arrivals[self.arrivals["fish"].isin(fish)]
        met = np.flatnonzero(course.met_from(start))
        reached = np.zeros((len(course.occasions), len(self.failures)))
        hazards = np.zeros(reached.shape)
        is_join = np.bincount([j for k in met for j in course.ahead[k]], minlength=len(reached)) > 1
        for k in met:
            ahead = [j for j in course.ahead[k] if j not in course.second_lines]
            later = arrivals[arrivals["occasion"].isin(ahead)]
            for j in ahead:
                own = self._at(later["age"][later["occasion"] == j])
                reached[j] = own if is_join[j] else np.maximum(own, reached[k])
            if is_join[ahead].any():  # by this route
                later = later[later["fish"].isin(arrivals["fish"][arrivals["occasion"] == k])]
            hazards[k] = np.maximum(self._at(later["age"]) - reached[k], 0)
        return hazards

    def _at(self, ages: pd.Series) -> np.ndarray:
        """By part: the hazard that the tags had met, among all the fish that those heard at these ages stand for."""
        if ages.empty:
            return np.zeros(len(self.failures))
        size = len(self.days)
        after_failures = np.append(0, np.cumsum(np.log1p(1 / np.arange(size, 0, -1))))
        n_failed = np.searchsorted(self.days, ages, side="right")
        by_end = after_failures[np.minimum(n_failed[:, None], self._ends)]
        length = self.days[np.isfinite(self.days)].max(initial=self.arrivals["age"].max())
        parts = np.column_stack([np.diff(by_end, axis=1), _UNSEEN / size * ages.to_numpy() / length])
        stands_for = np.exp(parts.sum(axis=1))
        mean = stands_for @ parts
        return mean * np.log(stands_for.mean()) / max(mean.sum(), 1e-300)


def read_test_tags(given: TestTags, columns: Mapping[str, str]) -> np.ndarray:
    """The days until each failed, in order; infinite for one that outlasted the test."""
    if is_table(given):
        days = read_table(given, TEST_TAGS, columns).numbers("days")
    else:
        try:
            values = np.array(list(cast(Collection[float], given)))
            days = values / np.timedelta64(1, "D") if values.dtype.kind == "m" else values.astype(float)
        except (TypeError, ValueError):
            days = np.zeros(0)
    if days.ndim != 1 or len(days) < _FEWEST_TEST_TAGS or not (days > 0).all():
        raise DataError(
            f"tag_life must give the days until each test tag failed: at least {_FEWEST_TEST_TAGS} positive numbers, "
            "with no gaps. In a list, write inf for a tag that still worked when the test was stopped."
        )
    return np.sort(days)
