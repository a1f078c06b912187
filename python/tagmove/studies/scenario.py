"""A design with its true rates, and the model to refit."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from tagmove.errors import DataError, warn
from tagmove.models.base import Model


class Scenario:
    """What to simulate, and what to fit to it.

    Parameters
    ----------
    model
        Any model. Its releases and options are the design; its recoveries play no part.
    rates
        The true rates, as ``model.simulate`` takes them; or ``"prior"`` to draw new ones from the
        model's prior for each replicate, which is what calibration needs.
    fitted
        The model to refit, if it differs: a dict of changed options, or another model of the same releases.
    """

    def __init__(self, model: Model, rates: Any, *, fitted: Model | Mapping[str, Any] | None = None) -> None:
        if not isinstance(model, Model) or not isinstance(fitted, Model | Mapping | None):
            raise DataError("A scenario takes a model such as tm.MatrixRecovery(returns), and its true rates.")
        self._model, self._rates = model, rates
        self._fitted = model._rebuilt(**fitted) if isinstance(fitted, Mapping) else fitted or model
        if type(self._fitted._given) is not type(model._given):
            raise DataError("fitted must take the same kind of data as the model that simulates it.")
        from_prior = isinstance(rates, str) and rates == "prior"
        self._truth = None if from_prior else model._truth(rates).copy(deep=True)

    def __repr__(self) -> str:
        fitted = "" if self._fitted is self._model else f"\n  refitted as {self._fitted._description()}"
        rates = "drawn from the prior" if self._truth is None else "fixed"
        return f"Scenario: {self._model._description()}\n  {self._model._tags:,} tags; true rates {rates}{fitted}"

    def _record(self, stored: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """What a study folder keeps of the scenario. A ``stored`` record keeps its wording."""
        names = {"model": self._model._description(), "fitted": self._fitted._description()}
        wording = names if stored is None else {key: stored[key] for key in names}
        digest = hashlib.sha256()
        for model, text in zip((self._model, self._fitted), wording.values(), strict=True):
            digest.update((text + model._identity).encode())
        truth: xr.Dataset = xr.Dataset() if self._truth is None else self._truth
        for name, array in truth.items():
            digest.update(repr([name, [f"{value:.12g}" for value in np.ravel(array.values)]]).encode())
        return wording | {
            "tags": self._model._tags,
            "from_prior": self._truth is None,
            "fingerprint": digest.hexdigest(),
        }

    def _continuing(self, name: str, stored: Mapping[str, Any] | None) -> "Scenario":
        """This scenario or, if the folder was begun before a default was corrected, the one that it holds."""
        if stored is None or self._record(stored) == stored:
            return self
        if not (options := self._model._earlier_options() | self._fitted._earlier_options()):
            return self
        earlier = Scenario(self._model._as_first_released(), self._rates, fitted=self._fitted._as_first_released())
        if earlier._record(stored) != stored:
            return self
        listed = ", ".join(f"{option}={value!r}" for option, value in options.items())
        warn(
            f"{name!r} was begun with a default that has since been corrected, and goes on with {listed}. "
            "Give that option to confirm it, or name a new folder to use today's default."
        )
        return earlier
