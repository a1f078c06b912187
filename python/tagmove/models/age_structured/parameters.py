"""The parameters of ``stan/age_structured.stan``, and what each stands for."""

import numpy as np
import xarray as xr
from scipy.special import expit, log_expit, logit

from tagmove.inference import prior_sensitivity, priors
from tagmove.inference.blocks import Block, Outputs, Quantities, standard_logistic
from tagmove.inference.prior_sensitivity import DefaultPrior
from tagmove.models.age_structured.ages import Ageing
from tagmove.models.age_structured.options import AgeOptions
from tagmove.models.age_structured.structure import AgeStructure
from tagmove.models.defaults import Default
from tagmove.models.movement import n_logits, row_slots
from tagmove.tables.grids import Axes, sampled


def blocks(structure: AgeStructure) -> list[Block]:
    return [
        _natural_mortality(structure),
        _fishing_mortality(structure),
        _inflection(structure),
        _slope(structure),
        _movement_centre(structure),
        _movement_variance(structure),
        _movement_effect(structure),
        _first_year_ratio(structure),
        _key(structure),
    ]


def default_priors(structure: AgeStructure, options: AgeOptions) -> list[DefaultPrior]:
    bounds = structure.bounds

    def logits(draws: prior_sensitivity.DrawsByName) -> np.ndarray:
        low, high = bounds.fishing
        shares = (prior_sensitivity.free_cells(draws["fishing_mortality"]) - low) / (high - low)
        return logit(shares.clip(1e-12, 1 - 1e-12))

    def uniform(draws: prior_sensitivity.DrawsByName) -> np.ndarray:
        """A flatter prior would not free an F of which the data say little, so it is also scaled to a shared level."""
        cells = logits(draws)
        own = (log_expit(cells) + log_expit(-cells)).sum(axis=1)
        return np.array([own, own + 0.5 * cells.shape[1] * cells.var(axis=1)])

    found: list[DefaultPrior] = []
    if isinstance(options.fishing_mortality_bounds, Default) and structure.shared_sd:
        remedy = "Give fishing_mortality_bounds from what you know of the fishery."
        found.append(prior_sensitivity.normal("fishing_mortality", logits, structure.shared_sd, remedy, shared=True))
    elif isinstance(options.fishing_mortality_bounds, Default):
        remedy = f"Give shared_level=True or, to keep the paper's prior, fishing_mortality_bounds={bounds.fishing}."
        found.append(DefaultPrior("fishing_mortality", uniform, remedy))
    if isinstance(options.natural_mortality_bounds, Default):
        remedy = "Give natural_mortality_bounds that suit your fish."
        found.append(prior_sensitivity.uniform_between("natural_mortality", bounds.natural, remedy))
    return found


def movement_slots(n_matrices: int, n_regions: int) -> np.ndarray:
    """Every move is possible, and staying is the reference."""
    origin = np.tile(np.arange(n_regions), n_matrices)
    return row_slots(np.ones((len(origin), n_regions), bool), origin)


def key_slots(ageing: Ageing) -> np.ndarray:
    """The commonest age of each length class is its reference."""
    return row_slots(np.ones(ageing.table.shape, bool), ageing.table.argmax(axis=1))


def _bounded(values: np.ndarray, axes: Axes, bounds: tuple[float, float]) -> xr.DataArray:
    return sampled(values, axes).assign_attrs(prior_bounds=list(bounds))


def _natural_mortality(structure: AgeStructure) -> Block:
    def labels(outputs: Outputs) -> Quantities:
        rate = _bounded(outputs["natural_mortality"], {}, structure.bounds.natural)
        return {"natural_mortality": rate.assign_attrs(units="per year")}

    return Block(name="mortality_logit", size=1, labels=labels)


def _fishing_mortality(structure: AgeStructure) -> Block:
    def labels(outputs: Outputs) -> Quantities:
        rate = _bounded(outputs["fishing_mortality"], structure.cells, structure.bounds.fishing)
        return {"fishing_mortality": rate.assign_attrs(units="per year")}

    prior = priors.shared_normal(0, structure.shared_sd) if structure.shared_sd else standard_logistic
    size = structure.reporting.values.size
    return Block(name="fishing_logit", size=size, start=logit(0.15), prior=prior, labels=labels)


def _inflection(structure: AgeStructure) -> Block:
    def labels(outputs: Outputs) -> Quantities:
        rates = {"selectivity": sampled(outputs["selectivity"], structure.age_axes)}
        if structure.n_limbs:
            bounds = structure.bounds.inflection
            rates["selectivity_inflection"] = _bounded(outputs["inflection"], structure.limb_axes, bounds)
        return rates

    return Block(name="inflection_logit", size=structure.n_limbs, start=2, labels=labels)


def _slope(structure: AgeStructure) -> Block:
    def labels(outputs: Outputs) -> Quantities:
        if not structure.n_limbs:
            return {}
        return {"selectivity_slope": _bounded(outputs["slope"], structure.limb_axes, structure.bounds.slope)}

    return Block(name="slope_logit", size=structure.n_limbs, labels=labels)


def _movement_centre(structure: AgeStructure) -> Block:
    dims = structure.variant.dims
    slots = movement_slots(structure.n_centres, structure.n_regions)

    def labels(outputs: Outputs) -> Quantities:
        if structure.n_regions == 1:
            return {}
        axes = {dim: structure.movement_axes[dim] for dim in (*dims, "origin", "destination")}
        movement = sampled(outputs["movement"], axes)
        rates = {"movement": movement}
        if len(dims) == 2:
            rates |= {"movement_by_time": movement.mean("age"), "movement_by_age": movement.mean("time")}
        if dims:
            rates["mean_movement"] = movement.mean(dims)
        return rates

    return Block(name="centre_logit", size=n_logits(slots), start=-1, prior=priors.dirichlet(slots, 1), labels=labels)


def _movement_variance(structure: AgeStructure) -> Block:
    levels, bounds = structure.variant.levels, structure.bounds.variance

    def labels(outputs: Outputs) -> Quantities:
        if not levels:
            return {}
        return {"movement_variance": _bounded(outputs["movement_variance"], {"level": levels}, bounds)}

    return Block(name="variance_logit", size=len(levels), labels=labels)


def _movement_effect(structure: AgeStructure) -> Block:
    """Effects on each matrix and, with two levels, on each age. They are reported with the centre, as movement."""
    n_levels = len(structure.variant.levels)
    n_moves = structure.n_regions * (structure.n_regions - 1)
    inner = structure.n_matrices if n_levels else 0
    outer = len(structure.ageing.ages) if n_levels > 1 else 0
    return Block(name="movement_effect", size=(inner + outer) * n_moves, prior=priors.normal(0, 1))


def _first_year_ratio(structure: AgeStructure) -> Block:
    estimated = structure.variant.first_year

    def labels(outputs: Outputs) -> Quantities:
        return {"first_year_ratio": sampled(expit(outputs["ratio_logit"]), {})} if estimated else {}

    return Block(name="ratio_logit", size=int(estimated), labels=labels)


def _key(structure: AgeStructure) -> Block:
    if not structure.ageing.estimated:
        return Block(name="key_logit", size=0)

    def labels(outputs: Outputs) -> Quantities:
        return {"age_composition": sampled(outputs["age_composition"], structure.key_axes)}

    slots = key_slots(structure.ageing)
    prior = priors.dirichlet(slots, structure.key_prior)
    return Block(name="key_logit", size=n_logits(slots), start=-1, prior=prior, labels=labels)
