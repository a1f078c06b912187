"""Say when a model of tag returns treats different kinds of fish, or of recovery, alike."""

from collections.abc import Collection

from tagmove.data.cohorts import TAGS_AT_RELEASE, TAGS_RETURNED, Cohorts
from tagmove.errors import some, warn


def announce(returns: Cohorts, used: Collection[str] = ()) -> list[str]:
    """Warn of each class that is pooled, and return a line on each for the printed model."""
    notes = []
    for name, labels in returns.pooled(used).items():
        notes.append(f"pooled over {name}: {some(labels, 6)}")
        if name == "fate":
            harm = "Every returned tag counts as a death by fishing, so F is too high if some fish were let go. "
            harm += "tm.InstantaneousRates tells the fates apart."
        elif name in (TAGS_AT_RELEASE, TAGS_RETURNED):
            harm = "Lost tags count as natural deaths. tm.InstantaneousRates estimates their loss from double tags."
        else:
            harm = (
                "If their rates or reporting differ, the estimates are biased. "
                f"tm.InstantaneousRates lets them differ, as in reporting=tm.Rate(by=[{name!r}]). "
                f"Or fit each by itself with returns.select({name}={labels[0]!r})."
            )
        warn(f"The model is {notes[-1]}. {harm} To confirm the pooling, give it returns.pool({name!r}).")
    return notes
