"""Releases followed step by step: the nodes that they share, and the ways in which each step can end a gap."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd

from tagmove.errors import DataError
from tagmove.models.instantaneous.rates import N_RETURNS
from tagmove.models.instantaneous.sources import Observation
from tagmove.models.instantaneous.structure import ONE, InstantaneousStructure
from tagmove.rates.variables import group_codes

RELEASE = ["profile", "start", "origin"]  # how a gap starts
CELL = ["release", "steps", "observation", "fleet", "region"]
MAX_CELLS = 4_000_000  # steps of all the releases, times the regions and fleets; a maximum takes 1 GB for each million
MAX_GATHERED = 10_000_000  # nodes times the square of the regions, where no two share a product; 0.6 GB a million
MOST_LAGS = 8  # of a search, in checks: later sightings are few, and count as "not yet seen"
ALIVE, DEAD = 2, 3  # among the fates of a node, after harvested and released
_N_OBSERVATIONS = max(Observation) + 1
_WORTH_A_PRODUCT = 200  # multiplications. A matrix product has the overhead of about this many gathered ones


@dataclass(frozen=True, eq=False, kw_only=True)
class Nodes:
    """Under the names of the Stan data, counting from 0. The first parents are the regions themselves."""

    level_end: np.ndarray
    levels_by_regime: bool
    node_parent: np.ndarray
    node_regime: np.ndarray
    live_detection_at: np.ndarray  # (node, region)
    dead_detection_at: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class Ways:
    """The parts of the chance that a visit ends its gap with some observation, in order of ``ending``.

    In each region a part is the chance of a node's fate, times the rates at its places, times its weight.
    """

    ending: np.ndarray  # the visit, the observation and the fleet that it names, as one number
    fate: np.ndarray
    fleet: np.ndarray  # which caught the fish
    node: np.ndarray
    weight: np.ndarray
    noticed_at: np.ndarray  # (way, region): reporting or detection
    tagged_at: np.ndarray  # (way, 3): the survival of tagging, and the retention of each tag at once


class StepTree:
    """Each release, as far as one of its gaps went; with ``unobserved``, as far as one could well have gone.

    Attributes
    ----------
    releases
        ``profile, start, origin``, and the ``steps`` for which each is followed.
    release_of_gap
        For each gap.
    nodes, ways
        A *visit* is one step of one release. Each has a node, and some ways to end a gap.
    """

    def __init__(self, structure: InstantaneousStructure, gaps: pd.DataFrame, *, unobserved: bool) -> None:
        self._structure = structure
        self._n_endings = _N_OBSERVATIONS * structure.n_fleets  # of each visit
        steps = gaps["steps"]
        if unobserved:
            steps = np.maximum(steps, checked_steps(structure, gaps))
        grouped = gaps.assign(steps=steps).groupby(RELEASE, as_index=False)
        self.releases = grouped["steps"].max()
        self.release_of_gap = grouped.ngroup().to_numpy()
        lengths = self.releases["steps"].to_numpy()
        if (n_cells := lengths.sum() * len(structure.regions) * structure.n_fleets) > MAX_CELLS:
            raise _too_large("Following every release through every step, region and fleet", n_cells, MAX_CELLS)

        self._first_visit = np.cumsum(lengths) - lengths
        self._release = np.repeat(np.arange(len(lengths)), lengths)
        self._lag = np.arange(len(self._release)) - self._first_visit[self._release]
        self._profile, start, self._origin = (self.releases[name].to_numpy()[self._release] for name in RELEASE)
        self._step = start + self._lag
        self._detection = [structure.detection_at(self._profile, self._step, dead=dead) for dead in (False, True)]
        self._node, self.nodes = self._nodes()
        self.ways = _in_order([*self._returns(), *self._sightings()])
        self.endings, self.first_way = np.unique(self.ways.ending, return_index=True)

    @cached_property
    def cells(self) -> pd.DataFrame:
        """Every ending in every region. The data do not say where a carcass lay, so the first region has them all."""
        n_regions = len(self._structure.regions)
        visit, ending = np.divmod(np.repeat(self.endings, n_regions), self._n_endings)
        observation, fleet = np.divmod(ending, self._structure.n_fleets)
        columns = self._release[visit], self._lag[visit] + 1, observation, fleet, np.arange(len(visit)) % n_regions
        return pd.DataFrame(dict(zip(CELL, columns, strict=True)))

    def cell_of(self, ends: pd.DataFrame) -> np.ndarray:
        """The position in ``cells`` of each row; -1 if it is none of them."""
        row, ending = _between(self.endings, *self._endings_of(ends))
        cell = np.full(len(ends), -1)
        cell[row] = ending * len(self._structure.regions) + ends["region"].to_numpy()[row]
        return np.where(ends["observation"] == Observation.NOTHING, -1, cell)

    def endings_within(self, release: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All the endings in the first steps of some releases: the position of the release among those, and theirs."""
        first = self._first_visit[release]
        return _between(self.endings, first * self._n_endings, (first + steps) * self._n_endings)

    def cells_within(self, release: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Likewise for the cells."""
        n_regions = len(self._structure.regions)
        owner, ending = self.endings_within(release, steps)
        return np.repeat(owner, n_regions), (ending[:, None] * n_regions + np.arange(n_regions)).ravel()

    def ways_of(self, ends: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """For rows like those of ``cells``: pairs of a row and a way. Where nothing was noticed, any way counts."""
        return _between(self.ways.ending, *self._endings_of(ends))

    def _endings_of(self, ends: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The first ending that bears on each row, and the one after the last."""
        release, steps, observation, fleet = (ends[name].to_numpy() for name in CELL[:-1])
        first = self._first_visit[release]
        own = self._ending(first + steps - 1, observation, fleet)
        is_unnoticed = observation == Observation.NOTHING
        low = np.where(is_unnoticed, first * self._n_endings, own)
        return low, np.where(is_unnoticed, (first + steps) * self._n_endings, own + 1)

    def _ending(self, visit: np.ndarray, observation: np.ndarray | int, fleet: np.ndarray | int) -> np.ndarray:
        return visit * self._n_endings + observation * self._structure.n_fleets + fleet

    def _nodes(self) -> tuple[np.ndarray, Nodes]:
        """The node of each visit, with one tag kept and with all."""
        structure = self._structure
        n_regions = len(structure.regions)
        regime = structure.regime_at(self._profile, self._step)
        searches = np.hstack(self._detection).T if structure.has_transmitters else np.zeros(0)
        search, _ = group_codes(searches, self._lag.shape)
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
        by_lag = Nodes(
            level_end=np.array(level_end),
            levels_by_regime=False,
            node_parent=np.concatenate(parents),
            node_regime=regime[visit, layer],
            live_detection_at=self._detection[0][visit],
            dead_detection_at=self._detection[1][visit],
        )
        work = len(visit) * n_regions**2
        if not structure.has_transmitters:
            position, by_regime = self._by_regime(node, by_lag)
            if work > _WORTH_A_PRODUCT * len(by_regime.level_end):
                return position[node], by_regime
        if work > MAX_GATHERED:
            raise _too_large("Following every release through every step and pair of regions", work, MAX_GATHERED)
        return node, by_lag

    def _by_regime(self, node: np.ndarray, nodes: Nodes) -> tuple[np.ndarray, Nodes]:
        """The new position of each node, and the nodes with a level for each regime of each step of the calendar.

        A node stands at the earliest step on which it is met, which is later than that of its parent.
        """
        n_regions = len(self._structure.regions)
        earliest = pd.Series(np.repeat(self._step, 2)).groupby(node.ravel()).min().to_numpy()
        level = earliest * (nodes.node_regime.max() + 1) + nodes.node_regime
        order = np.argsort(level, kind="stable")
        position = np.argsort(order)
        with_roots = np.append(np.arange(n_regions), n_regions + position)
        return position, replace(
            nodes,
            level_end=np.append(0, np.cumsum(np.unique(level, return_counts=True)[1])),
            levels_by_regime=True,
            node_parent=with_roots[nodes.node_parent[order]],
            node_regime=nodes.node_regime[order],
        )

    def _returns(self) -> list[Ways]:
        """A fish keeps exactly one tag of two if it keeps either, less twice the chance that it keeps both.

        A transmitter that is reported from the harvest is like one tag, which is never lost.
        """
        structure = self._structure
        tags = structure.profiles.tags[self._profile]
        data_set = structure.profiles.data_set[self._profile]
        tells_fates = np.array([source.tells_fates for source in structure.sources])[data_set]
        tells_fleets = np.array([source.tells_fleets for source in structure.sources])[data_set]
        reports_harvest = np.array([source.reports_harvest for source in structure.sources])[data_set]
        parts = []
        for fate, fleet in product(range(2 if structure.has_releases else 1), range(structure.n_fleets)):
            for at_release, returned, kept, weight in ((1, 1, 1, 1), (2, 1, 1, 2), (2, 1, 2, -2), (2, 2, 2, 1)):
                is_transmitter = (tags == 0) & reports_harvest & (at_release == 1 and fate == 0)
                visits = np.flatnonzero((tags == at_release) | is_transmitter)
                with_two = 2 * (returned - 1)
                detail = fleet * N_RETURNS + fate + with_two
                survival = self._at_release("tag_survival", visits)
                first_tag = self._at_release("tag_retention", visits)
                second_tag = first_tag if kept == 2 else np.full_like(first_tag, ONE)
                ways = Ways(
                    ending=self._ending(visits, fate * tells_fates[visits] + with_two, fleet * tells_fleets[visits]),
                    fate=np.full(len(visits), fate),
                    fleet=np.full(len(visits), fleet),
                    node=self._node[visits, kept - 1],
                    weight=np.full(len(visits), weight),
                    noticed_at=structure.at("reporting", self._profile[visits], self._step[visits], detail),
                    tagged_at=np.hstack([survival, first_tag, second_tag]),
                )
                parts.append(ways)
        return parts

    def _sightings(self) -> list[Ways]:
        visits = np.flatnonzero(self._structure.profiles.tags[self._profile] == 0)
        kinds = zip((Observation.ALIVE, Observation.DEAD), (ALIVE, DEAD), self._detection, strict=True)
        return [
            Ways(
                ending=self._ending(visits, observation, 0),
                fate=np.full(len(visits), fate),
                fleet=np.zeros(len(visits), int),
                node=self._node[visits, 0],
                weight=np.ones(len(visits), int),
                noticed_at=detection[visits],
                tagged_at=np.full((len(visits), 3), ONE),
            )
            for observation, fate, detection in kinds
        ]

    def _at_release(self, name: str, visits: np.ndarray) -> np.ndarray:
        places = self._structure.at(name, self._profile[visits], self._step[visits], otherwise=ONE)
        return np.take_along_axis(places, self._origin[visits, None], axis=1)


def _in_order(parts: list[Ways]) -> Ways:
    joined = {field.name: np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Ways)}
    order = np.argsort(joined["ending"], kind="stable")
    return Ways(**{name: values[order] for name, values in joined.items()})


def _between(ordered: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a range, from ``low`` to just under ``high``, and the position of a value that lies in it."""
    first = np.searchsorted(ordered, low)
    sizes = np.searchsorted(ordered, high) - first
    owner = np.repeat(np.arange(len(low)), sizes)
    return owner, np.arange(len(owner)) - (np.cumsum(sizes) - sizes - first)[owner]


def _too_large(what: str, size: int, limit: int) -> DataError:
    return DataError(
        f"{what} takes {size:,} terms; the limit is {limit:,}. "
        "Set max_liberty for tag returns, pool some classes, regions or fleets, or use longer steps."
    )


def checked_steps(structure: InstantaneousStructure, gaps: pd.DataFrame) -> np.ndarray:
    """For each gap, the steps over which checks count what became of it."""
    return np.where(structure.profiles.tags[gaps["profile"]] > 0, gaps["reach"], np.minimum(gaps["reach"], MOST_LAGS))
