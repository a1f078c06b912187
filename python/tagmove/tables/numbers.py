"""Numbers as people type them: decimal commas and thousands separators."""

import re
from collections.abc import Iterable


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{thousands} '\u2019\u00a0\u202f]\d{{3}})+"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def parse_number(text: str, decimal: str) -> float | None:
    """The number under one convention, or None if the text is not one."""
    text = text.replace("\u2212", "-")
    if not _PATTERNS[decimal].fullmatch(text):
        return None
    return float(re.sub(rf"[^-+\deE{decimal}]", "", text).replace(",", "."))


def decimal_marks(cells: Iterable[object]) -> set[str]:
    """The decimal marks proved by cells that are numbers under one convention only."""
    proved = set()
    for cell in cells:
        if isinstance(cell, str) and ("," in cell or "." in cell):
            readings = [mark for mark in _PATTERNS if parse_number(cell, mark) is not None]
            if len(readings) == 1:
                proved.add(readings[0])
    return proved
