"""A formula laid over a rate's grid: its baseline, and its columns at any values of the variables."""

from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from tagmove.errors import DataError
from tagmove.rates.formula import Effects, Formula
from tagmove.rates.grid import RateGrid
from tagmove.rates.variables import Situations, Variable


class Terms:
    """``frame`` has every combination of the formula's variables that the fit needs, and ``cell`` the cell of each.

    ``is_centred`` is as in `StatedRate`.

    Attributes
    ----------
    baseline
        The value at which each variable has no effect, bar those of ``by``.
    columns
        The terms in each row of ``frame``.
    """

    def __init__(
        self,
        formula: Formula,
        grid: RateGrid,
        situations: Situations,
        frame: pd.DataFrame,
        cell: np.ndarray,
        *,
        is_centred: bool,
    ) -> None:
        self.frame, self.cell, self._grid = frame, cell, grid
        spec = grid.spec
        offered = {**situations.variables, spec.place: Variable(np.arange(len(spec.places)), spec.places)}
        self._variables = {name: offered[name] for name in formula.variables}
        centres = {
            name: variable.centre(is_additive=formula.is_additive) if is_centred else variable.reference
            for name, variable in self._variables.items()
            if frame[name].dtype != "category"
        }
        self.baseline: dict[str, object] = {
            name: centres.get(name, variable.labels[0])
            for name, variable in self._variables.items()
            if name not in grid.by
        }

        def sample(names: Sequence[str]) -> pd.DataFrame:
            if spec.place in names:
                raise DataError(f"{spec.place} is not known for every animal, so a whole-column term cannot use it")
            return situations.sample(names).astype({name: frame[name].dtype for name in names})

        self.effects = Effects(formula, frame, self.baseline, centres if is_centred else {}, sample)
        self.columns = self.effects.columns(frame)

    def changes_over_time(self, name: str) -> bool:
        codes = self._variables[name].codes
        return codes.ndim > 1 and bool(np.ptp(codes, axis=-1).any())

    def at(self, values: Mapping[str, object]) -> np.ndarray:
        """The design row of each cell, with the variables outside ``by`` at ``values`` or their baseline."""
        grid = self._grid
        cells = pd.MultiIndex.from_product(list(grid.dims.values()) or [(0,)]).to_frame(index=False)
        rows = {}
        for name in self._variables:
            if name in self.baseline:
                value = self._checked(name, values.get(name, self.baseline[name]))
            else:
                value = cells.iloc[:, grid.names.index(name)]
            rows[name] = pd.Series(value, index=cells.index).astype(self.frame[name].dtype)
        return self.effects.columns(pd.DataFrame(rows)).to_numpy()

    def _checked(self, name: str, value: object) -> object:
        if self.frame[name].dtype == "category":
            return self._variables[name].label_of(name, value)
        if not isinstance(value, Real | np.bool_):
            raise DataError(f"{name}={value!r} must be a number, or a list of numbers.")
        return value
