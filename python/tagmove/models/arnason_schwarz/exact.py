"""The data block of ``stan/arnason_schwarz_exact.stan``, which passes over all histories at once."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from tagmove.engines.interface import StanData
from tagmove.errors import DataError
from tagmove.models.arnason_schwarz import simulator
from tagmove.models.arnason_schwarz.hmm import Sequences, StepMatrices, reachable_states, viable_states
from tagmove.models.arnason_schwarz.outcomes import ProgramData
from tagmove.models.arnason_schwarz.structure import MultistateStructure
from tagmove.models.rate_designs import Values

MAX_CELLS = 30_000_000  # of history, step and state
_RESCALE_EVERY = 16  # steps, each of which can then keep as little as 1e-19
_MADE_UP = 3000  # histories added for the test of identifiability
_ZERO, _ONE, _FIRST = 1, 2, 3  # positions in the program's tables
_PROBABILITIES = ("survival", "detection", "recovery", "fidelity", "transience", "identification")
_SHARES = ("movement", "initial_state")
_BY_STEP = [*(f"{name}_at" for name in (*_PROBABILITIES, "movement")), "may_be_away", "may_be_gone"]


@dataclass(frozen=True)
class ExactPass:
    structure: MultistateStructure
    file = "arnason_schwarz_exact"

    def observed(self, given: Values | None = None) -> ProgramData:
        structure = self.structure
        distinct, which = structure.sequences.distinct()
        counts = np.bincount(which, structure.encounters.count)
        terms = sparse.csr_array((np.ones(len(which)), (np.arange(len(which)), which)))
        return ProgramData(_stan_data(structure, distinct, counts, given), terms)

    def with_unobserved(self) -> StanData:
        """There are too many possible histories to list, so some are drawn."""
        structure = self.structure
        made_up = simulator.varied_sequences(structure, _MADE_UP, np.random.default_rng(0))
        distinct, which = structure.sequences.joined(made_up).distinct()
        counts = np.append(structure.encounters.count, np.zeros(len(made_up.first)))
        return _stan_data(structure, distinct, np.bincount(which, counts))

    def for_prior(self) -> StanData:
        one = self.structure.sequences.take(slice(1))
        data = _stan_data(self.structure, replace(one, end=one.first), np.ones(1))
        certain = np.full(len(self.structure.states.labels), _ONE)
        return {**data, "start_at": certain, "start_identified_at": certain[: len(data["start_identified_at"])]}


def count_cells(structure: MultistateStructure) -> int:
    distinct, _ = structure.sequences.distinct()
    return int((distinct.end.max() - distinct.first).sum()) * len(structure.states.labels)


def _stan_data(
    structure: MultistateStructure, sequences: Sequences, counts: np.ndarray, given: Values | None = None
) -> StanData:
    size = len(structure.states.labels)
    occasions = np.arange(sequences.first.min(), sequences.end.max())
    n_released = np.searchsorted(sequences.first, occasions, side="right")
    n_cells = int(n_released.sum()) * size
    if n_cells > MAX_CELLS:
        raise DataError(
            f"{len(counts):,} distinct histories over {len(occasions):,} steps and {size} states make {n_cells:,} "
            f"cells, above the limit of {MAX_CELLS:,}. Round the covariates, or use longer occasions."
        )
    steps = structure.interior if given is None else structure.steps(given)
    rates = {**_no_rates(), **structure.designs.stan_data(given)}
    rows = {name: parameters.rows for name, parameters in structure.designs.parameters_at(given).items()}
    positions = _Positions(structure, sequences, steps, rows)
    each_step = [positions.in_step(step, n) for step, n in zip(occasions, n_released, strict=True)]
    shared = all((each["movement_at"] == each["movement_at"][0]).all() for each in each_step)
    if shared:
        each_step = [each | {"movement_at": each["movement_at"][0]} for each in each_step]
    return {
        "n_states": size,
        **rates,
        "n_histories": len(counts),
        "history_count": counts,
        "n_steps": len(occasions),
        "n_released": n_released,
        "n_done": np.append(0, np.cumsum(n_released)),
        "rescale_every": _RESCALE_EVERY if given is None else 1,
        **positions.at_release(rates["n_initial_state_contexts"]),
        "n_cells": n_cells,
        **{name: _end_to_end([each[name] for each in each_step if name in each]) for name in _BY_STEP},
        "shared_movement": int(shared),
        "keeps_away": int(positions.keeps_away),
        "use_prior": 1,
    }


def _end_to_end(tables: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0, np.int32), *(table.ravel("F") for table in tables)], dtype=np.int32)


class _Positions:
    """Where each history finds its chances in the program's tables: arrays of (history, state)."""

    def __init__(
        self, structure: MultistateStructure, sequences: Sequences, steps: StepMatrices, rows: dict[str, np.ndarray]
    ) -> None:
        self._structure, self._tracks, self._rows = structure, sequences, rows
        self._size = len(structure.states.labels)
        # States off every possible path are held at 0. With rescaling they would otherwise swamp the rest, if they
        # fail only later, or have derivatives that overflow, if they are never reached.
        self._possible = reachable_states(sequences, steps) & viable_states(sequences, steps)
        self.keeps_away = structure.hidden.can_leave and structure.hidden.can_be_found

    def at_release(self, n_initial_rows: int) -> dict[str, np.ndarray]:
        sequences, size, contexts = self._tracks, self._size, self._structure.first_sighting_contexts
        allowed = self._possible[sequences.first, np.arange(len(sequences.first)), :size]
        start = np.full(allowed.shape, _ONE)
        identified = []
        if "initial_state" in contexts:
            row = self._rows["initial_state"][contexts["initial_state"][sequences.first_sighting, :1]]
            start = _FIRST + row + n_initial_rows * np.arange(size)
        if "identification" in contexts:
            identified = [
                self._identified(contexts["identification"][sequences.first_sighting], sequences.first_codes[:, None])
            ]
        return {
            "start_at": _end_to_end([np.where(allowed, start, _ZERO)]),
            "start_identified_at": _end_to_end(identified),
        }

    def in_step(self, step: int, n: int) -> dict[str, np.ndarray]:
        """For the first ``n`` histories, and only for the rates that the model has."""
        sequences, hidden = self._tracks, self._structure.hidden
        contexts = {name: each[sequences.regimes[:n, step]] for name, each in self._structure.contexts.items()}
        code = sequences.codes[:n, step + 1, None]
        ended = (sequences.end[:n] <= step)[:, None]
        allowed = self._possible[step + 1, :n]

        detection = self._position("detection", contexts["detection"], happened=code >= 0)
        at = {"detection": np.where(allowed[:, : self._size], detection, _ZERO)}
        at |= {name: _FIRST + contexts[name] for name in ("survival", "fidelity", "transience") if name in contexts}
        if "identification" in contexts:
            at["identification"] = self._identified(contexts["identification"], code)
        if "recovery" in contexts:
            found = code == hidden.found
            recovery = self._position("recovery", contexts["recovery"], happened=found)
            at["recovery"] = np.where(found | allowed[:, -1:], recovery, _ZERO)

        arrays = {f"{name}_at": np.where(ended, _ONE, positions) for name, positions in at.items()}
        arrays["movement_at"] = 1 + self._rows["movement"][contexts["movement"]]
        if self.keeps_away:
            arrays["may_be_away"] = allowed[:, hidden.away] | ended
        gone = allowed[:, hidden.away.stop if self.keeps_away else self._size :]
        arrays["may_be_gone"] = gone.any(axis=1, keepdims=True) | ended
        return arrays

    def _position(self, name: str, contexts: np.ndarray, *, happened: np.ndarray) -> np.ndarray:
        """That of a chance, or else of its complement."""
        return _FIRST + contexts + np.where(happened, 0, len(self._rows[name]))

    def _identified(self, contexts: np.ndarray, code: np.ndarray) -> np.ndarray:
        hidden = self._structure.hidden
        could_be_uncertain = (code >= 0) & (hidden.uncertain_code[: self._size] >= 0)
        return np.where(
            could_be_uncertain, self._position("identification", contexts, happened=code < hidden.size), _ONE
        )


def _no_rates() -> dict[str, object]:
    """The data of each rate in a model that lacks it."""
    arrays: dict[str, object] = {"fidelity_length": []}
    for name in (*_PROBABILITIES, *_SHARES):
        sizes = ["", "_contexts", "_terms", "_deviations"]
        lists = ["prior", "slots", "fixed", "design"]
        if name in _SHARES:
            sizes += ["_prior_cells", "_effects", "_reported"]
            lists += ["prior_cell", "effect_slots"]
        arrays |= {f"n_{name}{size}": 0 for size in sizes} | {f"{name}_{each}": [] for each in lists}
        arrays |= {f"{name}_sd_prior": [1.0, 0.0, 0.0], f"{name}_effect_sd": 1.0}
    return arrays
