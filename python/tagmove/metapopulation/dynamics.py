"""One year after another, for a block of runs at once. Arrays are (site, run)."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

_EMPTY = 1e-200  # less than this is no fish, which also keeps slow denormal numbers out


@dataclass(frozen=True)
class Block:
    """The settings of some runs."""

    potential: np.ndarray  # production per adult at low density
    density_dependence: float
    ricker: bool
    lag: int
    harvest: str
    survival: np.ndarray
    adults: sparse.csr_array | np.ndarray  # a sparse (destination, origin) matrix, or a dense one for each run
    recruits: sparse.csr_array  # (destination, origin)
    window: sparse.csr_array  # (destination, origin): 1 where a recruit can go

    def move_adults(self, biomass: np.ndarray) -> np.ndarray:
        return self.adults @ biomass if sparse.issparse(self.adults) else np.einsum("rod,or->dr", self.adults, biomass)


def follow_adults(production: np.ndarray, adults: np.ndarray, block: Block, around: sparse.csr_array) -> np.ndarray:
    """Share each site's production over its window, in proportion to the adults there.

    Where a window has no adults to follow, its recruits diffuse. ``around`` is the window transposed.
    """
    leaders = around @ adults
    if leaders.min() >= _EMPTY:
        recruits = block.window @ np.divide(production, leaders, out=leaders)
        return np.multiply(recruits, adults, out=recruits)
    lost = leaders < _EMPTY
    leaders[lost] = np.inf
    recruits = (block.window @ (production / leaders)) * adults
    return recruits + block.recruits @ (production * lost)


def years(
    block: Block,
    strategies: Sequence[str],
    initial: Sequence[np.ndarray],
    exploitation: Callable[[int], np.ndarray],
    noise: Callable[[], np.ndarray] | None = None,
) -> Iterator[tuple[list[np.ndarray], list[np.ndarray]]]:
    """Yield the biomass and catch of each strategy, year by year from the first."""
    biomass = list(initial)
    around = sparse.csr_array(block.window.T)
    produced: deque[list[np.ndarray]] = deque(maxlen=block.lag)
    year = 0
    while True:
        total = biomass[0] if len(biomass) == 1 else biomass[0] + biomass[1]
        rate = total * -block.density_dependence
        rate = np.exp(rate, out=rate) if block.ricker else np.reciprocal(1 - rate)
        rate *= block.potential
        if noise is not None:
            rate *= noise()
        # Before the first year, biomass is taken to have stood at its first value.
        produced.extend([[rate * part for part in biomass]] * (1 if year else block.lag))
        share = exploitation(year)
        following = []
        catches = []
        for strategy, part, young in zip(strategies, biomass, produced[0], strict=True):
            recruits = block.recruits @ young if strategy == "diff" else follow_adults(young, total, block, around)
            if block.harvest == "printed":
                adults = block.move_adults(block.survival * part)
                catch = share * part
                np.minimum(catch, adults, out=catch)  # nobody can catch more than is there
                adults -= catch
                adults += recruits
            elif block.harvest == "adults":
                catch = share * part
                adults = block.move_adults(block.survival * (part - catch)) + recruits
            else:
                adults = block.move_adults(block.survival * part) + recruits
                adults -= (catch := share * adults)
            if year % 8 == 0:
                adults[adults < _EMPTY] = 0
            following.append(adults)
            catches.append(catch)
        yield biomass, catches
        biomass = following
        year = year + 1
