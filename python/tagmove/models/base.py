"""A bridge for the models that still supply hooks rather than a definition."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from tagmove.arguments import check_choice
from tagmove.errors import muted
from tagmove.facade import inside
from tagmove.inference.blocks import Block
from tagmove.inference.definition import Tuning
from tagmove.models import model
from tagmove.models.specified import Specified
from tagmove.results.marks import data_kind
from tagmove.results.rate_sets import rate_sets


class Model(model.Model[Any]):
    _program: ClassVar[str]
    _first_target = 0.9
    _dense_metric = False
    _has_random_effects = False
    _pooling: Sequence[str] = ()
    _simulated: bool
    left_out: Any = None

    def __getattr__(self, name: str) -> Any:
        if name != "_inside" or "_outcomes" not in vars(self):
            raise AttributeError(name)
        self._inside = Bridge(self)
        return self._inside

    @property
    def _data_kind(self) -> str:
        return data_kind(self._simulated)

    @property
    def _tags(self) -> int:
        return int(self._given.releases["count"].sum())

    def _notes(self) -> list[str]:
        return []

    def _review(self, result: Any) -> None:
        return

    def _earlier_options(self) -> dict[str, Any]:
        return {}

    def _upgraded(self, draws: xr.Dataset) -> xr.Dataset:
        return draws

    def _unscored(self, rates: xr.Dataset) -> float:
        return 0.0

    def _replicate(self, rates: Any, seed: int) -> tuple[Any, dict[str, Any]]:
        return self.simulate(rates, seed=seed), {}

    def _remember(self, data: Any, arguments: Mapping[str, Any]) -> None:
        names = type(self).__init__.__kwdefaults__ or {}
        self._given, self._options = data, {name: arguments[name] for name in names}

    def _rebuilt(self, data: Any = None, /, **changes: Any) -> Self:
        for name in changes:
            check_choice("option", name, list(self._options))
        return type(self)(self._given if data is None else data, **self._options | changes)  # type: ignore[call-arg]

    def _as_first_released(self) -> Self:
        with muted():
            return self._rebuilt(**options) if (options := self._earlier_options()) else self

    def _check_storable(self) -> None:
        return

    def _maker_of(self, result: Any) -> Self:
        return inside(self).maker_of(result).old

    def _rate_sets(self, result: Any, most: int = 200) -> list[Any]:
        return rate_sets(self._checked_result(result), most)

    def _checked_result(self, result: Any) -> Any:
        return inside(self).own(result)


class Bridge(Specified[Any, Any]):
    def __init__(self, old: Any) -> None:
        self.old, self.data, self.description = old, old._given, old._description()
        self.program = old._program  # type: ignore[misc]
        self.outcomes, self.left_out, self.simulated, self.tags = old._outcomes, old.left_out, old._simulated, old._tags
        self.tuning, self.has_random_effects = Tuning(old._first_target, old._dense_metric), old._has_random_effects

    @property
    def blocks(self) -> list[Block]:
        problem, blocks = self.old._problem(), []
        for i, (name, start) in enumerate(problem.split(self.old._guess(problem))):

            def prior(rng: Any, shape: Any, i: int = i) -> Any:
                return self.old._prior_points(shape[0], rng)[1][i]

            def labels(outputs: Any, i: int = i) -> Any:
                return {} if i else dict(self.old._label(outputs))

            blocks.append(Block(name=name, size=len(start), start=start, prior=prior, labels=labels))
        return blocks

    @property
    def option_names(self) -> list[str]:
        return list(self.old._options)

    def rebuilt(self, changes: Any, data: Any = None) -> Any:
        return inside(self.old._rebuilt(data, **changes))

    def replicate(self, rates: Any, seed: int) -> Any:
        return self.old._replicate(rates, seed)

    def stan_data(self, *, unobserved: bool = False) -> Any:
        return self.old._problem(unobserved=unobserved).data

    def data_for_prior(self) -> Any:
        return self.old._prior_points(1, np.random.default_rng(0))[0].data

    def data_labels(self) -> Any:
        return self.old._labels()

    def truth(self, rates: Any) -> Any:
        return self.old._truth(rates)

    def log_likelihood(self, rates: Any, engine: Any) -> Any:
        return self.old.log_likelihood(engine=engine, **{name: rates[name] for name in rates})

    def simulate(self, rates: Any, rng: Any) -> Any:
        return self.old.simulate(rates, seed=int(rng.integers(2**31)))

    def cells(self) -> Any:
        return self.old._cells()

    def saturated(self) -> Any:
        return self.old._saturated()

    def is_special_case_of(self, other: Any) -> Any:
        return self.old._is_special_case_of(getattr(other, "old", None))

    def notes(self) -> Any:
        return [*self.old._pooling, *self.old._notes()]

    def review(self, result: Any) -> Any:
        return self.old._review(result)

    def unscored(self, rates: Any) -> Any:
        return self.old._unscored(rates)

    def earlier_options(self) -> Any:
        return self.old._earlier_options()

    def upgraded(self, draws: Any) -> Any:
        return self.old._upgraded(draws)

    def as_first_released(self) -> Any:
        return inside(self.old._as_first_released())

    def check_storable(self) -> None:
        self.old._check_storable()
