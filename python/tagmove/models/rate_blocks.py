"""Each rate's parameters: its baselines, its effects, and any random deviations."""

from collections.abc import Iterable, Mapping

import numpy as np
import xarray as xr

from tagmove.arguments import number
from tagmove.inference import priors
from tagmove.inference.blocks import Block, Quantities
from tagmove.models.rate_draws import flat_values
from tagmove.rates.design import RateDesign
from tagmove.rates.kinds import Hazard
from tagmove.rates.parameters import Parameters, ShareParameters
from tagmove.rates.values import reported_names
from tagmove.results.rate_sets import Rates
from tagmove.tables.grids import sampled


def baseline_block(parameters: Parameters, start: float | np.ndarray) -> Block:
    if isinstance(parameters, ShareParameters):
        prior = priors.dirichlet(parameters.slots, parameters.prior)
    elif isinstance(parameters.design.spec.kind, Hazard):
        prior = priors.normal(np.log(parameters.prior[:, 0]), parameters.prior[:, 1])
    else:
        prior = priors.beta(parameters.prior)
    return Block(
        name=parameters.baseline_name,
        size=parameters.n_baselines,
        start=start,
        prior=prior,
        labels=parameters.label_baselines,
    )


def effect_block(parameters: Parameters) -> Block:
    return Block(
        name=parameters.design.spec.effect_name,
        size=parameters.n_effects,
        prior=priors.normal(0, parameters.design.rate.effect_sd),
        labels=parameters.label_effects,
    )


def random_blocks(parameters: Parameters) -> list[Block]:
    """None if the rate has no random effect."""
    deviations = parameters.design.deviations
    if not deviations or not parameters.n_deviations:
        return []
    raw_start = -1 if deviations.sd_prior[0] else -2
    return [
        Block(name=parameters.standard_name, size=parameters.n_deviations, prior=priors.normal(0, 1)),
        Block(
            name=parameters.raw_sd_name,
            size=1,
            start=raw_start,
            prior=deviations.draw_raw,
            labels=parameters.label_deviations,
        ),
    ]


def with_realised(designs: Iterable[RateDesign], quantities: Quantities) -> Quantities:
    """What the blocks stand for, and each rate with its random deviations; rate by rate."""
    designs = list(designs)
    for design in designs:
        if design.spec.deviation_name in quantities:
            quantities = quantities | flat_values(design, xr.Dataset(quantities)).realised()
    return {name: quantities[name] for name in reported_names(designs) if name in quantities}


def given_sds(designs: Iterable[RateDesign], rates: Rates) -> Quantities:
    """The standard deviations among a user's rates, along a ``sample`` of length 1."""
    names = [design.spec.sd_name for design in designs if design.deviations]
    if not isinstance(rates, Mapping):
        return {}
    return {name: sampled(np.array([float(rates[name])]), {}) for name in names if name in rates}


def with_drawn_deviations(every: Iterable[Parameters], rates: Rates, rng: np.random.Generator) -> Rates:
    """Rates to simulate at: where a user gave a random effect's sd and not its deviations, those are drawn."""
    if not isinstance(rates, dict):
        return rates
    drawn = {}
    for parameters in every:
        spec = parameters.design.spec
        if parameters.design.deviations and spec.sd_name in rates and spec.deviation_name not in rates:
            sd = number(spec.sd_name, rates[spec.sd_name], zero=True)
            drawn[spec.deviation_name] = parameters.drawn_deviations(sd, rng)
    return rates | drawn
