"""The pooled log-likelihood: each distinct outcome once, with the number of animals that had it."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from tagmove.results.container import SAMPLE_DIMS, Fit, group

_BLOCK = 1_000_000  # numbers held at once


@dataclass(frozen=True)
class Outcomes:
    """What a model's likelihood is a product of.

    The Stan program writes ``log_probability``, a vector of terms. An outcome's log-likelihood is
    the sum that its row of ``terms`` picks out, or simply its own term where ``terms`` is None.
    """

    table: pd.DataFrame  # a row for each outcome: its labels, and ``count``; the order ignores the model
    unit: str = "animal"  # what one observation is
    terms: sparse.csr_array | None = None
    kind: np.ndarray | None = None  # each outcome's row of ``terms``; outcomes that the model treats alike share one
    design: str = ""  # where and when animals could be observed, which gives "never seen" its meaning

    @cached_property
    def fingerprint(self) -> str:
        """Equal for two models only if they are fitted to the same observations."""
        text = self.unit + self.design + self.table.to_csv(index=False, lineterminator="\n")
        return hashlib.sha256(text.encode()).hexdigest()

    @property
    def n_terms(self) -> int:
        return len(self.table) if self.terms is None else self.terms.shape[1]

    def total(self, log_probability: np.ndarray) -> float:
        counts = self.table["count"].to_numpy(float)
        if self.terms is not None:
            counts = self.terms.T @ np.bincount(np.asarray(self.kind), counts)
        return float(log_probability @ counts)

    def groups(self, log_probability: np.ndarray) -> dict[str, xr.Dataset]:
        """The groups of a result that hold these outcomes."""
        observed = xr.Dataset(
            {name: ("outcome", storable(column)) for name, column in self.table.items()},
            attrs={"unit": self.unit, "fingerprint": self.fingerprint},
        )
        pooled = xr.Dataset({"log_probability": ((*SAMPLE_DIMS, "term"), log_probability)})
        if self.terms is not None:
            links = self.terms.tocoo()
            pooled = pooled.assign(
                kind=("outcome", self.kind),
                link_kind=("link", links.row),
                link_term=("link", links.col),
                link_times=("link", links.data),
            )
        return {"observed_data": observed, "pooled": pooled}


def storable(column: pd.Series) -> np.ndarray:
    return column.to_numpy() if pd.api.types.is_numeric_dtype(column) else column.to_numpy(str)


def counts(fit: Fit) -> np.ndarray:
    return group(fit, "observed_data")["count"].values


def kinds(fit: Fit) -> np.ndarray:
    """Each outcome's row in `log_likelihood_blocks`."""
    pooled = group(fit, "pooled")
    return pooled["kind"].values if "kind" in pooled else np.arange(pooled.sizes["term"])


def log_likelihood_blocks(fit: Fit) -> Iterator[np.ndarray]:
    """The (kind, sample) log-likelihood of one observation, some kinds of outcome at a time."""
    pooled = group(fit, "pooled")
    terms = pooled["log_probability"].transpose("term", *SAMPLE_DIMS).values
    samples = terms[0].size
    size = kinds(fit).max() + 1
    step = max(_BLOCK // samples, 1)
    links = sparse.eye_array(size, format="csr")
    if "link_term" in pooled:
        places = pooled["link_kind"].values, pooled["link_term"].values
        links = sparse.csr_array((pooled["link_times"].values, places), shape=(size, len(terms)))
    for first in range(0, size, step):
        block = links[first : first + step]
        used = np.unique(block.indices)  # a copy of all the terms could take as much memory again as the fit
        yield block[:, used] @ terms[used].reshape(len(used), samples).astype(float, copy=False)


def per_observation(fit: Fit) -> xr.Dataset:
    """ArviZ's ``log_likelihood`` group, with one column for each animal (or cell)."""
    observed = group(fit, "observed_data")
    posterior = group(fit, "posterior")
    values = np.concatenate(list(log_likelihood_blocks(fit))).T[:, np.repeat(kinds(fit), counts(fit))]
    shape = [posterior.sizes[dim] for dim in SAMPLE_DIMS]
    return xr.Dataset(
        {"outcome": ((*SAMPLE_DIMS, observed.attrs["unit"]), values.reshape(*shape, -1))},
        coords={dim: posterior[dim] for dim in SAMPLE_DIMS},
    )
