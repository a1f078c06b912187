"""The Arnason-Schwarz multistate capture-recapture model."""

from tagmove.models.arnason_schwarz.model import ArnasonSchwarz
from tagmove.models.arnason_schwarz.rate import Rate

__all__ = ["ArnasonSchwarz", "Rate"]
