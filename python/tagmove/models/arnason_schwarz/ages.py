"""Variables that count from an animal's release: its steps at large, and its age."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from tagmove.arguments import number
from tagmove.data.encounters import Encounters
from tagmove.errors import DataError, some
from tagmove.rates.variables import Variable, whole_number_classes
from tagmove.tables.table import plain

_DIGITS = 9  # twelve intervals of 1/12 make a birthday


def release_classes(classes: Sequence[int] | None) -> list[int] | None:
    if classes is None:
        return None
    starts = list(map(plain, classes)) if pd.api.types.is_list_like(classes) else []
    if not starts or not all(isinstance(n, int) for n in starts) or starts[0] != 0 or starts != sorted(set(starts)):
        raise DataError(f"since_release={classes!r} must list the step at which each class starts, from 0: [0, 1, 4].")
    return starts


def since_release(steps: np.ndarray, starts: list[int] | None, *, first_release: bool) -> Variable:
    if starts is None:
        return Variable(steps, tuple(range(steps.max() + 1)), steps, counts_steps=True)
    return Variable(
        codes=np.searchsorted(starts, steps, side="right") - 1,
        labels=_class_labels(starts),
        numbers=steps if first_release else None,
        starts=tuple(starts),
        counts_steps=True,
    )


def ages_at_release(encounters: Encounters, source: str | float) -> np.ndarray:
    """Of each row, from a covariate or from one number for all."""
    if not isinstance(source, str):
        return np.full(len(encounters.first), number("age_at_release", source, zero=True), float)
    if source not in encounters.covariates:
        known = some(list(encounters.covariates), 12) or "none"
        raise DataError(f"age_at_release={source!r} is not a covariate of these histories, which have: {known}.")
    ages = pd.to_numeric(encounters.covariates[source].astype(object), errors="coerce").to_numpy(float)
    if (bad := ~(ages >= 0)).any():
        raise DataError(
            f"{source} is {plain(encounters.covariates[source].iloc[bad.argmax()])!r} for animal "
            f"{plain(encounters.rows['animal'].iloc[bad.argmax()])!r}. Give every age at release as a number from 0 up."
        )
    return ages


def age(ages: np.ndarray, met: np.ndarray, classes: Sequence[float] | None) -> Variable:
    """Only ages that are ``met`` have labels. Without classes, ``by`` takes whole units and ``effects`` the number."""
    ages = np.round(np.where(met, ages, ages[met].min()), _DIGITS)
    if classes is None:
        labels, codes = np.unique(np.floor(ages).astype(int), return_inverse=True)
        youngest = float(ages.min())
        return Variable(codes.reshape(ages.shape), tuple(labels.tolist()), ages, youngest, counts_steps=True)
    starts = _age_classes(classes, ages.min())
    present, codes = np.unique(np.searchsorted(starts, ages, side="right") - 1, return_inverse=True)
    every_label = _class_labels(starts)
    covers_all = len(present) == len(starts) and starts[0] == 0
    return Variable(
        codes=codes.reshape(ages.shape),
        labels=tuple(every_label[position] for position in present),
        starts=tuple(starts) if covers_all else (),  # type: ignore[arg-type]
        counts_steps=True,
    )


def _age_classes(classes: Sequence[float], youngest: float) -> list[float]:
    starts = list(map(plain, classes)) if pd.api.types.is_list_like(classes) else []
    if (
        not starts
        or not all(isinstance(n, int | float) and 0 <= n < np.inf for n in starts)
        or starts != sorted(set(starts))
    ):
        raise DataError(f"age={classes!r} must list the age at which each class starts, in order: [0, 1, 4].")
    if youngest < starts[0]:
        raise DataError(f"age={classes!r} has no class for animals aged {youngest:g}. Start the first one there.")
    return starts


def _class_labels(starts: Sequence[float]) -> tuple[str, ...]:
    if all(isinstance(start, int) for start in starts):
        return whole_number_classes(starts)
    return (*(f"{a:g} to {b:g}" for a, b in pairwise(starts)), f"{starts[-1]}+")
