"""The paper's seven ways for movement to vary."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Variant:
    description: str
    dims: tuple[str, ...] = ()
    levels: tuple[str, ...] = ()  # of random effects, outermost first
    first_year: bool = False

    def matrix_index(self, times: int, ages: int) -> np.ndarray:
        """The matrix, from 0, of each year and age."""
        shape = times if "time" in self.dims else 1, ages if "age" in self.dims else 1
        return np.broadcast_to(np.arange(shape[0] * shape[1]).reshape(shape), (times, ages))


VARIANTS = {
    "C": Variant("constant"),
    "YF": Variant("fixed effects by year", ("time",)),
    "YR": Variant("random effects by year", ("time",), ("time",)),
    "AF": Variant("fixed effects by age", ("age",)),
    "AR": Variant("random effects by age", ("age",), ("age",)),
    "AY": Variant("random effects by age and year", ("time", "age"), ("age", "time")),
    "AYc": Variant("AY, with less movement in the year of release", ("time", "age"), ("age", "time"), True),
}
