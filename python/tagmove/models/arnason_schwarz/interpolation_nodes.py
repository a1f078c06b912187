"""Which measurement of the animals can be interpolated, on what scale, and between which nodes."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from scipy import sparse

from tagmove.errors import DataError
from tagmove.models.arnason_schwarz.structure import Structure
from tagmove.rates.design import RateDesign
from tagmove.rates.variables import combine

_MOST_OUTLIERS = 12  # on each side; each costs about a third of a node
_FENCE = 3.0  # interquartile ranges beyond the quartiles
_SMOOTH = 1e-9  # a term's greatest error, relative to its size. With knots or thresholds it is far more
_PROBES = 500


@dataclass(frozen=True, eq=False, kw_only=True)
class Measurement:
    """Profiles of one *kind* differ in nothing but this covariate."""

    name: str
    rates: list[str]  # those that depend on it
    values: np.ndarray  # of each profile
    in_logs: bool  # whether the polynomials are in its logarithm
    step_kinds: np.ndarray  # (profile, step): the regime, were all values equal
    kind: np.ndarray  # of each profile
    examples: np.ndarray  # a profile of each kind


@dataclass(frozen=True)
class _Range:
    low: float
    high: float
    in_logs: bool

    def nodes(self, count: int) -> np.ndarray:
        low, high = self._scaled(np.array([self.low, self.high]))
        scaled = low + (high - low) * (chebpts1(count) + 1) / 2
        return np.exp(scaled) if self.in_logs else scaled

    def polynomials(self, values: np.ndarray, count: int) -> np.ndarray:
        low, high = self._scaled(np.array([self.low, self.high]))
        return chebvander(2 * (self._scaled(np.clip(values, self.low, self.high)) - low) / (high - low) - 1, count - 1)

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        return np.log(values) if self.in_logs else values


@dataclass(frozen=True, eq=False, kw_only=True)
class Nodes:
    """New profiles: first the old ones that are kept apart, then each node for each kind that is interpolated."""

    count: int
    apart: np.ndarray  # whether each old profile keeps its own value
    like: np.ndarray  # for each new profile, an old one of its kind
    values: np.ndarray  # of each new profile
    first_of_kind: np.ndarray  # the new profile at each kind's first node
    polynomials: np.ndarray  # (old profile, degree)

    @classmethod
    def of(cls, measurement: Measurement, count: int) -> Self:
        """Outliers would stretch the range, and a kind with fewer values than nodes gains nothing. Both stay apart."""
        values, kind = measurement.values, measurement.kind
        span = _inner_range(values, in_logs=measurement.in_logs)
        inside = (span.low <= values) & (values <= span.high)
        is_interpolated = np.bincount(kind, inside) > count
        apart = ~(inside & is_interpolated[kind])
        return cls(
            count=count,
            apart=apart,
            like=np.append(np.flatnonzero(apart), np.repeat(measurement.examples[is_interpolated], count)),
            values=np.append(values[apart], np.tile(span.nodes(count), is_interpolated.sum())),
            first_of_kind=apart.sum() + count * (np.cumsum(is_interpolated) - 1),
            polynomials=span.polynomials(values, count),
        )

    def weights(self, counts: sparse.csr_array) -> np.ndarray:
        """For each row of counts by old profile, the sum of those animals' Lagrange weights at each node."""
        return (counts @ self.polynomials) @ _to_coefficients(self.count)


def smooth_measurement(structure: Structure, most_nodes: int) -> Measurement | None:
    """Of the animals' covariates that enter only formulas, the one with the most values, if its terms are smooth."""
    covariates, designs = structure.encounters.covariates, structure.designs
    numbers = [
        name
        for name in covariates
        if any(design.measures(name) for design in designs.values())
        and not any(design.classes_by(name) for design in designs.values())
    ]
    if not numbers:
        return None
    name = max(numbers, key=lambda each: covariates[each].nunique())
    values = np.zeros(len(structure.timelines))
    values[structure.profile] = covariates[name]
    rates = [rate for rate, design in designs.items() if design.measures(name)]
    if len(np.unique(values)) <= 4 * _MOST_OUTLIERS:
        return None

    def error(count: int, in_logs: bool) -> float:
        span = _inner_range(values, in_logs=in_logs)
        return max(_term_error(designs[rate], name, span, count) for rate in rates)

    try:
        in_logs = bool(values.min() > 0 and error(8, True) < error(8, False) - _SMOOTH)
        if not error(most_nodes, in_logs) < _SMOOTH:
            return None
    except DataError:  # a term has no value between those of the animals
        return None
    cases = [design.cases_but_for(name) for design in designs.values()]
    step_kinds, _ = combine(cases, structure.timelines.shape)
    kind, examples = combine(step_kinds.T, values.shape)
    return Measurement(
        name=name, rates=rates, values=values, in_logs=in_logs, step_kinds=step_kinds, kind=kind, examples=examples
    )


def _inner_range(values: np.ndarray, *, in_logs: bool) -> _Range:
    """All but a few values, if those lie far out."""
    distinct = np.unique(values)
    scaled = np.log(distinct) if in_logs else distinct
    lower, upper = np.quantile(scaled, [0.25, 0.75])
    below = min((scaled < lower - _FENCE * (upper - lower)).sum(), _MOST_OUTLIERS)
    above = min((scaled > upper + _FENCE * (upper - lower)).sum(), _MOST_OUTLIERS)
    return _Range(distinct[below], distinct[-1 - above], in_logs)


def _to_coefficients(count: int) -> np.ndarray:
    """From a polynomial's values at the nodes to its Chebyshev coefficients."""
    return np.linalg.inv(chebvander(chebpts1(count), count - 1))


def _term_error(design: RateDesign, name: str, span: _Range, count: int) -> float:
    """How far a rate's terms are from polynomials, in some of the circumstances that the animals are in."""
    assert design.terms is not None
    frame = design.terms.frame
    others = [frame[column].to_numpy() for column in frame.columns.drop(name)]
    _, circumstances = combine(others, (len(frame),))
    circumstances = circumstances[:: len(circumstances) // 20 + 1]
    probes = np.linspace(span.low, span.high, _PROBES)
    points = np.append(span.nodes(count), probes)
    rows = frame.iloc[np.tile(circumstances, len(points))].assign(**{name: np.repeat(points, len(circumstances))})
    terms = (
        design.terms.effects.columns(rows.reset_index(drop=True)).to_numpy() / design.scale[: len(design.term_names)]
    )
    at_nodes, at_probes = np.split(terms.reshape(len(points), -1), [count])
    return float(np.abs(span.polynomials(probes, count) @ _to_coefficients(count) @ at_nodes - at_probes).max())
