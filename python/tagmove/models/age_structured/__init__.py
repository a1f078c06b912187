"""The age-structured tag-return model of Bi, Zhou & Jiao (2020)."""

from tagmove.models.age_structured.model import AgeStructured

__all__ = ["AgeStructured"]
