"""The factor c by which a result's log-likelihood is divided."""

import math
from collections.abc import Mapping

from tagmove.arguments import number
from tagmove.errors import DataError


def validate(value: object) -> float:
    if (factor := number("overdispersion", value)) < 1:
        raise DataError(f"overdispersion={value!r} would narrow the intervals. For an estimate below 1, use 1.")
    return factor


def of(attrs: Mapping) -> float:
    """That of a result with these attributes. One that records none has none."""
    return float(attrs.get("overdispersion", 1.0))


def same(factor: float, other: float) -> bool:
    """A factor is usually an estimate, whose last digits differ between machines."""
    return math.isclose(factor, other, rel_tol=1e-6)


def shared(factors: Mapping[str, float]) -> float:
    """The one factor of some named results."""
    (first, factor), *others = factors.items()
    for name, other in others:
        if not same(other, factor):
            raise DataError(
                f"{first!r} has overdispersion={factor:g} and {name!r} has {other:g}, so they cannot be compared. "
                "Give every model the value estimated from the most general one."
            )
    return factor
