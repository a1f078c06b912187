"""Which receiver stood where and when, and so how well each array listened on each occasion."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tagmove.errors import DataError
from tagmove.formats.clocks import read_times
from tagmove.tables.dates import Zone
from tagmove.tables.frames import in_pandas
from tagmove.tables.reading import Layout, Source, header_key, read_headers, read_table
from tagmove.tables.table import Label, Table, label_key, plain
from tagmove.telemetry.calendar import NEVER, Calendar
from tagmove.telemetry.network import DEPLOYMENTS, Network, lookup

OUTSIDE = -2  # in place of a station: one of ours, at a time when it had no such receiver
_FULL_SHARE = 0.95  # of an array's greatest effort, so that a few hours of servicing count as no outage
_OTN_SHEET = {
    "station": "STATION_NO",
    "start": "DEPLOY_DATE_TIME (yyyy-mm-ddThh:mm:ss)",
    "stop": "RECOVER_DATE_TIME (yyyy-mm-ddThh:mm:ss)",
}


@dataclass(frozen=True, eq=False)
class Deployments:
    table: Table
    station: np.ndarray  # of each row: a position in the network's stations, or -1
    start: np.ndarray
    stop: np.ndarray

    def stations_of(self, detections: pd.DataFrame, time: np.ndarray, network: Network) -> np.ndarray:
        """Where each detection's receiver stood at the time: a station, OUTSIDE, or -1 if it is none of ours.

        Where either table names no receiver, the detection's own station must have had one at the time.
        """
        named = lookup(detections["station"], network.stations)
        found = np.where(named >= 0, OUTSIDE, -1).astype(np.int32)
        by_station = np.ones(len(time), bool)
        if "receiver" in self.table:
            by_station = detections["receiver"].isna().to_numpy()
            receiver, receivers = self.table.labels("receiver")
            self._place(_units(detections["receiver"], receivers), receiver, time, found)
        if by_station.any():
            self._place(np.where(by_station, named, -1), self.station, time, found)
        return found

    def covers(self, station: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Whether each of these stations had a receiver at that time."""
        found = np.full(len(time), OUTSIDE, np.int32)
        self._place(station, self.station, time, found)
        return found >= 0

    def _place(self, heard_by: np.ndarray, deployed: np.ndarray, time: np.ndarray, found: np.ndarray) -> None:
        """Write into ``found`` the station of the row whose key (``deployed``) and period fit each detection."""
        for key, rows in pd.Series(heard_by).groupby(heard_by).indices.items():
            own = np.flatnonzero(deployed == key)
            if key == -1 or not len(own):
                continue
            times = time[rows]
            stations = np.full(len(rows), OUTSIDE if (self.station[own] >= 0).any() else -1, np.int32)
            for row in own[np.argsort(self.start[own])].tolist():
                during = (times >= self.start[row]) & (times <= self.stop[row])
                if (during & (stations >= 0) & (stations != self.station[row]) & (times > self.start[row])).any():
                    problem = "overlaps the receiver's deployment at another station. Correct one of them."
                    self.table.fail(row, "start", problem)
                stations[during] = self.station[row]
            found[rows] = stations

    def receivers(self, network: Network, calendar: Calendar) -> np.ndarray:
        """By (occasion, array), the mean number of stations with a receiver. Two at one station count once."""
        opens = calendar.edges[:-1]
        closes = calendar.edges[1:]
        found = np.zeros((len(calendar), len(network.arrays)))
        counted_to = np.full(len(network.stations), calendar.edges[0])
        for row in np.argsort(self.start).tolist():
            station = self.station[row]
            stop = self.stop[row]
            if station >= 0 and stop > counted_to[station]:
                start = max(self.start[row], counted_to[station])
                share = (np.minimum(stop, closes) - np.maximum(start, opens)) / (closes - opens)
                found[:, network.array[station]] += share.clip(0)
                counted_to[station] = stop
        return found


@dataclass(frozen=True, eq=False)
class Effort:
    """Each array is by (occasion, array)."""

    receivers: np.ndarray  # the mean number of stations with a receiver
    out: np.ndarray  # the array could hear nothing

    @classmethod
    def of(cls, deployments: Deployments | None, network: Network, calendar: Calendar) -> "Effort":
        """Without deployments, every station listens throughout."""
        if deployments is None:
            receivers = np.tile(np.bincount(network.array).astype(float), (len(calendar), 1))
        else:
            receivers = deployments.receivers(network, calendar)
        return cls(receivers, receivers == 0)

    def heard_on(self, occasion: np.ndarray, array: np.ndarray) -> "Effort":
        """A detection at the very moment of recovery, which opens an occasion, shows that the array was not out."""
        out = self.out.copy()
        out[occasion, array] = False
        return replace(self, out=out)

    @property
    def share(self) -> np.ndarray:
        """Of each array's greatest effort after the first occasion, which holds only releases."""
        most = self.receivers[1:].max(axis=0)
        return self.receivers / np.where(most > 0, most, 1)

    @property
    def full(self) -> np.ndarray:
        """Where a fish at the array is sure to be heard."""
        return self.share >= _FULL_SHARE

    @property
    def reduced(self) -> np.ndarray:
        return ~self.full & ~self.out

    def columns(self, network: Network) -> dict[str, str]:
        """For each array that was ever short of receivers, the name of their number as a covariate of occasions."""
        names = [re.sub(r"\W", "_", array, flags=re.ASCII) for array in network.arrays]
        if len(set(names)) < len(names):
            names = [str(i + 1) for i in range(len(names))]
        return {network.arrays[i]: f"receivers_{names[i]}" for i in np.flatnonzero(self.reduced[1:].any(axis=0))}


def read_deployments(
    source: Source, network: Network, timezone: Zone | None, columns: Mapping[str, str]
) -> Deployments:
    table = _read_table(in_pandas(source), columns)
    others = {header_key(header): cells.to_numpy() for header, cells in table.unused.items()}
    if {"instrumenttype", "lastdownload"} <= others.keys():
        table = _otn_receivers(table, others["instrumenttype"], others["lastdownload"])
    if not len(table):
        raise DataError(f"{table.name} lists no receivers.")
    codes, names = table.distinct("station")
    station = lookup(pd.Series(pd.Categorical([str(name) for name in names])), network.stations)[codes]
    if (
        header_key(table.headers["station"]) == "stationno" and "otnarray" in others
    ):  # OTN's detections name a station by its array and its number
        joined = [f"{plain(array)}{names[code]}" for array, code in zip(others["otnarray"], codes, strict=True)]
        station = np.where(station < 0, lookup(pd.Series(pd.Categorical(joined)), network.stations), station)
    start = read_times(table, "start", timezone, required=True)
    stop = read_times(table, "stop", timezone, required=False)
    table.refuse(stop < start, "stop", "is before the start. Correct it.")
    return Deployments(table, station, start, np.where(np.isnat(stop), NEVER, stop))


def _read_table(source: Source, columns: Mapping[str, str]) -> Table:
    try:
        return read_table(source, DEPLOYMENTS, columns)
    except DataError:
        sheet = Layout("deployments", {name: (header,) for name, header in _OTN_SHEET.items()})
        headers = set(map(header_key, read_headers(source, sheet, columns)))
        if header_key(_OTN_SHEET["start"]) not in headers:
            raise
    usual = {name: header for name, header in _OTN_SHEET.items() if name not in headers}
    return read_table(source, DEPLOYMENTS, {**usual, **columns})


def _otn_receivers(table: Table, instruments: np.ndarray, downloads: np.ndarray) -> Table:
    """The rows of OTN's station history that gave data, each with the date on which its data end.

    The table also lists loggers and sentinel tags. A receiver that was lost, failed or is still out has
    a remark or a dash for its recovery, and has given data only up to its last download.
    """

    def date(cell: Label) -> str | None:
        found = re.fullmatch(r"(?:turned off: )?(\d.*)", str(plain(cell)))
        return found[1] if found else None

    stops = [date(stop) or date(download) for stop, download in zip(table.frame["stop"], downloads, strict=True)]
    hears = [label_key(kind) in ("rcvr", "trncvr") for kind in instruments]
    table = replace(table, frame=table.frame.assign(stop=pd.Series(stops, table.frame.index, object)))
    return table.take(np.array(hears, bool) & table.filled("stop"))


def _units(heard: pd.Series, receivers: tuple[Label, ...]) -> np.ndarray:
    """Each detection's position among the receivers. VUE writes VR2W-109924 for what a sheet may call 109924."""
    names = heard.cat.categories
    whole = lookup(pd.Series(pd.Categorical(names, names)), receivers)
    serial = lookup(pd.Series([name.rpartition("-")[2] for name in names], dtype="category"), receivers)
    return np.append(np.where(whole < 0, serial, whole), -1)[heard.cat.codes]
