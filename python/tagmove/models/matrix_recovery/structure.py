"""Where a fish can be one step later, where it can be recovered meanwhile, and which rows share parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tagmove.errors import DataError, some
from tagmove.models.matrix_recovery.options import MatrixOptions
from tagmove.models.movement import Moves, allowed_moves, row_slots
from tagmove.tables.table import Label, check_labels, label_key


@dataclass(frozen=True, eq=False, kw_only=True)
class Routes:
    """Each array is of (origin, destination)."""

    regions: tuple[Label, ...]
    reach: np.ndarray  # during a step: the allowed moves, and the origin itself
    transition: np.ndarray
    recovery: np.ndarray

    @classmethod
    def of(
        cls, regions: tuple[Label, ...], moves: Moves | None, must_leave: Sequence[Label], recovery: str
    ) -> "Routes":
        reach = allowed_moves(moves, regions)
        staying = np.eye(len(regions), dtype=bool)
        if recovery == "origin_independent" and not reach.all():
            raise DataError(
                'recovery="origin_independent" lets a fish be recovered in any region, but moves forbids some. '
                'Use recovery="full" or "diagonal".'
            )
        transition = reach.copy()
        for origin in _positions(must_leave, regions):
            transition[origin, origin] = False
            if _lists_staying(moves, regions[origin]):
                raise DataError(f"moves lets fish stay in {regions[origin]!r}, but must_leave forbids it. Correct one.")
            if not transition[origin].any():
                raise DataError(f"must_leave has {regions[origin]!r}, but no move leads out of it. Add one to moves.")
        sites = staying if recovery == "diagonal" else reach
        return cls(regions=regions, reach=reach, transition=transition, recovery=sites)

    @property
    def is_restricted(self) -> bool:
        return not self.transition.all()

    @property
    def description(self) -> str:
        """The options that forbid anything, to follow the model's others."""
        text = ""
        if not self.reach.all():
            moving = self.reach & ~np.eye(len(self.regions), dtype=bool)
            text += f", moves={sorted(self.pairs(moving), key=str)!r}"
        if leavers := [self.regions[origin] for origin in np.flatnonzero(~self.transition.diagonal())]:
            text += f", must_leave={sorted(leavers, key=str)!r}"
        return text

    def is_within(self, other: "Routes") -> bool:
        """By label, as the two may list their regions in different orders."""
        moves_fit = self.pairs(self.transition) <= other.pairs(other.transition)
        return moves_fit and self.pairs(self.recovery) <= other.pairs(other.recovery)

    def pairs(self, cells: np.ndarray) -> set[tuple[Label, Label]]:
        return {(self.regions[origin], self.regions[end]) for origin, end in np.argwhere(cells)}


def _positions(must_leave: Sequence[Label], regions: Sequence[Label]) -> list[int]:
    if isinstance(must_leave, list | tuple) and not must_leave:
        return []
    keys = [label_key(region) for region in regions]
    labels = check_labels(must_leave, "must_leave")
    for label in labels:
        if label_key(label) not in keys:
            raise DataError(f"must_leave has {label!r}, which is not one of {some(regions, 20)}. Correct it.")
    return [keys.index(label_key(label)) for label in labels]


def _lists_staying(moves: Moves | None, region: Label) -> bool:
    listed = moves.items() if isinstance(moves, Mapping) else moves or ()
    pairs = [(origin, end) for origin, ends in listed for end in np.ravel(np.array(ends, object))]
    return any(label_key(origin) == label_key(end) == label_key(region) for origin, end in pairs)


@dataclass(frozen=True, kw_only=True)
class Rows:
    """The distinct row of parameters, from 0, that each (time, origin) takes, and the slots of those rows."""

    survival: np.ndarray
    movement: np.ndarray
    recovery: np.ndarray
    movement_slots: np.ndarray
    site_slots: np.ndarray

    @classmethod
    def of(cls, n_times: int, routes: Routes, options: MatrixOptions) -> "Rows":
        n_regions = len(routes.regions)
        by_time = np.arange(n_times * n_regions)
        by_interval = by_time[:-n_regions]
        movement = by_interval if options.transition == "full" else by_interval % n_regions
        recovery = by_time // n_regions if options.recovery == "origin_independent" else by_time

        def slots(rows: np.ndarray, possible: np.ndarray) -> np.ndarray:
            origin = np.arange(n_distinct(rows)) % n_regions
            reference = np.where(possible.diagonal(), np.arange(n_regions), possible.argmax(axis=1))
            return row_slots(possible[origin], reference[origin])

        return cls(
            survival=by_interval % n_regions if options.transition == "constant" else by_interval,
            movement=movement,
            recovery=recovery,
            movement_slots=slots(movement, routes.transition),
            site_slots=slots(recovery, routes.recovery),
        )


def n_distinct(rows: np.ndarray) -> int:
    return len(np.unique(rows))
