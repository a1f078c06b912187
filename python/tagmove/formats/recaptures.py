"""Join a table of recaptures to one of releases by their tags, and account for those that do not join."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tagmove.errors import DataError, is_many, some, warn
from tagmove.tables.table import Table, label_key

NO_RELEASE = "no release has the tag"
NO_TIME = "no time"
NO_REGION = "no region"
BEFORE_RELEASE = "before the release"
NOT_FIRST = "not the fish's first recapture"
PAST_END = "after end"
_PADDINGS = (r"^0+(?=\d)", r"\.0$")  # which a spreadsheet takes off a tag number, or pandas puts on


@dataclass(frozen=True, eq=False, kw_only=True)
class Join:
    release: np.ndarray  # for each recapture: the row of its fish among the releases, or -1
    reason: np.ndarray  # why it has none; empty if it has
    in_doubt: np.ndarray  # whether its tag had also been put on an earlier fish that never came back
    repeated: np.ndarray  # for each release: whether an earlier row has its tag and its time


def join_by_tag(releases: Table, recaptures: Table, released: np.ndarray, recaptured: np.ndarray) -> Join:
    """A recapture is of the last fish to be given its tag by then.

    The arrays hold each row's time as a whole number, with NaN for a recapture that has none.
    """
    release_tag, recapture_tag = _tag_codes(releases, recaptures)
    repeated = pd.DataFrame({"tag": release_tag, "time": released}).duplicated().to_numpy()
    if is_many(repeated.sum(), len(releases)):
        problem = "was released twice at one time. Remove the repeated rows or, if they are other fish, rename them."
        releases.refuse(repeated, "animal", problem)

    reason = np.select([recapture_tag < 0, np.isnan(recaptured)], [NO_RELEASE, NO_TIME], "").astype(object)
    rows = np.flatnonzero(reason == "")
    rows = rows[np.argsort(recaptured[rows], kind="stable")]
    by_tag = np.lexsort([released, release_tag])
    found, follows_unrecovered = _last_releases(
        release_tag[by_tag], released[by_tag], recapture_tag[rows], recaptured[rows]
    )
    is_again = pd.Index(found).duplicated()
    reason[rows] = np.select([found < 0, is_again], [BEFORE_RELEASE, NOT_FIRST], "")
    release = np.full(len(recaptures), -1)
    release[rows] = by_tag[found]
    in_doubt = np.zeros(len(recaptures), bool)
    in_doubt[rows] = follows_unrecovered
    is_joined = reason == ""
    return Join(
        release=np.where(is_joined, release, -1), reason=reason, in_doubt=in_doubt & is_joined, repeated=repeated
    )


def _tag_codes(releases: Table, recaptures: Table) -> tuple[np.ndarray, np.ndarray]:
    """Each row's tag as a number that both tables share; -1 for a tag that was never released."""
    release_codes, labels = releases.label_array("animal")
    recapture_codes, cells = recaptures.distinct("animal", required=False)
    known = pd.Series(labels.astype(str), dtype=str).str.casefold().str.replace(r"\s+", " ", regex=True)
    sought = pd.Series(["" if cell is None else label_key(cell) for cell in cells], dtype=str)
    for padding in _PADDINGS:
        if known.str.contains(padding).any() != sought.str.contains(padding).any():
            bare = known.str.replace(padding, "", regex=True)
            if bare.is_unique:
                known = bare
                sought = sought.str.replace(padding, "", regex=True)
    return release_codes, pd.Index(known).get_indexer(sought)[recapture_codes]


def _last_releases(
    tags: np.ndarray, times: np.ndarray, recapture_tags: np.ndarray, recapture_times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each recapture: its release, or -1; and whether its tag's release before that has no recapture.

    The releases are in order of tag and then time, and the recaptures in order of time.
    """
    span = 1 + np.ptp(np.append(times, recapture_times))
    found = np.searchsorted(tags * span + times, recapture_tags * span + recapture_times, side="right") - 1
    found[(found < 0) | (tags[found] != recapture_tags)] = -1
    is_reused = np.append(False, tags[1:] == tags[:-1])
    has_come_back = np.zeros(len(tags), bool)
    has_come_back[found[(found >= 0) & ~is_reused[found]]] = True
    follows_unrecovered = np.zeros(len(found), bool)
    for i in np.flatnonzero((found >= 0) & is_reused[found]):
        # A fish that is caught and let go again with its tag is a recapture, and at the same time a new release.
        if recapture_times[i] == times[found[i]] and not has_come_back[found[i] - 1]:
            found[i] -= 1
        follows_unrecovered[i] = is_reused[found[i]] and not has_come_back[found[i] - 1]
        has_come_back[found[i]] = True
    return found, follows_unrecovered


def listed(table: Table, what: str, reason: np.ndarray) -> pd.DataFrame:
    """The rows that have a reason to be left out."""
    rows = table.frame[reason != ""]
    animal = rows["animal"].to_numpy(object) if "animal" in table else None
    return pd.DataFrame({"table": what, "row": rows.index, "animal": animal, "reason": reason[reason != ""]})


def summary(left_out: pd.DataFrame) -> str:
    counts = left_out.groupby(["table", "reason"], sort=False).size()
    return ", ".join(f"{count:,} of the {table} ({reason})" for (table, reason), count in counts.items())


def announce(left_out: pd.DataFrame, n_recaptures: int) -> None:
    """Warn of the rows that are left out. If most tags are unknown, the two tables spell them differently."""
    strangers = left_out.loc[left_out["reason"] == NO_RELEASE, "animal"].tolist()
    if len(strangers) > max(n_recaptures / 2, 1):
        raise DataError(
            f"{len(strangers):,} of the {n_recaptures:,} recaptures have a tag that is not among the releases, such "
            f"as {some([repr(tag) for tag in strangers[:3]])}. Write the tags alike in both tables or, if those fish "
            "are no part of this study, give unmatched='drop'."
        )
    if left_out.empty:
        return
    harm = ""
    if not left_out["reason"].isin([PAST_END, NOT_FIRST]).all():
        harm = (
            " A fish whose recapture cannot be used counts as never recovered, which lowers F as poor reporting does."
        )
    warn(
        f"Some rows are left out: {summary(left_out)}. returns.left_out lists them.{harm} "
        "Correct the rows, or give unmatched='drop' to confirm it."
    )


def warn_of_reused_tags(releases: Table, recaptures: Table, join: Join) -> None:
    if tags := releases.frame["animal"][join.repeated].tolist():
        warn(
            f"{releases.name}: {len(tags):,} of the tags were released twice at one time ({some(tags, 4)}). Each row "
            "counts as a fish. Remove any that are repeats, or give unmatched='drop' to confirm it."
        )
    if tags := recaptures.frame["animal"][join.in_doubt].tolist():
        warn(
            f"{recaptures.name}: {len(tags):,} of the tags had been used again before they came back "
            f"({some(tags, 4)}), so each may be from either of two fish. It counts for the one that was released "
            "later. Tell the tags apart, or give unmatched='drop' to confirm it."
        )
