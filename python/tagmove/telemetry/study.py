"""A prepared telemetry study."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tagmove.arguments import check_choice
from tagmove.data.histories import Histories
from tagmove.errors import DataError, some
from tagmove.telemetry import simulation
from tagmove.telemetry.calendar import Calendar
from tagmove.telemetry.network import Network
from tagmove.telemetry.tags import Tags

# What became of a detection. Where several apply, the earliest is given.
REASONS = (
    "kept",
    "duplicate",
    "unknown tag",
    "unknown station",
    "before release",
    "after battery life",
    "after the study",
    "lone detection",
    "occasion cut short by the battery",
    "heard later at another array",
    "forbidden jump",
)
HALVES = (", first half", ", second half")
_MOST_CLASSES = 20


class Study:
    """Visits, passages and encounter histories, made by `prepare`.

    Attributes
    ----------
    histories : Histories
        A row for each tagged fish, heard or not.
    arrays, areas : tuple
        The observable and the unobservable states.
    """

    def __init__(
        self,
        histories: Histories,
        visits: pd.DataFrame,
        detections: pd.DataFrame,
        fate: np.ndarray,
        network: Network,
        calendar: Calendar,
        tags: Tags,
        allowed: np.ndarray,
    ) -> None:
        self.histories, self.arrays, self.areas = histories, network.arrays, network.areas
        self._visits, self._detections, self._fate = visits, detections, fate
        self._network, self._calendar, self._tags, self._allowed = network, calendar, tags, allowed

    @property
    def gates(self) -> dict[str, tuple[str, ...]]:
        """The inner and outer area of each gate."""
        states = self._network.states
        return {states[gate]: tuple(states[side] for side in self._network.sides[gate]) for gate in self._network.gates}

    @property
    def moves(self) -> dict[str, list[str]]:
        """Where a fish in each state can be on the next occasion."""
        states = self._network.states
        return {
            origin: [states[i] for i in np.flatnonzero(row)] for origin, row in zip(states, self._allowed, strict=True)
        }

    @property
    def visits(self) -> pd.DataFrame:
        """``animal, array, start, end, detections, direction, reason`` (if none), and the ``season`` of its end."""
        return self._visits.assign(season=self._calendar.seasons[self._visits["occasion"]]).drop(columns="occasion")

    @property
    def passages(self) -> pd.DataFrame:
        """The visits that have a direction."""
        return self.visits.query("direction != 'none'").drop(columns="reason").reset_index(drop=True)

    @property
    def account(self) -> pd.Series:
        """How many detections were kept, and left out for each reason. They sum to the number read."""
        counts = pd.Series(np.bincount(self._fate, minlength=len(REASONS)), REASONS, name="detections")
        counts["duplicate"] = self._detections.attrs["duplicates"]
        return counts

    @property
    def left_out(self) -> pd.DataFrame:
        """Each detection that is not in the histories, other than duplicates, with its ``reason``."""
        out = self._fate > 0
        return self._detections[out].assign(reason=pd.Categorical.from_codes(self._fate[out], REASONS))

    def movement_priors(self, *, by: str | None = None, directional: bool = True) -> pd.DataFrame:
        """Dirichlet concentrations for ``tm.Rate(prior=...)``, by season, class, origin and destination.

        A gate has (inward + 1, stay + 1, outward + 1), from the passages of that season and class.
        ``stay`` is their total times the gate's ratio of stays to departures. Other rows have 2
        for every move. With ``directional`` false, no passages are counted.
        """
        histories, network, seasons = self._classified(by), self._network, self._calendar.seasons
        classes = pd.Categorical(np.zeros(len(histories._rows))) if by is None else histories._covariates[by].array
        shape = len(seasons.categories), len(classes.categories), *self._allowed.shape
        concentration = np.full(shape, 2.0)
        passages = self._visits[self._visits["direction"] != "none"] if directional else self._visits[:0]
        fish = pd.Index(histories._rows["animal"]).get_indexer(passages["animal"].astype(object))
        counts = np.zeros((*shape[:2], len(network.arrays), 2))
        places = (
            seasons.codes[passages["occasion"]],
            classes.codes[fish],
            passages["array"].cat.codes,
            passages["direction"].cat.codes,
        )
        np.add.at(counts, places, 1)
        followed = np.arange(1, len(seasons)) <= histories._rows["end"].to_numpy()[:, None]
        for gate in network.gates:
            there = (histories._codes[:, :-1] == gate) & followed
            stays = (there & (histories._codes[:, 1:] == gate)).sum()
            concentration[:, :, gate] = 1
            concentration[:, :, gate, list(network.sides[gate])] += counts[:, :, gate]
            concentration[:, :, gate, gate] += stays / max(there.sum() - stays, 1) * counts[:, :, gate].sum(axis=-1)
        labels = [seasons.categories, classes.categories, network.states, network.states]
        cells = pd.MultiIndex.from_product(labels, names=["season", by or "class", "origin", "destination"])
        # Rates belong to the season in which a step starts, so one that holds only the last occasion has none.
        stepped = np.isin(np.arange(shape[0]), seasons.codes[:-1])[:, None, None, None]
        wanted = np.broadcast_to(self._allowed & stepped, shape).ravel()
        table = pd.DataFrame({"concentration": concentration.ravel()}, cells)[wanted].reset_index()
        return table.drop(columns="class") if by is None else table

    def split_season(self, season: Any) -> "Study":
        """The fish released in a season, with that season cut in half: the data for `tagging_effect`.

        The account and left-out detections are still those of the whole study.
        """
        seasons = self._calendar.seasons
        check_choice("season", season, seasons.categories.tolist())
        occasions = np.flatnonzero(seasons[:-1] == season)
        if len(occasions) < 2 or (np.diff(occasions) > 1).any():
            raise DataError(
                f"{season!r} must be one run of at least two occasions. Give each year's season its own name."
            )
        released = np.flatnonzero(np.isin(self.histories._rows["first"], occasions))
        if not len(released):
            raise DataError(f"No fish were released in {season!r}.")
        names = np.array(seasons.astype(str), object)
        for half, suffix in zip(np.array_split(occasions, 2), HALVES, strict=True):
            names[half] += suffix
        # Earlier occasions hold none of these fish, and would only add rates that nothing informs.
        names[: occasions[0]] = names[occasions[0]]
        result = copy.copy(self)
        result._calendar = replace(self._calendar, seasons=pd.Categorical(names, pd.unique(names)))
        result.histories = self.histories._take(released)
        result.histories._occasions = self.histories._occasions.assign(season=result._calendar.seasons)
        result._visits = self._visits[self._visits["animal"].isin(result.histories._rows["animal"])]
        return result

    def simulate(self, rates: Mapping[str, Any], *, undirected: float = 0.3, seed: int | None = None) -> pd.DataFrame:
        """Simulated detections of the same fish by the same receivers.

        Parameters
        ----------
        rates
            ``survival`` by season and state, and ``movement`` by season, origin and destination, as
            in a fit. Fish do not die at arrays.
        undirected
            The share of visits to gates whose direction is hidden, by a receiver with no partner line
            or by both lines at once.
        """
        if not 0 <= undirected <= 1:
            raise DataError(f"undirected={undirected!r} must be a share from 0 to 1.")
        survival, movement = simulation.read_rates(rates, self._network, self._calendar, self._allowed)
        rng = np.random.default_rng(seed)
        return simulation.simulate(self._network, self._calendar, self._tags, survival, movement, undirected, rng)

    def __repr__(self) -> str:
        account = self.account
        return (
            f"Telemetry study{' (simulated)' if self.histories.simulated else ''}: {len(self.histories):,} fish, "
            f"{len(self._calendar)} occasions from {self._calendar.labels[0]}\n"
            f"  arrays: {some(self.arrays, 12)}; areas: {some(self.areas, 12)}\n"
            f"  {len(self._visits):,} visits, {len(self.passages):,} of them passages with a direction\n"
            f"  {account.sum():,} detections: {', '.join(f'{n:,} {why}' for why, n in account.items() if n) or 'none'}"
        )

    def _classified(self, by: str | None) -> Histories:
        """The histories with a covariate as classes: its own, or ``low`` (up to the median) and ``high``."""
        if by is None:
            return self.histories
        check_choice("by", by, list(self.histories._covariates))
        values = self.histories._covariates[by]
        if values.isna().any():
            animal = self.histories._rows["animal"][values.isna().idxmax()]
            raise DataError(f"{by} is missing for animal {animal} and {values.isna().sum() - 1:,} more. Fill it in.")
        if values.dtype != "category" and values.nunique() > 2:
            values = pd.Series(pd.Categorical.from_codes((values > values.median()).astype(int), ["low", "high"]))
        values = values.astype("category").cat.remove_unused_categories()
        if not 1 < values.nunique() <= _MOST_CLASSES:
            raise DataError(f"{by} makes {values.nunique():,} classes of fish; it needs 2 to {_MOST_CLASSES}.")
        return self.histories.with_covariates(**{by: values})
