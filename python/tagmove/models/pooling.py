"""Say when a model of tag returns treats different kinds of fish, or of recovery, alike."""

from collections.abc import Collection

from tagmove.data.cohorts import Cohorts
from tagmove.errors import some, warn


def announce(returns: Cohorts, used: Collection[str] = ()) -> list[str]:
    """Warn of each class that is pooled, and return a line on each for the printed model."""
    notes = []
    for name, labels in returns.pooled(used).items():
        notes.append(f"pooled over {name}: {some(labels, 6)}")
        if name == "fate":
            harm = "Every returned tag counts as a death by fishing, so F is too high if some fish were let go."
        else:
            harm = (
                "If their rates or reporting differ, the estimates are biased. "
                f"Fit each by itself with returns.select({name}={labels[0]!r})."
            )
        warn(f"The model is {notes[-1]}. {harm} To confirm the pooling, give it returns.pool({name!r}).")
    return notes
