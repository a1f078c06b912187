"""Observations that a model cannot produce."""

import pandas as pd

from tagmove.arguments import check_choice
from tagmove.errors import DataError, warn


def refuse_or_drop(observations: pd.DataFrame, choice: str, reason: str, advice: str = "") -> None:
    """Refuse observations that a model cannot produce, unless the user asked to leave them out.

    ``advice`` gives a likely cause and its remedy, in sentences.
    """
    check_choice("impossible", choice, ("error", "drop"))
    if observations.empty:
        return
    total = f"{observations['count'].sum():,} animals"
    if choice == "drop":
        warn(f"Left out {total} that the model gives probability zero; model.left_out lists them. {advice}".strip())
        return
    more = f"\n... and {len(observations) - 20:,} more rows" if len(observations) > 20 else ""
    remedy = f"{advice} If the records are wrong, correct them" if advice else "Correct the data, change the model,"
    raise DataError(
        f"The model gives probability zero to {total}: {reason}. {remedy} "
        f'or leave them out with impossible="drop".\n{observations.head(20).to_string(index=False)}{more}'
    )
