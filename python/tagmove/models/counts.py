"""Recoveries as independent Poisson or negative binomial counts, in place of a multinomial for each cohort."""

import numpy as np
from scipy.special import gammaln, xlogy

from tagmove.arguments import check_choice
from tagmove.errors import DataError
from tagmove.inference import priors
from tagmove.inference.blocks import Block, Outputs, Quantities
from tagmove.tables.grids import sampled

FAMILIES = ("multinomial", "poisson", "negative_binomial")  # in the order of the Stan programs' codes


def check_family(likelihood: str, dispersion: object) -> None:
    check_choice("likelihood", likelihood, FAMILIES)
    if dispersion == "estimate" and likelihood != "negative_binomial":
        raise DataError(
            f'likelihood="{likelihood}" has no dispersion to estimate. '
            'Use likelihood="negative_binomial", or leave dispersion out.'
        )


def dispersion_block(estimated: bool) -> Block:
    def labels(outputs: Outputs) -> Quantities:
        return {"dispersion": sampled(np.exp(outputs["log_dispersion"]), {})} if estimated else {}

    return Block(name="log_dispersion", size=int(estimated), start=1, prior=priors.normal(1, 2), labels=labels)


def draw_counts(expected: np.ndarray, dispersion: float, most: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Counts by (cohort, ...): Poisson at infinite ``dispersion``. A cohort over ``most`` is drawn again."""
    counts = np.zeros(expected.shape, int)
    pending = np.ones(len(expected), bool)
    while pending.any():
        means = expected[pending]
        counts[pending] = rng.poisson(means if np.isinf(dispersion) else rng.gamma(dispersion, means / dispersion))
        pending = counts.reshape(len(counts), -1).sum(axis=1) > most
    return counts


def saturated(counts: np.ndarray, dispersion: float | None) -> tuple[float, int]:
    """The log-likelihood and parameter count when each count is its own mean. An estimated dispersion is None."""
    if dispersion is None:
        raise DataError(
            "An estimated dispersion absorbs lack of fit, so it cannot be tested against the saturated model."
        )
    k = dispersion
    shared = xlogy(counts, counts) - gammaln(counts + 1)
    if np.isinf(k):
        of_family = -counts
    else:
        of_family = gammaln(counts + k) - gammaln(k) + k * np.log(k) - (counts + k) * np.log(counts + k)
    return float((shared + of_family).sum()), len(counts)
