"""Build the result of a fit."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from tagmove._version import __version__
from tagmove.errors import DataError
from tagmove.results import container, outcomes
from tagmove.results.container import SAMPLE_DIMS, Fit

AUTOMATIC_BYTES = 100_000_000
REQUESTED_BYTES = 8_000_000_000


def wants_pointwise(request: bool | None, observed: outcomes.Outcomes, samples: int) -> bool:
    """Whether to fill ArviZ's ``log_likelihood`` group, which takes a number per animal and draw."""
    size = 8 * samples * int(observed.table["count"].sum())
    if request and size > REQUESTED_BYTES:
        raise DataError(
            f"A log-likelihood for each {observed.unit} would take {size / 1e9:,.0f} GB; the limit is "
            f"{REQUESTED_BYTES / 1e9:.0f} GB. Leave pointwise unset: tm.loo and tm.compare do not need it."
        )
    return size <= AUTOMATIC_BYTES if request is None else request


def build(
    estimates: xr.Dataset,
    statistics: Mapping[str, np.ndarray],
    observed: outcomes.Outcomes | None,
    log_probability: np.ndarray | None,
    *,
    attrs: Mapping[str, Any],
    pointwise: bool = False,
) -> Fit:
    """``estimates`` has the dims chain and draw first. Attributes that are not text or numbers become JSON."""
    types = {"diverging": bool, "tree_depth": int, "n_steps": int}
    stored = {
        name: value if type(value) in (str, int, float) else json.dumps(value)
        for name, value in {"inference_library": "tagmove", "inference_library_version": __version__, **attrs}.items()
    }
    datasets = {
        "posterior": estimates.assign_attrs(stored),
        "sample_stats": xr.Dataset(
            {name: (SAMPLE_DIMS, values.astype(types.get(name, float))) for name, values in statistics.items()}
        ),
    }
    if observed is not None and log_probability is not None:  # an edited program may write no log-likelihood
        datasets |= observed.groups(log_probability)
    coords = {dim: np.arange(estimates.sizes[dim]) for dim in SAMPLE_DIMS}
    datasets = {name: data.assign_coords(coords) if "draw" in data.dims else data for name, data in datasets.items()}
    if pointwise:
        datasets["log_likelihood"] = outcomes.per_observation(container.assemble(datasets))
    return container.assemble(datasets, stored)
