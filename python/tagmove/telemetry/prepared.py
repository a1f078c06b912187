"""The inside of `Study`: what `prepare` made of the detections, and the design that they came from."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tagmove.arguments import check_choice
from tagmove.data.encounters import Encounters
from tagmove.data.histories import Histories
from tagmove.data.state_codes import FOUND_DEAD, NOT_SOUGHT
from tagmove.errors import DataError
from tagmove.facade import inside, wrapped
from tagmove.formats.history_strings import dead_code
from tagmove.tables.table import Label
from tagmove.telemetry.calendar import Calendar
from tagmove.telemetry.deployments import Deployments, Effort
from tagmove.telemetry.fates import NONE, Fates
from tagmove.telemetry.network import Network
from tagmove.telemetry.tags import Tags

HALVES = (", first half", ", second half")
_MOST_CLASSES = 20


@dataclass(frozen=True, eq=False)
class Prepared:
    histories: Histories
    visits: pd.DataFrame  # as `Study.visits`, with ``first_line, last_line`` and, for the season, ``occasion``
    detections: pd.DataFrame  # all that were read
    fate: np.ndarray  # of each detection: a position in REASONS
    network: Network
    calendar: Calendar
    tags: Tags
    allowed: np.ndarray  # (origin, destination): the moves that one step can hold
    deployments: Deployments | None
    effort: Effort
    fates: Fates  # of each fish in the tags
    sightings: pd.DataFrame  # ``animal, occasion``, as positions: each time that a fish was present at an array
    confirmed: tuple[str, ...]  # what the user has said to be right

    @property
    def encounters(self) -> Encounters:
        return inside(self.histories)

    @property
    def removed(self) -> tuple[str, ...]:
        """The state of harvested fish, if there are any. It follows those of the network."""
        return self.encounters.states[len(self.network.states) :]

    @property
    def moves(self) -> np.ndarray:
        """As ``allowed``, over all the states: a fish can be harvested anywhere."""
        moves = np.pad(self.allowed, (0, len(self.removed)))
        moves[:, len(self.allowed) :] = True
        return moves

    @property
    def harvest_ends(self) -> np.ndarray:
        """For each fish in the tags, the occasion that ends the interval of its harvest; NONE if it has none.

        A fish that was heard on the occasion of its harvest lived to that occasion, as any fish that is heard did.
        """
        fates = self.fates
        animal, occasion = (self.sightings[name].to_numpy() for name in ("animal", "occasion"))
        was_heard = np.isin(np.arange(len(fates.first)), animal[occasion == fates.harvest[animal]])
        ends = fates.harvest.astype(np.int64) + was_heard
        return np.where(ends <= fates.powered, ends, NONE)

    @property
    def in_tags(self) -> np.ndarray:
        """The position in the tags of each fish in the histories, which after `split_season` are not all."""
        return pd.Index(self.tags.animals).get_indexer(self.encounters.rows["animal"])

    def with_harvest_as_death(self) -> "Prepared":
        """With each harvested fish found dead, in place of a state that it survives to enter."""
        if not self.removed:
            return self
        old = self.encounters
        is_harvested = old.codes == len(self.network.states)
        caught = is_harvested.any(axis=1)
        codes = np.where(is_harvested, NOT_SOUGHT, old.codes).astype(old.codes.dtype)
        ends = self.harvest_ends[self.in_tags]
        is_dead = caught & (ends < NONE)
        codes[is_dead, ends[is_dead]] = FOUND_DEAD
        last = np.where(caught, self.fates.powered[self.in_tags], old.last)
        end = np.select([is_dead, caught], [ends, last], old.end)
        rows = old.rows.assign(lost=old.lost & ~caught, last=last, end=end)
        states = self.network.states
        new = replace(old, codes=codes, rows=rows, states=states, dead=old.dead or dead_code(states))
        return replace(self, histories=wrapped(Histories, new))

    def classified(self, by: str | None) -> Histories:
        if by in ("origin", "destination", "concentration"):
            raise DataError(f"The name {by!r} has a meaning of its own for movement. Rename that column of the tags.")
        return classified(self.histories, by)

    def movement_priors(self, by: str | None, directional: bool) -> pd.DataFrame:
        histories = inside(self.classified(by))
        network = self.network
        seasons = self.calendar.seasons
        classes = pd.Categorical(np.zeros(len(histories.rows))) if by is None else histories.covariates[by].array
        shape = len(seasons.categories), len(classes.categories), *self.moves.shape
        concentration = np.full(shape, 2.0)
        concentration[..., len(network.states) :] = 1
        passages = self.visits[self.visits["direction"] != "none"] if directional else self.visits[:0]
        fish = pd.Index(histories.rows["animal"]).get_indexer(passages["animal"].astype(object))
        counts = np.zeros((*shape[:2], len(network.arrays), 2))
        places = (
            seasons.codes[passages["occasion"]],
            classes.codes[fish],
            passages["array"].cat.codes,
            passages["direction"].cat.codes,
        )
        np.add.at(counts, places, 1)
        followed = np.arange(1, len(seasons)) <= histories.end[:, None]
        for gate in network.gates:
            there = (histories.codes[:, :-1] == gate) & followed & self.effort.full[1:, gate]
            stays = (there & (histories.codes[:, 1:] == gate)).sum()
            concentration[:, :, gate] = 1
            concentration[:, :, gate, list(network.sides[gate])] += counts[:, :, gate]
            concentration[:, :, gate, gate] += stays / max(there.sum() - stays, 1) * counts[:, :, gate].sum(axis=-1)
        labels = [seasons.categories, classes.categories, histories.states, histories.states]
        cells = pd.MultiIndex.from_product(labels, names=["season", by or "class", "origin", "destination"])
        # Rates belong to the season in which a step starts, so one that holds only the last occasion has none.
        stepped = np.isin(np.arange(shape[0]), seasons.codes[:-1])[:, None, None, None]
        wanted = np.broadcast_to(self.moves & stepped, shape).ravel()
        table = pd.DataFrame({"concentration": concentration.ravel()}, cells)[wanted].reset_index()
        return table.drop(columns="class") if by is None else table

    def split_season(self, season: Label) -> "Prepared":
        seasons = self.calendar.seasons
        check_choice("season", season, seasons.categories.tolist())
        occasions = np.flatnonzero(seasons[:-1] == season)
        if len(occasions) < 2 or (np.diff(occasions) > 1).any():
            raise DataError(
                f"{season!r} must be one run of at least two occasions. Give each year's season its own name."
            )
        released = np.flatnonzero(np.isin(self.encounters.first, occasions))
        if not len(released):
            raise DataError(f"No fish were released in {season!r}.")
        names = np.array(seasons.astype(str), object)
        for half, suffix in zip(np.array_split(occasions, 2), HALVES, strict=True):
            names[half] += suffix
        # Earlier occasions hold none of these fish, and would only add rates that nothing informs.
        names[: occasions[0]] = names[occasions[0]]
        calendar = replace(self.calendar, seasons=pd.Categorical(names, pd.unique(names)))
        fish = replace(
            self.encounters.take(released), occasions=self.encounters.occasions.assign(season=calendar.seasons)
        )
        visits = self.visits[self.visits["animal"].isin(fish.rows["animal"])]
        return replace(self, calendar=calendar, histories=wrapped(Histories, fish), visits=visits)


def classified(histories: Histories, by: str | None) -> Histories:
    """The histories with a covariate as classes: its own, or ``low`` (up to the median) and ``high``."""
    if by is None:
        return histories
    encounters = inside(histories)
    check_choice("by", by, list(encounters.covariates))
    values = encounters.covariates[by]
    if values.isna().any():
        animal = encounters.rows["animal"][values.isna().idxmax()]
        raise DataError(f"{by} is missing for animal {animal} and {values.isna().sum() - 1:,} more. Fill it in.")
    if values.dtype != "category" and values.nunique() > 2:
        values = pd.Series(pd.Categorical.from_codes((values > values.median()).astype(int), ["low", "high"]))
    values = values.astype("category").cat.remove_unused_categories()
    if not 1 < values.nunique() <= _MOST_CLASSES:
        raise DataError(f"{by} makes {values.nunique():,} classes of fish; it needs 2 to {_MOST_CLASSES}.")
    return histories.with_covariates(**{by: values})
