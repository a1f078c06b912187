"""The multistate model with the direction of visits to gates in its likelihood.

The line on which a fish was last heard is an observation of the area that it went to, and is wrong with the
chance ``turning_back``. The line on which it was first heard is one of the area that it came from, and is wrong
with the chance ``missed_entry``. Both vary by gate and side, since one line often hears less than the other.

So a step with a known line is the usual step, with each move weighted by the chance of that line.
Such steps are regimes of their own, and the pooled program does the rest.
"""

import hashlib
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from itertools import product
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit, logit

from tagmove.data.histories import Histories
from tagmove.engines.interface import StanData
from tagmove.errors import DataError
from tagmove.inference import priors
from tagmove.inference.blocks import Block, Outputs, Quantities
from tagmove.inference.definition import Definition
from tagmove.inference.predictive import Cells
from tagmove.inference.prior_sensitivity import DefaultPrior
from tagmove.models.arnason_schwarz import cells, pooled
from tagmove.models.arnason_schwarz.definition import MultistateDefinition
from tagmove.models.arnason_schwarz.hmm import Sequences, StepMatrices, first_impossible
from tagmove.models.arnason_schwarz.options import MultistateOptions
from tagmove.models.arnason_schwarz.outcomes import ProgramData, history_outcomes
from tagmove.models.arnason_schwarz.structure import MultistateStructure
from tagmove.models.histories import canonical_rows
from tagmove.models.rate_designs import Values
from tagmove.rates.variables import group_codes
from tagmove.results.maximum import MaximumLikelihood
from tagmove.results.rate_sets import Rates
from tagmove.tables.grids import labelled, rate_array, sampled
from tagmove.telemetry import lines
from tagmove.telemetry.lines import Lines
from tagmove.telemetry.network import SIDES

ERRORS = ("turning_back", "missed_entry")
_PRIOR = (1, 4)  # Beta shapes of each error, as in the Stan program
# Positions in `_line_probabilities`, and in the Stan function of that name.
_NO_LINE, _EITHER, _FIRST_ERROR = range(3)
_START = -2  # a logit: errors are rare
_WIDEST_LOGIT = 700  # whose exponential is still finite


@dataclass(frozen=True, kw_only=True)
class DirectedOptions(MultistateOptions):
    lines: Lines
    histories: Histories  # those that the lines belong to


class DirectedDefinition(Definition[Histories, DirectedOptions]):
    """The rates are those of an ``undirected`` model of the same histories. The likelihood is its own."""

    program = MultistateDefinition.program

    def __init__(self, data: Histories, options: DirectedOptions) -> None:
        super().__init__(data, options)
        if data is not options.histories:
            raise DataError(
                'tm.studies does not take directional="likelihood", since simulated histories hold no directions. '
                "Simulate detections with study.simulate, and prepare and fit those."
            )
        self.undirected = undirected = MultistateDefinition(data, options)
        self.structure = undirected.structure
        self.designs = undirected.designs
        encounters, known = self.structure.encounters, options.lines
        if not self.structure.can_pool:
            others = " or ".join(list(self.designs)[3:]) or "rates that depend on the previous sighting"
            raise DataError(f'directional="likelihood" does not take {others}. Use directional=False.')
        self._line_codes = known.marks.loc[encounters.rows["animal"]].to_numpy()
        if not self._line_codes.any():
            raise DataError(
                'directional="likelihood" needs visits to a gate with an inner and an outer line, and the study has '
                "none. Give the stations a line column, or use directional=False."
            )
        self._axes = {"gate": tuple(known.gates), "side": SIDES}
        self._with_lines = _PooledWithLines.of(self.structure, self._line_codes, known.gates)
        self._observed = self._with_lines.observed()
        digest = hashlib.sha256(self._line_codes[canonical_rows(encounters)].tobytes()).hexdigest()
        self.outcomes = replace(history_outcomes(self._with_lines.structure, self._observed.terms), design=digest)
        self.description = undirected.description.removesuffix(")") + ", directional='likelihood')"
        self.scales = {**undirected.scales, **dict.fromkeys(ERRORS, "logit")}
        self.left_out = undirected.left_out
        self.simulated = undirected.simulated
        self.tags = undirected.tags
        self.has_random_effects = undirected.has_random_effects

    @property
    def blocks(self) -> list[Block]:
        size = self._with_lines.n_errors
        prior = priors.beta(np.tile(_PRIOR, (size, 1)))
        errors = Block(name="line_logit", size=size, start=_START, prior=prior, labels=self._label_errors)
        return [*self.undirected.blocks, errors]

    @property
    def kept_in_predictions(self) -> tuple[str, ...]:
        return ()

    @property
    def sample_size(self) -> int:
        return self.undirected.sample_size

    def stan_data(self, *, unobserved: bool = False) -> StanData:
        return self._with_lines.with_unobserved() if unobserved else self._observed.data

    def data_for_prior(self) -> StanData:
        return self._with_lines.for_prior()

    def derived(self, quantities: Quantities) -> Quantities:
        return self.undirected.derived(quantities) | {name: quantities[name] for name in ERRORS}

    def data_labels(self) -> dict[str, object]:
        names = [f"{name}[{gate}, {side}]" for name, gate, side in product(ERRORS, *self._axes.values())]
        return self.undirected.data_labels() | {"line_logit": names}

    def default_priors(self) -> list[DefaultPrior]:
        return self.undirected.default_priors()

    def check_storable(self) -> None:
        self.designs.check_storable()

    def notes(self) -> list[str]:
        left = np.isin(self._line_codes, [lines.LEFT_INNER, lines.LEFT_OUTER]).sum()
        entered = np.count_nonzero(self._line_codes) - left
        known = f"the line is known for {left:,} departures from gates and {entered:,} arrivals"
        return [known, *self.undirected.notes()]

    def label_rates(self, rates: Rates) -> xr.Dataset:
        errors = {name: labelled(self._error(rates, name), self._axes) for name in ERRORS if name in _named(rates)}
        return self.undirected.label_rates(_without_errors(rates)).assign(errors)

    def simulate(self, rates: Rates, rng: np.random.Generator) -> Histories:
        return self.undirected.simulate(_without_errors(rates), rng)

    def cells(self) -> Cells:
        return cells.cells(self.structure, lambda rates: self.undirected.steps_at(_without_errors(rates)))

    def _error(self, rates: Rates, name: str) -> np.ndarray:
        if name not in _named(rates):
            raise DataError(f"{name!r} is missing. With direction in the likelihood, give {' and '.join(ERRORS)} too.")
        return rate_array(_named(rates)[name], name, self._axes)

    def _label_errors(self, outputs: Outputs) -> Quantities:
        errors = np.split(expit(outputs["line_logit"]), len(ERRORS), axis=1)
        return {name: sampled(values, self._axes) for name, values in zip(ERRORS, errors, strict=True)}

    def log_likelihood(self, rates: Rates, engine: str | None) -> float:
        errors = np.ravel([self._error(rates, name) for name in ERRORS])
        values = self.undirected.read(_without_errors(rates))
        steps = self._with_lines.weighted(self.structure.steps(values), errors)
        if (first_impossible(self._with_lines.structure.sequences, steps) >= 0).any():
            return -np.inf
        pooled_data = self._with_lines.observed(values)
        parts = {"line_logit": np.clip(logit(errors), -_WIDEST_LOGIT, _WIDEST_LOGIT)}
        return pooled_data.total(self.log_probability(pooled_data.data, parts, engine), self.structure.encounters.count)

    def with_evidence(self, every_draw: list[StepMatrices], rates: xr.Dataset) -> tuple[Sequences, list[StepMatrices]]:
        if missing := [name for name in ERRORS if name not in rates]:
            raise DataError(f"{missing[0]!r} is missing from the rates.")
        errors = np.hstack([self._flat(rates[name]) for name in ERRORS])
        chosen = errors[np.linspace(0, len(errors) - 1, len(every_draw)).astype(int)]
        return self._with_lines.structure.sequences, list(map(self._with_lines.weighted, every_draw, chosen))

    def _flat(self, errors: xr.DataArray) -> np.ndarray:
        in_order = errors.sel({dim: list(labels) for dim, labels in self._axes.items()}).transpose(..., *self._axes)
        return in_order.values.reshape(-1, self._with_lines.n_errors // len(ERRORS))

    def is_special_case_of(self, other: object) -> bool:
        return isinstance(other, DirectedDefinition) and self.structure.is_nested_in(other.structure)


Multistate: TypeAlias = MultistateDefinition | DirectedDefinition


@dataclass(frozen=True, eq=False)
class _PooledWithLines:
    """The pooled program's data, with a regime for each usual regime and mark."""

    unmarked: MultistateStructure
    structure: MultistateStructure  # its first profiles are those of ``unmarked``
    usual: np.ndarray  # the regime of ``unmarked`` behind each of these
    slots: np.ndarray  # (regime, from, to): a position in `_line_probabilities`; the last state is death
    n_errors: int

    @classmethod
    def of(
        cls, unmarked: MultistateStructure, marks: np.ndarray, gates: Mapping[str, tuple[str, ...]]
    ) -> "_PooledWithLines":
        keys = np.vstack([unmarked.regime_at * lines.N_MARKS, unmarked.sequences.regimes * lines.N_MARKS + marks])
        distinct, regimes = np.unique(keys, return_inverse=True)
        usual, mark = np.divmod(distinct, lines.N_MARKS)
        kind, examples = group_codes([unmarked.profile, *marks.T], unmarked.profile.shape)
        n_plain = len(unmarked.regime_at)
        regimes = regimes.reshape(keys.shape)

        structure = copy(unmarked)
        structure.profile = n_plain + kind
        structure.regime_at = np.vstack([regimes[:n_plain], regimes[n_plain + examples]])
        structure.contexts = {name: contexts[usual] for name, contexts in unmarked.contexts.items()}
        structure.sequences = replace(unmarked.sequences, regimes=regimes[n_plain:], profile=structure.profile)
        structure.gaps = unmarked.gaps.assign(profile=structure.profile[unmarked.gaps["row"]])
        structure.interior = _taken(unmarked.interior, usual)
        slots = _slots(list(unmarked.states.labels), gates)[mark]
        return cls(unmarked, structure, usual, slots, len(ERRORS) * len(gates) * len(SIDES))

    def weighted(self, steps: StepMatrices, errors: np.ndarray) -> StepMatrices:
        """The usual steps, as the marked regimes have them."""
        taken = _taken(steps, self.usual)
        return replace(taken, transition=taken.transition * _line_probabilities(errors)[self.slots])

    def observed(self, given: Values | None = None) -> ProgramData:
        return ProgramData.of_gaps(self.structure, *self._pooled_data(self.structure.gaps, given))

    def with_unobserved(self) -> StanData:
        gaps = [self.structure.gaps, pooled.with_unobserved_gaps(self.unmarked)]
        return self._pooled_data(pd.concat(gaps, ignore_index=True))[0]

    def for_prior(self) -> StanData:
        return self._pooled_data(pooled.one_short_gap(self.unmarked))[0]

    def _pooled_data(self, gaps: pd.DataFrame, given: Values | None = None) -> tuple[StanData, np.ndarray]:
        data, positions = pooled.pooled_data(self.structure, gaps, given)
        living = self.slots[pooled.regimes_crossed(self.structure.regime_at, gaps), :-1]
        by_column = living.reshape(-1, living.shape[-1]).ravel("F")
        own = {"n_line_logits": self.n_errors, "n_line_slots": len(by_column), "line_slots": by_column + 1}
        return {**data, **own}, positions


def _taken(steps: StepMatrices, regimes: np.ndarray) -> StepMatrices:
    return StepMatrices(
        steps.hidden, steps.transition[regimes], steps.detection[regimes], steps.identification[regimes]
    )


def _slots(states: list[object], gates: Mapping[str, tuple[str, ...]]) -> np.ndarray:
    """(mark, from, to). A fish that is in neither of a gate's areas is as likely to be heard on either line."""
    slots = np.full((lines.N_MARKS, len(states) + 1, len(states) + 1), _EITHER)
    slots[lines.NO_LINE] = _NO_LINE
    n_errors = len(ERRORS) * len(gates) * len(SIDES)
    turned, missed = _FIRST_ERROR + np.arange(n_errors).reshape(len(ERRORS), len(gates), len(SIDES))
    # From the wrong line to the right one.
    on_inner = np.array([n_errors, 0])
    on_outer = np.array([0, n_errors])
    for i, (name, areas) in enumerate(gates.items()):
        gate = states.index(name)
        sides = [states.index(area) for area in areas]
        slots[lines.LEFT_INNER, gate, sides] = turned[i] + on_inner
        slots[lines.LEFT_OUTER, gate, sides] = turned[i] + on_outer
        slots[lines.ENTERED_INNER, sides, gate] = missed[i] + on_inner
        slots[lines.ENTERED_OUTER, sides, gate] = missed[i] + on_outer
    return slots


def _line_probabilities(errors: np.ndarray) -> np.ndarray:
    return np.concatenate([[1, 0.5], errors.ravel(), 1 - errors.ravel()])


def _named(rates: Rates) -> Mapping:
    return rates.estimates if isinstance(rates, MaximumLikelihood) else rates


def _without_errors(rates: Rates) -> Rates:
    given = _named(rates)
    return {name: given[name] for name in given if name not in ERRORS} if isinstance(given, Mapping) else rates
