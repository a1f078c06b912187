"""The one door from a public object to its inside.

Every name without an underscore on a public class is promised for good. So a public object keeps what
the package needs of it in one typed object, ``_inside``, whose class is private and free to change.
"""

from typing import Generic, Protocol, TypeVar

Inside = TypeVar("Inside")
Inside_co = TypeVar("Inside_co", covariant=True)


class HasInside(Protocol[Inside_co]):
    @property
    def _inside(self) -> Inside_co: ...


class Facade(Generic[Inside]):
    _inside: Inside


Public = TypeVar("Public", bound=Facade)


def inside(public: HasInside[Inside]) -> Inside:
    return public._inside  # noqa: SLF001


def wrapped(kind: type[Public], content: object) -> Public:
    """A public object around an inside that is already built and checked."""
    public = kind.__new__(kind)
    public._inside = content  # noqa: SLF001
    return public
