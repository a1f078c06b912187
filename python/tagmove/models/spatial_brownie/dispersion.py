"""Whether counts bear out a dispersion that was only assumed."""

import numpy as np

_LEAST_SHARE = 0.25  # of expected recoveries in cells whose variance the dispersion raises by half or more
_FEWEST_DF = 5
_TOLERANCE = 2  # a factor in variance, which is 1.4 in the width of an interval


def doubt_about(counts: np.ndarray, expected: np.ndarray, dispersion: float, n_parameters: int) -> str:
    """What speaks against the dispersion; empty if it hardly matters or the counts agree with it."""
    large = expected >= dispersion / 2
    if expected[large].sum() <= _LEAST_SHARE * expected.sum():
        return ""
    inflation = 1 + expected / dispersion
    # Parameters use up degrees of freedom in the cells that inform them.
    information = expected / inflation
    df = large.sum() - n_parameters * information[large].sum() / information.sum()
    if df < _FEWEST_DF:
        return "there are too few counts to test it"
    ratio = ((counts - expected)[large] ** 2 / (expected * inflation)[large]).sum() / df
    if 1 / _TOLERANCE < ratio < _TOLERANCE:
        return ""
    return f"the counts vary {ratio:.2g} times as much as it implies"
