"""The data block of ``stan/arnason_schwarz.stan``: gaps between sightings, as shared matrix products."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from tagmove.data.state_codes import MISSED
from tagmove.engines.interface import StanData
from tagmove.errors import DataError
from tagmove.models.arnason_schwarz.hmm import StepMatrices, onward_from
from tagmove.models.arnason_schwarz.outcomes import ProgramData
from tagmove.models.arnason_schwarz.structure import RELEASE, MultistateStructure
from tagmove.models.rate_designs import Values
from tagmove.rates.parameters import Arrays
from tagmove.rates.variables import group_codes

_GAP = [*RELEASE, "stop", "to"]
_PROGRAM_NAMES = {
    "n_movement_prior_cells": "n_prior_cells",
    "movement_prior_cell": "prior_cell",
    "movement_effect_slots": "effect_slots",
    "n_movement_reported": "n_reported",
}


@dataclass(frozen=True)
class Pooled:
    structure: MultistateStructure
    file = "arnason_schwarz"

    def observed(self, given: Values | None = None) -> ProgramData:
        return ProgramData.of_gaps(self.structure, *pooled_data(self.structure, self.structure.gaps, given))

    def with_unobserved(self) -> StanData:
        return pooled_data(self.structure, with_unobserved_gaps(self.structure))[0]

    def for_prior(self) -> StanData:
        return pooled_data(self.structure, one_short_gap(self.structure))[0]


def pooled_data(
    structure: MultistateStructure, gaps: pd.DataFrame, given: Values | None = None
) -> tuple[StanData, np.ndarray]:
    """The data, and each gap's position in ``log_probability``. With ``given``, every rate is fixed at those values."""
    steps = structure.interior if given is None else structure.steps(given)
    safe_steps = SAFE_STEPS if given is None else _safe_steps(steps)
    regimes = regimes_crossed(structure.regime_at, gaps)
    regime_at = np.searchsorted(regimes, structure.regime_at)
    distinct, which = _distinct(gaps)
    positions, plan = plan_gaps(distinct, regime_at, steps.missed[regimes] > 0, steps.seen[regimes] > 0, safe_steps)
    data = {
        **plan,
        **_rate_arrays(structure, regimes, given),
        "n_states": len(structure.states.labels),
        "n_regimes": len(regimes),
        "effect_sd": [float(design.rate.effect_sd) for design in structure.designs.values()],
        "gap_count": np.bincount(positions[which], gaps["count"]),
        "use_prior": 1,
    }
    return data, positions[which]


def regime_work(structure: MultistateStructure, n_regimes: int) -> float:
    """That of a gradient over so many distinct steps, in cells of the exact pass: one history in one step and state."""
    return 2.5 * n_regimes * (len(structure.states.labels) + 1) ** 2


def with_unobserved_gaps(structure: MultistateStructure) -> pd.DataFrame:
    """The gaps, and possible ones that end in a sighting: all in a small study, and the short ones in a large one."""
    found = [structure.gaps]
    total = 0
    for taken, rows, fates in onward_from(structure.releases, structure.regime_at, structure.interior):
        if taken > 3 and total > 5000:
            break
        row, to = np.nonzero(fates[:, :-1])
        starts = structure.releases.iloc[rows[row]]
        found.append(starts.assign(stop=starts["start"] + taken, to=to, count=0))
        total += len(row)
    return pd.concat(found, ignore_index=True)


def one_short_gap(structure: MultistateStructure) -> pd.DataFrame:
    """A gap of one step, which is quick to compute and cannot underflow."""
    release = structure.releases[:1]
    _, _, (fates,) = next(onward_from(release, structure.regime_at, structure.interior))
    return release.assign(stop=release["start"] + 1, to=MISSED if fates[-1] else fates.argmax(), count=1)


def _rate_arrays(structure: MultistateStructure, regimes: np.ndarray, given: Values | None) -> Arrays:
    arrays: Arrays = {}
    for name, parameters in structure.designs.parameters_at(given).items():
        design = parameters.design
        arrays |= {_PROGRAM_NAMES.get(key, key): value for key, value in parameters.arrays.items()}
        arrays |= parameters.random_arrays if parameters.n_deviations else {}
        if structure.roles[name].per_unit_time:  # given values are over their intervals already
            arrays["interval_length"] = design.duration if given is None else np.ones(len(design.duration))
        arrays[f"{name}_context"] = parameters.rows[structure.contexts[name][regimes]].ravel() + 1
    return arrays


def _safe_steps(steps: StepMatrices) -> int:
    """How many of these steps can be multiplied with no risk of underflow."""
    smallest = min(probabilities[probabilities > 0].min(initial=0.5) for probabilities in (steps.seen, steps.missed))
    return min(SAFE_STEPS, int(600 / -np.log(smallest)))


def regimes_crossed(regime_at: np.ndarray, gaps: pd.DataFrame) -> np.ndarray:
    """Stan gets only the regimes that some gap passes through."""
    changes = np.zeros((len(regime_at), regime_at.shape[1] + 1), int)
    np.add.at(changes, (gaps["profile"], gaps["start"]), 1)
    np.add.at(changes, (gaps["profile"], gaps["stop"]), -1)
    open_gaps = np.cumsum(changes, axis=1)[:, :-1]
    return np.unique(regime_at[open_gaps > 0])


def _distinct(gaps: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """The distinct gaps in sorted order, and which of them each gap is."""
    keys = gaps[_GAP].to_numpy()
    which, first = group_codes(keys.T, (len(gaps),))
    order = np.lexsort(keys[first].T[::-1])
    return gaps.iloc[first[order]], np.argsort(order)[which]


# A product over this many steps stays above 1e-300 while each step keeps half a percent of it.
SAFE_STEPS = 128
MAX_WORK = 50_000_000  # multiplications in one evaluation
_IDENTITY = 0


class _Numbering(dict[tuple[int, ...], int]):
    """Numbers things in order of first request."""

    def __missing__(self, key: tuple[int, ...]) -> int:
        self[key] = len(self)
        return self[key]

    def columns(self, width: int) -> np.ndarray:
        return np.array(list(self), int).reshape(-1, width).T


class _Stretches:
    """Products of steps. Equal products get one number, and are split so that they share factors."""

    def __init__(self, regime_at: np.ndarray, n_regimes: int) -> None:
        self._regime_at = regime_at
        self._first = 1 + n_regimes
        changes = np.diff(regime_at, axis=1, prepend=regime_at[:, :1]) != 0
        self._run = np.cumsum(changes, axis=1)
        self.factors = _Numbering()
        self.over = cache(self._over)
        self._power = cache(self._repeated)

    def split(self, profile: int, start: int, stop: int) -> int:
        """Where to cut some steps in two; their end if they are one run of a regime.

        The cut is at a dyadic boundary between runs, as in a disjoint sparse table, so that products share factors.
        Steps in the runs 3 to 6 are cut where run 4 starts, and so are those in the runs 2 to 5.
        """
        if start == stop:
            return stop
        first_run = int(self._run[profile, start])
        last_run = int(self._run[profile, stop - 1])
        if first_run == last_run:
            return stop
        block = 2 ** ((first_run ^ last_run).bit_length() - 1)  # the highest bit in which the two differ
        return int(np.searchsorted(self._run[profile], last_run // block * block))

    def _over(self, profile: int, start: int, stop: int) -> int:
        if start == stop:
            return _IDENTITY
        middle = self.split(profile, start, stop)
        if middle == stop:
            return self._power(int(self._regime_at[profile, start]), stop - start)
        return self._first + self.factors[self.over(profile, start, middle), self.over(profile, middle, stop)]

    def _repeated(self, regime: int, steps: int) -> int:
        if steps == 1:
            return 1 + regime
        half = 1 << ((steps - 1).bit_length() - 1)
        return self._first + self.factors[self._power(regime, half), self._power(regime, steps - half)]

    def in_rounds(self) -> tuple[np.ndarray, Arrays]:
        """Each stretch's number in Stan, where a product comes in a later round than its factors."""
        left, right = self.factors.columns(2)
        depth = [0] * self._first
        for a, b in zip(left, right, strict=True):
            depth.append(1 + max(depth[a], depth[b]))
        order = np.argsort(depth, kind="stable")
        number = np.argsort(order) + 1
        products = order[self._first :] - self._first
        return number, {
            "n_products": len(left),
            "left_stretch": number[left[products]],
            "right_stretch": number[right[products]],
            "n_rounds": max(depth),
            "round_end": np.cumsum(np.bincount(depth)) - self._first,
        }


def plan_gaps(
    gaps: pd.DataFrame, regime_at: np.ndarray, missed: np.ndarray, seen: np.ndarray, safe_steps: int = SAFE_STEPS
) -> tuple[np.ndarray, Arrays]:
    """Each gap's position in ``log_probability``, and the Stan data that compute it.

    ``gaps`` has ``profile, start, from, stop, to``, and ``timelines[profile, step]`` is a regime.
    ``missed`` and ``seen`` say which (regime, from, to) steps are possible; the last state is death.
    """
    n_regimes = len(missed)
    size = missed.shape[1] - 1
    hidden = np.flatnonzero(missed.any(axis=(0, 1)))
    stretches = _Stretches(regime_at, n_regimes)
    heads = _Numbering()
    tails = _Numbering()
    short = _Numbering()
    ordinary = _Numbering()
    long = _Numbering()
    piece = max(safe_steps // 4, 1)
    places = []
    for profile, start, origin, stop, to in gaps[["profile", "start", "from", "stop", "to"]].to_numpy().tolist():
        to = size if to == MISSED else to
        entry = int(regime_at[profile, start]) * size + origin
        way_out = int(regime_at[profile, stop - 1]) * (size + 1) + to
        if stop - start == 1:
            places.append((0, short[entry, to]))
        elif stop - start <= max(safe_steps, 2):
            middle = stretches.split(profile, start + 1, stop - 1)
            before = stretches.over(profile, start + 1, middle)
            after = stretches.over(profile, middle, stop - 1)
            head = entry if before == _IDENTITY else n_regimes * size + heads[entry, before]
            tail = way_out if after == _IDENTITY else n_regimes * (size + 1) + tails[after, way_out]
            places.append((1, ordinary[head, tail]))
        else:
            cuts = range(start + 1, stop - 1, piece)
            places.append(
                (2, long[entry, way_out, *(stretches.over(profile, a, min(a + piece, stop - 1)) for a in cuts)])
            )
    work = len(hidden) ** 2 * (len(hidden) * len(stretches.factors) + len(heads) + len(tails) + sum(map(len, long)))
    if work + 10 * n_regimes * size**2 > MAX_WORK:
        raise DataError(
            "The model has too many states, steps and kinds of animal to compute. Let its rates vary by less."
        )

    number, data = stretches.in_rounds()
    (head_entry, head_stretch) = heads.columns(2)
    (tail_stretch, tail_exit) = tails.columns(2)
    width = max(map(len, long), default=2)
    padded = np.array([key + (_IDENTITY,) * (width - len(key)) for key in long], int).reshape(-1, width).T
    data |= {
        "n_hidden": len(hidden),
        "hidden": hidden + 1,
        "n_heads": len(heads),
        "head_entry": head_entry + 1,
        "head_stretch": number[head_stretch],
        "n_tails": len(tails),
        "tail_stretch": number[tail_stretch],
        "tail_exit": tail_exit + 1,
        "n_short": len(short),
        **dict(zip(("short_entry", "short_to"), short.columns(2) + 1, strict=True)),
        "n_gaps": len(ordinary),
        **dict(zip(("gap_head", "gap_tail"), ordinary.columns(2) + 1, strict=True)),
        "n_long": len(long),
        "n_pieces": width - 2,
        "long_entry": padded[0] + 1,
        "long_exit": padded[1] + 1,
        "long_stretch": number[padded[2:]].ravel(),
        "long_mask": _masks(padded[1], padded[2:], stretches, missed, seen, hidden),
    }
    kind, position = np.array(places).T
    return np.array([0, len(short), len(short) + len(ordinary)])[kind] + position, data


def _masks(
    exits: np.ndarray,
    pieces: np.ndarray,
    stretches: _Stretches,
    missed: np.ndarray,
    seen: np.ndarray,
    hidden: np.ndarray,
) -> np.ndarray:
    """After each piece of each long gap, the hidden states from which the rest of it is possible."""
    if not len(exits):
        return np.zeros(0)
    possible = [np.eye(len(hidden), dtype=bool), *missed[:, hidden][:, :, hidden]]
    for left, right in stretches.factors.columns(2).T:
        possible.append(possible[left] @ possible[right])
    ways_out = np.concatenate([seen[:, hidden, :-1], missed[:, hidden].any(axis=2, keepdims=True)], axis=2)
    table = np.array(possible)
    masks = [ways_out.swapaxes(1, 2).reshape(-1, len(hidden))[exits]]
    for stretch in pieces[:0:-1]:
        masks.append((table[stretch] & masks[-1][:, None]).any(axis=2))
    return np.ravel(masks[::-1]).astype(float)
