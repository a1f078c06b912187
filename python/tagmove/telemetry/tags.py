"""The tagged fish: their codes, release, end of battery, harvest and covariates."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tagmove.errors import DataError, some, warn
from tagmove.formats.clocks import clock_header, read_times
from tagmove.tables.covariates import doubts_of, read_covariates, with_doubts
from tagmove.tables.dates import Zone, read_dates
from tagmove.tables.frames import in_pandas
from tagmove.tables.reading import Layout, Source, header_key, read_headers, read_table
from tagmove.tables.table import Label, Table, label_key
from tagmove.telemetry.calendar import NEVER
from tagmove.telemetry.network import Network

TAGS = Layout(
    "tags",
    {
        "animal": ("animal id", "fish", "fish id", "id", "signal", "catalog number"),
        "release": ("release date", "release time", "release date time", "utc release date time", "released"),
    },
    {
        "tag": ("tag id", "transmitter", "acoustic tag id"),
        "release_site": ("release station", "release array"),
        "battery_days": ("battery life", "tag life", "battery estimated life"),
        "battery_end": ("battery estimated end date",),
        "code_space": (),
        "harvest_date": (),
        "lost": (),
        "removed_at": (),
        "activation": ("activated", "activation date", "activation time", "tag activation"),
        "group": (),
    },
    keep_others=True,
)
_ALSO_COVARIATES = ("group", "lost", "removed_at", "activation")
# Headers that stand in for a missing column, best first. Unlike synonyms, they also stay covariates.
_STAND_INS = {
    "tag": ("tag id code", "transmitter id"),
    "code_space": ("tag code space", "transmitter codespace"),
    "harvest_date": (
        *("glatos caught date", "caught date", "date caught", "date harvested", "harvest date time"),
        *("recovery date", "recovery date time", "tag recovery date", "recapture date time"),
    ),
}
_BATTERY_LIFE = re.compile(r"(?i)life|batt|expir|(tag|transmitter).?(end|off|duration|days)")
_LIFE_OF_FISH = re.compile(r"(?i)life.?(stage|history|phase|cycle)|wildlife")
_OTN_RELEASES = {"animal": "release_reference_id", "release": "time", "tag": "tag_device_id"}
# Histories and their models have a meaning of their own for these, so such a covariate gets a prefix.
_TAKEN = ("count", "last", "lost", "history", "state", "time", "season", "elapsed", "since_release")


@dataclass(frozen=True)
class Tags:
    table: Table  # a row for each fish
    animals: tuple[Label, ...]
    release: np.ndarray
    expiry: np.ndarray  # of the battery; NEVER if unknown
    harvest: np.ndarray  # NEVER if none is known
    lost: np.ndarray  # whether a column of that name marks the fish
    site: np.ndarray  # the state at release
    covariates: pd.DataFrame
    codes: tuple[tuple[str, int], ...]  # each code that the table lists, with its fish
    by_signal: bool  # the codes are actel's signals: numbers that need no code space
    renamed: tuple[str, ...]  # covariates that got the prefix fish_


def split_code(code: str) -> tuple[str, str]:
    """The code space, which may be empty, and the number."""
    space, _, number = label_key(code).rpartition("-")
    return space, number


def read_tags(
    source: Source, network: Network, release_site: Label | None, timezone: Zone | None, columns: Mapping[str, str]
) -> Tags:
    source = in_pandas(source)
    try:
        table = read_table(source, TAGS, columns)
    except DataError:
        if not (usual := _usual_columns(source, columns)):
            raise
        table = read_table(source, TAGS, {**usual, **columns})
    if not len(table):
        raise DataError(f"{table.name} lists no fish.")
    if all(isinstance(kind, pd.ArrowDtype | pd.StringDtype) for kind in table.frame.dtypes):
        # Rows are picked once for each covariate, which is slow across many Arrow columns.
        cells = pd.DataFrame(table.frame.to_numpy(object), table.frame.index, table.frame.columns, dtype=object)
        table = replace(table, frame=cells)
    names = [name for name in table.frame if name not in TAGS.names or name in _ALSO_COVARIATES]
    _warn_about_batteries(table)
    table = _with_stand_ins(table)
    fish, animals = table.labels("animal")
    release = read_times(table, "release", timezone, required=True)
    first = np.unique(fish, return_index=True)[1]
    by_signal = "tag" not in table and header_key(table.headers["animal"]) == "signal"
    codes = _codes(table, by_signal)
    is_repeat = pd.DataFrame({"fish": fish, "codes": codes}).duplicated() | (release != release[first][fish])
    table.refuse(is_repeat, "animal", "has two rows. Give each fish one, or one for each code with the same release.")

    expiry = release[first].copy()
    harvest = np.full(len(first), NEVER)
    np.maximum.at(expiry, fish, _expiry(table, release, timezone))
    np.minimum.at(harvest, fish, _harvest(table, release, timezone))
    listed = tuple((code, int(i)) for i, own in zip(fish, codes, strict=True) for code in own)
    table = table.take(first)
    renamed = {name: _free_name(name, names) for name in names if name in _TAKEN}
    covariates = read_covariates(table, names)
    doubts = {renamed.get(name, name): doubt for name, doubt in doubts_of(covariates).items()}
    return Tags(
        table=table,
        animals=animals,
        release=release[first],
        expiry=expiry,
        harvest=harvest,
        lost=_lost(table),
        site=_release_states(table, network, release_site),
        covariates=with_doubts(covariates.rename(columns=renamed), doubts),
        codes=listed,
        by_signal=by_signal,
        renamed=tuple(renamed.values()),
    )


def _lost(table: Table) -> np.ndarray:
    """As in histories, a column of yes and no marks the fish that were taken out. Any other is only a covariate."""
    for name in table.frame:
        if header_key(name) in ("lost", "removed"):
            with suppress(DataError):
                return table.flags(name)
    return np.zeros(len(table), bool)


def _usual_columns(source: Source, columns: Mapping[str, str]) -> dict[str, str]:
    """The headers of OTN's tag releases, or the date of a release whose time of day has its own column."""
    wider = Layout("tags", {name: (*others, _OTN_RELEASES[name]) for name, others in TAGS.required.items()})
    headers = read_headers(source, wider, columns)
    if set(_OTN_RELEASES.values()) <= set(headers):
        return _OTN_RELEASES
    dates = [header for header in headers if header_key(header) == "releasedate" and clock_header(header, headers)]
    return {"release": dates[0]} if dates and "release" not in map(header_key, headers) else {}


def _warn_about_batteries(table: Table) -> None:
    """Ask about a column that may give the batteries' life under a header that is not known."""
    if "battery_days" in table or "battery_end" in table:
        return
    for name in table.frame.columns.difference(list(TAGS.names), sort=False):
        header = table.headers[name]
        if _BATTERY_LIFE.search(header) and not _LIFE_OF_FISH.search(header) and table.filled(name).any():
            warn(
                f"{table.name}: the column {header!r} may say how long the batteries last, but is only a covariate, "
                f"so a flat battery counts as a death. For a number of days give columns={{'battery_days': "
                f"{header!r}}}, and for a date 'battery_end'. If it means something else, rename it."
            )
            return


def _with_stand_ins(table: Table) -> Table:
    others = {header_key(name): name for name in table.frame if name not in TAGS.names}
    for column, headers in _STAND_INS.items():
        found = [others[key] for key in map(header_key, headers) if key in others]
        if found and column not in table:
            frame = table.frame.assign(**{column: table.frame[found[0]]})
            table = replace(table, frame=frame, headers=table.headers | {column: found[0]})
    return table


def _free_name(name: str, others: list[str]) -> str:
    return _free_name(f"fish_{name}", others) if f"fish_{name}" in others else f"fish_{name}"


def _codes(table: Table, by_signal: bool) -> list[tuple[str, ...]]:
    """The codes in each row, with their code spaces."""

    def parts(column: str) -> list[list[str]]:
        if column not in table:
            return [[]] * len(table)
        positions, cells = table.distinct(column, required=False)
        split = [[] if cell in (None, "NA") else re.split(r"\s*[,|;]\s*", str(cell)) for cell in cells]
        return [[part for part in split[i] if part] for i in positions]

    is_named_by_code = by_signal or ("tag" not in table and "code_space" in table)
    numbers = parts("animal" if is_named_by_code else "tag")
    spaces = parts("code_space")
    codes = []
    for row, (own, space) in enumerate(zip(numbers, spaces, strict=True)):
        if own and len(space) not in (0, 1, len(own)):
            table.fail(row, "code_space", "does not fit the codes. Give one code space, or one for each code.")
        each = space if len(space) == len(own) else (space or [""]) * len(own)
        codes.append(tuple(f"{s}-{n}" if s and "-" not in n else n for s, n in zip(each, own, strict=False)))
    return codes


def _expiry(table: Table, release: np.ndarray, timezone: Zone | None) -> np.ndarray:
    expiry = np.full(len(table), np.datetime64("NaT", "us"))
    if "battery_end" in table:
        expiry = read_times(table, "battery_end", timezone, required=False)
        table.refuse(expiry < release, "battery_end", "is before the release. Correct it.")
    if "battery_days" in table:
        days = table.numbers("battery_days", low=0, high=36_500, required=False)
        life = pd.to_timedelta(days, unit="D").to_numpy("timedelta64[us]")
        expiry = np.where(np.isnat(expiry), release + life, expiry)
    for column in ("battery_days", "battery_end"):
        if column in table:
            table.refuse(np.isnat(expiry), column, "needs a value: a flat battery would be taken for a death.")
    return np.where(np.isnat(expiry), NEVER, expiry)


def _harvest(table: Table, release: np.ndarray, timezone: Zone | None) -> np.ndarray:
    """A bare date stands for the end of that day, during which the fish may still have been heard."""
    if "harvest_date" not in table or not table.filled("harvest_date").any():
        return np.full(len(table), NEVER)
    written = read_dates(table, "harvest_date", required=False)
    is_date = written == written.normalize()
    zone = timezone or ("UTC" if (is_date | written.isna()).all() else None)
    harvest = read_times(table, "harvest_date", zone, required=False)
    if clock_header(table.headers["harvest_date"], list(table.headers.values())) is None:
        harvest = harvest + is_date * (np.timedelta64(1, "D") - np.timedelta64(1, "s"))
    table.refuse(harvest < release, "harvest_date", "is before the release. Correct it.")
    return np.where(np.isnat(harvest), NEVER, harvest)


def _release_states(table: Table, network: Network, release_site: Label | None) -> np.ndarray:
    places = [*network.stations, *network.releases, *network.states]
    before_array = [network.sides[arrays[0]][0] for arrays in network.releases.values()]
    states = np.array([*network.array, *before_array, *range(len(network.states))])
    if release_site is not None:
        known = {label_key(place): i for i, place in enumerate(places)}
        if label_key(release_site) not in known:
            raise DataError(f"release_site={release_site!r} is not a station, or one of {some(network.states, 20)}.")
        return np.full(len(table), states[known[label_key(release_site)]])
    if "release_site" not in table:
        raise DataError(
            f"Say where the fish were released, with a release_site column in {table.name} or the option "
            f"release_site=: a station, or one of {some(network.states, 20)}."
        )
    return states[table.positions("release_site", places, "Name a station, array or area.")]
