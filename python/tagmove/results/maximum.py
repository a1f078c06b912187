"""Maximum-likelihood results."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from tagmove.results.marks import is_simulated, marked
from tagmove.results.names import chosen, flagged
from tagmove.results.surface import Surface


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MaximumLikelihood:
    """The result of ``model.maximize()``. ``tm.summary`` tabulates it.

    Attributes
    ----------
    log_likelihood : float
        Not divided by the overdispersion.
    n_parameters : int
        How many quantities the design can estimate. Estimates on a boundary count.
    n_unidentifiable : int
        How many more parameters the model has than that.
    sample_size : int
        The effective sample size in AICc, as in Program MARK: the number of releases and re-releases.
    overdispersion : float
        The factor by which variances have been multiplied.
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
    sample_size: int
    overdispersion: float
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

    def covariance(self, names: str | Sequence[str] | None = None) -> pd.DataFrame:
        """The covariance of the estimates of some variables, or of all; NaN on a boundary or a ridge."""
        return marked(self._inside.covariance(chosen(self._inside.probed, names)), is_simulated(self.attrs))

    def __repr__(self) -> str:
        facts = [
            f"log-likelihood {self.log_likelihood:,.2f}",
            f"AIC {self.aic:,.2f}",
            f"{self.n_parameters} parameters",
        ]
        if self.n_unidentifiable:
            facts.append(f"{self.n_unidentifiable} more not identifiable")
        if self.overdispersion != 1:
            facts.append(f"overdispersion {self.overdispersion:g}")
        if not self.converged:
            facts.append("NOT CONVERGED")
        rivals = "".join(f"; a RIVAL has log-likelihood {each.log_likelihood:,.2f}" for each in self.rivals)
        table = marked(self._inside.table(list(self._inside.assessed)), is_simulated(self.attrs))
        return (
            f"Maximum likelihood: {self.attrs['model']}, {self.attrs['data']} data\n{', '.join(facts)}\n"
            f"{self.n_reached} of {self.n_starts} starts reached this maximum{rivals}\n"
            + table.to_string(max_rows=60, float_format="{:.4f}".format)
        )
