"""Maximum-likelihood results and likelihood-ratio tests."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import chdtrc

from tagmove.errors import ConvergenceWarning, DataError, warn
from tagmove.results import probes
from tagmove.results.names import cell_names, flagged


class Hypothesis(Protocol):
    """What a likelihood-ratio test needs to know of a model."""

    def _is_special_case_of(self, other: Any) -> bool: ...

    def _saturated(self) -> tuple[float, int]:
        """The log-likelihood and parameter count when every cell has its own probability."""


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
    _model: Hypothesis
    _fingerprint: str
    _probes: xr.Dataset
    _curvature: np.ndarray
    _outside_variance: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def estimates(self) -> xr.Dataset:
        """The estimates. Those named in `unidentifiable` are one arbitrary point of a ridge."""
        return self._part("estimate")

    @property
    def se(self) -> xr.Dataset:
        """Standard errors from the observed information; NaN on a boundary or a ridge."""
        return self._part("se")

    @property
    def aic(self) -> float:
        return 2 * (self.n_parameters - self.log_likelihood)

    @property
    def boundary(self) -> tuple[str, ...]:
        """The names of the estimates at 0, 1 or a bound of the model, where standard errors do not apply."""
        return flagged(self._part("boundary"))

    @property
    def unidentifiable(self) -> tuple[str, ...]:
        """The names of the quantities that these data cannot determine."""
        return flagged(self._part("unidentifiable"))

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
            + self._table(list(self._assessed)).to_string(max_rows=60, float_format="{:.4f}".format)
        )

    @cached_property
    def _assessed(self) -> dict[str, dict[str, np.ndarray]]:
        assessed = {
            str(name): probes.assess(array.values, self._curvature, array.attrs.get("prior_bounds", ()))
            for name, array in self._probes.items()
        }
        for name, variance in self._outside_variance.items():
            assessed[name]["se"] = np.sqrt(assessed[name]["se"] ** 2 + variance)
        return assessed

    def _part(self, part: str) -> xr.Dataset:
        values = {name: np.array(parts[part]) for name, parts in self._assessed.items()}
        return self._probes.isel(sample=0).copy(data=values).assign_attrs(data=self.attrs["data"])

    def _table(self, names: Sequence[str]) -> pd.DataFrame:
        tables = []
        for name in names:
            parts = {key: np.ravel(values) for key, values in self._assessed[name].items()}
            flags = [parts["unidentifiable"], parts["boundary"], parts["fixed"] & (parts["se"] == 0)]
            columns = {
                "estimate": np.where(parts["unidentifiable"], np.nan, parts["estimate"]),
                "se": parts["se"],
                "note": np.select(flags, ["not identifiable", "boundary", "fixed"], ""),
            }
            tables.append(pd.DataFrame(columns, index=cell_names(name, self._probes[name], ("sample",))))
        kind = "simulated data" if self.attrs["data"] == "simulated" else None
        return pd.concat(tables).rename_axis(index="parameter", columns=kind)

    def _derive(
        self, function: Callable[[xr.Dataset], xr.Dataset], outside_variance: xr.Dataset | None = None
    ) -> "MaximumLikelihood":
        """The same fit, expressed in functions of its rates."""
        derived = function(self._probes).transpose("sample", ...)
        variance = {
            str(name): array.transpose(*derived[name].dims[1:]).values
            for name, array in (outside_variance or {}).items()
        }
        rivals = tuple(rival._derive(function) for rival in self.rivals)
        return replace(self, rivals=rivals, _probes=derived, _outside_variance=variance)


@dataclass(frozen=True)
class LikelihoodRatio:
    """Twice the gain in log-likelihood, its degrees of freedom, and its chi-squared p-value."""

    statistic: float
    df: int
    p_value: float


def likelihood_ratio(reduced: MaximumLikelihood, general: MaximumLikelihood | None = None) -> LikelihoodRatio:
    """Test a model against a more general one, or by default against the saturated model.

    Both are results of ``maximize`` on the same data. The chi-squared distribution is a large-sample
    approximation, and is poor when many cells expect few animals or estimates lie on a boundary.
    """
    for result in (reduced, reduced if general is None else general):
        if not isinstance(result, MaximumLikelihood):
            raise DataError(f"likelihood_ratio takes results of model.maximize(), not {type(result).__name__}.")
        if not result.converged:
            warn(f"The test rests on a fit that did not converge: {result.attrs['model']}.", ConvergenceWarning)
    if general is None:
        log_likelihood, n_parameters = reduced._model._saturated()
    elif reduced._fingerprint != general._fingerprint:
        raise DataError("The two models were fitted to different data. Fit both to the same observations.")
    elif reduced._model._is_special_case_of(general._model):
        log_likelihood, n_parameters = general.log_likelihood, general.n_parameters
    else:
        swapped = general._model._is_special_case_of(reduced._model)
        raise DataError(
            f"{reduced.attrs['model']} is not a special case of {general.attrs['model']}. "
            + ("Give the reduced model first." if swapped else "Compare them by AIC or with tm.compare.")
        )
    statistic, df = 2 * (log_likelihood - reduced.log_likelihood), n_parameters - reduced.n_parameters
    if df < 1:
        raise DataError("The general model can estimate no more than the reduced one, so there is nothing to test.")
    if statistic < -1e-3:
        raise DataError("The general model fits worse, so it stopped at a local maximum. Maximize it with more starts.")
    return LikelihoodRatio(max(statistic, 0.0), df, float(chdtrc(df, max(statistic, 0.0))))
