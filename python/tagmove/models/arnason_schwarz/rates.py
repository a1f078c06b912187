"""Which rates the multistate model has, and the variables that it alone offers them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from tagmove.arguments import number
from tagmove.data.encounters import Encounters
from tagmove.errors import DataError, some
from tagmove.models.arnason_schwarz import initial
from tagmove.models.arnason_schwarz.options import MultistateOptions, States
from tagmove.models.profiles import TIME_DIGITS, DataSet, Profiles, Role, Timing
from tagmove.rates.families import Probability, Shares
from tagmove.rates.rate import Rate
from tagmove.rates.spec import RateSpec
from tagmove.rates.variables import Classes, Variable
from tagmove.tables.table import plain


class MultistateProfiles(Profiles):
    """Adds ``cohort``, ``seen_before`` and ``age``.

    Attributes
    ----------
    computed
        Those of the three that the model offers. A user's covariate takes the place of either of the first two.
    after_sighting
        With a trap response each profile has a twin, this much further on, for the step after a sighting; else 0.
    """

    def __init__(self, encounters: Encounters, states: States, options: MultistateOptions) -> None:
        self.options = options
        self._times = encounters.times
        data = DataSet.of_histories(encounters)
        self.computed = {"cohort", "seen_before"} - {*data.covariates, *data.occasions, *data.varying}
        if options.age_at_release is not None:
            self.computed.add("age")
            self._release_ages = _ages_at_release(encounters, options.age_at_release)
        roles = _roles(encounters, states, options, data.unsampled)
        roles = {name: _with_dims(role, self.computed) for name, role in roles.items()}
        rates = options.rates
        if initial.NAME in roles:
            rates[initial.NAME] = initial.with_square_cells(rates[initial.NAME] or Rate(), states.labels)
        super().__init__([data], roles, rates, options.release_classes)
        if "age" in self.used and "age" not in self.names(roles["survival"]):
            raise DataError("A rate depends on 'age'. For age, give age_at_release: a covariate, or one number.")

        self.after_sighting = len(self.example) if "seen_before" in self.used & self.computed else 0
        if self.after_sighting:
            self.example = np.tile(self.example, 2)
            self.data_set = np.tile(self.data_set, 2)
            self.first = np.tile(self.first, 2)
            self.count = np.append(self.count, 0 * self.count)

    def names(self, role: Role) -> list[str]:
        """With ``age_at_release="age"``, that name stands for the age as it advances."""
        shared = [name for name in super().names(role) if not name == self.options.age_at_release == "age"]
        return [*shared, *sorted(self.computed)]

    def traits(self, data: DataSet) -> list[np.ndarray]:
        computed = self.used & self.computed
        traits = super().traits(data)
        if computed & {"age", "cohort"}:
            traits.append(data.first)
        if "age" in computed:
            traits.append(self._release_ages)
        return traits

    def variable(self, name: str, role: Role) -> Variable:
        if name not in self.computed:
            return super().variable(name, role)
        return {"age": self._age, "cohort": self._cohort, "seen_before": self._seen_before}[name](role)

    def _age(self, role: Role) -> Variable:
        """Only ages that are met have labels. Without classes, ``by`` takes whole units and ``effects`` the number."""
        ages = self._release_ages[self.example, None] + self.elapsed_since_release(self.occasions(role))
        is_met = self.is_met(role)
        ages = np.round(np.where(is_met, ages, ages[is_met].min()), TIME_DIGITS)
        classes = Classes.read("age", self.options.age)
        if classes is None:
            whole = Variable.of_steps(np.floor(ages), None)
            return replace(whole, numbers=ages, reference=float(ages.min()))
        classes.check_covers("age", ages.min())
        every = classes.variable(ages)
        present, codes = np.unique(every.codes, return_inverse=True)
        labels = tuple(every.labels[code] for code in present)
        starts = every.starts if labels == every.labels else ()
        return replace(every, codes=codes.reshape(ages.shape), labels=labels, starts=starts)

    def _cohort(self, role: Role) -> Variable:
        cohorts = np.unique(self.first[self.is_met(role).any(axis=1)])  # those of the last occasion meet no step
        codes = np.minimum(np.searchsorted(cohorts, self.first), len(cohorts) - 1)
        return Variable(codes[:, None], tuple(self._times[at] for at in cohorts), counts_steps=True)

    def _seen_before(self, role: Role) -> Variable:
        seen = (np.arange(len(self.example)) >= self.after_sighting).astype(int)[:, None]
        return Variable(seen, (0, 1), seen, counts_steps=True, is_discrete=True)


def _ages_at_release(encounters: Encounters, source: str | float) -> np.ndarray:
    """Of each row, from a covariate or from one number for all."""
    if not isinstance(source, str):
        return np.full(len(encounters.first), number("age_at_release", source, zero=True), float)
    if source not in encounters.covariates:
        known = some(list(encounters.covariates), 12) or "none"
        raise DataError(f"age_at_release={source!r} is not a covariate of these histories, which have: {known}.")
    ages = pd.to_numeric(encounters.covariates[source].astype(object), errors="coerce").to_numpy(float)
    if (bad := ~(ages >= 0)).any():
        raise DataError(
            f"{source} is {plain(encounters.covariates[source].iloc[bad.argmax()])!r} for animal "
            f"{plain(encounters.rows['animal'].iloc[bad.argmax()])!r}. Give every age at release as a number from 0 up."
        )
    return ages


def _roles(
    encounters: Encounters, states: States, options: MultistateOptions, unsampled: np.ndarray
) -> dict[str, Role]:
    """The starts say that animals last for a good part of the study, and mostly stay where they are."""
    _check_data(encounters, options)
    lifetime = np.log(max(encounters.intervals.sum() / 3, 1))
    occasions = np.arange(len(encounters.times))
    has_releases = np.isin(occasions, encounters.first)

    def probability(name: str, inactive: np.ndarray | None = None, closed: np.ndarray | None = None) -> RateSpec:
        return RateSpec(
            name=name,
            family=Probability(),
            place="state",
            places=states.labels,
            default_by=("state",),
            closed=closed,
            inactive={} if inactive is None else {"time": inactive},
        )

    movement = replace(
        probability("movement", closed=states.forbidden), family=Shares(), dims={"state": "origin"}, closed_by="moves"
    )
    detection = probability("detection", unsampled, states.unobservable)
    found = [
        Role(spec=replace(probability("survival"), when_blocked=1), start=lifetime, per_unit_time=True),
        Role(spec=detection, start=-0.5, timing=Timing.SIGHTING, needs_search=True),
        Role(spec=movement, start=-1.5),
    ]
    if encounters.dead is not None:
        found.append(Role(spec=probability("recovery", np.isin(occasions[:-1], encounters.unreported)), start=-1.5))
    if options.fidelity is not None:
        found.append(Role(spec=probability("fidelity"), start=lifetime + 1, per_unit_time=True))
    if options.transience is not None:
        found.append(Role(spec=probability("transience", ~has_releases[:-1]), start=-1.5, only_when_new=True))

    first_codes = encounters.codes[np.arange(len(encounters.first)), encounters.first]
    starts_unknown = (first_codes >= len(encounters.states)).any()
    has_initial = len(states.labels) > 1 and (options.initial_state is not None or starts_unknown)
    if encounters.uncertain:
        timing = Timing.OCCASION if has_initial else Timing.SIGHTING
        inactive = np.append(True, unsampled) & ~has_releases if has_initial else unsampled
        always_identified = ~np.isin(np.arange(len(states.labels)), states.of_histories[_uncertain_states(encounters)])
        spec = probability("identification", inactive, always_identified | (states.unobservable & (not has_initial)))
        found.append(Role(spec=spec, start=0.5, timing=timing))
    if has_initial:
        recorded = np.unique(first_codes[first_codes < len(encounters.states)])
        never_first = states.unobservable & ~np.isin(np.arange(len(states.labels)), states.of_histories[recorded])
        found.append(
            Role(spec=initial.spec(states.labels, never_first), start=0, timing=Timing.OCCASION, only_when_new=True)
        )
    return {role.spec.name: role for role in found}


def _with_dims(role: Role, computed: set[str]) -> Role:
    """Rates that act at different moments meet different times and ages, so their results need different dims.

    ``computed`` are those of ``age``, ``cohort`` and ``seen_before`` that are not the user's own covariates.
    """
    name = role.spec.name
    dims: Mapping[str, str]
    if role.timing is Timing.INTERVAL:
        dims = {"time": "interval", **({"age": f"{name}_age"} if role.only_when_new and "age" in computed else {})}
    elif role.timing is Timing.SIGHTING:
        dims = {"age": "age_seen"} if "age" in computed else {}
    else:
        differing = {"since_release", *computed} - {"seen_before"}
        dims = {"time": "occasion", **{variable: f"{name}_{variable}" for variable in sorted(differing)}}
    return replace(role, spec=replace(role.spec, dims={**dims, **role.spec.dims}))


def _uncertain_states(encounters: Encounters) -> list[int]:
    return [state for among in encounters.uncertain.values() for state in among]


def _check_data(encounters: Encounters, options: MultistateOptions) -> None:
    if options.recovery is not None and encounters.dead is None:
        raise DataError(
            "recovery needs histories with a code for found dead. Read them with dead=..., or with layout='live_dead'."
        )
    if options.identification is not None and not encounters.uncertain:
        raise DataError(
            "identification needs histories with uncertain states. Read them with uncertain={'3': ['1', '2']}."
        )
    among = _uncertain_states(encounters)
    if twice := [state for state in among if among.count(state) > 1]:
        codes = [code for code, own in encounters.uncertain.items() if twice[0] in own]
        raise DataError(
            f"The state {encounters.states[twice[0]]!r} is in the uncertain codes {codes[0]!r} and {codes[1]!r}, and "
            "the model takes one for each state. Write one code for both, and let it stand for all of their states."
        )
