"""A rate's parameters in the Stan program: its data going in, and its labelled values coming out."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import expit

from tagmove.inference import priors
from tagmove.models.arnason_schwarz.design import RateDesign
from tagmove.models.arnason_schwarz.variables import combine
from tagmove.models.movement import n_logits, row_slots
from tagmove.results.names import cell_names
from tagmove.tables.grids import Axes, labelled, sampled


class Probabilities:
    """Survival or detection. With ``given``, every context is fixed at those values instead."""

    def __init__(self, design: RateDesign, given: np.ndarray | None = None) -> None:
        self.design = design
        free = np.isnan(design.pinned[:, 0]) & (given is None)
        estimated = np.bincount(design.shared, free, design.n_shared) > 0
        self._slots = np.where(free, np.cumsum(estimated)[design.shared] + 1, 1)
        fixed = np.nan_to_num(design.pinned[design.cell, 0]) if given is None else given[:, 0]
        terms = design.terms / design.scale if given is None else design.terms[:, :0]
        name = design.name
        self.n_logits, self.n_effects = int(estimated.sum()), terms.shape[1]
        self.rows = np.arange(len(design.cell))  # the Stan context of each of the design's
        self.data: dict[str, Any] = {
            f"n_{name}": self.n_logits,
            f"{name}_prior": design.prior[estimated],
            f"n_{name}_contexts": len(design.cell),
            f"{name}_slots": np.where(design.blocked, 1, self._slots[design.cell]),
            f"{name}_fixed": np.where(design.blocked, 0.0, fixed),
            f"n_{name}_terms": self.n_effects,
            f"{name}_design": terms,
        }
        if name == "survival":
            self.data["interval_length"] = design.length if given is None else np.ones(len(fixed))

    def prior_logits(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        return priors.beta_logits(self.data[f"{self.design.name}_prior"], draws, rng)

    def label(self, outputs: Mapping[str, np.ndarray]) -> dict[str, xr.DataArray]:
        design, size = self.design, len(outputs["log_probability"])
        logits = np.column_stack([np.zeros(size), outputs.get(f"{design.name}_logit", np.zeros((size, 0)))])
        values = np.where(self._slots > 1, expit(logits)[:, self._slots - 1], design.pinned[:, 0])
        arrays = {design.name: sampled(values, design.axes)}
        if self.n_effects:
            name = f"{design.name}_effect"
            arrays[name] = _effects(outputs[name] / design.scale, design)
        return arrays

    def names(self) -> dict[str, Any]:
        """The result that each logit and effect stands for."""
        design = self.design
        cells = np.array(_cell_names(design.name, design.axes))
        slots, first = np.unique(self._slots, return_index=True)
        return {f"{design.name}_logit": cells[first[slots > 1]].tolist(), **_term_names(design, design.term_names)}


class Movement:
    """Stan's rows are the grid, then the rows that priors apply to, then the contexts; each distinct one once."""

    def __init__(self, design: RateDesign, given: np.ndarray | None = None) -> None:
        self.design, size = design, design.width
        free = np.isnan(design.pinned) & (given is None)
        possible = free.reshape(-1, design.n_shared, size).any(axis=0)
        self._shared_slots = shared_slots = _slots(possible)
        slots = np.where(free, shared_slots[design.shared], 1)
        fixed = np.nan_to_num(design.pinned)

        # A term has a coefficient for each move out of each origin, bar the reference.
        n_terms = len(design.term_names) if given is None else 0
        self._effect_slots = np.maximum(
            _slots(np.tile(possible.reshape(-1, size, size).any(axis=0), (n_terms, 1))) - 1, 1
        )
        origin = np.eye(size)[design.cell % size]
        terms = ((design.terms / design.scale)[:, :n_terms, None] * origin[:, None]).reshape(len(origin), -1)
        plain = len(slots) + len(shared_slots)
        table = np.block(
            [
                [slots, fixed],
                [shared_slots, np.zeros(shared_slots.shape)],
                [slots[design.cell], fixed[design.cell] if given is None else given],
            ]
        )
        table = np.hstack([table, np.vstack([np.zeros((plain, terms.shape[1])), terms])])
        rows, first = combine(table.T, (len(table),))
        self._grid_rows, prior_rows, self.rows = np.split(rows, [len(slots), plain])
        shared, destination = np.nonzero(possible)
        self.n_logits, self.n_effects = n_logits(shared_slots), int((self._effect_slots > 1).sum())
        self.data: dict[str, Any] = {
            "n_movement": self.n_logits,
            "n_movement_contexts": len(first),
            "movement_slots": table[first, :size].astype(int).ravel("F"),
            "movement_fixed": table[first, size : 2 * size],
            "n_prior_cells": len(shared),
            "prior_cell": destination * len(first) + prior_rows[shared] + 1,
            "movement_prior": design.prior[possible],
            "n_movement_terms": terms.shape[1],
            "movement_design": table[first, 2 * size :],
            "n_movement_effects": self.n_effects,
            "effect_slots": self._effect_slots.ravel("F"),
            "n_reported": self._grid_rows.max() + 1,
        }

    def prior_logits(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        return priors.dirichlet_logits(self._shared_slots, self.data["movement_prior"], draws, rng)

    def label(self, outputs: Mapping[str, np.ndarray]) -> dict[str, xr.DataArray]:
        design = self.design
        if design.width == 1:
            return {}
        arrays = {"movement": sampled(outputs["movement"][:, self._grid_rows], design.axes)}
        if design.term_names:
            size = len(outputs["movement"])
            effects = np.column_stack([np.zeros(size), outputs.get("movement_effect", np.zeros((size, 0)))])
            scale = np.repeat(design.scale, design.width)[:, None]
            arrays["movement_effect"] = _effects(effects[:, self._effect_slots - 1] / scale, design)
        return arrays

    def names(self) -> dict[str, Any]:
        """The row of Stan's ``movement`` that holds each row of the results, and what each effect stands for."""
        design = self.design
        rows = dict(zip(_cell_names("movement", design.grid), (self._grid_rows + 1).tolist(), strict=True))
        effects = np.array(_cell_names("movement_effect", design.effect_axes))[self._effect_slots.ravel() > 1]
        return {"movement": rows, **_term_names(design, effects.tolist())}


def _cell_names(name: str, axes: Axes) -> list[str]:
    return cell_names(name, labelled(np.zeros([len(labels) for labels in axes.values()]), axes))


def _term_names(design: RateDesign, names: list[str]) -> dict[str, Any]:
    """Stan's effects are per ``scale`` units of their terms."""
    scales = dict(zip(design.term_names, design.scale.tolist(), strict=True))
    return {f"{design.name}_effect": {"names": names, "scale": scales, "baseline": design.baseline}} if names else {}


def _slots(possible: np.ndarray) -> np.ndarray:
    """Slots for stacked square matrices. The reference is staying or, if that is not free, the first free move."""
    stay = np.arange(len(possible)) % possible.shape[1]
    reference = np.where(possible[np.arange(len(possible)), stay], stay, possible.argmax(axis=1))
    return np.where(possible, row_slots(possible, reference), 1)


def _effects(values: np.ndarray, design: RateDesign) -> xr.DataArray:
    baseline = ", ".join(f"{name} = {value}" for name, value in design.baseline.items())
    return sampled(values, design.effect_axes).assign_attrs(baseline=baseline)
