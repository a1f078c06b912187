"""Test the totals of observed counts against a model's expectations. Knows nothing of fits."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd
from scipy import special

from tagmove.errors import some

_COUNTS = ["observed", "expected", "variance"]
_ORDINARY_DISPERSION = 3  # Lebreton et al. (1992): a larger c-hat points to a wrong structure
_GROSS_LEVEL = 1e-3  # the chance of a false alarm, which is kept low since every fit is tested
_GROSS_RATIO = 10  # effort that a model takes as constant varies fivefold in ordinary studies
_GROSS_GRAND_RATIO = 1.5  # for the total of all cells, which a fit with any free level matches
_MOST_COHORTS = 0.75  # the share that must miss the same way, so that one odd cohort is not blamed on all
_FEWEST_EXPECTED = 5  # for a cohort's ratio to mean much
M_ARRAY_CAVEAT = "These counts cannot show transients or memory; tm.goodness_of_fit tests live recaptures for them."


@dataclass(frozen=True, kw_only=True)
class CellAxes:
    """What the labels of a model's cells mean, and so how its counts add up."""

    release: tuple[str, ...]  # those that tell cohorts apart, with the time of release first; none if there is none
    encounter: tuple[str, ...]  # those that say when and where animals were counted, with the time first
    caveat: str = ""  # what the counts cannot show

    def to_text(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_text(cls, text: str) -> "CellAxes":
        given = json.loads(text)
        return cls(release=tuple(given["release"]), encounter=tuple(given["encounter"]), caveat=given["caveat"])


def compare_totals(cells: pd.DataFrame, axes: CellAxes, level: float) -> pd.DataFrame:
    """A row for each total, least likely first.

    Parameters
    ----------
    cells
        Each cell's labels, its ``observed`` count, and the ``expected`` value and ``variance`` of that count.
    level
        The most that the chance of any ``misfit`` may be, if the model is right.
    """
    parts = [
        cells[_COUNTS].groupby(labels.to_numpy(), sort=False).sum().rename_axis("label").reset_index().assign(by=by)
        for by, labels in groupings_of(cells, axes).items()
    ]
    totals = pd.concat(parts, ignore_index=True)
    totals["p_value"] = _two_sided(*totals[_COUNTS].to_numpy(float).T)
    totals["misfit"] = totals["p_value"] * len(totals) < level  # Bonferroni: the totals overlap
    totals = totals.sort_values("p_value", kind="stable", ignore_index=True)
    return totals[["by", "label", "observed", "expected", "p_value", "misfit"]]


def gross_misfits(cells: pd.DataFrame, axes: CellAxes, overdispersion: float) -> pd.DataFrame:
    """The rows of `compare_totals` that no ordinary overdispersion explains; or the grand total, if it is at fault.

    Such a total is far off both as a ratio, which keeps large studies quiet, and as a chance, which keeps small ones.
    """
    inflated = cells.assign(variance=_ORDINARY_DISPERSION * overdispersion * cells["variance"])
    totals = compare_totals(inflated, axes, _GROSS_LEVEL).query("by != 'time at liberty'")
    log_ratio = np.log((totals["observed"] + 0.5) / (totals["expected"] + 0.5))

    # Nearly every model is free to match the grand total. A few large cohorts can throw it, so most must agree.
    observed, expected, variance = (np.array([inflated[name].sum()]) for name in _COUNTS)
    of_cohorts = log_ratio[(totals["by"] == "cohort") & (totals["expected"] >= _FEWEST_EXPECTED)]
    ratios = np.append(np.log((observed + 0.5) / (expected + 0.5)), of_cohorts)
    is_far = np.sign(observed - expected) * ratios > np.log(_GROSS_GRAND_RATIO)
    if is_far[0] and is_far.mean() > _MOST_COHORTS and _two_sided(observed, expected, variance) < _GROSS_LEVEL:
        return pd.DataFrame({"by": "all", "label": "cells", "observed": observed, "expected": expected})
    return totals[totals["misfit"] & (log_ratio.abs() > np.log(_GROSS_RATIO))]


def describe(totals: pd.DataFrame, most: int = 4) -> str:
    """Name some rows of `compare_totals`, with their counts."""
    named = [f"{t.by} {t.label} ({t.observed:,} seen, {t.expected:,.1f} expected)" for t in totals.itertuples()]
    return some(named, most, "; ")


def usual_range(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The least and greatest counts that are not in a 2.5% tail of the distribution that `compare_totals` uses."""
    limits = []
    for side in (-1, 1):
        usual = np.round(mean)
        unusual = np.maximum(np.round(mean + side * (10 * np.sqrt(variance) + 2)), -1)
        while (np.abs(unusual - usual) > 1).any():  # bisection
            middle = np.where(np.abs(unusual - usual) > 1, (usual + unusual) // 2, usual)
            is_usual = _two_sided(middle, mean, variance) >= 0.05
            usual = np.where(is_usual, middle, usual)
            unusual = np.where(is_usual, unusual, middle)
        limits.append(usual)
    return np.array(limits)


def groupings_of(labels: pd.DataFrame, axes: CellAxes) -> dict[str, pd.Series]:
    """Each way of adding up cells, as every cell's label under it."""
    time = labels[axes.encounter[0]]
    varying = [name for name in (*axes.release, *axes.encounter[1:]) if labels[name].nunique() > 1]
    groupings = {"time": time} | {name.replace("_", " "): labels[name] for name in varying}
    at_release = [name for name in varying if name in axes.release]
    if len(at_release) > 1:
        first, *others = (labels[name].astype(str) for name in at_release)
        groupings["cohort"] = first.str.cat(others, sep=", ")
    elif at_release:
        groupings["cohort"] = groupings.pop(at_release[0].replace("_", " "))
    if axes.release and axes.release[0] in varying:  # with one release, these are the totals by time
        groupings["time at liberty"] = _time_at_liberty(labels[axes.release[0]], time)
    return {by: column.astype(object) for by, column in groupings.items()}


def _time_at_liberty(released: pd.Series, seen: pd.Series) -> pd.Series:
    """In the unit of the times if they are numbers, and otherwise in steps."""
    if pd.api.types.is_numeric_dtype(seen):
        return (seen - released).round(6)
    times = list(pd.unique(np.column_stack([released, seen]).ravel()))
    steps = dict(zip(times, calendar_steps(times), strict=True))
    return seen.map(steps) - released.map(steps)


def calendar_steps(times: Sequence[str]) -> np.ndarray:
    """Positions on the calendar, where a closed season leaves a gap; or else in the order of the cells."""
    try:
        ordinals = pd.PeriodIndex([pd.Period(time) for time in times]).asi8
    except (ValueError, TypeError):
        return np.arange(len(times))
    if not all(time[:4].isdigit() for time in times):  # a month without a year has no place on the calendar
        return np.arange(len(times))
    ordinals = ordinals - ordinals.min()
    return ordinals // max(np.gcd.reduce(ordinals), 1)


def _two_sided(observed: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Twice the smaller tail, in the binomial or negative binomial distribution with this mean and variance."""
    mean = np.maximum(mean, 1e-12)
    ratio = np.maximum(variance / mean, 1e-9)
    ratio = np.where(np.abs(ratio - 1) < 1e-6, 1 + 1e-6, ratio)  # Poisson, as the limit of either
    size = mean / np.abs(ratio - 1)
    # A sum of binomials with unequal chances can exceed the size that matches its variance.
    trials = np.maximum(size, observed)

    def at_most(count: np.ndarray) -> np.ndarray:
        wide = special.betainc(size, count + 1, np.minimum(1 / ratio, 1))
        narrow = special.betainc(np.maximum(trials - count, 1e-300), count + 1, np.clip(1 - mean / trials, 0, 1))
        return np.where(count < 0, 0, np.where(ratio > 1, wide, np.where(count >= trials, 1, narrow)))

    return np.clip(2 * np.minimum(at_most(observed), 1 - at_most(observed - 1)), 0, 1)
