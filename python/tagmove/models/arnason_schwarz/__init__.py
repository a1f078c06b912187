"""The Arnason-Schwarz multistate capture-recapture model."""

from tagmove.models.arnason_schwarz.model import ArnasonSchwarz

__all__ = ["ArnasonSchwarz"]
