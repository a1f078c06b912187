"""Each rate's parameters: its baselines, its effects, and any random deviations."""

from collections.abc import Collection, Iterable, Mapping

import numpy as np
import xarray as xr

from tagmove.arguments import number
from tagmove.inference import prior_sensitivity, priors
from tagmove.inference.blocks import Block, Quantities
from tagmove.inference.prior_sensitivity import DefaultPrior
from tagmove.models.defaults import Default
from tagmove.models.rate_draws import flat_values
from tagmove.rates.design import RateDesign
from tagmove.rates.families import Hazard
from tagmove.rates.parameters import Parameters, ShareParameters
from tagmove.rates.values import reported_names
from tagmove.results.rate_sets import Rates
from tagmove.tables.grids import sampled

MANY_CELLS = 5  # fewer priors, each worth under one recovery, do not add up to much


def baseline_block(parameters: Parameters, start: float | np.ndarray, *, shared: bool = False) -> Block:
    """The cells of a ``shared`` hazard vary around one level, which takes their prior."""
    if isinstance(parameters, ShareParameters):
        prior = priors.dirichlet(parameters.slots, parameters.prior)
    elif shared:
        prior = priors.shared_normal(np.log(parameters.prior[:, 0]), parameters.prior[0, 1])
    elif isinstance(parameters.design.spec.family, Hazard):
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


def default_priors(rates: Iterable[Parameters], shared: Collection[str] = ()) -> list[DefaultPrior]:
    """Of the baselines of those rates whose priors the user left alone. ``shared`` are names in the results."""
    return [
        _default_prior(each, shared=each.design.spec.name in shared)
        for each in rates
        if each.n_baselines and isinstance(each.design.rate.prior, Default | None)
    ]


def _default_prior(parameters: Parameters, *, shared: bool) -> DefaultPrior:
    design, name = parameters.design, parameters.design.spec.name
    if isinstance(parameters, ShareParameters):
        return prior_sensitivity.uniform_rows(name, f"Give its tm.Rate prior={1 / design.spec.width:.2g}, or your own.")
    pooling = ", or random='time' in place of by=['time']" if "time" in design.grid.by else ""
    if not isinstance(design.spec.family, Hazard):
        remedy = f"Give its tm.Rate a prior=(alpha, beta) from what you know of it{pooling}."
        if parameters.prior[0, 1] < 0.5:  # that of a river's reaches
            remedy = (
                "That prior suits survival over the whole river. For single reaches give its tm.Rate "
                f"prior=(1, 0.5), or confirm the default with prior=(1, {parameters.prior[0, 1]:.3g})."
            )
        return prior_sensitivity.beta(name, remedy, parameters.prior[0])
    median, sd = parameters.prior[0]
    remedy = f"Give its tm.Rate a prior=(median, log_sd) from what you know of it{pooling}."
    if not shared and parameters.n_baselines >= MANY_CELLS:
        remedy = "Leave shared_level at True."
    return prior_sensitivity.normal(
        name, lambda draws: np.log(prior_sensitivity.free_cells(draws[name]) / median), sd, remedy, shared=shared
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
