"""Histories with arrays in place of times, for survival by reach and efficiency by array."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tagmove.arguments import check_choice
from tagmove.data.histories import Histories
from tagmove.data.state_codes import NOT_SOUGHT
from tagmove.errors import DataError, some, warn
from tagmove.facade import Facade, inside, wrapped
from tagmove.tables.dates import Duration
from tagmove.tables.reading import Source, check_columns
from tagmove.tables.table import Label
from tagmove.telemetry import false_detections, losses, river_histories, screening
from tagmove.telemetry.network import DEPLOYMENTS, STATIONS, read_network
from tagmove.telemetry.river_histories import RELEASE
from tagmove.telemetry.river_layout import (
    Distances,
    Order,
    RiverLayout,
    check_order_is_used,
    reach_lengths,
    read_layout,
)
from tagmove.telemetry.screening import Screened
from tagmove.telemetry.tags import TAGS, Tags, read_tags

SITE = "release_site"
_REASONS = (*screening.REASONS, "array not in the order", "not below the release site", "on the way back upstream")
_CODE = {reason: np.int8(i) for i, reason in enumerate(_REASONS)}
_FEWEST_TO_JUDGE_ORDER = 5


@dataclass(frozen=True, eq=False)
class RiverStudy:
    """The inside of `River`. Interval k of the histories ends at ``arrays[k]``; one more joins two last lines."""

    histories: Histories
    arrays: tuple[str, ...]
    first: Mapping[Label, int]  # the first interval of each release site
    lengths: Mapping[Label, np.ndarray]  # for each site, kilometres of each interval; empty without distances
    passages: pd.DataFrame
    screened: Screened

    @property
    def has_two_lines(self) -> bool:
        return len(self.histories.times) > len(self.arrays) + 1


class River(Facade[RiverStudy]):
    """The first way down a river of each tagged fish, made by `river`."""

    @property
    def histories(self) -> Histories:
        """A row for each fish, heard or not. The occasions are the release and then the arrays."""
        return self._inside.histories

    @property
    def arrays(self) -> tuple[str, ...]:
        """Those below the highest release site, in order."""
        return self._inside.arrays

    @property
    def passages(self) -> pd.DataFrame:
        """``animal, array, start, end, detections`` for each array that heard a fish on its way down."""
        return self._inside.passages.copy()

    @property
    def account(self) -> pd.Series:
        """How many detections were kept, and left out for each reason. They sum to the number read."""
        screened = self._inside.screened
        return screening.account(screened.detections, screened.fate, _REASONS)

    @property
    def left_out(self) -> pd.DataFrame:
        """Each detection that is not in the histories, other than duplicates, with its ``reason``."""
        screened = self._inside.screened
        return screening.left_out(screened.detections, screened.fate, _REASONS)

    def __repr__(self) -> str:
        own = self._inside
        account = self.account
        encounters = inside(self.histories)
        heard = (encounters.codes >= 0) & (np.arange(len(encounters.times)) > encounters.first[:, None])
        counts = [f"{name} {n:,}" for name, n in zip(encounters.times[1:], heard.sum(axis=0)[1:], strict=True)]
        returning = len(np.unique(own.screened.animal[own.screened.fate == _CODE["on the way back upstream"]]))
        unsought = dict(zip(encounters.times, (encounters.codes == NOT_SOUGHT).sum(axis=0), strict=True))
        lines = [
            f"River study{' (simulated)' if encounters.simulated else ''}: {len(self.histories):,} fish",
            *(f"released above {own.arrays[first]}: {site}" for site, first in own.first.items() if site != RELEASE),
            f"fish heard: {some(counts, 30)}",
            *([f"{returning:,} went back upstream; only their first way down counts"] if returning else []),
            *([f"{encounters.lost.sum():,} were taken out at their last array"] if encounters.lost.any() else []),
            *(f"{name} was not listening for {n:,} fish" for name, n in unsought.items() if n),
            f"{account.sum():,} detections: {', '.join(f'{n:,} {why}' for why, n in account.items() if n)}",
        ]
        return "\n  ".join(lines)


def river(
    detections: Source | Sequence[Source],
    stations: Source,
    tags: Source,
    *,
    order: Order,
    deployments: Source | None = None,
    timezone: str | None = None,
    release_site: Label | None = None,
    distances: Distances | None = None,
    min_lag: Duration | None = None,
    isolated: str | None = None,
    confirm: Sequence[str] = (),
    columns: Mapping[str, str] | None = None,
) -> River:
    """Turn the detections of fish that migrate one way into histories with arrays in place of times.

    Parameters
    ----------
    detections, deployments, timezone, release_site, min_lag, confirm, columns
        As in `prepare`. An array that had no receiver when a fish could have passed does not look for that fish.
    stations
        ``station, array``. If the last array has an inner and an outer ``line``, the two separate its
        efficiency from survival in the last reach. actel's release rows name the first array below each site.
    tags
        As in `prepare`. A ``release_site`` is such a row, an entry of ``order``, or an array or station at
        which the fish were let go. Without the column, all were released above the first array. A fish that
        ``lost`` marks, or that is harvested within an hour of its last detection, is followed no further than that.
    order
        The arrays as the fish meet them, with any release sites between. Arrays in parallel channels
        share a list, and count as one: ``["Hatchery", "A1", ["East", "West"], "A3"]``.
    distances
        The river kilometre of each array and release site, as a dict; or actel's matrix of metres.
    isolated
        Whether to ``"keep"`` or ``"drop"`` a single ping from a fish that was heard neither at the array just
        above nor at any below. By default it is kept, with a warning.
    """
    confirmed = losses.check_confirmed(confirm)
    check_choice("isolated", isolated, (None, "keep", "drop"))
    columns = check_columns(columns, STATIONS, TAGS, DEPLOYMENTS)
    network = read_network(stations, None, columns)
    layout = read_layout(order, network)
    fish = read_tags(tags, network, network.areas[0], timezone, columns)  # the sites are read here instead
    site, sites = _sites(fish, release_site)
    check_order_is_used(order, network, sites)
    firsts = {name: layout.first_place(name, only_site=len(sites) == 1) for name in sites}
    first = np.array(list(firsts.values()))[site]

    screened = screening.screen(
        detections, network, fish, deployments=deployments, timezone=timezone, columns=columns, min_lag=min_lag
    )
    _keep_first_descents(screened, layout, first, fish, isolated)
    top = int(first.min())
    lengths = {}
    if distances is not None:
        lengths = {name: reach_lengths(distances, layout, name, firsts[name])[top:] for name in sites}
    covariates = fish.covariates
    if len(sites) > 1:
        covariates = covariates.assign(**{SITE: pd.Categorical.from_codes(site, sites)})
    study = RiverStudy(
        histories=river_histories.histories(screened, layout, first, covariates, _REASONS, confirmed),
        arrays=layout.places[top:],
        first={name: place - top for name, place in firsts.items()},
        lengths=lengths,
        passages=_passages(screened, layout, fish),
        screened=screened,
    )
    return wrapped(River, study)


def _sites(fish: Tags, given: Label | None) -> tuple[np.ndarray, tuple[Label, ...]]:
    if given is None and SITE in fish.table:
        return fish.table.labels(SITE)
    return np.zeros(len(fish.animals), int), (RELEASE if given is None else given,)


def _keep_first_descents(
    screened: Screened, layout: RiverLayout, first: np.ndarray, fish: Tags, isolated: str | None
) -> None:
    """Give every other detection its reason in ``screened.fate``."""
    fate = screened.fate
    animal = screened.animal
    time = screened.time
    place = layout.place[screened.station]
    fate[(fate == 0) & (place < 0)] = _CODE["array not in the order"]

    rows = np.flatnonzero(fate == 0)
    pings = false_detections.flag_false_detections(animal[rows], place[rows], time[rows], first, screened.pings(rows))
    fate[rows[pings["false"] | (pings["isolated"] & (isolated == "drop"))]] = _CODE["lone detection"]
    fate[(fate == 0) & (place < first[animal])] = _CODE["not below the release site"]
    doubtful = rows[pings["isolated"]]

    rows = np.flatnonzero(fate == 0)
    if not len(rows):
        raise DataError("No fish was heard below its release site. List the arrays in order= as the fish meet them.")
    is_back = false_detections.on_the_way_back(animal[rows], place[rows], time[rows])
    fate[rows[is_back]] = _CODE["on the way back upstream"]
    only_coming_back = pd.Series(is_back).groupby([place[rows], animal[rows]]).all().groupby(level=0)
    for at, flags in only_coming_back:
        if flags.sum() >= _FEWEST_TO_JUDGE_ORDER and flags.mean() > 0.5:
            raise DataError(
                f"{flags.sum():,} of the {len(flags):,} fish at {layout.places[at]} were heard there only after an "
                "array that order= puts below it. Correct the order, or check that array's clocks."
            )
    if isolated is None and len(doubtful):
        named = some([f"{fish.animals[animal[row]]} at {layout.places[place[row]]}" for row in doubtful], 4)
        warn(
            f"{len(doubtful):,} fish reach their last array on a single ping, unheard at the array before: {named}. "
            'If those pings are false, survival is overstated. Give isolated="keep" to confirm them, or "drop".'
        )


def _passages(screened: Screened, layout: RiverLayout, fish: Tags) -> pd.DataFrame:
    kept = screened.fate == 0
    network = layout.network
    heard = pd.DataFrame(
        {
            "animal": pd.Categorical.from_codes(screened.animal[kept], fish.animals),
            "array": pd.Categorical.from_codes(network.array[screened.station[kept]], network.arrays),
            "time": pd.DatetimeIndex(screened.time[kept], tz="UTC"),
        }
    )
    table = heard.groupby(["animal", "array"], observed=True)["time"].agg(start="min", end="max", detections="size")
    return table.reset_index().sort_values(["animal", "start"], ignore_index=True)
