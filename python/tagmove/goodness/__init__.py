"""Tests of fit for encounter histories, which need no fitted model."""

from tagmove.goodness.report import goodness_of_fit

__all__ = ["goodness_of_fit"]
