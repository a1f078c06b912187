"""The pooled program for animals that differ in one measurement, at a cost that does not grow with their number.

A gap's log-probability is smooth in the measurement, so it is close to the polynomial through its values at some
Chebyshev nodes. Summed over animals, that is each gap at each node, counted at the sum of its animals' Lagrange
weights. The weights are data, and some are negative. Inference checks the result against `Interpolated.exact`.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.polynomial.chebyshev import chebpts1, chebvander
from scipy import sparse

from tagmove.engines.interface import StanData, read_program
from tagmove.errors import DataError
from tagmove.models.arnason_schwarz.pooled import Pooled, pooled_data, regime_work, with_unobserved_gaps
from tagmove.models.arnason_schwarz.structure import MultistateStructure
from tagmove.models.rate_designs import RateDesigns, Values
from tagmove.rates.design import RateDesign
from tagmove.rates.variables import group_codes

_MOST_OUTLIERS = 12  # on each side; each costs about a third of a node
_FENCE = 3.0  # interquartile ranges beyond the quartiles
_SMOOTH = 1e-9  # a term's greatest error, relative to its size. With knots or thresholds it is far more
_PROBES = 500  # evenly spaced values at which the polynomial is compared with the truth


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


def smooth_measurement(structure: MultistateStructure, most_nodes: int) -> Measurement | None:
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
    values = np.zeros(len(structure.regime_at))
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
    step_kinds, _ = group_codes(cases, structure.regime_at.shape)
    kind, examples = group_codes(step_kinds.T, values.shape)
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
    _, circumstances = group_codes(others, (len(frame),))
    circumstances = circumstances[:: len(circumstances) // 20 + 1]
    probes = np.linspace(span.low, span.high, _PROBES)
    points = np.append(span.nodes(count), probes)
    rows = frame.iloc[np.tile(circumstances, len(points))].assign(**{name: np.repeat(points, len(circumstances))})
    terms = (
        design.terms.effects.columns(rows.reset_index(drop=True)).to_numpy() / design.scale[: len(design.term_names)]
    )
    at_nodes, at_probes = np.split(terms.reshape(len(points), -1), [count])
    return float(np.abs(span.polynomials(probes, count) @ _to_coefficients(count) @ at_nodes - at_probes).max())


NODE_COUNTS = (16, 24, 36, 54, 80)
_PER_GAP = 0.7  # the work of a gradient, in cells of the exact pass
_GAP = ["start", "from", "stop", "to"]


def interpolations(structure: MultistateStructure, work_otherwise: float) -> Iterator["Interpolated"]:
    """With ever more nodes, while that saves work. None unless a measurement enters the model smoothly."""
    measurement = smooth_measurement(structure, NODE_COUNTS[-1])
    if measurement is None:
        return
    for count in NODE_COUNTS:
        candidate = Interpolated(structure, measurement, Nodes.of(measurement, count))
        if candidate.work() > work_otherwise:
            return
        try:
            candidate.data  # noqa: B018
        except DataError:  # too large for the pooled program
            return
        yield candidate


@dataclass(frozen=True, eq=False)
class Interpolated:
    structure: MultistateStructure
    measurement: Measurement
    nodes: Nodes

    @property
    def source(self) -> str:
        return read_program(Pooled.file)

    @property
    def sensitive(self) -> list[str]:
        return [self.structure.designs[name].spec.effect_name for name in self.measurement.rates]

    @cached_property
    def data(self) -> StanData:
        at_nodes = self._at(self.nodes.like, self.nodes.values)
        return pooled_data(at_nodes, self._gaps)[0]

    def work(self) -> float:
        """Within a kind of animal, each node has as many distinct steps as any one animal."""
        regime_at, examples = self.structure.regime_at, self.measurement.examples
        n_regimes = len(np.unique(self.measurement.step_kinds[examples])) * self.nodes.count
        n_regimes += len(np.unique(regime_at[self.nodes.apart]))
        distinct_gaps, _ = self._distinct_gaps
        return _PER_GAP * len(distinct_gaps) * self.nodes.count + regime_work(self.structure, n_regimes)

    def exact(self, rates: xr.Dataset) -> float:
        return log_likelihood(self.structure, self.structure.designs.from_result(rates))

    def with_unobserved(self) -> StanData:
        """For a few real animals of each release. Nodes would make up contrasts that the study may lack."""
        structure, measurement = self.structure, self.measurement
        enough = 2 + sum(len(structure.designs[name].term_names) for name in measurement.rates)
        gaps = structure.gaps.assign(kind=measurement.kind[structure.gaps["profile"]])
        gaps = gaps.assign(end=structure.sequences.end[gaps["row"]], value=measurement.values[gaps["profile"]])
        release = ["kind", "start", "from", "end"]
        spread = _spread(gaps, release, enough)
        # Every course that was observed could have been that of the first animal chosen from its release.
        distinct_gaps = gaps[[*release, "stop", "to", "count"]].drop_duplicates([*release, "stop", "to"])
        chosen = pd.concat([spread, distinct_gaps.merge(spread.drop_duplicates(release)[[*release, "row", "profile"]])])
        profiles, renumbered = np.unique(chosen["profile"], return_inverse=True)
        few = self._at(profiles, measurement.values[profiles])
        few.gaps = chosen[structure.gaps.columns].assign(profile=renumbered)
        return pooled_data(few, with_unobserved_gaps(few))[0]

    @cached_property
    def _distinct_gaps(self) -> tuple[pd.DataFrame, sparse.csr_array]:
        """The distinct gaps of each kind of interpolated animal, and how often each profile had each."""
        gaps = self.structure.gaps
        gaps = gaps[~self.nodes.apart[gaps["profile"]]]
        gaps = gaps.assign(kind=self.measurement.kind[gaps["profile"]])
        which, first = group_codes([gaps[name].to_numpy() for name in ("kind", *_GAP)], (len(gaps),))
        shape = len(first), len(self.measurement.kind)
        return gaps.iloc[first], sparse.csr_array((gaps["count"].to_numpy(float), (which, gaps["profile"])), shape)

    @property
    def _gaps(self) -> pd.DataFrame:
        """Each course at each node, and the own gaps of the animals that are kept apart."""
        nodes, (distinct_gaps, counts) = self.nodes, self._distinct_gaps
        profile = nodes.first_of_kind[distinct_gaps["kind"].to_numpy(), None] + np.arange(nodes.count)
        repeated = distinct_gaps[_GAP].iloc[np.repeat(np.arange(len(distinct_gaps)), nodes.count)]
        at_nodes = repeated.assign(profile=profile.ravel(), count=nodes.weights(counts).ravel())
        own = self.structure.gaps[nodes.apart[self.structure.gaps["profile"]]]
        own = own.assign(profile=(np.cumsum(nodes.apart) - 1)[own["profile"]])
        return pd.concat([at_nodes, own[at_nodes.columns]], ignore_index=True)

    def _at(self, like: np.ndarray, values: np.ndarray) -> MultistateStructure:
        """The same rates over new profiles, each like an old one but for its value of the measurement."""
        changed = copy(self.structure)
        for cached in ("interior", "releases"):
            vars(changed).pop(cached, None)
        others = {name: each.for_others(like, self.measurement.name, values) for name, each in changed.designs.items()}
        changed.designs = RateDesigns(changed.designs.profiles, others)
        cases = [design.case for design in changed.designs.values()]
        changed.regime_at, examples = group_codes(cases, cases[0].shape)
        changed.contexts = {name: each.context[each.case.ravel()[examples]] for name, each in changed.designs.items()}
        return changed


def _spread(gaps: pd.DataFrame, keys: list[str], most: int) -> pd.DataFrame:
    """In each group, up to ``most`` gaps with different values, evenly spaced in rank."""
    distinct = gaps.drop_duplicates([*keys, "value"]).sort_values("value")
    groups = distinct.groupby(keys)
    share = groups.cumcount() * most // groups["value"].transform("size")
    return distinct.assign(share=share).drop_duplicates([*keys, "share"])


def log_likelihood(structure: MultistateStructure, values: Values) -> float:
    """``values`` has one set of rates, with or without a leading axis."""
    size = len(structure.states.labels)
    gaps = structure.gaps
    tables = {name: each.in_contexts().reshape(-1, each.design.spec.width) for name, each in values.items()}
    length = (gaps["stop"] - gaps["start"]).to_numpy()
    order = np.argsort(-length, kind="stable")  # so that the gaps still open are always the first
    profile, start, origin, to, count = (gaps[c].to_numpy()[order] for c in ("profile", "start", "from", "to", "count"))
    n_open = len(length) - np.cumsum(np.bincount(length))

    alive = np.eye(size)[origin]
    dead = np.zeros(len(order))
    total = 0.0
    for taken, (n, n_later) in enumerate(pairwise(n_open)):
        regimes = structure.regime_at[profile[:n], start[:n] + taken]
        survival, movement, detection = (
            tables[name].take(structure.contexts[name].take(regimes, axis=0), axis=0)
            for name in ("survival", "movement", "detection")
        )
        survivors = alive[:n] * survival[..., 0]
        dead = (dead[:n] + np.einsum("gs->g", alive[:n] - survivors)) * (to[:n] < 0)
        arrived = np.einsum("gs,gst->gt", survivors, movement)
        seen = arrived * detection[..., 0]
        alive = arrived - seen

        chance = dead + np.einsum("gs->g", alive)  # of being missed in this step, given the steps before
        sighted = n_later + np.flatnonzero(to[n_later:n] >= 0)
        chance[sighted] = seen[sighted, to[sighted]]
        with np.errstate(divide="ignore", invalid="ignore"):
            total += count[:n] @ np.log(chance)
            alive = alive / chance[:, None]
            dead = dead / chance
    return float(total)
