"""Each test's tables on one occasion (Pradel, Wintrebert & Gimenez 2003; Pradel, Gimenez & Lebreton 2005)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tagmove.goodness.contingency import ChiSquared, cross, independence, pool_ends, total
from tagmove.goodness.mixtures import mixture_test
from tagmove.goodness.releases import Occasion, Releases

ONE_STATE = ("3.SR", "3.Sm", "2.CT", "2.CL")
SEVERAL_STATES = ("3G.SR", "3G.Sm", "WBWA", "M.ITEC", "M.LTEC")


@dataclass(frozen=True)
class Part:
    test: str
    time: int
    state: int | None  # None if the table spans the states
    result: ChiSquared


def one_state(occasion: Occasion) -> Iterator[Part]:
    time, released, returning = occasion.time, occasion.released, occasion.returning
    yield Part("3.SR", time, None, _transience(released))

    back = released.where(released.is_seen_again)
    yield Part("3.Sm", time, None, independence(cross(back.is_old, back.next_time, back.count), pool_ends))

    at_once = _at_first_chance(returning)
    yield Part("2.CT", time, None, independence(cross(returning.time == time, at_once, returning.count)))

    late = returning.where(~at_once)
    yield Part("2.CL", time, None, independence(cross(late.time == time, late.next_time, late.count), pool_ends))


def several_states(occasion: Occasion) -> Iterator[Part]:
    time, returning = occasion.time, occasion.returning
    for state in np.unique(occasion.released.state).tolist():
        released = occasion.released.where(occasion.released.state == state)
        yield Part("3G.SR", time, state, _transience(released))
        yield Part("3G.Sm", time, state, total(map(independence, _remaining_tables(released))))
        both = released.where(released.is_old & released.is_seen_again)
        yield Part("WBWA", time, state, independence(cross(both.previous_state, both.next_state, both.count)))

    at_once = _at_first_chance(returning)
    yield Part("M.ITEC", time, None, _missed_as_mixtures(occasion, returning, ~at_once))
    late = returning.where(~at_once)
    yield Part("M.LTEC", time, None, _missed_as_mixtures(occasion, late, late.next_time))


def _transience(released: Releases) -> ChiSquared:
    return independence(cross(released.is_old, released.is_seen_again, released.count))


def _at_first_chance(returning: Releases) -> np.ndarray:
    """Seen on the next occasion on which any of them was, which passes over unsampled ones."""
    return returning.next_time == returning.next_time.min(initial=np.iinfo(returning.next_time.dtype).max)


def _when_and_where(when: np.ndarray, state: np.ndarray) -> np.ndarray:
    return when * (state.max(initial=0) + 1) + state


def _remaining_tables(released: Releases) -> Iterator[np.ndarray]:
    """What 3G.SR and WBWA leave of the table of past by future."""
    back = released.where(released.is_seen_again)
    old = released.where(released.is_old)
    yield cross(back.is_old, _when_and_where(back.next_time, back.next_state), back.count)
    yield cross(old.previous_state, ~old.is_seen_again, old.count)
    for state in np.unique(back.next_state):
        both = back.where(back.is_old & (back.next_state == state))
        yield cross(both.previous_state, both.next_time, both.count)


def _missed_as_mixtures(occasion: Occasion, returning: Releases, when: np.ndarray) -> ChiSquared:
    """An animal that was missed was in some state, so its future is a mixture of those of the animals seen."""
    seen_now = returning.time == occasion.time
    bases = np.unique(returning.state[seen_now])
    if not len(bases) or not np.isin(occasion.states, bases).all():
        return ChiSquared()
    rows = _when_and_where(seen_now, returning.state)
    return mixture_test(cross(rows, _when_and_where(when, returning.next_state), returning.count), len(bases))
