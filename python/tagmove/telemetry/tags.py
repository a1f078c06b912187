"""The tagged fish: release, end of battery, and covariates."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tagmove.errors import DataError, some
from tagmove.tables.covariates import read_covariates
from tagmove.tables.dates import Zone, read_instants
from tagmove.tables.reading import Layout, Source, read_table
from tagmove.tables.table import Label, Table, label_key
from tagmove.telemetry.network import Network, lookup

NEVER = np.datetime64("2200-01-01", "us")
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
        "group": (),
    },
    keep_others=True,
)


@dataclass(frozen=True)
class Tags:
    table: Table
    animals: tuple[Label, ...]
    release: np.ndarray
    expiry: np.ndarray
    site: np.ndarray  # the state at release
    covariates: pd.DataFrame

    def match(self, detections: pd.DataFrame) -> np.ndarray:
        """The fish behind each detection: by its name, or else by its tag; -1 if neither is known."""
        fish = lookup(detections["animal"], self.animals)
        if "tag" not in self.table:
            return fish
        codes, cells = self.table.distinct("tag", required=False)
        tags = [cells[i] for i in codes]
        keys = pd.Series([None if tag is None else label_key(tag) for tag in tags])
        by_tag = np.maximum(lookup(detections["tag"], tags), lookup(detections["animal"], tags))
        # Where an export names no animals, its tag codes stand in for them and must not match a name by chance.
        unnamed = (fish < 0) | (lookup(detections["animal"], tags) >= 0)
        needed = np.isin(keys, keys[np.unique(by_tag[unnamed & (by_tag >= 0)])].dropna())
        problem = "is on several fish, and the detections do not say which was heard. Give them an animal column."
        self.table.refuse(needed & keys.duplicated(), "tag", problem)
        return np.where(unnamed, by_tag, fish)


def read_tags(
    source: Source, network: Network, release_site: Label | None, timezone: Zone | None, columns: Mapping[str, str]
) -> Tags:
    table = read_table(source, TAGS, columns)
    if not len(table):
        raise DataError(f"{table.name} lists no fish.")
    positions, animals = table.labels("animal")
    table.refuse(pd.Index(positions).duplicated(), "animal", "has two rows. Give each fish one.")

    def instants(column: str, *, required: bool) -> np.ndarray:
        zone = "UTC" if "utc" in table.headers[column].lower() else timezone
        return read_instants(table, column, zone, required=required).tz_convert(None).to_numpy()

    release, expiry = instants("release", required=True), np.full(len(table), np.datetime64("NaT", "us"))
    if "battery_end" in table:
        expiry = instants("battery_end", required=False)
        table.refuse(expiry < release, "battery_end", "is before the release. Correct it.")
    if "battery_days" in table:
        days = table.numbers("battery_days", low=0, high=36_500, required=False)
        expiry = np.where(
            np.isnat(expiry), release + pd.to_timedelta(days, unit="D").to_numpy("timedelta64[us]"), expiry
        )
    for column in ("battery_days", "battery_end"):
        if column in table:
            table.refuse(np.isnat(expiry), column, "needs a value: a flat battery would be taken for a death.")
    names = [name for name in table.frame if name not in TAGS.names or name == "group"]
    site = _release_states(table, network, release_site)
    return Tags(table, animals, release, np.where(np.isnat(expiry), NEVER, expiry), site, read_covariates(table, names))


def _release_states(table: Table, network: Network, release_site: Label | None) -> np.ndarray:
    places = [*network.stations, *network.releases, *network.states]
    before_array = [network.sides[array][0] for array in network.releases.values()]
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
