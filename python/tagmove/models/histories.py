"""What the models of encounter histories share."""

import numpy as np
import pandas as pd

from tagmove.data.encounters import Encounters
from tagmove.data.state_codes import FOUND_DEAD, NOT_SOUGHT
from tagmove.tables.table import label_key


def not_sought(encounters: Encounters) -> np.ndarray:
    """(row, step): whether the step ends in an occasion on which the animal was not looked for."""
    return encounters.codes[:, 1:] == NOT_SOUGHT


def after_release(encounters: Encounters) -> np.ndarray:
    """(row, step): whether the animal had been released as the step began."""
    return np.arange(1, len(encounters.times)) > encounters.first[:, None]


def followed(encounters: Encounters) -> np.ndarray:
    """(row, step): whether the step lies between the release and the end of the history."""
    return after_release(encounters) & (np.arange(1, len(encounters.times)) <= encounters.end[:, None])


def unsampled_steps(encounters: Encounters) -> np.ndarray:
    """Whether each step ends in an occasion on which no animal at large was looked for."""
    skipped = not_sought(encounters)
    sought = followed(encounters) & ~skipped & (encounters.codes[:, 1:] != FOUND_DEAD)
    return skipped.any(axis=0) & ~sought.any(axis=0)


def ranks(encounters: Encounters) -> np.ndarray:
    """(row, key): what tells the rows apart, as ranks that neither a model nor the order of the rows affects."""
    keys = [pd.Series(encounters.texts()), encounters.rows["end"]]
    if encounters.named:
        keys.append(encounters.rows["animal"].map(label_key))
    for _, column in encounters.covariates.items():
        keys.append(column.astype(str) if column.dtype == "category" else column)
    keys += [column for _, column in encounters.varying_columns().items()]
    return np.column_stack([pd.factorize(key, sort=True)[0] for key in keys])


def canonical_rows(encounters: Encounters) -> np.ndarray:
    """The rows in an order that depends neither on the model nor on how the user sorted them."""
    return np.lexsort(ranks(encounters).T[::-1])
