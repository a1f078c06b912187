"""What inference needs of the multistate model: its parameters, data and labels."""

import json
from collections.abc import Iterator, Mapping
from typing import Self, cast

import numpy as np
import xarray as xr

from tagmove.data.histories import Histories
from tagmove.engines.interface import StanData, read_program
from tagmove.errors import DataError, muted, warn
from tagmove.facade import inside, wrapped
from tagmove.inference import memory
from tagmove.inference.blocks import Block, Quantities
from tagmove.inference.definition import Approximation
from tagmove.inference.plain import Plain
from tagmove.inference.predictive import Cells
from tagmove.inference.prior_sensitivity import DefaultPrior
from tagmove.models.arnason_schwarz import cells, initial, notes, simulator
from tagmove.models.arnason_schwarz.exact import ExactPass, count_cells
from tagmove.models.arnason_schwarz.hmm import Sequences, StepMatrices, first_impossible
from tagmove.models.arnason_schwarz.interpolation import Interpolated, interpolations
from tagmove.models.arnason_schwarz.nesting import is_nested
from tagmove.models.arnason_schwarz.options import MultistateOptions, States
from tagmove.models.arnason_schwarz.outcomes import Algorithm, history_outcomes, impossible_table, saturated
from tagmove.models.arnason_schwarz.plain import plain_form
from tagmove.models.arnason_schwarz.pooled import Pooled, regime_work
from tagmove.models.arnason_schwarz.structure import MultistateStructure, Values
from tagmove.models.impossible import refuse_or_drop
from tagmove.models.rate_blocks import (
    baseline_block,
    default_priors,
    effect_block,
    given_sds,
    random_blocks,
    with_drawn_deviations,
    with_realised,
)
from tagmove.models.rate_draws import flat_values, labelled_like
from tagmove.models.specified import EARLIER_RELEASES, Specified
from tagmove.rates.parameters import parameters_of
from tagmove.rates.rate import Rate
from tagmove.rates.values import RateValues, needed_names, reported_names
from tagmove.results.flags import cell_names
from tagmove.results.rate_sets import Rates, named_rates

_WHY_IMPOSSIBLE = "the allowed moves, unobservable states or fixed rates rule out what was recorded at these times"
_BYTES_PER_CELL = 1100  # measured: what the embedded engine takes to load the exact pass


class MultistateDefinition(Specified[Histories, MultistateOptions]):
    program = "arnason_schwarz"
    first_release = False  # whether formulas are read as release 0.1.0 read them

    def __init__(self, data: Histories, options: MultistateOptions) -> None:
        super().__init__(data, options)
        if not isinstance(data, Histories):
            raise DataError(f"The model takes tm.Histories or tm.read_histories(...), not {type(data).__name__}.")
        given = inside(data)
        states = States.of(given.states, options.states, options.unobservable, options.moves)
        structure = MultistateStructure(given, states, options, first_release=self.first_release)
        failed = first_impossible(structure.sequences, structure.interior)
        self.left_out = impossible_table(given, failed)
        refuse_or_drop(self.left_out, options.impossible, _WHY_IMPOSSIBLE)
        if len(self.left_out):
            possible = given.take(np.flatnonzero(failed < 0))
            structure = MultistateStructure(possible, states, options, first_release=self.first_release)

        self.structure, self.designs = structure, structure.designs
        self.simulated, self.tags = given.simulated, len(data)
        self.description = notes.description(structure)
        self._parameters = {name: parameters_of(design) for name, design in self.designs.items()}
        self.has_random_effects = any(parameters.n_deviations for parameters in self._parameters.values())
        self.algorithm = Pooled(structure) if self.first_release else choose_algorithm(structure)
        self._observed = self.algorithm.observed()
        self.outcomes = history_outcomes(structure, self._observed.terms)
        sentences = notes.uncentred_powers(structure) + notes.identification_differs_at_release(structure, options)
        for sentence in sentences + notes.filled_gaps(structure, options):
            warn(sentence)

    @property
    def source(self) -> str:
        return read_program(self.algorithm.file)

    @property
    def blocks(self) -> list[Block]:
        """The effects come first, so that a seed gives the draws from the prior that it always has."""
        effects = [effect_block(parameters) for parameters in self._parameters.values()]
        baselines = [baseline_block(self._parameters[name], role.start) for name, role in self.structure.roles.items()]
        random = [block for parameters in self._parameters.values() for block in random_blocks(parameters)]
        return effects + baselines + random

    def derived(self, quantities: Quantities) -> Quantities:
        reported, intervals = with_realised(self.designs.values(), quantities), self.structure.encounters.intervals
        if (intervals != 1).any():  # survival is per unit of time, so a product over intervals needs their lengths
            reported["survival"] = reported["survival"].assign_attrs(intervals=intervals.tolist())
        if len(self.structure.states.labels) == 1:  # the dim of survival names only the start of each interval
            ends = json.dumps(self.structure.encounters.times[1:], default=str)
            reported["survival"] = reported["survival"].assign_attrs(interval_ends=ends)
        return initial.as_rows(reported)

    @property
    def sample_size(self) -> int:
        """Each gap follows a release. Where the first state is modelled, an animal with no gap counts too."""
        encounters, releases = self.structure.encounters, int(self.structure.gaps["count"].sum())
        seen_once = encounters.count[encounters.end == encounters.first].sum()
        return releases + int(seen_once) if initial.NAME in self.designs else releases

    def stan_data(self, *, unobserved: bool = False) -> StanData:
        return self.algorithm.with_unobserved() if unobserved else self._observed.data

    def approximations(self) -> Iterator[Approximation]:
        return interpolations_worth_trying(self.structure)

    def check_memory(self, copies: int) -> None:
        n_cells = self._observed.data.get("n_cells", 0)
        what = f"A model of {n_cells:,} cells (distinct histories by steps by states)"
        memory.check(copies * _BYTES_PER_CELL * n_cells, what, "Round the covariates, or use longer occasions.")

    def data_for_prior(self) -> StanData:
        return self.algorithm.for_prior()

    def data_labels(self) -> dict[str, object]:
        labels: dict[str, object] = {"times": self.structure.encounters.times, "states": self.structure.states.labels}
        for parameters in self._parameters.values():
            labels |= parameters.positions(cell_names)
        return labels

    def default_priors(self) -> list[DefaultPrior]:
        return default_priors(each for name, each in self._parameters.items() if name != initial.NAME)

    def plain(self) -> Plain:
        return plain_form(self.structure, self.options, self.outcomes)

    def notes(self) -> list[str]:
        structure = self.structure
        return [*notes.baselines(structure), *notes.assumed(structure), *notes.unused(structure, self.options)]

    def rebuilt(self, changes: Mapping[str, object], data: Histories | None = None) -> Self:
        """New data keep the model of the first state, even if by chance no first sighting is uncertain."""
        if data is not None and initial.NAME in self.designs and self.options.initial_state is None:
            changes = {initial.NAME: Rate(), **changes}
        return super().rebuilt(changes, data)

    def read(self, rates: Rates) -> Values:
        designs = list(self.designs.values())
        named = named_rates(rates, needed_names(designs), reported_names(designs))
        if initial.NAME in self.designs:
            named |= initial.read_squares(self.designs[initial.NAME], named)
        return {name: RateValues.read(design, named) for name, design in self.designs.items()}

    def steps_at(self, rates: Rates) -> StepMatrices:
        return self.structure.steps(self.read(rates))

    def with_evidence(self, every_draw: list[StepMatrices], rates: xr.Dataset) -> tuple[Sequences, list[StepMatrices]]:
        """The histories and some evenly spaced draws of the steps, with any other evidence of where animals were."""
        return self.structure.sequences, every_draw

    def label_rates(self, rates: Rates) -> xr.Dataset:
        quantities = given_sds(self.designs.values(), rates)
        for values in self.read(rates).values():
            quantities |= values.labelled()
        return xr.Dataset(initial.as_rows(quantities)).isel(sample=0)

    def log_likelihood(self, rates: Rates, engine: str | None) -> float:
        """By the program with every rate fixed, so that rates on a bound are exact."""
        structure, values = self.structure, self.read(rates)
        if (first_impossible(structure.sequences, structure.steps(values)) >= 0).any():
            return -np.inf
        self.check_memory(1)
        pooled_data = self.algorithm.observed(values)
        return pooled_data.total(self.log_probability(pooled_data.data, {}, engine), structure.encounters.count)

    def simulate(self, rates: Rates, rng: np.random.Generator) -> Histories:
        rates = with_drawn_deviations(self._parameters.values(), rates, rng)
        return wrapped(Histories, simulator.simulate(self.structure, self.steps_at(rates), rng))

    def cells(self) -> Cells:
        return cells.cells(self.structure, self.steps_at)

    def saturated(self) -> tuple[float, int]:
        return saturated(self.structure)

    def is_special_case_of(self, other: object) -> bool:
        return isinstance(other, MultistateDefinition) and is_nested(self.structure, other.structure)

    def check_storable(self) -> None:
        for design in self.designs.values():
            for name in (*design.grid.dims, *design.deviation_axes):
                if "/" in name or "\0" in name or name in ("", ".", ".."):  # to netCDF and DataTree these are paths
                    raise DataError(
                        f"A fit cannot hold a class called {name!r}. Rename it, without a slash and not dots alone."
                    )

    def as_released(self, release: str) -> Self:
        if release not in EARLIER_RELEASES:
            return self
        if (encounters := inside(self.data).as_first_read()) is not inside(self.data):
            with muted():
                return self.rebuilt({}, wrapped(Histories, encounters)).as_released(release)
        if release != "0.1.0":
            return self
        has_terms = any(design.terms for design in self.designs.values())
        is_new = not self.structure.can_pool or self.structure.computed or self.structure.encounters.varying
        if self.first_release or is_new or (isinstance(self.algorithm, Pooled) and not has_terms):
            return self
        with muted():
            return cast(Self, _FirstRelease(self.data, self.options))

    def upgraded(self, draws: xr.Dataset) -> xr.Dataset:
        earlier, restated = self.as_released("0.1.0"), {}
        if earlier is self:
            return draws
        for name, design in self.designs.items():
            effect_name = design.spec.effect_name
            if design.term_names and effect_name in draws:
                values = flat_values(earlier.designs[name], draws).restated(design)
                restated[name] = labelled_like(draws, values.base, design.grid.axes)
                restated[effect_name] = labelled_like(draws, values.effects, design.effect_axes)
        return draws.assign(restated)


class _FirstRelease(MultistateDefinition):
    """The model that the same call gave in release 0.1.0, for the fits and study folders that it saved."""

    first_release = True


# Up to this much work the pooled program loads in about a second. It is then kept, since the study folders and
# exports of release 0.1.0 hold its data.
_CHEAP = 100_000


def choose_algorithm(structure: MultistateStructure) -> Algorithm:
    if not structure.can_pool:
        return ExactPass(structure)
    pooled_work = _pooled_work(structure)
    if pooled_work <= _CHEAP or pooled_work <= count_cells(structure):
        return Pooled(structure)
    return ExactPass(structure)


def interpolations_worth_trying(structure: MultistateStructure) -> Iterator[Interpolated]:
    """Approximations, which inference uses only as far as the exact likelihood bears them out."""
    pooled_work = _pooled_work(structure)
    # An age that advances takes the name of its covariate.
    hides_covariate = any(name in structure.encounters.covariates for name in structure.computed)
    if structure.can_pool and pooled_work > _CHEAP and not hides_covariate:
        yield from interpolations(structure, min(pooled_work, count_cells(structure)))


def _pooled_work(structure: MultistateStructure) -> float:
    sequences = structure.sequences
    n_regimes = np.count_nonzero(np.bincount(sequences.regimes[sequences.followed]))
    return regime_work(structure, int(n_regimes))
