"""Whether one model is a special case of another, rate by rate."""

import numpy as np

from tagmove.data.cohorts import Cohorts
from tagmove.models.instantaneous.sources import Source
from tagmove.models.instantaneous.structure import InstantaneousStructure
from tagmove.rates.design import spans
from tagmove.rates.variables import group_codes


def is_nested(reduced: InstantaneousStructure, general: InstantaneousStructure) -> bool:
    """Whether every rate that ``reduced`` can give the fish, ``general`` can give them too."""
    if not _is_same_process(reduced, general):
        return False
    ours, theirs = _kind_of_row(reduced), _kind_of_row(general)
    _, rows = group_codes([ours, theirs], ours.shape)
    ours, theirs = ours[rows], theirs[rows]
    first = np.maximum(reduced.kinds.first[ours], general.kinds.first[theirs])
    step = np.maximum(np.arange(reduced.kinds.step.shape[1]), first[:, None])

    def contexts(structure: InstantaneousStructure, name: str, kind: np.ndarray) -> np.ndarray:
        design, role = structure.designs[name], structure.roles[name]
        acts = structure.kinds.under(role)
        row = (np.cumsum(acts) - 1)[kind[acts[kind]], None]
        return design.context[design.case[row, 0 if role.at_release else step[acts[kind]]]]

    return all(
        spans(general.designs[name], contexts(general, name, theirs), narrow, contexts(reduced, name, ours))
        for name, narrow in reduced.designs.items()
    )


def _is_same_process(a: InstantaneousStructure, b: InstantaneousStructure) -> bool:
    if (a.regions, a.timing, a.carcass_stays, len(a.sources)) != (b.regions, b.timing, b.carcass_stays, len(b.sources)):
        return False
    same_steps = all(np.array_equal(x.lengths, y.lengths) for x, y in zip(a.calendar.own, b.calendar.own, strict=True))
    same_rows = all(np.array_equal(_rows(x), _rows(y)) for x, y in zip(a.sources, b.sources, strict=True))
    if a.effort is not None and b.effort is None:  # any effort is a special case of a free F in each step and region
        needed = {"time", *(["region"] if len(b.regions) > 1 else [])}
        return same_steps and same_rows and needed <= set(b.designs["fishing_mortality"].grid.by)
    return same_steps and same_rows and np.array_equal(np.asarray(a.effort), np.asarray(b.effort))


def _rows(source: Source) -> np.ndarray:
    return source.data.table.to_numpy() if isinstance(source.data, Cohorts) else source.data.codes


def _kind_of_row(structure: InstantaneousStructure) -> np.ndarray:
    offsets = structure.kinds.offsets
    return np.concatenate([each.kind_of_row + offset for each, offset in zip(structure.sources, offsets, strict=True)])
