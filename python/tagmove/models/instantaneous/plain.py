"""Data and labels for ``stan/plain/instantaneous_rates.stan``, whose kinds are the cohorts and then the others."""

from itertools import product

import numpy as np

from tagmove.data.cohorts import TAGS_RETURNED
from tagmove.data.encounters import Encounters
from tagmove.data.state_codes import FOUND_DEAD
from tagmove.inference.plain import Plain, PlainVariable, refuse, refuse_other_options
from tagmove.models.instantaneous.options import RATES, TIMINGS
from tagmove.models.instantaneous.sources import Observation
from tagmove.models.instantaneous.structure import ZERO, InstantaneousStructure
from tagmove.rates.design import RateDesign
from tagmove.tables.grids import Axes

_EXPRESSED = (
    *RATES,
    *("movement_timing", "missed_carcass", "effort", "periods", "since_release", "ages", "intervals", "steps_per_year"),
    *("shared_level", "max_liberty", "impossible", "dispersion"),
)
_OBSERVATIONS = (
    *("release_time", "last_time", "release_region", "tags_at_release", "released", "recovery_cohort", "recovery_time"),
    *("recovery_region", "recovery_fate", "tags_returned", "recovered", "history", "history_count"),
)
_OPTION_OF = {name: name for name in RATES if name != "movement"} | {
    "catchability": "fishing_mortality",
    "movement_rate": "movement",
}
_HAZARDS = ("natural_mortality", "fishing_mortality", "catchability", "release_rate", "shedding", "movement_rate")
_N_DATES = 5  # they have the first nine moments of all the dates of a cohort, and so stand for them
_ESTIMATED, _NOT_FOLLOWED = -1, -1


def plain_form(structure: InstantaneousStructure) -> Plain:
    refuse_other_options(structure.options, _EXPRESSED)
    _refuse_what_it_lacks(structure)
    calendar = structure.calendar
    n_regions = len(structure.regions)
    layout = _Layout(structure)
    returns, entry = layout.returns()
    rate_of_effort = (
        np.zeros((len(calendar.times), n_regions)) if structure.effort is None else structure.effort.of_fleet(0)
    )
    data = {
        "n_regions": n_regions,
        "n_times": len(calendar.times),
        "n_kinds": len(layout.profiles),
        "step_length": calendar.lengths,
        "effort": rate_of_effort * calendar.lengths[:, None],
        "carcass_stays": int(structure.carcass_stays),
        "movement_timing": TIMINGS.index(structure.timing) + 1,
        **returns,
        **layout.dates(),
        **layout.histories(),
        **layout.movement(),
    }
    if shared := structure.shared_names:
        data["shared_level"] = [int(name in shared) for name in _HAZARDS]
    variables = {}
    for name in _OPTION_OF:
        data |= layout.rate(name)
        if design := layout.design(name):
            variables[name] = _listed(name, design.grid.axes)
    if design := layout.design("movement"):
        *others, origin, destination = design.grid.axes.items()
        matrices = _listed("movement", dict(others))
        variables["movement"] = PlainVariable({**matrices.axes, **dict([origin, destination])}, matrices.squeeze)

    is_history = entry == 0
    entry[is_history] = len(returns["recovered"]) + layout.n_cohorts + 1 + np.arange(is_history.sum())
    positions = {"times": calendar.times, "regions": structure.regions}
    return Plain(data=data, observations=_OBSERVATIONS, variables=variables, entry=entry, positions=positions)


def _refuse_what_it_lacks(structure: InstantaneousStructure) -> None:
    if structure.fleets:
        refuse("rates or effort by fleet", "Pool the fleets")
    if any(len(np.unique(own.time)) < len(own.time) for own in structure.calendar.own):
        refuse("several searches in one time step", "Give all the data the same steps")
    for name, design in structure.designs.items():
        grid = design.grid
        if design.term_names or design.deviations:
            refuse(f"the {'effects' if design.term_names else 'random effect'} of {name}", "Use classes in by")
        if only_fixed_by := [each for each in grid.names if each not in grid.by]:
            refuse(f"{name} that is fixed by {only_fixed_by[0]} and does not vary by it", "Add that to by")
        if TAGS_RETURNED in grid.names:
            refuse(f"{name} by {TAGS_RETURNED}")
        if design.spec.is_row and ((grid.fixed_values > 0) & (grid.fixed_values < 1)).any():
            refuse("movement that is fixed at a value other than 0 or 1")


def _quadrature(shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A few points from 0 to 1 and their weights, for each row of shares on an even grid (Golub & Welsch 1969)."""
    grid = np.linspace(0, 1, shares.shape[1])
    polynomials = np.linalg.qr(np.sqrt(shares)[:, :, None] * np.vander(grid, _N_DATES, increasing=True))[0]
    points, vectors = np.linalg.eigh(np.einsum("cgi,g,cgj->cij", polynomials, grid, polynomials))
    return points.clip(0, 1), vectors[:, 0] ** 2


def _listed(name: str, axes: Axes) -> PlainVariable:
    """A rate as one list of values. Several dims become one, whose labels join theirs."""
    if not axes:
        return PlainVariable({f"{name}_cell": ["all"]}, [f"{name}_cell"])
    if len(axes) == 1:
        return PlainVariable(axes)
    return PlainVariable({f"{name}_cell": [", ".join(map(str, labels)) for labels in product(*axes.values())]})


class _Layout:
    def __init__(self, structure: InstantaneousStructure) -> None:
        self._structure, profiles, own = structure, structure.profiles, structure.calendar.own
        self.profiles = np.argsort(profiles.tags == 0, kind="stable")
        self.n_cohorts = int((profiles.tags > 0).sum())
        self._position = np.argsort(self.profiles)
        self._first_time = np.array([each.time[0] for each in own])[profiles.data_set]
        steps = np.arange(len(structure.calendar.times)) - self._first_time[self.profiles, None]
        self._step = np.maximum(steps, 0)
        self._profile = np.broadcast_to(self.profiles[:, None], steps.shape)

    def design(self, name: str) -> RateDesign | None:
        """That of a rate of the plain program, unless the program assumes the same as the model."""
        option = _OPTION_OF.get(name, name)
        design = self._structure.designs.get(option)
        if (
            design is None
            or design.spec.name != name
            or design.spec.is_trivial
            or (option in self._structure.designs.assumed and name != "reporting")
        ):
            return None
        return design

    def rate(self, name: str) -> dict[str, object]:
        details = {"reporting": 2, "detection": 2, "movement_rate": len(self._structure.regions)}.get(name)
        cells = np.stack([self._cells(name, detail) for detail in range(details or 1)], axis=2)
        if name in ("tag_survival", "tag_retention"):
            origin = self._structure.gaps.groupby("profile")["origin"].first().reindex(self.profiles, fill_value=0)
            cells = cells[np.arange(len(cells)), 0, 0, origin]
        elif details is None:
            cells = cells[:, :, 0]
        design = self.design(name)
        fixed = np.where(design.grid.free, _ESTIMATED, design.grid.fixed_values)[:, 0] if design else np.zeros(0)
        prior = design.grid.prior if design else np.zeros((0, 2))
        return {f"n_{name}": len(fixed), f"fixed_{name}": fixed, f"{name}_prior": prior, f"{name}_cell": cells}

    def movement(self) -> dict[str, object]:
        size = len(self._structure.regions)
        design = self.design("movement")
        prior = np.where(design.grid.free, design.grid.prior, design.grid.fixed_values) if design else np.zeros(0)
        matrices = prior.reshape(-1, size, size)
        matrix = self._cells("movement", 0)[:, :, -1] // size  # from the cell of its last row
        return {"n_movement": len(matrices), "movement_prior": matrices, "movement_cell": matrix}

    def returns(self) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The data, and the position in ``log_lik`` of each of the model's outcomes; 0 for a history."""
        structure = self._structure
        profiles = self._structure.profiles
        cohorts = self.profiles[: self.n_cohorts]
        gaps = structure.gaps[profiles.tags[structure.gaps["profile"]] > 0]
        found = gaps[gaps["observation"] != Observation.NOTHING]
        never = gaps[gaps["observation"] == Observation.NOTHING]
        tells_fates = np.array([each.tells_fates for each in structure.sources])[profiles.data_set[found["profile"]]]
        entry = np.zeros(sum(len(each.outcomes.table) for each in structure.sources), int)
        entry[found["outcome"]] = 1 + np.arange(len(found))
        entry[never["outcome"]] = 1 + len(found) + self._position[never["profile"]]
        data = {
            "n_cohorts": self.n_cohorts,
            "release_time": (self._first_time + profiles.first)[cohorts] + 1,
            "last_time": (self._first_time + profiles.step[:, -1])[cohorts] + 1,
            "release_region": gaps.groupby("profile")["origin"].first() + 1,
            "tags_at_release": profiles.tags[cohorts],
            "released": profiles.count[cohorts],
            "n_recoveries": len(found),
            "recovery_cohort": self._position[found["profile"]] + 1,
            "recovery_time": self._first_time[found["profile"]] + found["start"] + found["steps"],
            "recovery_region": found["region"] + 1,
            "recovery_fate": (found["observation"] % 2 + 1) * tells_fates,
            "tags_returned": found["observation"] // 2 + 1,
            "recovered": found["count"],
        }
        return {name: np.asarray(values) for name, values in data.items()}, entry

    def dates(self) -> dict[str, object]:
        """Optional data, and absent where there are no dates."""
        structure = self._structure
        if not structure.has_dates:
            return {}
        cohorts = self.profiles[: self.n_cohorts]
        profiles = structure.profiles
        fish = structure.time_left[cohorts]
        fish[:, -1] += fish.sum(axis=1) == 0
        time_left, date_share = _quadrature(fish)
        own = [structure.calendar.own[number] for number in profiles.data_set[cohorts]]
        is_cut = profiles.step[cohorts, -1] == [len(each.time) - 1 for each in own]
        last_share = np.where(is_cut, [each.last_share for each in own], 1.0)
        return {"n_dates": _N_DATES, "time_left": time_left, "date_share": date_share, "last_share": last_share}

    def histories(self) -> dict[str, object]:
        """One for each of the model's outcomes. A search that was not made has a detection of 0."""
        structure = self._structure
        n_searches = len(self._structure.calendar.times) + 1
        codes, profiles, counts = [], [], []
        for number, (source, own) in enumerate(zip(structure.sources, structure.calendar.own, strict=True)):
            if not isinstance(real := source.data, Encounters):
                continue
            rows = source.example_rows
            occasion = np.arange(len(real.times))
            seen = real.codes[rows]
            coded = np.where(seen >= 0, source.regions[np.maximum(seen, 0)] + 1, 0)
            coded = np.where(seen == FOUND_DEAD, len(structure.regions) + 1 + real.harvested[rows, None], coded)
            coded[(occasion < real.first[rows, None]) | (occasion > real.end[rows, None])] = _NOT_FOLLOWED
            padding = (own.time[0], n_searches - own.time[0] - len(occasion))
            codes += np.pad(coded, ((0, 0), padding), constant_values=_NOT_FOLLOWED).tolist()
            profiles += (self._position[structure.profiles.of_rows_in(number)[rows]] + 1).tolist()
            counts += source.outcomes.table["count"].tolist()
        data: dict[str, object] = {
            "n_histories": len(codes),
            "history": codes,
            "history_kind": profiles,
            "history_count": counts,
        }
        reports = np.array([each.is_telemetry and each.reports_harvest for each in structure.sources], int)
        if reports.any():
            data["reports_harvest"] = reports[structure.profiles.data_set[self.profiles]]
        return data

    def _cells(self, name: str, detail: int) -> np.ndarray:
        """(profile, time, region): the value that applies, from 1; or 0."""
        structure = self._structure
        design = self.design(name)
        option = _OPTION_OF.get(name, name)
        if design is None:
            return np.zeros((*self._profile.shape, len(structure.regions)), int)
        if name == "detection":
            places = structure.detection_at(self._profile, self._step, dead=bool(detail))
        else:
            places = structure.at(option, self._profile, self._step, detail)
        context = np.maximum(places - structure.offset[option], 0) // design.spec.width
        return np.where((places == ZERO) | design.blocked[context], 0, design.cell[context] + 1)
