"""The mark that simulated data carry in every result, table and figure."""

from collections.abc import Hashable, Mapping

import pandas as pd

SIMULATED = "simulated"
SIMULATED_DATA = "simulated data"


def data_kind(simulated: bool) -> str:
    """The ``data`` attribute of a result."""
    return SIMULATED if simulated else "observed"


def is_simulated(attrs: Mapping[str, object] | Mapping[Hashable, object]) -> bool:
    return attrs.get("data") == SIMULATED


def marked(table: pd.DataFrame, simulated: bool) -> pd.DataFrame:
    """The table, with the mark in its printed corner."""
    return table.rename_axis(columns=SIMULATED_DATA) if simulated else table
