"""A river as the occasions of its histories, and the ways from each to the next."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tagmove.tables.table import Label, label_key
from tagmove.telemetry.river_layout import RELEASE, TRUNK, RiverLayout


@dataclass(frozen=True, kw_only=True)
class Course:
    """Each array is one occasion, or two if it has two lines and none lies below it. So is the release.

    Where the river branches, the occasions go route by route, each release site has its own, and a fish's state is
    its route. On an occasion that belongs to another route it waits: it can neither die nor be heard.
    """

    occasions: list[str]
    route: list[str]  # the state of a fish on each occasion
    ahead: list[list[int]]  # the occasions that can follow each
    place: list[int]  # of each occasion in the layout; -1 for a release
    routes: dict[str, list[int]]  # the occasions on each route, with those of any routes within it
    splits: list[list[str]]  # the routes that leave each junction

    @property
    def states(self) -> list[str]:
        return list(dict.fromkeys(self.route))

    @property
    def second_lines(self) -> list[int]:
        return [k for k in range(1, len(self.place)) if self.place[k] == self.place[k - 1] >= 0]

    @property
    def starts_reach(self) -> np.ndarray:
        """Whether a reach follows each occasion, and not just a second line or the end of the river."""
        second_lines = set(self.second_lines)
        return np.array([bool(set(ahead) - second_lines) for ahead in self.ahead])

    def met_from(self, start: int) -> np.ndarray:
        """Whether a fish that starts on one occasion can come to each."""
        met = np.arange(len(self.occasions)) == start
        for k, ahead in enumerate(self.ahead):
            met[ahead] |= met[k]
        return met


def lay_out(layout: RiverLayout, heads: Mapping[Label, Sequence[int]]) -> tuple[Course, dict[Label, int]]:
    """The course, and the occasion on which each site's fish start. ``heads`` are the first places below each."""
    return _branching(layout, heads) if layout.routes else _chain(layout, heads)


def _lines(layout: RiverLayout, place: int) -> list[str]:
    name = layout.places[place]
    return [f"{name} inner", f"{name} outer"] if layout.has_two_lines[place] else [name]


def _chain(layout: RiverLayout, heads: Mapping[Label, Sequence[int]]) -> tuple[Course, dict[Label, int]]:
    """A fish released between two arrays starts on the occasion of the upper one."""
    top = min(map(min, heads.values()))
    listed = [(RELEASE, -1), *((name, at) for at in range(top, len(layout.places)) for name in _lines(layout, at))]
    size = len(listed)
    course = Course(
        occasions=[name for name, _ in listed],
        route=["1"] * size,
        ahead=[*([k] for k in range(1, size)), []],
        place=[at for _, at in listed],
        routes={},
        splits=[],
    )
    return course, {site: min(below) - top for site, below in heads.items()}


def _branching(layout: RiverLayout, heads: Mapping[Label, Sequence[int]]) -> tuple[Course, dict[Label, int]]:
    arrays = set(map(label_key, layout.places))
    is_met = layout.from_heads(layout.marked(heads.values())).any(axis=0)
    occasions: list[str] = []
    place: list[int] = []
    start = {}
    for at in np.flatnonzero(is_met).tolist():
        for site in (site for site, below in heads.items() if min(below) == at):
            start[site] = len(occasions)
            occasions.append(f"{RELEASE} at {site}" if label_key(site) in arrays else str(site))
            place.append(-1)
        occasions += _lines(layout, at)
        place += [at] * len(_lines(layout, at))

    ahead = {k: [place.index(at) for at in heads[site]] for site, k in start.items()}
    for k in (k for k, at in enumerate(place) if at >= 0):
        has_second_line = place[k + 1 : k + 2] == [place[k]]
        ahead[k] = (
            [k + 1] if has_second_line else [place.index(at) for at in np.flatnonzero(layout.ahead[place[k]]).tolist()]
        )
    routes = {name: [k for k, at in enumerate(place) if at in own] for name, own in layout.routes.items()}
    course = Course(
        occasions=occasions,
        route=[RELEASE if at < 0 else layout.route[at] or TRUNK for at in place],
        ahead=[ahead[k] for k in range(len(place))],
        place=place,
        routes=routes,
        splits=layout.splits,
    )
    return course, start
