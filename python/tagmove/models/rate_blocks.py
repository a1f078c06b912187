"""Each rate's two vectors of parameters: its baselines and its effects."""

from tagmove.inference import priors
from tagmove.inference.blocks import Block
from tagmove.rates.parameters import Parameters, ShareParameters


def baseline_block(parameters: Parameters, start: float) -> Block:
    if isinstance(parameters, ShareParameters):
        prior = priors.dirichlet(parameters.slots, parameters.prior)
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
