"""Releases followed step by step: the nodes that they share, and the events that make up each cell."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from tagmove.errors import DataError
from tagmove.models.instantaneous.sources import Observation
from tagmove.models.instantaneous.structure import ONE, InstantaneousStructure
from tagmove.rates.variables import group_codes

RELEASE = ["profile", "start", "origin"]  # how a gap starts
CELL = ["release", "steps", "observation", "region"]
EVENT = ["event_fate", "noticed_at", "tag_survival_at", "first_tag_at", "second_tag_at"]
MAX_WORK = 10_000_000  # steps of all the releases, times the square of the regions
MOST_LAGS = 8  # of a search, in checks: later sightings are few, and count as "not yet seen"
_ALIVE, _DEAD = 2, 3  # among the fates of a node, after harvested and released


@dataclass(frozen=True, eq=False, kw_only=True)
class Nodes:
    """Under the names of the Stan data, counting from 0. The first parents are the regions themselves."""

    level_end: np.ndarray
    node_parent: np.ndarray
    node_regime: np.ndarray
    live_detection_at: np.ndarray  # (node, region)
    dead_detection_at: np.ndarray


class StepTree:
    """Each release, as far as one of its gaps went; with ``unobserved``, as far as one could well have gone.

    Attributes
    ----------
    releases
        ``profile, start, origin``, and the ``steps`` for which each is followed.
    release_of_gap
        For each of the structure's gaps.
    cells, events, weights
        Every way in which a gap could end within those steps; the events; and each cell's weights on them.
    """

    def __init__(self, structure: InstantaneousStructure, *, unobserved: bool) -> None:
        self._structure, gaps = structure, structure.gaps
        steps = gaps["steps"]
        if unobserved:
            steps = np.maximum(steps, checked_steps(structure))
        grouped = gaps.assign(steps=steps).groupby(RELEASE, as_index=False)
        self.releases = grouped["steps"].max()
        self.release_of_gap = grouped.ngroup().to_numpy()
        lengths = self.releases["steps"].to_numpy()
        if (work := lengths.sum() * len(structure.regions) ** 2) > MAX_WORK:
            raise DataError(
                f"Following every release through every step and pair of regions takes {work:,} terms; the limit is "
                f"{MAX_WORK:,}. Pool some classes or regions, or use longer steps."
            )

        # A *visit* is one step of one release.
        self._release = np.repeat(np.arange(len(lengths)), lengths)
        self._lag = np.arange(len(self._release)) - (np.cumsum(lengths) - lengths)[self._release]
        self._profile, start, self._origin = (self.releases[name].to_numpy()[self._release] for name in RELEASE)
        self._step = start + self._lag
        self._detection = [structure.detection_at(self._profile, self._step, dead=dead) for dead in (False, True)]
        self._node, self.nodes = self._nodes()

        parts = pd.concat([*self._returns(), *self._sightings()], ignore_index=True)
        by_cell = parts.groupby(CELL)
        self.cells = by_cell.size().index.to_frame(index=False)
        event, first = group_codes([parts[name].to_numpy() for name in EVENT], (len(parts),))
        self.events = parts[EVENT].iloc[first].reset_index(drop=True)
        places = by_cell.ngroup().to_numpy(), event
        self.weights = sparse.csr_array((parts["weight"].to_numpy(float), places), shape=(len(self.cells), len(first)))

    def cell_of(self, ends: pd.DataFrame) -> np.ndarray:
        """The position in ``cells`` of each row; -1 if it is none of them."""
        return pd.MultiIndex.from_frame(self.cells).get_indexer(pd.MultiIndex.from_frame(ends[CELL]))

    def cells_within(self, release: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All the cells in the first steps of some releases: the position of the release among those, and the cell."""
        longest = int(self.cells["steps"].max()) + 1
        order = self.cells["release"].to_numpy() * longest + self.cells["steps"].to_numpy()
        first = np.searchsorted(order, release * longest)
        sizes = np.searchsorted(order, release * longest + steps, side="right") - first
        owner = np.repeat(np.arange(len(release)), sizes)
        return owner, np.arange(len(owner)) - (np.cumsum(sizes) - sizes)[owner] + first[owner]

    def weights_of(self, ends: pd.DataFrame) -> sparse.csr_array:
        """For rows like those of ``cells``: the weights that give their chances, less 1 if nothing was noticed."""
        unnoticed = np.flatnonzero(ends["observation"] == Observation.NOTHING)
        owner, within = self.cells_within(ends["release"].to_numpy()[unnoticed], ends["steps"].to_numpy()[unnoticed])
        cell = self.cell_of(ends)
        noticed = np.flatnonzero(cell >= 0)
        signs = np.concatenate([np.ones(len(noticed)), -np.ones(len(within))])
        places = np.concatenate([noticed, unnoticed[owner]]), np.concatenate([cell[noticed], within])
        return sparse.csr_array((signs, places), shape=(len(ends), len(self.cells))) @ self.weights

    def _nodes(self) -> tuple[np.ndarray, Nodes]:
        """The node of each visit, with one tag kept and with all."""
        n_regions = len(self._structure.regions)
        regime = self._structure.regime[self._profile, self._step]
        search, _ = group_codes(np.hstack(self._detection).T, self._lag.shape)
        step_kind, examples = group_codes([regime, search[:, None]], regime.shape)
        node = np.zeros(regime.shape, int)
        parents = []
        step_kinds = []
        level_end = [0]
        order = np.argsort(self._lag, kind="stable")
        for lag, visits in enumerate(np.split(order, np.cumsum(np.bincount(self._lag))[:-1])):
            parent = n_regions + node[visits - 1] if lag else self._origin[visits, None]
            distinct, which = np.unique(parent * len(examples) + step_kind[visits], return_inverse=True)
            node[visits] = level_end[-1] + which.reshape(-1, 2)
            parents.append(distinct // len(examples))
            step_kinds.append(distinct % len(examples))
            level_end.append(level_end[-1] + len(distinct))
        visit, layer = np.divmod(examples[np.concatenate(step_kinds)], 2)
        return node, Nodes(
            level_end=np.array(level_end),
            node_parent=np.concatenate(parents),
            node_regime=regime[visit, layer],
            live_detection_at=self._detection[0][visit],
            dead_detection_at=self._detection[1][visit],
        )

    def _returns(self) -> list[pd.DataFrame]:
        """A fish keeps exactly one tag of two if it keeps either, less twice the chance that it keeps both."""
        structure = self._structure
        tags = structure.profiles.tags[self._profile]
        tells_fates = np.array([source.tells_fates for source in structure.sources])[
            structure.profiles.data_set[self._profile]
        ]
        parts = []
        for fate in range(2 if structure.has_releases else 1):
            for at_release, returned, kept, weight in ((1, 1, 1, 1), (2, 1, 1, 2), (2, 1, 2, -2), (2, 2, 2, 1)):
                visits = np.flatnonzero(tags == at_release)
                profile = self._profile[visits]
                step = self._step[visits]
                with_two = 2 * (returned - 1)
                retention = self._at_release("tag_retention", visits)
                columns = {
                    "observation": (fate * tells_fates[visits] + with_two)[:, None],
                    "noticed_at": structure.at("reporting", profile, step, fate + with_two),
                    "tag_survival_at": self._at_release("tag_survival", visits),
                    "first_tag_at": retention,
                    "second_tag_at": retention if kept == 2 else ONE,
                    "weight": weight,
                }
                parts.append(self._part(visits, fate, kept - 1, columns))
        return parts

    def _sightings(self) -> list[pd.DataFrame]:
        """The data do not say where a carcass lay, so that cell adds up the regions."""
        visits = np.flatnonzero(self._structure.profiles.tags[self._profile] == 0)
        certain = {"tag_survival_at": ONE, "first_tag_at": ONE, "second_tag_at": ONE, "weight": 1}
        alive = {"observation": Observation.ALIVE, "noticed_at": self._detection[0][visits]}
        dead = {"observation": Observation.DEAD, "noticed_at": self._detection[1][visits], "region": 0}
        return [self._part(visits, _ALIVE, 0, alive | certain), self._part(visits, _DEAD, 0, dead | certain)]

    def _at_release(self, name: str, visits: np.ndarray) -> np.ndarray:
        places = self._structure.at(name, self._profile[visits], self._step[visits])
        return np.take_along_axis(places, self._origin[visits, None], axis=1)

    def _part(self, visits: np.ndarray, fate: int, layer: int, columns: dict) -> pd.DataFrame:
        """An event in each region of some visits, with its cell."""
        region = np.arange(len(self._structure.regions))
        node = fate * len(self.nodes.node_parent) + self._node[visits, layer, None]
        own = {
            "release": self._release[visits, None],
            "steps": self._lag[visits, None] + 1,
            "region": region,
            "event_fate": node * len(region) + region,
        }
        shape = len(visits), len(region)
        return pd.DataFrame({name: np.broadcast_to(values, shape).ravel() for name, values in (own | columns).items()})


def checked_steps(structure: InstantaneousStructure) -> np.ndarray:
    """For each gap, the steps over which checks count what became of it."""
    gaps = structure.gaps
    return np.where(structure.profiles.tags[gaps["profile"]] > 0, gaps["reach"], np.minimum(gaps["reach"], MOST_LAGS))
