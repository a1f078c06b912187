"""What is known of each cohort's ages: a key, an assumed mix, or the ages themselves."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from tagmove.data.cohorts import Cohorts
from tagmove.data.keys import MAX_AGES, AgedFish, AgeLengthKey
from tagmove.errors import DataError, some
from tagmove.facade import inside
from tagmove.models.age_structured.options import AgeOptions
from tagmove.tables.grids import rate_array
from tagmove.tables.table import Label, plain


@dataclass(frozen=True)
class Ageing:
    kind: str  # for the model's description
    ages: tuple[int, ...]
    classes: tuple[Label, ...]
    table: np.ndarray  # (class, age): aged fish if estimated, otherwise shares
    of_cohort: np.ndarray
    estimated: bool = False

    @property
    def shares(self) -> np.ndarray:
        table = self.table + 1e-3 if self.estimated else self.table
        return table / table.sum(axis=1, keepdims=True)

    def exposure(self, released: np.ndarray) -> np.ndarray:
        """Roughly the shares by age of the tagged fish at large, if a third survive each year."""
        fish = released @ self.shares[self.of_cohort]
        total = np.full(len(fish), 1e-3 * fish.sum())
        for lag in range(4):
            age_by_then = np.minimum(np.arange(len(fish)) + lag, len(fish) - 1)
            np.add.at(total, age_by_then, fish * 0.3**lag)
        return total / total.sum()


def in_length_classes(returns: Cohorts, key: object) -> Cohorts:
    """The data with raw lengths replaced by the key's classes."""
    if not isinstance(key, AgeLengthKey) or "length" not in returns.classes:
        return returns
    lengths = returns.classes["length"]
    classes = dict(zip(lengths, inside(key).classify(lengths), strict=True))
    tables = [table.assign(length=table["length"].map(classes)) for table in (returns.releases, returns.recoveries)]
    return returns.with_tables(*tables)


def read_ageing(returns: Cohorts, options: AgeOptions) -> Ageing:
    key, plus_group = options.age_length_key, options.plus_group
    if key is None:
        return _known_ages(returns, plus_group)
    if plus_group is not None:
        raise DataError("The key sets the ages. Give plus_group to tm.AgeLengthKey instead.")
    one_class = np.zeros(len(returns.table), int)
    if isinstance(key, Mapping):
        ages = _age_range(list(key), None)
        mix = rate_array([key.get(age, 0) for age in ages], "The age mix", {"age": ages}, high=np.inf)
        if not mix.any():
            raise DataError("The age mix is all zeros. Give each age's share of the tagged fish.")
        return Ageing("assumed age mix", ages, ("all",), mix[None] / mix.sum(), one_class)
    if not isinstance(key, AgeLengthKey):
        raise DataError("age_length_key must be a tm.AgeLengthKey, or a dict of each age's assumed share.")
    if "length" in returns.classes:
        classes, of_cohort = _match_classes(returns, inside(key), options.empty_classes, options.exact_key)
    elif len(key.lengths) == 1:
        classes, of_cohort = key.lengths, one_class
    else:
        raise DataError(
            "The tag returns have no length column. Add one, or give a key with one class or an assumed age mix."
        )
    counts = key.counts.reindex(list(classes), fill_value=0).to_numpy(float)
    if options.exact_key:
        return Ageing("exact key", key.ages, classes, counts / counts.sum(axis=1, keepdims=True), of_cohort)
    if len(key.ages) == 1:
        return Ageing("one age", key.ages, classes, np.ones(counts.shape), of_cohort)
    return Ageing("uncertain key", key.ages, classes, counts, of_cohort, estimated=True)


def _known_ages(returns: Cohorts, plus_group: int | None) -> Ageing:
    if "age" not in returns.classes:
        raise DataError("Give age_length_key, or an age column in the tag returns.")
    given = returns.classes["age"]
    ages = _age_range(given, plus_group)
    at_release = np.minimum(np.array(given)[returns.table["age"]], ages[-1]) - ages[0]
    return Ageing("known ages", ages, ages, np.eye(len(ages)), at_release)


def _age_range(ages: Iterable[Label], plus_group: int | None) -> tuple[int, ...]:
    values = [plain(age) for age in ages] + ([] if plus_group is None else [plain(plus_group)])
    if not values or not all(isinstance(age, int) and age >= 0 for age in values):
        raise DataError(f"Ages must be whole numbers, and these are {some(values)}. Write a plus group as its age.")
    youngest = min(values)
    oldest = max(values) if plus_group is None else values[-1]
    if oldest - youngest >= MAX_AGES:
        raise DataError(
            f"The ages run from {youngest} to {oldest}, over the limit of {MAX_AGES}. Check them, or give plus_group."
        )
    return tuple(range(youngest, oldest + 1))


def _match_classes(returns: Cohorts, key: AgedFish, choice: str, exact: bool) -> tuple[tuple[Label, ...], np.ndarray]:
    """The classes whose compositions matter, and each cohort's."""
    tagged = [returns.classes["length"][i] for i in returns.table["length"]]
    aged = [length for length, total in zip(key.lengths, key.counts.sum(axis=1), strict=True) if total]
    empty = [length for length in dict.fromkeys(tagged) if length not in aged]
    numeric = not any(isinstance(length, str) for length in (*aged, *empty))
    if empty and (choice == "error" or (choice == "prior" and exact) or (choice == "nearest" and not numeric)):
        fish = returns.released[[length in empty for length in tagged]].sum()
        raise DataError(
            f"{fish:,} tagged fish are in length classes with no aged fish: {some(empty)}. Use wider bins; or "
            'empty_classes="nearest" to give them the ages of the nearest class that has some (for numeric lengths); '
            'or empty_classes="prior" to leave their ages to the prior (unless the key is exact).'
        )
    if choice == "nearest":
        nearest = {length: aged[int(np.abs(np.array(aged) - length).argmin())] for length in empty}
        tagged = [nearest.get(length, length) for length in tagged]
    classes = [length for length in dict.fromkeys([*key.lengths, *tagged]) if length in tagged]
    return tuple(classes), np.array([classes.index(length) for length in tagged])
