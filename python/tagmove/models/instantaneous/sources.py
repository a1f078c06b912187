"""Each data set as rows of fish and their gaps, so that the rest of the model need not tell them apart."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import TypeAlias, cast

import numpy as np
import pandas as pd

from tagmove.data.cohorts import ONE_REGION, TAGS_AT_RELEASE, TAGS_RETURNED, Cohorts
from tagmove.data.encounters import Encounters
from tagmove.data.histories import Histories
from tagmove.data.returns import TagReturns
from tagmove.data.state_codes import FOUND_DEAD, NOT_SOUGHT
from tagmove.errors import DataError, some, warn
from tagmove.facade import inside
from tagmove.models import cohorts
from tagmove.models.histories import followed, not_sought, ranks
from tagmove.models.instantaneous.calendar import STEP_COLUMN, OwnSteps
from tagmove.models.profiles import DataSet
from tagmove.results.outcomes import Outcomes
from tagmove.tables.table import Label, label_key, uniform_labels

Data: TypeAlias = TagReturns | Histories | Sequence[TagReturns | Histories]
FATES = ("harvested", "released")
_FATE_WORDS = {
    **dict.fromkeys(["harvested", "harvest", "kept", "killed", "retained"], 0),
    **dict.fromkeys(["released", "release", "released alive", "released_alive"], 1),
}
_UNNAMED = (ONE_REGION, "1")  # the one region of data that name none
RECOVERY = ["cohort", "time", "region", "observation", "fleet"]
# Times, evenly spread over a step, at which a dated release can start. The Stan program needs a power of 2.
N_STARTS = 64


class Observation(IntEnum):
    """What ends a gap. The first four are a fate, plus 2 if both tags came back."""

    NOTHING = -1
    HARVESTED = 0
    RELEASED = 1
    HARVESTED_WITH_TWO = 2
    RELEASED_WITH_TWO = 3
    ALIVE = 4
    DEAD = 5


@dataclass(frozen=True, eq=False, kw_only=True)
class Source:
    """Steps are the data set's own. Regions are positions among those of the whole study."""

    data: Cohorts | Encounters
    rows: DataSet  # what rates can depend on
    tags: np.ndarray  # on the fish of each cohort or history; 0 for a transmitter
    searched: np.ndarray  # (row, step, alive or dead): whether anybody looked at the end of the step
    regions: np.ndarray  # those that the data set covers
    tells_fates: bool  # whether harvested and released fish are counted apart
    tells_fleets: bool = False  # likewise for the model's fleets
    # (row, N_STARTS): the shares of a cohort that have none, ..., all of their first step left. None without dates
    time_left: np.ndarray | None = None
    # ``outcome, row, start, origin, steps, observation, fleet, region, count``,
    # and ``reach``: the steps that it could have lasted
    gaps: pd.DataFrame
    outcomes: Outcomes
    example_rows: np.ndarray  # for each outcome, a cohort or history that had it
    too_late: pd.DataFrame = field(default_factory=pd.DataFrame)  # recoveries past ``max_liberty``

    @property
    def is_telemetry(self) -> bool:
        return isinstance(self.data, Encounters)

    @property
    def reports_harvest(self) -> bool:
        """Whether fishers report the fish that they catch."""
        return isinstance(self.data, Cohorts) or self.data.reports_harvest

    @property
    def has_releases(self) -> bool:
        """Whether the data have fish that were let go without their tags."""
        return isinstance(self.data, Cohorts) and bool(fate_codes(self.data).any())


def open_data_sets(data: Data) -> list[Cohorts | Encounters]:
    given = list(data) if isinstance(data, list | tuple) and data else [data]
    insides: list[Cohorts | Encounters] = []
    for each in given:
        if not isinstance(each, TagReturns | Histories):
            name = type(each).__name__
            raise DataError(f"The model takes tm.TagReturns, tm.Histories or a list of some of them, not this {name}.")
        insides.append(cast("Cohorts | Encounters", inside(each)))
    if len(set(map(id, insides))) < len(insides):
        raise DataError("The list has the same data set twice, which would count each fish twice. Give it once.")
    return insides


def shared_regions(data: Sequence[Cohorts | Encounters]) -> tuple[Label, ...]:
    own = [each.regions if isinstance(each, Cohorts) else each.states for each in data]
    named = [labels for labels in own if len(labels) > 1 or str(labels[0]) not in _UNNAMED]
    if not named:
        return own[0]
    spelled: dict[str, Label] = {}
    for label in (label for labels in named for label in labels):
        spelled.setdefault(label_key(label), label)
    keys = [set(map(label_key, labels)) for labels in own]
    is_apart = any(not each & keys[0] for each in keys)
    if len(spelled) > 1 and is_apart:
        raise DataError(
            f"The data sets have different regions ({'; '.join(some(labels, 6) for labels in own)}). Name the states "
            "of histories after the regions, and list every region in regions= or states= of each data set."
        )
    return tuple(spelled.values())


def shared_fleets(data: Sequence[Cohorts | Encounters]) -> tuple[Label, ...]:
    spelled: dict[str, Label] = {}
    for label in (label for each in data if isinstance(each, Cohorts) for label in each.fleets):
        spelled.setdefault(label_key(label), label)
    return uniform_labels(list(spelled.values()))


def source_of(
    data: Cohorts | Encounters,
    regions: tuple[Label, ...],
    fleets: tuple[Label, ...],
    steps: OwnSteps,
    max_liberty: int | None,
) -> Source:
    """``fleets`` are those that the model tells apart."""
    if isinstance(data, Encounters):
        return _from_histories(data, regions)
    is_cut = max_liberty is not None and max_liberty < len(data.times) - data.release_step.min()
    returns = replace(data, regions=regions)
    if len(regions) > 1 and data.regions != regions:
        returns = data.with_tables(data.releases, data.recoveries, regions)
    return _from_returns(returns, fleets, steps, max_liberty if is_cut else None)


def fate_codes(returns: Cohorts) -> np.ndarray:
    """For each of the data's fates, its position in `FATES`."""
    if unknown := [fate for fate in returns.fates if label_key(fate) not in _FATE_WORDS]:
        raise DataError(
            f"The recoveries have the fate {unknown[0]!r}. Write 'harvested', or 'released' for a fish that was let go "
            "without its tag. Leave out fish that were let go with the tag on. If some fates are not known, "
            "returns.pool('fate') counts every tag alike."
        )
    return np.array([_FATE_WORDS[label_key(fate)] for fate in returns.fates], int)


def recovery_ends(returns: Cohorts, fleets: tuple[Label, ...]) -> pd.DataFrame:
    """Each row of ``cells_by_fate``, with its `Observation` and its position among the model's fleets."""
    found = returns.cells_by_fate
    observation = np.zeros(len(found), int)
    if returns.fates:
        observation += fate_codes(returns)[found["fate"]]
    if returns.tags_returned:
        observation += 2 * (np.array(returns.tags_returned)[found[TAGS_RETURNED]] - 1)
    fleet = np.zeros(len(found), int)
    if fleets and returns.fleets:
        fleet = pd.Index(map(label_key, fleets)).get_indexer(list(map(label_key, returns.fleets)))[found["fleet"]]
    return found.assign(observation=observation, fleet=fleet)[[*RECOVERY, "count"]]


def fleet_ranks(fleets: tuple[Label, ...]) -> np.ndarray:
    """The place of each in an order that the user's rows do not affect."""
    return np.argsort(np.argsort([label_key(fleet) for fleet in fleets or [""]]))


def _time_left(returns: Cohorts, last_share: float) -> np.ndarray | None:
    """Each fish is split between the two nearest starts, so that its mean time at large is exact."""
    if returns.dates is None:
        return None
    cohort, delay, count = (returns.dates.delays[name].to_numpy() for name in ("cohort", "delay", "count"))
    length = np.where(returns.release_step[cohort] == len(returns.times) - 1, last_share, 1)
    below, excess = np.divmod((1 - delay / length) * (N_STARTS - 1), 1)
    fish = np.zeros((len(returns), N_STARTS))
    np.add.at(fish, (cohort, below.astype(int)), count * (1 - excess))
    np.add.at(fish, (cohort, below.astype(int) + 1), count * excess)
    return fish / fish.sum(axis=1, keepdims=True)


def _from_returns(returns: Cohorts, fleets: tuple[Label, ...], steps: OwnSteps, max_liberty: int | None) -> Source:
    """A tag that came back past ``max_liberty`` counts as never recovered."""
    releases = returns.releases
    found = recovery_ends(returns, fleets).groupby(RECOVERY, as_index=False)["count"].sum()
    tags = releases[TAGS_AT_RELEASE].to_numpy(int) if TAGS_AT_RELEASE in releases else np.ones(len(releases), int)
    if (tags[found["cohort"]] == 2).any() and not returns.tags_returned:
        raise DataError(
            f"Some fish had two tags. Say how many came back, in a {TAGS_RETURNED!r} column of the recoveries."
        )

    most_steps = max_liberty or len(returns.times)
    is_late = found["time"] - returns.release_step[found["cohort"]] >= most_steps
    too_late = found[is_late].groupby(["cohort", "time", "region"], as_index=False)["count"].sum()
    found = found[~is_late]
    found = found.iloc[np.lexsort([fleet_ranks(fleets)[found["fleet"]], found["observation"]])]
    unseen = returns.whole_fish - cohorts.by_cohort(returns, found)
    never = {
        "cohort": np.arange(len(returns)),
        "time": cohorts.NEVER,
        "region": cohorts.NEVER,
        "observation": Observation.NOTHING,
        "fleet": 0,
    }
    listed = pd.concat([found, pd.DataFrame({**never, "count": unseen})[unseen > 0]], ignore_index=True)
    listed = cohorts.in_label_order(returns, listed.astype(np.int64))

    cohort = listed["cohort"].to_numpy()
    observation = listed["observation"].to_numpy()
    start = returns.release_step[cohort]
    reach = np.minimum(len(returns.times) - start, most_steps)
    gaps = {
        "outcome": np.arange(len(listed)),
        "row": cohort,
        "start": start,
        "origin": returns.release_region[cohort],
        "steps": np.where(observation == Observation.NOTHING, reach, listed["time"] - start + 1),
        "observation": observation,
        "fleet": listed["fleet"],
        "region": np.maximum(listed["region"], 0),
        "count": listed["count"],
        "reach": reach,
    }
    window = "" if max_liberty is None else cohorts.window(0, max_liberty)
    outcomes = cohorts.fate_outcomes(returns, listed.drop(columns=["observation", "fleet"]), window)
    details = {}
    if returns.fates:
        details["fate"] = np.where(observation < 0, "", np.array(FATES)[observation % 2])
    if (tags == 2).any():
        details[TAGS_RETURNED] = np.where(observation < 0, 0, observation // 2 + 1)
    tells_fleets = bool(fleets and returns.fleets)
    if tells_fleets:
        details["fleet"] = np.where(observation < 0, "", np.array(fleets, str)[listed["fleet"]])
    return Source(
        data=returns,
        rows=DataSet.of_returns(returns, steps.recorded, max_liberty),
        tags=tags,
        searched=np.broadcast_to(False, (len(returns), len(returns.times), 2)),
        regions=np.arange(len(returns.regions)),
        tells_fates=bool(returns.fates) or returns.cells.empty,  # a design for simulation has no recoveries yet
        tells_fleets=tells_fleets,
        time_left=_time_left(returns, steps.last_share),
        gaps=pd.DataFrame(gaps),
        example_rows=cohort,
        too_late=returns.cell_table(too_late),
        outcomes=replace(outcomes, table=outcomes.table.assign(**details)),
    )


def last_chance(histories: Encounters) -> np.ndarray:
    """The last occasion on which each fish could have been found, had it lived."""
    return np.where(histories.lost, histories.end, histories.last)


def _from_histories(histories: Encounters, regions: tuple[Label, ...]) -> Source:
    if histories.uncertain:
        raise DataError("The model does not take histories with uncertain states.")
    _refuse_recoveries(histories)
    gaps = histories.gaps()
    if gaps.empty:
        raise DataError("No fish in the histories is followed beyond its first sighting, so they hold nothing to fit.")
    keys = [label_key(region) for region in regions]
    region_of = np.array([keys.index(label_key(state)) if len(keys) > 1 else 0 for state in histories.states])

    rows = DataSet.of_histories(histories)
    unsampled = rows.unsampled
    skipped = (not_sought(histories) & followed(histories)) | unsampled
    searched = np.repeat(~skipped[:, :, None], 2, axis=2)
    # A carcass that was found on an unsampled occasion shows that any carcass could have been.
    searched[:, unsampled & (histories.codes[~histories.harvested, 1:] == FOUND_DEAD).any(axis=0), 1] = True
    searched[:, :, 1] &= histories.dead is not None or histories.found_dead.any()
    searched[:, :, 1] &= histories.dead_are == "carcasses" or not histories.reports_harvest
    searched[:, list(histories.unreported), 1] = False

    outcome_of_row, table = _distinct_histories(histories)
    row = gaps["row"].to_numpy()
    to = gaps["to"].to_numpy()
    listed = {
        "outcome": outcome_of_row[row],
        "row": row,
        "start": gaps["start"],
        "origin": region_of[gaps["from"]],
        "steps": gaps["stop"] - gaps["start"],
        "observation": np.select(
            [to >= 0, histories.harvested[row], to == FOUND_DEAD],
            [Observation.ALIVE, Observation.HARVESTED, Observation.DEAD],
            Observation.NOTHING,
        ),
        "fleet": 0,
        "region": np.where(to >= 0, region_of[np.maximum(to, 0)], 0),
        "count": histories.count[row],
        "reach": last_chance(histories)[row] - gaps["start"],
    }
    return Source(
        data=histories,
        rows=replace(rows, skipped=skipped, occasions=rows.occasions.drop(columns=STEP_COLUMN, errors="ignore")),
        tags=np.zeros(len(histories.first), int),
        searched=searched,
        regions=region_of,
        tells_fates=False,
        gaps=pd.DataFrame(listed).reset_index(drop=True),
        outcomes=Outcomes(table),
        example_rows=np.unique(outcome_of_row, return_index=True)[1],
    )


def _refuse_recoveries(histories: Encounters) -> None:
    """Where the data do not say what their dead are, an end with no search is the sign of LD pairs."""
    final = histories.codes[:, -1]
    ends_unsearched = (final == NOT_SOUGHT).any() and np.isin(final, [NOT_SOUGHT, FOUND_DEAD]).all()
    is_in_doubt = histories.dead is not None and histories.dead_are is None and ends_unsearched
    is_in_doubt = is_in_doubt and not histories.reports_harvest
    message = (
        "The histories end in an occasion with no search, as those read with layout='live_dead' do. This model "
        "takes every fish found dead for a carcass that a search found, so recoveries by fishers would count as "
        "natural deaths. For those, use tm.ArnasonSchwarz, or give them to this model as tm.TagReturns. If the "
        "dead are carcasses, write a column for each search and none after the last, and give their code as dead=."
    )
    if histories.dead_are == "recoveries" or (is_in_doubt and (final == FOUND_DEAD).any()):
        raise DataError(message)
    if is_in_doubt:
        warn(message)


def _distinct_histories(histories: Encounters) -> tuple[np.ndarray, pd.DataFrame]:
    """Each row's outcome, and a table of those, in an order that neither the model nor the user's rows affect."""
    keys = ranks(replace(histories, varying={}))  # the model cannot use covariates that change
    keys = np.column_stack([keys, histories.harvested])
    _, first, outcome = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    table = {
        "history": np.array(histories.texts(), object)[first],
        "last": pd.Index(histories.times)[histories.end[first]],
        "count": np.bincount(outcome.ravel(), histories.count).astype(np.int64),
    }
    if histories.reports_harvest:
        table["fate"] = np.where(histories.harvested[first], FATES[0], "")
    return outcome.ravel(), pd.DataFrame(table)
