"""Replicated counts in the groups that ArviZ's predictive plots read."""

import numpy as np
import xarray as xr

from tagmove.arguments import whole
from tagmove.errors import DataError
from tagmove.inference.predictive import MAX_NUMBERS, Cells
from tagmove.results.container import SAMPLE_DIMS, Fit, assemble, group, groups
from tagmove.results.marks import SIMULATED
from tagmove.results.maximum import MaximumLikelihood
from tagmove.results.rate_sets import Result, rate_sets

NAME = "cell_count"


def checked(result: Result) -> Fit:
    if isinstance(result, MaximumLikelihood | xr.Dataset | dict):
        raise DataError(
            "ArviZ's predictive plots need the whole result of model.fit(). "
            "For a maximum, rates or bare draws, use model.predictive."
        )
    return result


def added(fit: Fit, current: Fit, cells: Cells, draws: int, rng: np.random.Generator) -> Fit:
    """A copy of ``fit`` with counts drawn at the rates of ``current``, which is the same fit in today's terms."""
    draws = whole("draws", draws, 1, MAX_NUMBERS // (3 * max(len(cells.table), 1)))
    posterior = group(current, "posterior")
    chains, length = (posterior.sizes[dim] for dim in SAMPLE_DIMS)
    each = int(np.clip(draws // chains, 1, length))
    used = posterior.isel(draw=np.linspace(0, length - 1, each).astype(int))
    _, _, new = cells.draw(rate_sets(used, chains * each), rng)

    counts = cells.labelled(**{NAME: ((*SAMPLE_DIMS, "cell"), new.astype(np.int64).reshape(chains, each, -1))})
    counts = counts.assign_coords({"cell": np.arange(len(cells.table))} | {dim: used[dim] for dim in SAMPLE_DIMS})
    # ArviZ looks for a replicate of every observed variable, so the table of outcomes becomes coordinates.
    observed = group(fit, "observed_data").drop_dims("cell", errors="ignore")
    observed = observed.set_coords(list(observed)).assign({NAME: counts["observed"].reset_coords(drop=True)})
    replicated = counts[[NAME]].assign_attrs(data=SIMULATED)
    return assemble(groups(fit) | {"observed_data": observed, "posterior_predictive": replicated}, fit.attrs)
