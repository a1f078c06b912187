"""What a significant test suggests, and the option that models it."""

from scipy.special import chdtrc

from tagmove.goodness.contingency import ChiSquared

_LEVEL = 0.05
_SINCE_RELEASE = 'survival=tm.Rate(by=["since_release"]), since_release=[0, 1]'
_SEEN_BEFORE = 'detection=tm.Rate(by=["seen_before"])'
_TRAP_OR_AWAY = f"Use {_SEEN_BEFORE} or, if animals leave the sampled area for a time, a state in unobservable=."
_GENERAL = "Model the difference with groups or covariates, or widen the intervals with overdispersion=c."


def advice(test: str, result: ChiSquared) -> str:
    if not result.df:
        return "Not tested: too few animals or occasions to compare."
    if chdtrc(result.df, result.statistic) >= _LEVEL:
        return ""
    if (allowing := chdtrc(result.df + result.at_bound, result.statistic)) >= _LEVEL:
        return (
            f"No evidence against the model: this p-value is too small, because {result.at_bound} of the mixture "
            f"tests' shares are estimated at 0. With a degree of freedom for each, it is {allowing:.2f}."
        )
    match test:
        case "3.SR" | "3G.SR" if result.lean > 0:
            return (
                "Newly marked animals are seen again less often than others, which suggests transients or deaths "
                f"from tagging. Use {_SINCE_RELEASE}."
            )
        case "3.SR" | "3G.SR":
            return (
                "Newly marked animals are seen again more often than others, which suggests ageing or failing tags, "
                f"not transients. Use {_SINCE_RELEASE}, perhaps with more classes."
            )
        case "2.CT":
            kind = "sooner (trap-happy)" if result.lean > 0 else "later (trap-shy)"
            return f"Animals just seen come back {kind} than those missed: a trap response. {_TRAP_OR_AWAY}"
        case "M.ITEC":
            return f"Animals just seen come back unlike those missed, as in a trap response. {_TRAP_OR_AWAY}"
        case "WBWA":
            return f"Where animals go depends on where they were before: memory, which no option models. {_GENERAL}"
        case "2.CL" | "M.LTEC":
            return f"Being seen has a lasting effect, or some animals are easier to see or stay away. {_GENERAL}"
        case "overall":
            return (
                "The model with rates by time and state does not fit. Model what the other tests suggest, then allow "
                f"for the rest with overdispersion=c. With nothing modelled, c is {result.statistic / result.df:.2f}."
            )
    return f"When animals are next seen depends on their past, which suggests that they differ. {_GENERAL}"
