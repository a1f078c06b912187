"""Program MARK's ``.inp`` files."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tagmove.errors import DataError
from tagmove.tables.files import File, OpenFile
from tagmove.tables.table import Label, Table, check_labels, label_key

_LAYOUTS = {
    "nest survival": "is a nest-survival file, which tagmove does not model",
    "known fate": "is a known-fate summary. Give the animals' LD histories instead, with layout='known_fate'",
    "recovery matrix": "is a recovery matrix, not live encounters. Read it with tm.TagReturns.from_mark",
}
_HEAD_CHARACTERS = 100_000
_STATEMENT = re.compile(r"(?i)proc\s+\w|glabel\s*\(|time\s+intervals?\b|icovariates\b|strata\b")
_OPENS_LIKE_STATEMENT = "(?i)^(proc|glabel|time|icovariates|strata)"


@dataclass(frozen=True)
class Record:
    """What stands before a semicolon, less comments."""

    line: int
    fields: list[str]


@dataclass(frozen=True, eq=False)
class Records:
    """Records held by column, since there may be millions."""

    lines: np.ndarray
    fields: pa.ListArray

    def __len__(self) -> int:
        return len(self.lines)

    def listed(self) -> list[Record]:
        return list(map(Record, self.lines.tolist(), self.fields.to_pylist()))

    def take(self, rows: np.ndarray) -> "Records":
        return Records(self.lines[rows], self.fields.take(rows))

    def column(self, place: int) -> pa.Array:
        return self.fields.values.take(self.fields.offsets.to_numpy()[:-1] + place)


@dataclass(frozen=True)
class Inp:
    """A file's records of data, and what its statements say about them."""

    file: File
    records: Records
    comments: str
    settings: Mapping[str, str]  # of ``proc chmatrix``, such as occasions, groups and etype
    labels: Mapping[int, str]  # by group number
    intervals: list[float] | None
    covariates: list[str] | None
    unused: list[str]  # the other statements

    def groups(self, given: Sequence[Label] | None) -> tuple[Label, ...]:
        """The user's names for the groups or else the file's, in MARK's order. Empty if neither has any."""
        stated = self.settings.get("groups", "")
        count = max([*self.labels, int(stated) if re.fullmatch(r"[2-9]|[1-9][0-9]{1,3}", stated) else 0])
        own = [self.labels.get(number, number) for number in range(1, count + 1)]
        if given is None:
            return check_labels(own, f"{self.file}: glabel") if own else ()
        names = check_labels(given, "groups")
        numbers = {label_key(label): number for number, label in self.labels.items()}
        for number, name in enumerate(names, 1):
            if numbers.get(label_key(name), number) != number:
                raise DataError(
                    f"groups puts {name!r} in place {number}, but {self.file} labels it group "
                    f"{numbers[label_key(name)]}. Leave groups= out to use the file's labels."
                )
        return names


def without_comments(text: str, file: File) -> str:
    """The text with each comment blanked, and its lines where they were."""
    text = re.sub(r"\r\n?", "\n", text)
    kept = []
    position = 0
    while (start := text.find("/*", position)) >= 0:
        end = text.find("*/", start + 2)
        if end < 0:
            line = text.count("\n", 0, start) + 1
            raise DataError(f"{file}, row {line}: a comment opens and never closes. Add */ where it ends.")
        kept += [text[position:start], " ", "\n" * text.count("\n", start, end)]
        position = end + 2
    return "".join([*kept, text[position:]])


def is_inp(opened: OpenFile) -> bool:
    """Whether a file is in MARK's format, whatever its name: some ``.inp`` files are plain tables."""
    if opened.is_workbook:
        return False
    first = opened.text(_HEAD_CHARACTERS).lstrip()[:_HEAD_CHARACTERS].partition("\n")[0].strip()
    if (
        "/*" in first
        or first.lower().startswith(tuple(_LAYOUTS))
        or (_STATEMENT.match(first) and ";" in first and not re.match(r"(?i)[a-z ]+[;,]", first))
        or re.match(r"(?i)proc (title|chmatrix)\b", first)
        or re.fullmatch(r"[\w.]+[ \t]+[-+.\d][^;]*;.*", first)
    ):
        return True
    is_header = re.search(r"(?i)\b(ch|history|freq|count|animal|id)\b", first)
    return str(opened.file).lower().removesuffix(".gz").endswith(".inp") and not is_header


def read_inp(opened: OpenFile) -> Inp:
    # Only comments and labels can hold anything but ASCII, so the code page cannot change a number.
    file = opened.file
    text = opened.text()
    records = _records(text, file)
    unused = []
    settings: dict[str, str] = {}
    labels: dict[int, str] = {}
    intervals = covariates = None
    is_data = np.ones(len(records), bool)
    suspects = np.flatnonzero(pc.match_substring_regex(records.column(0), _OPENS_LIKE_STATEMENT))
    for row, record in zip(suspects, records.take(suspects).listed(), strict=True):
        statement = " ".join(record.fields)
        if re.match(r"(?i)proc (?!title|chmatrix)", statement):
            is_data[row:] = False  # from ``proc estimate`` on, a file describes a model and no longer the data
            unused.append(" ".join(record.fields[:2]))
        elif re.match(r"(?i)proc chmatrix", statement):
            if settings:
                raise DataError(f"{file}, row {record.line}: a second set of data starts. Give each its own file.")
            settings = {name.lower(): value for name, value in re.findall(r"(\w+) ?= ?(\S+)", statement)}
        elif label := re.fullmatch(r"(?i)glabel ?\( ?([1-9][0-9]{0,3}) ?\) ?= ?(.+)", statement):
            if labels.setdefault(int(label[1]), label[2]) != label[2]:
                raise DataError(f"{file}, row {record.line}: group {label[1]} already has a label. Renumber one.")
        elif lengths := re.fullmatch(r"(?i)time intervals?[ =]+((?:(?:\d+\.?\d*|\.\d+)(?: |$))+)", statement):
            intervals = [float(length) for length in lengths[1].split()]
        elif names := re.fullmatch(r"(?i)icovariates[ =]+(.+)", statement):
            covariates = names[1].split()
        elif re.match(r"(?i)proc title|strata\b", statement):
            unused.append(statement[:40])
        elif _STATEMENT.match(statement):
            raise DataError(f"{file}, row {record.line}: the statement {statement[:40]!r} is malformed. Correct it.")
        else:
            continue
        is_data[row] = False
    if not is_data.any():
        raise DataError(f"{file} holds no records.")
    comments = " ".join(re.findall(r"(?s)/\*(.*?)\*/", text))
    records = records if is_data.all() else records.take(np.flatnonzero(is_data))
    return Inp(file, records, comments, settings, labels, intervals, covariates, unused)


def _records(text: str, file: File) -> Records:
    statements = pc.split_pattern(pa.array([without_comments(text, file)], pa.string()), ";").values
    last_lines = 1 + np.cumsum(pc.count_substring(statements, "\n"))
    statements = pc.utf8_ltrim_whitespace(statements)
    lines = last_lines - np.asarray(pc.count_substring(statements, "\n"))
    is_filled = np.asarray(pc.binary_length(statements)) > 0
    if is_filled[-1]:
        raise DataError(f"{file}, row {lines[-1]}: the record does not end in a semicolon. Add one.")
    statements = pc.utf8_rtrim_whitespace(statements.filter(is_filled))
    return Records(lines[is_filled], pc.utf8_split_whitespace(statements))


def layout(records: Records) -> str | None:
    """The summary layout that the file announces, if it does not hold histories."""
    opening = " ".join(records.fields[0].as_py()[:2]).lower()
    return next((name for name in _LAYOUTS if opening == name), None)


def history_table(inp: Inp, groups: Sequence[Label] | None, covariates: Sequence[str] | None) -> Table:
    """A row for each history and group with a count other than zero, with ``lost`` for negative counts."""
    file, records = inp.file, inp.records
    if name := layout(records):
        raise DataError(f"{file} {_LAYOUTS[name]}.")
    widths = np.diff(records.fields.offsets) - 1
    width = int(np.bincount(widths).argmax() if len(records) > 2 else widths.min())
    if (odd := (widths != width) | (width == 0)).any():
        raise DataError(
            f"{file}, row {records.lines[odd][0]}: {widths[odd][0]} values follow the history, and it needs "
            f"{max(width, 1)}. Look for a missing semicolon or count."
        )
    groups = inp.groups(groups)
    covariates = inp.covariates if covariates is None else covariates
    covariates = [] if covariates is None else covariates
    if len(covariates):
        covariates = [str(name) for name in check_labels(covariates, "covariates")]
    if max(len(groups), 1) + len(covariates) != width:
        raise DataError(
            f"{file} has {width} numbers after each history. Counts by group and covariates look alike, so name them "
            "all in order, as in groups=['male', 'female'], covariates=['weight']. "
            "Without groups, the first is the count."
        )
    if taken := {"history", "count", "lost", "last", "animal", "group"} & set(covariates):
        raise DataError(f"A covariate cannot be called {taken.pop()!r}. Choose another name.")
    counted = [f"count of {group}" for group in groups] or ["count"]
    names = ["history", *counted, *covariates]
    cells = {i: pd.arrays.ArrowExtensionArray(records.column(i)) for i in range(len(names))}
    frame = pd.DataFrame(cells, records.lines, copy=False).set_axis(names, axis=1)
    wide = Table(str(file), frame, {name: name for name in names}, from_file=True, decimal=".")
    counts = np.column_stack([wide.counts(name, low=-(10**9)) for name in counted])
    row, group = np.nonzero(counts)
    long = frame[["history"]].assign(**{name: wide.numbers(name) for name in covariates}).iloc[row]
    long = long.assign(count=np.abs(counts[row, group]), lost=counts[row, group] < 0)
    if groups:
        long.insert(1, "group", pd.Categorical.from_codes(group, groups))
    return Table(str(file), long, {name: name for name in long}, unused=unused_statements(inp))


def unused_statements(inp: Inp) -> dict[str, pd.Series]:
    """In the form of a table's unused columns, so that printed data name them too."""
    return {statement: pd.Series([], dtype=object) for statement in inp.unused}
