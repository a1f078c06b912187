"""A model's three rates over a set of histories: regimes, gaps, and the Stan data for both."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from tagmove.data.histories import MISSED, Histories
from tagmove.errors import DataError
from tagmove.facade import inside
from tagmove.models.arnason_schwarz import process
from tagmove.models.arnason_schwarz.design import RateDesign
from tagmove.models.arnason_schwarz.formula import Formula
from tagmove.models.arnason_schwarz.parameters import Movement, Probabilities
from tagmove.models.arnason_schwarz.plan import SAFE_STEPS, plan_gaps
from tagmove.models.arnason_schwarz.rate import Rate
from tagmove.models.arnason_schwarz.states import States
from tagmove.models.arnason_schwarz.variables import MAX_LEVELS, Variables, combine, known_names
from tagmove.results.outcomes import Outcomes
from tagmove.tables.table import label_key

Values = Mapping[str, np.ndarray]  # each rate in each of its contexts
_GAP = ["profile", "start", "from", "stop", "to"]


class Structure:
    def __init__(
        self,
        histories: Histories,
        states: States,
        rates: Mapping[str, Rate],
        release_classes: Sequence[int] | None,
        *,
        first_release: bool = False,
    ) -> None:
        self.histories, self.states = histories, states
        formulas = {name: Formula(rate.effects, known_names(histories)) for name, rate in rates.items() if rate.effects}
        used = {name for rate in rates.values() for name in rate.by}
        used |= {name for formula in formulas.values() for name in formula.variables}
        variables = Variables(histories, used, release_classes, first_release=first_release)
        self.profile = variables.profile

        # Cells can be fixed by time and by any class of occasions or animals that the model uses.
        classes = [
            n for n in known_names(histories) if n != "state" and (n in used or n == "time" or _is_season(histories, n))
        ]
        self.designs = {}
        for name, rate in rates.items():
            extra = {
                n: variables.get(n, at_end=name == "detection")
                for n in classes
                if n in ("time", *used) or rate.fixed is not None
            }
            extra = {
                n: v for n, v in extra.items() if n == "time" or (v.numbers is None and len(v.labels) <= MAX_LEVELS)
            }
            closed = states.forbidden if name == "movement" else states.unobservable
            self.designs[name] = RateDesign(
                name,
                rate,
                formulas.get(name),
                variables,
                extra,
                states.labels,
                closed=closed,
                intervals=inside(histories).intervals,
            )
        self.used = used | {dim for design in self.designs.values() for dim in design.grid}
        self.timelines, examples = combine([design.step for design in self.designs.values()], variables.shape)
        self._contexts = {name: design.context[design.step.ravel()[examples]] for name, design in self.designs.items()}

        rows = inside(histories).rows
        codes = np.where(
            inside(histories).codes >= 0,
            states.of_histories[np.maximum(inside(histories).codes, 0)],
            inside(histories).codes,
        )
        self.tracks = process.Tracks(
            codes.astype(np.int8),
            self.timelines.astype(np.int32)[self.profile],
            rows["first"].to_numpy(),
            rows["end"].to_numpy(),
        )
        gaps = inside(histories).gaps()
        self.gaps = gaps.assign(
            profile=self.profile[gaps["row"]],
            count=rows["count"].to_numpy()[gaps["row"]],
            to=np.where(gaps["to"] == MISSED, MISSED, states.of_histories[gaps["to"]]),
            **{"from": states.of_histories[gaps["from"]]},
        )
        if gaps.empty:
            raise DataError("No animal is followed beyond its first sighting, so there is nothing to estimate.")

    def steps(self, values: Values) -> process.Steps:
        rates = {name: np.take(values[name], contexts, axis=-2) for name, contexts in self._contexts.items()}
        return process.Steps.of(rates["survival"][..., 0], rates["movement"], rates["detection"][..., 0])

    @cached_property
    def interior(self) -> process.Steps:
        """Steps at which everything that the model allows can happen."""
        effects = {name: np.zeros(list(map(len, d.effect_axes.values()))) for name, d in self.designs.items()}
        return self.steps(
            {name: design.values(design.interior(), effects[name]) for name, design in self.designs.items()}
        )

    def parameters(self, given: Values | None = None) -> dict[str, Probabilities | Movement]:
        return {
            name: (Movement if design.is_movement else Probabilities)(design, None if given is None else given[name])
            for name, design in self.designs.items()
        }

    def stan_data(self, gaps: pd.DataFrame, given: Values | None = None) -> tuple[np.ndarray, dict[str, Any]]:
        """Each gap's position in ``log_probability``, and the data. ``given`` fixes every rate."""
        steps, safe = self.interior, SAFE_STEPS
        if given is not None:
            steps = self.steps(given)
            smallest = min(chances[chances > 0].min(initial=0.5) for chances in (steps.seen, steps.missed))
            safe = min(safe, int(600 / -np.log(smallest)))
        # Stan gets only the regimes that some gap passes through.
        crossing = np.zeros((len(self.timelines), self.timelines.shape[1] + 1), int)
        np.add.at(crossing, (gaps["profile"], gaps["start"]), 1)
        np.add.at(crossing, (gaps["profile"], gaps["stop"]), -1)
        used = np.unique(self.timelines[np.cumsum(crossing, axis=1)[:, :-1] > 0])
        timelines = np.searchsorted(used, self.timelines)
        distinct, first = combine(gaps[_GAP].to_numpy().T, (len(gaps),))
        order = np.lexsort(gaps[_GAP].to_numpy()[first].T[::-1])
        positions, data = plan_gaps(
            gaps.iloc[first[order]], timelines, steps.missed[used] > 0, steps.seen[used] > 0, safe
        )
        positions = positions[np.argsort(order)][distinct]
        for name, block in self.parameters(given).items():
            data |= block.data | {f"{name}_context": block.rows[self._contexts[name][used]].ravel() + 1}
        return positions, data | {
            "n_states": len(self.states.labels),
            "n_regimes": len(used),
            "effect_sd": [float(design.rate.effect_sd) for design in self.designs.values()],
            "gap_count": np.bincount(positions, gaps["count"]),
            "use_prior": 1,
        }

    @cached_property
    def releases(self) -> pd.DataFrame:
        """Each distinct start of a gap, with the last occasion to which one of its animals could be followed."""
        gaps = self.gaps.assign(stop=self.tracks.end[self.gaps["row"]])
        return gaps.groupby(_GAP[:3], as_index=False)["stop"].max()

    def unobserved_gaps(self) -> pd.DataFrame:
        """Possible gaps that end in a sighting: all of them in a small study, and the short ones in a large one."""
        found, total = [self.gaps], 0
        for taken, rows, fates in process.onward_from(self.releases, self.timelines, self.interior):
            if taken > 3 and total > 5000:
                break
            row, to = np.nonzero(fates[:, :-1])
            starts = self.releases.iloc[rows[row]]
            found.append(starts.assign(stop=starts["start"] + taken, to=to, count=0))
            total += len(row)
        return pd.concat(found, ignore_index=True)

    def one_short_gap(self) -> pd.DataFrame:
        """A gap of one step, which is quick to compute and cannot underflow."""
        release = self.releases[:1]
        fates = next(process.onward_from(release, self.timelines, self.interior))[2][0]
        return release.assign(stop=release["start"] + 1, to=MISSED if fates[-1] else fates.argmax(), count=1)

    def saturated(self) -> tuple[float, int]:
        """The fit of a model with a free chance of each fate, at each step after each release."""
        known = pd.MultiIndex.from_frame(self.releases[_GAP[:3]])
        release = known.get_indexer(pd.MultiIndex.from_frame(self.gaps[_GAP[:3]]))
        length, to, count = (
            (self.gaps["stop"] - self.gaps["start"]).to_numpy(),
            self.gaps["to"].to_numpy(),
            self.gaps["count"].to_numpy(),
        )
        log_likelihood, parameters = 0.0, 0
        for taken, rows, fates in process.onward_from(self.releases, self.timelines, self.interior):
            table, followed = np.zeros((len(known), fates.shape[1])), length >= taken
            np.add.at(table, (release[followed], np.where(length == taken, to, MISSED)[followed]), count[followed])
            shares = table / np.maximum(table.sum(axis=1, keepdims=True), 1)
            log_likelihood += (table * np.log(np.where(table > 0, shares, 1))).sum()
            parameters += int(np.maximum(fates.sum(axis=1) - 1, 0)[table[rows].any(axis=1)].sum())
        return float(log_likelihood), parameters

    @cached_property
    def canonical_rows(self) -> np.ndarray:
        """The rows in an order that depends neither on the model nor on how the user sorted them."""
        histories = self.histories
        keys = [pd.Series(inside(histories).texts()), inside(histories).rows["end"]]
        keys += [inside(histories).rows["animal"].map(label_key)] if inside(histories).named else []
        keys += [c.astype(str) if c.dtype == "category" else c for _, c in inside(histories).covariates.items()]
        return np.lexsort([pd.factorize(key, sort=True)[0] for key in reversed(keys)])

    def outcomes(self, positions: np.ndarray) -> Outcomes:
        """Named animals stay apart, so that fits with different covariates line up animal by animal."""
        histories, order = self.histories, self.canonical_rows
        frame = histories.to_frame().assign(last=pd.Index(histories.times)[inside(histories).rows["end"]]).iloc[order]
        apart = [
            frame[name].to_numpy()
            for name in frame.columns.drop(["count", "lost", *([] if inside(histories).named else ["animal"])])
        ]
        outcome, first = combine(apart, (len(frame),))
        table = frame.iloc[first][["history", "last"]].assign(
            count=np.bincount(outcome, frame["count"]).astype(np.int64)
        )
        kind, examples = combine(
            [table["history"].to_numpy(), table["last"].to_numpy(), self.profile[order[first]]], (len(table),)
        )
        terms = sparse.csr_array(
            (np.ones(len(positions)), (self.gaps["row"], positions)), (len(frame), positions.max() + 1)
        )
        return Outcomes(table.reset_index(drop=True), terms=terms[order[first[examples]]], kind=kind)


def _is_season(histories: Histories, name: str) -> bool:
    occasions = inside(histories).occasions
    return name in occasions and occasions[name].dtype == "category" and occasions[name].notna().all()
