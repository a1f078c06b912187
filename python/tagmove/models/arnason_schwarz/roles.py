"""Which rates a model has, and the part that each plays."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from tagmove.data.encounters import Encounters
from tagmove.errors import DataError
from tagmove.models.arnason_schwarz import initial
from tagmove.models.arnason_schwarz.options import MultistateOptions, States
from tagmove.rates.families import Probability, Shares
from tagmove.rates.spec import RateSpec


class Timing(Enum):
    """The occasions whose time and covariates a rate takes."""

    INTERVAL = (0, -1)  # those that start the steps
    SIGHTING = (1, None)  # those that end them
    OCCASION = (0, None)  # all

    @property
    def occasions(self) -> slice:
        return slice(*self.value)


@dataclass(frozen=True, kw_only=True)
class Role:
    spec: RateSpec
    start: float  # a plausible logit
    timing: Timing = Timing.INTERVAL
    per_unit_time: bool = False  # rather than per step
    needs_search: bool = False  # it acts only if the animal was looked for
    at_release: bool = False  # it acts only at the animal's first release


def roles(encounters: Encounters, states: States, options: MultistateOptions, unsampled: np.ndarray) -> dict[str, Role]:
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
        Role(spec=probability("survival"), start=lifetime, per_unit_time=True),
        Role(spec=detection, start=-0.5, timing=Timing.SIGHTING, needs_search=True),
        Role(spec=movement, start=-1.5),
    ]
    if encounters.dead is not None:
        found.append(Role(spec=probability("recovery", np.isin(occasions[:-1], encounters.unreported)), start=-1.5))
    if options.fidelity is not None:
        found.append(Role(spec=probability("fidelity"), start=lifetime + 1, per_unit_time=True))
    if options.transience is not None:
        found.append(Role(spec=probability("transience", ~has_releases[:-1]), start=-1.5, at_release=True))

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
            Role(spec=initial.spec(states.labels, never_first), start=0, timing=Timing.OCCASION, at_release=True)
        )
    return {role.spec.name: role for role in found}


def with_dims(role: Role, computed: set[str]) -> Role:
    """Rates that act at different moments meet different times and ages, so their results need different dims.

    ``computed`` are those of ``age``, ``cohort`` and ``seen_before`` that are not the user's own covariates.
    """
    name = role.spec.name
    dims: Mapping[str, str]
    if role.timing is Timing.INTERVAL:
        dims = {"time": "interval", **({"age": f"{name}_age"} if role.at_release and "age" in computed else {})}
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
