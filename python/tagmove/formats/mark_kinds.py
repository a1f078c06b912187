"""Tell MARK's data types apart. They share one file layout, so any of them can pass for live encounters."""

import re
from collections.abc import Sequence
from pathlib import Path

from tagmove.errors import DataError, warn
from tagmove.formats.mark import Inp

RECOVERIES = "dead recoveries"
_KNOWN_FATE = "known-fate data"
_JOINT = "joint live-dead data"
_BARKER = "Barker's live-dead data with resightings"
_ROBUST = "a robust design"

# The values of ``etype=``. The first match counts.
_LIVE_TYPES = r"live$|cjs|multistrat|popan|prad|jolly|linkbarker"
_OTHER_TYPES = {
    r"robust|^rd|rdms": _ROBUST,
    r"barker": _BARKER,
    r"known": _KNOWN_FATE,
    r"both|burnham|livedead": _JOINT,
    r"dead|recover|brownie|seber|bto": RECOVERIES,
}
# Words in comments and file names. An author's name alone may be a citation.
_WORDS = {
    r"robust design|primary (period|occasion|session)|secondary (period|occasion|session|sampl)": _ROBUST,
    r"barker(.?s)? (model|data|joint)": _BARKER,
    r"known fates?": _KNOWN_FATE,
    r"live (and )?dead|ldld": _JOINT,
}
_CONFIRM = "If these really are plain live encounters, give layout={layout!r}."


def may_be_pairs(histories: Sequence[str]) -> bool:
    pairs = re.compile(r"(00)*(?=[^0])(\w[02])*(\w1(00)*)?")
    return all(pairs.fullmatch(history.replace(".", "0")) for history in set(histories))


def live_dead_kind(histories: Sequence[str]) -> str | None:
    """The data type that histories fit, if they can be pairs of (alive, found dead) columns.

    In that layout nothing is first seen in a second column, or seen after a 1 there. Barker's data also
    have a 2 there, for a resighting between occasions.
    """
    distinct = {history.replace(".", "0") for history in histories}
    if not distinct or not may_be_pairs(histories):
        return None
    if any("2" in history[1::2] for history in distinct):
        return None if any("2" in history[::2] for history in distinct) else _BARKER
    if all(len(history[::2].replace("0", "")) == 1 and set(history) <= {"0", "1"} for history in distinct):
        return RECOVERIES
    # With known fates, an animal dies only in an interval that it was seen to start.
    unwatched = any(re.match(r"(..)*01", history) for history in distinct)
    return _JOINT if unwatched or any(set(history) - {"0", "1"} for history in distinct) else _KNOWN_FATE


def check_pattern(name: str, histories: Sequence[str], layout: str) -> None:
    """Among live encounters the live-dead pattern is a coincidence, which more than a few histories rule out."""
    distinct = set(histories)
    kind = live_dead_kind(list(distinct))
    if kind is None:
        return
    advice = (
        f"LDLD histories, with two columns for each occasion: {kind}. {_advice(kind)} {_CONFIRM.format(layout=layout)}"
    )
    if len(distinct) > 4:
        raise DataError(f"{name} holds {advice}")
    if len(distinct) > 2 and len(histories[0]) > 2:
        warn(f"{name} is read as live encounters, but may hold {advice}")


def check_live(inp: Inp, *, confirmed: bool) -> None:
    """Refuse or question a file that gives a sign of another data type, unless the user ``confirmed`` it."""
    if inp.intervals and 0 in inp.intervals:
        raise DataError(f"{inp.file} has time intervals of 0, so it holds {_ROBUST}. {_advice(_ROBUST)}")
    if confirmed:
        return
    confirm = _CONFIRM.format(layout="inp")
    if kind := _stated_kind(inp):
        raise DataError(f"{inp.file} states that it holds {kind}. {_advice(kind)} {confirm}")
    histories = inp.records.column(0)[:1000].to_pylist()
    if may_be_pairs(histories):  # the first few mostly rule that out
        check_pattern(str(inp.file), inp.records.column(0).unique().to_pylist(), "inp")
    stated = inp.settings.get("occasions")
    if stated is not None and stated != str(len(histories[0])):
        raise DataError(
            f"{inp.file} states occasions={stated}, but its histories have {len(histories[0])} columns. Live-dead "
            f"(LDLD) data have two for each occasion: read them with layout='live_dead'. {confirm}"
        )
    text = re.sub(r"[\s_/-]+", " ", f"{Path(inp.file.path).stem} {inp.comments}").lower()
    for words, kind in _WORDS.items():
        if (said := re.search(words, text)) and (kind == _ROBUST or len(histories[0]) % 2 == 0):
            warn(
                f"{inp.file} is read as plain live encounters, but it says {said[0]!r}, and so may hold {kind}. "
                f"{_advice(kind)} {confirm}"
            )
            return


def states_known_fates(inp: Inp) -> bool:
    return _stated_kind(inp) == _KNOWN_FATE


def pair_layout(inp: Inp, layout: str) -> str:
    """How to read a file that the user says holds LD pairs. One that states known fates is read as such."""
    kind = _stated_kind(inp) if "etype" in inp.settings else None
    if kind == _KNOWN_FATE:
        return "known_fate"
    if "etype" in inp.settings and (kind not in (_JOINT, RECOVERIES) or layout == "known_fate"):
        advice = _advice(kind) if kind else "Leave layout= out."
        raise DataError(f"{inp.file} states that it holds {kind or 'live encounters'}. {advice}")
    return layout


def check_recoveries(inp: Inp) -> None:
    if "etype" in inp.settings and (kind := _stated_kind(inp)) != RECOVERIES:
        advice = _advice(kind) if kind else "Read it with tm.read_histories."
        raise DataError(f"{inp.file} states that it holds {kind or 'live encounters'}. {advice}")
    if len(set(inp.intervals or ())) > 1:
        raise DataError(f"{inp.file} has unequal time intervals, and the models of tag returns need equal steps.")


def _stated_kind(inp: Inp) -> str | None:
    """The data type that ``etype=`` names, unless that is one of live encounters."""
    etype = inp.settings.get("etype", "live")
    if re.match(_LIVE_TYPES, etype.lower()):
        return None
    kinds = (kind for pattern, kind in _OTHER_TYPES.items() if re.search(pattern, etype.lower()))
    return next(kinds, f"MARK's data type {etype}")


def _advice(kind: str) -> str:
    if kind == RECOVERIES:
        return "Read it with tm.TagReturns.from_mark, or with tm.read_histories and layout='live_dead'."
    if kind == _JOINT:
        return "Read it with tm.read_histories and layout='live_dead'."
    if kind == _KNOWN_FATE:
        return (
            "Read it with tm.read_histories and layout='known_fate' if 00 means not watched, "
            "or layout='live_dead' if it means looked for and not found."
        )
    if kind == _ROBUST:
        return "That is not modelled: merge the sessions of each primary period into one occasion."
    return "That is not modelled."
