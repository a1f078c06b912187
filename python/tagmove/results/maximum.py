"""Maximum-likelihood results."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from tagmove.results import probes
from tagmove.results.marks import is_simulated, marked
from tagmove.results.names import cell_names, flagged


class Hypothesis(Protocol):
    """What a likelihood-ratio test needs to know of a model."""

    def is_special_case_of(self, other: object) -> bool: ...

    def saturated(self) -> tuple[float, int]: ...


@dataclass(frozen=True, eq=False)
class Surface:
    """The likelihood around a maximum, and each reported quantity's behaviour there."""

    probed: xr.Dataset  # the quantities at the points that `probes.assess` takes, along ``sample``
    curvature: np.ndarray
    fingerprint: str  # of the data
    model: Hypothesis
    outside_variance: Mapping[str, np.ndarray] = field(default_factory=dict)  # from other studies' estimates

    @cached_property
    def assessed(self) -> dict[str, probes.Assessment]:
        found = {}
        for name, array in self.probed.items():
            each = probes.assess(array.values, self.curvature, array.attrs.get("prior_bounds", ()))
            if name in self.outside_variance:
                each = replace(each, se=np.sqrt(each.se**2 + self.outside_variance[str(name)]))
            found[str(name)] = each
        return found

    def part(self, name: str) -> xr.Dataset:
        """One field of every quantity's assessment, under its labels."""
        values = {quantity: np.array(getattr(each, name)) for quantity, each in self.assessed.items()}
        return self.probed.isel(sample=0).copy(data=values)

    def table(self, names: Sequence[str]) -> pd.DataFrame:
        tables = []
        for name in names:
            each = self.assessed[name]
            flags = [each.unidentifiable, each.boundary, each.fixed & (each.se == 0)]
            columns = {
                "estimate": np.ravel(np.where(each.unidentifiable, np.nan, each.estimate)),
                "se": np.ravel(each.se),
                "note": np.ravel(np.select(flags, ["not identifiable", "boundary", "fixed"], "")),
            }
            tables.append(pd.DataFrame(columns, index=cell_names(name, self.probed[name], ("sample",))))
        return pd.concat(tables).rename_axis(index="parameter")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MaximumLikelihood:
    """The result of ``model.maximize()``. ``tm.summary`` tabulates it.

    Attributes
    ----------
    log_likelihood : float
    n_parameters : int
        How many quantities the design can estimate. Estimates on a boundary count.
    n_unidentifiable : int
        How many more parameters the model has than that.
    converged : bool
    attrs : dict
        The model, the engine and its version, and any observations left out.
    n_starts, n_reached : int
        How many starting points were tried, and how many of them led to this maximum.
    rivals : tuple of MaximumLikelihood
        Other maxima within 5 of this log-likelihood, whose estimates lie far from these.
    """

    log_likelihood: float
    n_parameters: int
    n_unidentifiable: int
    converged: bool
    attrs: dict[str, Any]
    n_starts: int
    n_reached: int
    rivals: tuple["MaximumLikelihood", ...] = ()
    _inside: Surface

    @property
    def estimates(self) -> xr.Dataset:
        """The estimates. Those named in `unidentifiable` are one arbitrary point of a ridge."""
        return self._inside.part("estimate").assign_attrs(data=self.attrs["data"])

    @property
    def se(self) -> xr.Dataset:
        """Standard errors from the observed information; NaN on a boundary or a ridge."""
        return self._inside.part("se").assign_attrs(data=self.attrs["data"])

    @property
    def aic(self) -> float:
        return 2 * (self.n_parameters - self.log_likelihood)

    @property
    def boundary(self) -> tuple[str, ...]:
        """The names of the estimates at 0, 1 or a bound of the model, where standard errors do not apply."""
        return flagged(self._inside.part("boundary"))

    @property
    def unidentifiable(self) -> tuple[str, ...]:
        """The names of the quantities that these data cannot determine."""
        return flagged(self._inside.part("unidentifiable"))

    def __repr__(self) -> str:
        remarks = [
            *([f"{self.n_unidentifiable} more not identifiable"] if self.n_unidentifiable else []),
            *([] if self.converged else ["NOT CONVERGED"]),
        ]
        rivals = "".join(f"; a RIVAL has log-likelihood {each.log_likelihood:,.2f}" for each in self.rivals)
        return (
            f"Maximum likelihood: {self.attrs['model']}, {self.attrs['data']} data\n"
            f"log-likelihood {self.log_likelihood:,.2f}, AIC {self.aic:,.2f}, "
            f"{', '.join([f'{self.n_parameters} parameters', *remarks])}\n"
            f"{self.n_reached} of {self.n_starts} starts reached this maximum{rivals}\n"
            + marked(self._inside.table(list(self._inside.assessed)), is_simulated(self.attrs)).to_string(
                max_rows=60, float_format="{:.4f}".format
            )
        )
