"""Rates that have effects, at other values of their covariates."""

from collections.abc import Callable, Iterable, Mapping
from itertools import product

import numpy as np
import xarray as xr

from tagmove.arguments import check_choice
from tagmove.errors import DataError, some
from tagmove.inference.blocks import Quantities
from tagmove.models.rate_draws import flat_values, labelled_like
from tagmove.rates.design import RateDesign
from tagmove.results.ranking import HELD
from tagmove.tables.table import Label


def predictor(designs: Iterable[RateDesign], covariates: Mapping[str, Label]) -> Callable[[xr.Dataset], Quantities]:
    """A function from labelled results to each rate that has effects, at these covariates."""
    with_effects = [design for design in designs if design.term_names]
    if not with_effects:
        raise DataError("No rate of this model has effects, so its results already hold every rate.")
    known = list(dict.fromkeys(name for design in with_effects for name in design.baseline))
    for name in covariates:
        check_choice("covariate", name, known)
    taken = {dim for design in with_effects for dim in design.grid.axes}
    return lambda rates: {design.spec.name: _predicted(design, rates, covariates, taken) for design in with_effects}


def _predicted(design: RateDesign, rates: xr.Dataset, covariates: Mapping[str, Label], taken: set[str]) -> xr.DataArray:
    """A covariate's dim cannot be one that is ``taken`` by another rate, whose labels would be merged with its own."""
    own = {name: value for name, value in covariates.items() if name in design.baseline}
    varying = {name: list(value) for name, value in own.items() if np.ndim(value)}
    values = flat_values(design, rates)
    points = [own | dict(zip(varying, point, strict=True)) for point in product(*varying.values())]
    predicted = np.stack([values.at(point) for point in points], axis=1)
    dims = {f"at_{name}" if name in taken else name: labels for name, labels in varying.items()}
    held = [name for name in design.baseline if design.terms and design.terms.changes_over_time(name)]
    return labelled_like(rates, predicted, {**dims, **design.grid.axes}).assign_attrs(
        {HELD: some(held)} if held else {}
    )
