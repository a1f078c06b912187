"""What every model says of input that it does not use, or cannot produce."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import TYPE_CHECKING

import pandas as pd

from tagmove.arguments import check_choice
from tagmove.errors import DataError, some, warn

if TYPE_CHECKING:
    from _typeshed import DataclassInstance


def not_used(names: Sequence[object], reason: str) -> list[str]:
    """The line of a printed model on some inputs; none if there are none."""
    return [f"{some(names, 12)} {'is' if len(names) == 1 else 'are'} not used: {reason}"] if names else []


def unused_in_table(labels: Sequence[object], name: str) -> list[str]:
    """On the columns and times that a table of some input has to spare."""
    return not_used(
        [f"{some(labels)} in the table of {name}"] if labels else [], "the model has no such column or time"
    )


def unused_options(options: "DataclassInstance", reasons: Mapping[str, str]) -> list[str]:
    """A line for each chosen option that does not apply. ``reasons`` says why, for all that do not."""
    default = {field.name: field.default for field in fields(options)}

    def is_chosen(name: str) -> bool:
        value = getattr(options, name)
        return type(value) is not type(default[name]) or value != default[name]

    return [line for name, reason in reasons.items() if is_chosen(name) for line in not_used([name], reason)]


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
