"""The terms of the likelihood: each distinct way in which a gap ended, and the Stan data that compute them."""

from dataclasses import asdict, replace

import numpy as np
import pandas as pd
from scipy import sparse

from tagmove.engines.interface import StanData
from tagmove.models.instantaneous.chances import cell_chances, event_chances
from tagmove.models.instantaneous.options import TIMINGS
from tagmove.models.instantaneous.parameters import Stacked
from tagmove.models.instantaneous.sources import Sign
from tagmove.models.instantaneous.structure import Structure
from tagmove.models.instantaneous.tracks import CELL, Tracks
from tagmove.results.outcomes import Outcomes


class Terms:
    """With ``unobserved``, every cell that the model allows is a term too, with no fish."""

    def __init__(self, structure: Structure, *, unobserved: bool) -> None:
        self._structure, self.tracks = structure, Tracks(structure, unobserved=unobserved)
        ends = structure.gaps.assign(release=self.tracks.release_of_gap)[[*CELL, "count"]]
        if unobserved:
            self.is_possible = cell_chances(structure, self.tracks, structure.interior) > 0
            ends = pd.concat([ends, self.tracks.cells[self.is_possible].assign(count=0)], ignore_index=True)
        grouped = ends.assign(unnoticed=ends["sign"] == Sign.NOTHING).groupby(["unnoticed", *CELL], as_index=False)
        self.table = grouped["count"].sum()
        self.of_gap = grouped.ngroup().to_numpy()[: len(structure.gaps)]
        self._weights = self.tracks.weights_of(self.table)
        self._is_unnoticed = self.table["unnoticed"].to_numpy(bool)

    def chances(self, rate: np.ndarray) -> np.ndarray:
        """Of each term, at a table of rates."""
        return self._is_unnoticed + self._weights @ event_chances(self._structure, self.tracks, rate)

    def outcomes(self) -> Outcomes:
        """The outcome of a cohort's fish is one term. A history is the sum of those of its gaps."""
        gaps, parts = self._structure.gaps, [source.outcomes for source in self._structure.sources]
        whole = parts[0]
        if len(parts) > 1:
            tables = [
                part.table.astype(str).assign(count=part.table["count"], data_set=i + 1) for i, part in enumerate(parts)
            ]
            whole = Outcomes(pd.concat(tables, ignore_index=True).fillna(""), design="".join(p.design for p in parts))
        size = len(whole.table)
        share = gaps["count"].to_numpy() / whole.table["count"].to_numpy()[gaps["outcome"]]  # rows can be alike
        links = sparse.csr_array((share, (gaps["outcome"].to_numpy(), self.of_gap)), shape=(size, len(self.table)))
        links.sum_duplicates()  # which SciPy 1.13.0 does not do unasked
        links.data = np.round(links.data)
        return replace(whole, terms=links, kind=np.arange(size))

    def stan_data(self, parameters: Stacked) -> StanData:
        structure, nodes = self._structure, self.tracks.nodes
        needed = np.unique(self._weights.indices)
        weights = self._weights[:, needed]
        regimes = {name: values + name.endswith("_at") for name, values in asdict(structure.regimes).items()}
        regimes["movement_at"] = parameters.in_stan_table(structure.regimes.movement_at)
        return {
            "n_regions": len(structure.regions),
            "movement_timing": TIMINGS.index(structure.timing) + 1,
            "carcass_stays": int(structure.carcass_stays),
            **parameters.arrays(),
            "n_regimes": len(structure.regimes.duration),
            **{name: values.ravel() for name, values in regimes.items()},
            "n_nodes": len(nodes.node_parent),
            "n_levels": len(nodes.level_end) - 1,
            **{name: values.ravel() + (name != "level_end") for name, values in asdict(nodes).items()},
            "has_transmitters": int(structure.has_transmitters),
            "n_events": len(needed),
            **{str(name): column.to_numpy()[needed] + 1 for name, column in self.tracks.events.items()},
            **_padded("noticed", weights[~self._is_unnoticed]),
            **_padded("unnoticed", weights[self._is_unnoticed]),
            "n_fish": self.table["count"].to_numpy(float),
            "use_prior": 1,
        }


def _padded(name: str, weights: sparse.csr_array) -> dict[str, np.ndarray | int]:
    """The rows of a sparse matrix, each filled up to the length of the longest."""
    lengths = np.diff(weights.indptr)
    is_filled = np.arange(lengths.max(initial=1)) < lengths[:, None]
    event, weight = np.zeros(is_filled.shape, int), np.zeros(is_filled.shape)
    event[is_filled], weight[is_filled] = weights.indices, weights.data
    return {
        f"n_{name}": len(lengths),
        f"{name}_width": is_filled.shape[1],
        f"{name}_event": event.ravel() + 1,
        f"{name}_weight": weight.ravel(),
    }
