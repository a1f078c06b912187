"""The parameters of ``stan/spatial_brownie.stan``, and what each stands for."""

import numpy as np
from scipy.special import expit

from tagmove.inference import prior_sensitivity, priors
from tagmove.inference.blocks import Block, Outputs, Quantities
from tagmove.inference.prior_sensitivity import DefaultPrior
from tagmove.models.counts import dispersion_block
from tagmove.models.defaults import Default
from tagmove.models.movement import logit_roots, n_logits
from tagmove.models.spatial_brownie.options import BrownieOptions
from tagmove.models.spatial_brownie.rates import UNMIXED
from tagmove.models.spatial_brownie.structure import BrownieStructure, Fishing, Movement, Reporting
from tagmove.models.spatial_brownie.unmixed import Unmixed
from tagmove.rates.parameters import output_vector
from tagmove.tables.grids import sampled

_TYPICAL_M = 0.4  # per year


def blocks(structure: BrownieStructure, unmixed: Unmixed | None) -> list[Block]:
    return [
        _natural_mortality(structure),
        _level(structure),
        _season_effect(structure.fishing),
        *([_unmixed_level(unmixed, structure.fishing)] if unmixed else []),
        _movement(structure.movement),
        _reporting(structure.reporting),
        dispersion_block(structure.estimates_dispersion),
    ]


def default_priors(structure: BrownieStructure, options: BrownieOptions) -> list[DefaultPrior]:
    fishing = structure.fishing
    found = []
    if isinstance(options.fishing_prior, Default):
        remedy = "Give fishing_prior from what you know of the fishery."
        remedy = remedy if fishing.shared_level or len(fishing.level_mean) == 1 else "Give shared_level=True."
        name = "catchability" if fishing.has_effort else "fishing_mortality"

        def offsets(draws: prior_sensitivity.DrawsByName) -> np.ndarray:
            return draws["level"] - fishing.level_mean

        found.append(prior_sensitivity.normal(name, offsets, fishing.level_sd, remedy, shared=fishing.shared_level))
    if structure.natural.size and isinstance(options.natural_mortality_bounds, Default):
        remedy = "Give natural_mortality_bounds that suit your fish."
        found.append(
            prior_sensitivity.uniform_between("natural_mortality", structure.natural.bounds, remedy, in_logs=True)
        )
    if n_logits(structure.movement.slots) and isinstance(options.movement_prior, Default):
        small = f"{1 / len(structure.cells['region']):.2g}"
        remedy = f"Give movement_prior={small} and concentration_floor={small}, or a prior of your own."
        found.append(prior_sensitivity.uniform_rows("movement", remedy))
    return found


def _natural_mortality(structure: BrownieStructure) -> Block:
    natural = structure.natural

    def labels(outputs: Outputs) -> Quantities:
        by_region = outputs["natural_mortality"]
        rate = sampled(by_region if natural.axes else by_region[:, 0], natural.axes)
        if natural.size:
            rate.attrs.update(prior_bounds=list(natural.bounds), prior_scale="log")
        return {"natural_mortality": rate}

    low, high = np.log(natural.bounds)
    typical = np.log(_TYPICAL_M / structure.calendar.steps_per_year)
    share = np.clip((typical - low) / (high - low), 0.1, 0.9)
    return Block(name="mortality_logit", size=natural.size, start=np.log(share / (1 - share)), labels=labels)


def _level(structure: BrownieStructure) -> Block:
    fishing = structure.fishing

    def labels(outputs: Outputs) -> Quantities:
        rates = {"fishing_mortality": sampled(outputs["fishing_mortality"], structure.cells)}
        if not fishing.has_effort:
            return rates
        level = _indexed(outputs, "level", fishing.level_index)
        effect = _indexed(outputs, "season_effect", fishing.effect_index)
        return {"catchability": sampled(np.exp(level[:, None] + effect) * fishing.fished, fishing.axes), **rates}

    return Block(
        name="level",
        size=len(fishing.level_mean),
        start=fishing.level_mean,
        prior=(priors.shared_normal if fishing.shared_level else priors.normal)(fishing.level_mean, fishing.level_sd),
        labels=labels,
    )


def _season_effect(fishing: Fishing) -> Block:
    """Reported with the level, as catchability."""
    return Block(name="season_effect", size=fishing.n_effects, prior=priors.normal(0, fishing.effect_sd))


def _unmixed_level(unmixed: Unmixed, fishing: Fishing) -> Block:
    """The cells share a level. Under a wide prior of its own, each sparse cell would expect far too many returns."""
    mean = unmixed.at_own_cells(fishing.log_median)

    prior = priors.shared_normal(mean, fishing.level_sd)

    def labels(outputs: Outputs) -> Quantities:
        return {UNMIXED: unmixed.labelled(np.exp(output_vector(outputs, "unmixed_level")))}

    return Block(name="unmixed_level", size=unmixed.size, start=mean, prior=prior, labels=labels)


def _movement(movement: Movement) -> Block:
    logits = priors.dirichlet(movement.slots, movement.concentration)

    def labels(outputs: Outputs) -> Quantities:
        return {"movement": sampled(outputs["movement"], movement.axes)} if movement.n_periods else {}

    return Block(
        name="movement_root",
        size=n_logits(movement.slots),
        start=2.5,  # most fish stay
        prior=lambda rng, shape: logit_roots(logits(rng, shape)),
        labels=labels,
    )


def _reporting(reporting: Reporting) -> Block:
    def labels(outputs: Outputs) -> Quantities:
        return {"reporting": sampled(expit(outputs["reporting_logit"]), reporting.axes)} if reporting.size else {}

    return Block(name="reporting_logit", size=reporting.size, prior=priors.beta(reporting.prior), labels=labels)


def _indexed(outputs: Outputs, name: str, index: np.ndarray) -> np.ndarray:
    """Each cell's parameter, or 0 where its index is -1."""
    values = output_vector(outputs, name)
    return np.column_stack([values, np.zeros(len(values))])[:, index]
