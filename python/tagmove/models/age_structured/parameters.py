"""The parameters of ``stan/age_structured.stan``, and what each stands for."""

import numpy as np
import xarray as xr
from scipy.special import expit, logit

from tagmove.inference import priors
from tagmove.inference.blocks import Block, Outputs, Quantities
from tagmove.models.age_structured.ages import Ageing
from tagmove.models.age_structured.structure import Structure
from tagmove.models.movement import n_logits, row_slots
from tagmove.tables.grids import Axes, sampled


def blocks(structure: Structure) -> list[Block]:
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


def movement_slots(n_matrices: int, n_regions: int) -> np.ndarray:
    """Every move is possible, and staying is the reference."""
    origin = np.tile(np.arange(n_regions), n_matrices)
    return row_slots(np.ones((len(origin), n_regions), bool), origin)


def key_slots(ageing: Ageing) -> np.ndarray:
    """The commonest age of each length class is its reference."""
    return row_slots(np.ones(ageing.table.shape, bool), ageing.table.argmax(axis=1))


def _bounded(values: np.ndarray, axes: Axes, bounds: tuple[float, float]) -> xr.DataArray:
    return sampled(values, axes).assign_attrs(prior_bounds=list(bounds))


def _natural_mortality(structure: Structure) -> Block:
    def labels(outputs: Outputs) -> Quantities:
        rate = _bounded(outputs["natural_mortality"], {}, structure.bounds.natural)
        return {"natural_mortality": rate.assign_attrs(units="per year")}

    return Block(name="mortality_logit", size=1, labels=labels)


def _fishing_mortality(structure: Structure) -> Block:
    def labels(outputs: Outputs) -> Quantities:
        rate = _bounded(outputs["fishing_mortality"], structure.cells, structure.bounds.fishing)
        return {"fishing_mortality": rate.assign_attrs(units="per year")}

    return Block(name="fishing_logit", size=structure.reporting.values.size, start=logit(0.15), labels=labels)


def _inflection(structure: Structure) -> Block:
    def labels(outputs: Outputs) -> Quantities:
        rates = {"selectivity": sampled(outputs["selectivity"], structure.age_axes)}
        if structure.n_limbs:
            bounds = structure.bounds.inflection
            rates["selectivity_inflection"] = _bounded(outputs["inflection"], structure.limb_axes, bounds)
        return rates

    return Block(name="inflection_logit", size=structure.n_limbs, start=2, labels=labels)


def _slope(structure: Structure) -> Block:
    def labels(outputs: Outputs) -> Quantities:
        if not structure.n_limbs:
            return {}
        return {"selectivity_slope": _bounded(outputs["slope"], structure.limb_axes, structure.bounds.slope)}

    return Block(name="slope_logit", size=structure.n_limbs, labels=labels)


def _movement_centre(structure: Structure) -> Block:
    dims, slots = structure.variant.dims, movement_slots(structure.n_centres, structure.n_regions)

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


def _movement_variance(structure: Structure) -> Block:
    levels, bounds = structure.variant.levels, structure.bounds.variance

    def labels(outputs: Outputs) -> Quantities:
        if not levels:
            return {}
        return {"movement_variance": _bounded(outputs["movement_variance"], {"level": levels}, bounds)}

    return Block(name="variance_logit", size=len(levels), labels=labels)


def _movement_effect(structure: Structure) -> Block:
    """Effects on each matrix and, with two levels, on each age. They are reported with the centre, as movement."""
    n_levels, n_moves = len(structure.variant.levels), structure.n_regions * (structure.n_regions - 1)
    inner = structure.n_matrices if n_levels else 0
    outer = len(structure.ageing.ages) if n_levels > 1 else 0
    return Block(name="movement_effect", size=(inner + outer) * n_moves, prior=priors.normal(0, 1))


def _first_year_ratio(structure: Structure) -> Block:
    estimated = structure.variant.first_year

    def labels(outputs: Outputs) -> Quantities:
        return {"first_year_ratio": sampled(expit(outputs["ratio_logit"]), {})} if estimated else {}

    return Block(name="ratio_logit", size=int(estimated), labels=labels)


def _key(structure: Structure) -> Block:
    if not structure.ageing.estimated:
        return Block(name="key_logit", size=0)

    def labels(outputs: Outputs) -> Quantities:
        return {"age_composition": sampled(outputs["age_composition"], structure.key_axes)}

    slots = key_slots(structure.ageing)
    prior = priors.dirichlet(slots, structure.key_prior)
    return Block(name="key_logit", size=n_logits(slots), start=-1, prior=prior, labels=labels)
