"""Figures of data and results. Each takes optional axes and returns them."""

from tagmove.plot.matrices import movement

__all__ = ["movement"]
