"""One rate laid out: its cells, which of them are fixed, and its value in every context."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tagmove.errors import DataError
from tagmove.models.arnason_schwarz.formula import Effects, Formula
from tagmove.models.arnason_schwarz.rate import Rate, Selection, named_cells
from tagmove.models.arnason_schwarz.variables import MAX_LEVELS, Variable, Variables, centre, combine
from tagmove.tables.grids import Axes, labelled, rate_array, refuse_cell, spread, unit_rows

MAX_GRID = 2_000_000


class RateDesign:
    """The *grid* is what results show: the cells of ``by``, and of any other dim that ``fixed`` names.

    Movement has a value for each destination in every cell, and the other rates have one, so arrays
    over the grid are (cell, width).

    Attributes
    ----------
    pinned
        Over the grid; NaN where free.
    shared
        For each cell, the combination of ``by`` whose parameter it takes.
    step, context
        ``context[step[profile, step], state]`` is the context in force.
    cell, terms, blocked, length
        For each context: its cell, design row, whether detection is impossible, and interval.
    """

    def __init__(
        self,
        name: str,
        rate: Rate,
        formula: Formula | None,
        variables: Variables,
        extra: Mapping[str, Variable],
        states: tuple[Any, ...],
        *,
        closed: np.ndarray,
        intervals: np.ndarray,
    ) -> None:
        """``closed`` marks forbidden moves, or for detection the unobservable states."""
        self.name, self.rate, self._states = name, rate, states
        self.is_movement = name == "movement"
        self.width = len(states) if self.is_movement else 1
        self._dim = {
            "state": "origin" if self.is_movement else "state",
            "time": "time" if name == "detection" else "interval",
        }
        by = ["state", *(n for n in rate.by if n != "state")] if self.is_movement else list(rate.by)
        in_formula = formula.variables if formula else []
        found = {n: variables.get(n, at_end=name == "detection") for n in (*by, *in_formula) if n != "state"}
        for n in by:
            if n not in ("state", "time", "since_release") and len(found[n].labels) > MAX_LEVELS:
                raise DataError(f"{name} by {n} has {len(found[n].labels):,} classes. Put a measurement in effects=.")
        found = {**extra, **found}
        labels = {"state": states, **{n: variable.labels for n, variable in found.items()}}

        # Movement's grid ends in (origin, destination), as every matrix does.
        last = {"destination": states} if self.is_movement else {}
        by = [*by[1:], "state"] if self.is_movement else by
        every = {**{self._dim.get(n, n): values for n, values in labels.items()}, **last}
        own = [*(self._dim.get(n, n) for n in by), *last]
        self._occasions = {self._dim["time"]: variables.times}
        fixed = named_cells(rate.fixed, f"fixed {name}", ["value"], every, own, self._occasions)
        more = [n for n in labels if n not in by and any(self._dim.get(n, n) in cells for cells, _ in fixed)]
        for n in set(more) & set(in_formula):  # results would show the baseline under every label of n
            raise DataError(f"{name} is fixed by {n} and has it in effects. Move {n} from effects to by.")
        names = [*more, *by]
        self.grid = {self._dim.get(n, n): labels[n] for n in names}
        self.axes: Axes = {**self.grid, **last}
        shape = tuple(map(len, self.grid.values()))
        if np.prod(shape, dtype=float) * self.width > MAX_GRID:
            raise DataError(f"{name} by {', '.join(names)} has over {MAX_GRID:,} cells. Let it vary by less.")
        self.n_shared = int(np.prod(shape[len(more) :]))
        self.shared = np.arange(int(np.prod(shape))) % self.n_shared
        self.pinned = self._pins(fixed, closed, variables.unsampled)
        idle = variables.unsampled if "time" in self.grid else np.zeros(1, bool)
        self._unsampled = (
            spread(labelled(idle, {"time": labels["time"]}), self.grid).reshape(-1, 1) if idle.any() else np.False_
        )
        self.prior = self._priors({dim: every[dim] for dim in own})

        # Contexts: each distinct step, in each state.
        used = [n for n in dict.fromkeys((*names, *in_formula)) if n != "state"]
        skipped = variables.skipped if name == "detection" else np.zeros((1, 1), bool)
        lengths = intervals[None] if name == "survival" else np.ones((1, 1))
        keys = [found[n].numbers if n in in_formula and found[n].numbers is not None else found[n].codes for n in used]
        self.step, examples = combine([*keys, skipped, lengths], variables.shape)  # type: ignore[list-item]

        def at_examples(values: np.ndarray) -> np.ndarray:
            return np.repeat(
                np.broadcast_to(values, variables.shape)[np.unravel_index(examples, variables.shape)], len(states)
            )

        codes = {"state": np.tile(np.arange(len(states)), len(examples))}
        codes |= {n: at_examples(found[n].codes) for n in used}
        cell = np.ravel_multi_index([codes[n] for n in names], shape) if names else 0 * codes["state"]
        blocked = at_examples(skipped) | (closed[codes["state"]] if name == "detection" else False)
        length, terms = at_examples(lengths), pd.DataFrame(index=range(len(cell)))
        self.baseline: dict[str, Any] = {}
        self.effects: Effects | None = None
        if formula:
            self._variables = {n: found.get(n) or Variable(codes[n], states) for n in in_formula}
            frame = {}
            for n, variable in self._variables.items():
                if variable.numbers is None or n in formula.classes:
                    frame[n] = pd.Categorical.from_codes(codes[n], variable.labels)
                else:
                    frame[n] = at_examples(variable.numbers).astype(float)
            self._frame, self._frame_cell = pd.DataFrame(frame), cell
            self.effects = self._settle(formula, variables, by)
            terms = self.effects.columns(self._frame)
        self.term_names = list(terms.columns)
        # Whether two products are equal can turn on rounding, which must not change the contexts and so the scale.
        apart = (
            [self._frame[n].to_numpy() for n in formula.multiplied] if formula and not variables.first_release else []
        )
        context, first = combine([cell, blocked, length, *terms.to_numpy().T, *apart], cell.shape)
        self.context = context.reshape(len(examples), len(states))
        self.cell, self.blocked, self.length = cell[first], blocked[first], length[first]
        self.terms = terms.to_numpy(float)[first]
        self.scale = np.sqrt((self.terms**2).sum(axis=0) / (self.terms != 0).sum(axis=0))

    def _settle(self, formula: Formula, variables: Variables, by: Sequence[str]) -> Effects:
        """Choose the baseline, and give the formula the fitted data."""
        centres = {}
        for n, variable in self._variables.items():
            if self._frame[n].dtype != "category":
                is_as_given = variables.first_release or n == "since_release"
                centres[n] = variable.reference if is_as_given else centre(variable, is_additive=formula.is_additive)
            if n not in by:
                self.baseline[n] = centres.get(n, variable.labels[0])

        def sample(names: Sequence[str]) -> pd.DataFrame:
            if "state" in names:
                raise DataError("state is not known for every animal, so a whole-column term cannot use it")
            arrays = {}
            for n in names:
                variable = self._variables[n]
                arrays[n] = np.array(variable.labels)[variable.codes] if variable.numbers is None else variable.numbers
            return variables.sample(arrays).astype({n: self._frame[n].dtype for n in names})

        return Effects(formula, self._frame, self.baseline, {} if variables.first_release else centres, sample)

    @property
    def effect_axes(self) -> Axes:
        moves = {"origin": self._states, "destination": self._states} if self.is_movement else {}
        return {f"{self.name}_term": self.term_names, **moves}

    def interior(self) -> np.ndarray:
        """Baseline rates with every free cell strictly between 0 and 1."""
        free = np.isnan(self.pinned)
        half = 0.5 ** (1 / max(self.length.max(), 1))  # over the longest interval, so that no power underflows
        room = 1 - np.nansum(self.pinned, axis=1, keepdims=True) if self.is_movement else half
        return np.where(free, room / np.maximum(free.sum(axis=1, keepdims=True), 1), self.pinned)

    def read(self, rates: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """A user's baseline rates, as (cell, width), and effects."""
        effects = np.zeros([len(labels) for labels in self.effect_axes.values()])
        if self.term_names:
            effects = rate_array(
                rates[f"{self.name}_effect"], f"{self.name}_effect", self.effect_axes, low=-np.inf, high=np.inf
            )
        if self.name not in rates:
            return self.pinned, effects
        given = rates[self.name]
        base = rate_array(given, self.name, self.axes).reshape(self.pinned.shape)
        shape, free = [len(labels) for labels in self.axes.values()], np.isnan(self.pinned)
        if (np.size(given) == base.size and base.size > 1 and not isinstance(given, Mapping)) or self.is_movement:
            clash = ~free & ~self._unsampled & (np.abs(base - self.pinned) > 1e-6)
            if np.size(given) < base.size:  # one matrix for all times says nothing against a cell fixed at one time
                clash &= ~free.reshape(-1, self.width, self.width).any(axis=0)[np.arange(len(free)) % self.width]
            problem = "is {:g}, but the model fixes or forbids it. Give the model's value there."
            refuse_cell(clash.reshape(shape), self.name, self.axes, problem, base.reshape(shape))
        if self.is_movement:
            unit_rows(base.reshape(shape), "movement", self.grid)
        return np.where(free, base, self.pinned), effects

    def values(self, base: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """The rate in each context, (..., context, width), for baselines and effects with any leading axes."""
        origins = self.cell % self.width
        rates = self.shifted(base[..., self.cell, :], self.pinned[self.cell], self.terms, effects, origins)
        return np.where(self.blocked[:, None], 0, rates ** self.length[:, None])

    def shifted(
        self, base: np.ndarray, pinned: np.ndarray, terms: np.ndarray, effects: np.ndarray, origins: np.ndarray
    ) -> np.ndarray:
        """Rates with the effects of ``terms`` added to the log odds of their free cells."""
        free = np.isnan(pinned)
        if not self.is_movement:
            odds = base * np.exp(np.clip(effects @ terms.T, -600, 600))[..., None]
            return np.where(free, odds / (odds + (1 - base)), pinned) if self.term_names else base
        shift = np.einsum("ck,...kcd->...cd", terms, effects[..., origins, :])
        weights = np.where(free, base * np.exp(np.clip(shift, -600, 600)), 0)
        room = np.maximum(1 - np.nansum(pinned, axis=1, keepdims=True), 0)
        return np.where(free, room * weights / np.maximum(weights.sum(axis=-1, keepdims=True), 1e-300), pinned)

    def from_result(self, rates: xr.Dataset, dims: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """Baselines and effects from labelled results, with ``dims`` flattened into one leading axis."""
        size = int(np.prod([rates.sizes[dim] for dim in dims]))
        base = np.broadcast_to(self.pinned, (size, *self.pinned.shape))
        effects = np.zeros((size, *(len(labels) for labels in self.effect_axes.values())))
        if self.name in rates:
            base = self._in_order(rates[self.name], dims, self.axes).reshape(base.shape)
        if self.term_names:
            effects = self._in_order(rates[f"{self.name}_effect"], dims, self.effect_axes).reshape(effects.shape)
        return base, effects

    def terms_at(self, values: Mapping[str, Any]) -> np.ndarray:
        """The design row of each grid cell, with the formula's other variables at ``values`` or their baseline."""
        cells = pd.MultiIndex.from_product(list(self.grid.values()) or [(0,)]).to_frame(index=False)
        rows = {}
        for n, column in self._frame.items():
            if n not in self.baseline:
                at = cells.iloc[:, list(self.grid).index(self._dim.get(n, n))]
            elif column.dtype == "category":
                at = self._variables[n].label_of(n, values.get(n, self.baseline[n]))
            elif not isinstance(at := values.get(n, self.baseline[n]), Real | np.bool_):
                raise DataError(f"{n}={at!r} must be a number, or a list of numbers.")
            rows[n] = pd.Series(at, index=cells.index).astype(column.dtype)
        return self._columns(pd.DataFrame(rows))

    def restated(self, other: "RateDesign", base: np.ndarray, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Draws of the baselines and effects of ``other``, whose terms span the same rates, in this design's terms."""
        offset = other.terms_at(self.baseline)
        theirs = other._columns(self._frame) - offset[self._frame_cell]
        weights = np.linalg.lstsq(self._columns(self._frame) / self.scale, theirs)[0] / self.scale[:, None]
        origins = np.arange(len(self.pinned)) % self.width
        return other.shifted(base, other.pinned, offset, effects, origins), np.einsum(
            "jk,sk...->sj...", weights, effects
        )

    def _columns(self, rows: pd.DataFrame) -> np.ndarray:
        return self.effects.columns(rows).to_numpy() if self.effects else np.zeros((len(rows), 0))

    @staticmethod
    def _in_order(array: xr.DataArray, dims: list[str], axes: Axes) -> np.ndarray:
        return array.sel({dim: list(labels) for dim, labels in axes.items()}).transpose(*dims, *axes).values

    def _pins(self, fixed: list[tuple[Selection, np.ndarray]], closed: np.ndarray, unsampled: np.ndarray) -> np.ndarray:
        pinned = np.full([len(labels) for labels in self.axes.values()], np.nan)
        for cells, (value,) in fixed:
            if not 0 <= value <= 1:
                raise DataError(f"fixed {self.name} has the value {value:g}. Give a probability from 0 to 1.")
            pinned[_index(cells, self.axes)] = value
        if self.name == "detection":
            for dim, impossible in (("state", closed), ("time", unsampled)):
                for i in np.flatnonzero(impossible) if dim in self.axes else ():
                    pinned[_index({dim: int(i)}, self.axes)] = 0
        elif self.is_movement:
            refuse_cell(closed & (pinned > 0), "fixed movement", self.axes, "is {:g}, but moves forbids it.", pinned)
            pinned[..., closed] = 0
            room, free = 1 - np.nansum(pinned, axis=-1), np.isnan(pinned).sum(axis=-1)
            wrong = (room < -1e-9) | ((free == 0) & (room > 1e-9))
            refuse_cell(wrong, "fixed movement", self.grid, "sums to {:.6g}. Each row must sum to 1.", 1 - room)
            settled = (free == 1) | (room <= 1e-9)  # what is left has nowhere else to go
            pinned = np.where(np.isnan(pinned) & settled[..., None], np.where(room > 1e-9, room, 0)[..., None], pinned)
        return pinned.reshape(-1, self.width)

    def _priors(self, axes: Axes) -> np.ndarray:
        """For each combination of ``by``: Beta shapes, or a concentration for each destination."""
        columns = ["concentration"] if self.is_movement else ["alpha", "beta"]
        shapes = np.ones([*map(len, axes.values()), len(columns)])
        for cells, values in named_cells(
            self.rate.prior, f"the prior of {self.name}", columns, axes, list(axes), self._occasions
        ):
            if not (np.isfinite(values) & (values > 0)).all():
                raise DataError(f"The prior of {self.name} has {values.tolist()}. Its numbers must be positive.")
            shapes[_index(cells, axes)] = values
        return shapes.reshape(self.n_shared, -1)


def _index(cells: Selection, axes: Axes) -> tuple[Any, ...]:
    return tuple(cells.get(dim, slice(None)) for dim in axes)
