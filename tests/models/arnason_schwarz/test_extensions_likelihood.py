"""Recoveries, emigration, transients, uncertain states and every variable at once, against brute force."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit, logit

import tagmove as tm
from tagmove import engines
from tagmove.facade import inside

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")  # how stanli says that it fell back on interpreting


@dataclass
class Animal:
    size: float
    age: float
    weight: np.ndarray  # by occasion


class System:
    """A random model, its rates as tagmove takes them, and the same rates written out by hand."""

    def __init__(self, seed, occasions=None, everything=False):
        self.rng = rng = np.random.default_rng(seed)
        self.n = occasions or int(rng.integers(3, 5))
        self.states = list("QBZ"[: 3 if everything else rng.integers(1, 4)])
        size, optional = len(self.states), ["recovery", "fidelity", "transience", "identification", "initial_state"]
        self.has = {name for name in optional[: 5 if size > 1 else 3] if everything or rng.random() < 0.65}
        self.intervals = rng.choice([1, 0.5, 2.25], self.n - 1)
        self.vague = self.states[-2:] if "identification" in self.has else []
        self.options = {
            "survival": tm.Rate(effects="age + size"),
            "detection": tm.Rate(by=["time", "state"], effects="seen_before"),
            "movement": tm.Rate(effects="weight"),
            "recovery": tm.Rate(by=["time", "state"]),
            "fidelity": tm.Rate(effects="weight"),
            "transience": tm.Rate(effects="size"),
            "identification": tm.Rate(effects="weight"),
            "initial_state": tm.Rate(effects="size"),
        }
        self.options = {name: rate for name, rate in self.options.items() if name in self.has or name not in optional}
        self.rates = {name: rng.uniform(0.2, 0.9, size) for name in self.options}
        for name in {"detection", "recovery"} & self.options.keys():
            self.rates[name] = rng.uniform(0.2, 0.9, (self.n - 1, size))
        self.rates |= {f"{name}_effect": rng.normal(0, 0.5, 1) for name in self.options if name != "recovery"}
        self.rates["survival_effect"] = rng.normal(0, 0.5, 2)
        self.rates["movement"] = rng.dirichlet(np.ones(size), size)
        self.rates["movement_effect"] = rng.normal(0, 0.5, (1, size, size)) * (1 - np.eye(size))
        if "initial_state" in self.has:
            self.rates["initial_state"] = rng.dirichlet(np.ones(size))
            self.rates["initial_state_effect"] = np.append(0, rng.normal(0, 0.5, size - 1))[None]
        if "identification" in self.has:
            self.rates["identification"][:-2] = 1
        if size == 1:
            del self.options["movement"], self.rates["movement"], self.rates["movement_effect"]

    def animal(self):
        return Animal(self.rng.normal(), self.rng.uniform(0, 3), self.rng.normal(size=self.n))

    def model(self, histories, animals, **own):
        covariates = {
            "size": [each.size for each in animals],
            "marked_at": [each.age for each in animals],
            "weight": np.array([each.weight for each in animals]),
        }
        codes = {
            "dead": "D" if "recovery" in self.has else None,
            "uncertain": {"U": self.vague} if self.vague else None,
        }
        data = tm.Histories(
            histories, covariates=covariates, states=self.states, intervals=self.intervals, **codes, **own
        )
        return self.of(data)

    def of(self, data):
        model = tm.ArnasonSchwarz(data, age_at_release="marked_at", **self.options)
        self.baseline = {name: design.baseline for name, design in inside(model).designs.items()}
        return model

    def shift(self, name, **values):
        return sum(
            slope * (value - self.baseline[name][variable])
            for slope, (variable, value) in zip(self.rates[f"{name}_effect"], values.items(), strict=True)
        )

    def chance(self, name, where, default=None, **values):
        if name not in self.options:
            return default
        return expit(logit(self.rates[name][where]) + self.shift(name, **values))

    def shares(self, name, **values):
        odds = self.rates[name] * np.exp(self.shift(name, **values))
        return odds / odds.sum(axis=-1, keepdims=True)

    def recorded(self, code, state, animal, occasion):
        told = 1
        if self.states[state] in self.vague:
            told = self.chance("identification", state, weight=animal.weight[occasion])
        return told if code == self.states[state] else (1 - told) * (code == "U")

    def step(self, history, animal, first, t, a, b):
        """From one (kind, state) to another, with what was recorded at the end of step t."""
        (was, s), (now, d), code = a, b, history[t + 1]
        nothing = code in "0."
        if was == "dead":
            return (now == "dead") * nothing
        age = animal.age + self.intervals[first:t].sum()
        survival = self.chance("survival", s, age=age, size=animal.size) ** self.intervals[t]
        if now == "dead":
            reported = self.rates["recovery"][t, s] if "recovery" in self.has else 0
            return (1 - survival) * (reported if code == "D" else (1 - reported) * nothing)
        stays = self.chance("fidelity", s, 1, weight=animal.weight[t]) ** self.intervals[t]
        if t == first:
            stays *= 1 - self.chance("transience", s, 0, size=animal.size)
        if now == "away":
            return survival * (1 if was == "away" else 1 - stays) * (s == d) * nothing
        if was == "away" or code == "D":
            return 0
        moves = self.shares("movement", weight=animal.weight[t])[s, d] if len(self.states) > 1 else 1
        p = 0 if code == "." else self.chance("detection", (t, d), seen_before=history[t] not in "0.")
        return survival * stays * moves * (1 - p if nothing else p * self.recorded(code, d, animal, t + 1))

    def paths(self, history, animal, end):
        """Every hidden path with a chance above 0, and that chance."""
        first, size = len(history) - len(history.lstrip("0.")), len(self.states)
        if "initial_state" in self.has:
            start = self.shares("initial_state", size=animal.size)
            found = [([("here", s)], start[s] * self.recorded(history[first], s, animal, first)) for s in range(size)]
        else:
            found = [([("here", self.states.index(history[first]))], 1.0)]
        hidden = [*product(["here", "away"], range(size)), ("dead", 0)]
        for t in range(first, end):
            onward = [
                ([*path, b], p * self.step(history, animal, first, t, path[-1], b)) for path, p in found for b in hidden
            ]
            found = [(path, p) for path, p in onward if p > 0]
        return first, found

    def random_study(self, n=10):
        """Histories written at random, with dots, removals and tags that end early."""
        rng, histories, last, lost = self.rng, [], [], []
        sightings = [*self.states, *("U" if self.vague else "")]
        for row in range(n):
            first = row if row < self.n else int(rng.integers(self.n))
            stop = self.n - 1 if row < self.n else int(rng.integers(first, self.n))
            codes = ["0"] * self.n
            codes[first] = rng.choice(sightings if "initial_state" in self.has else self.states)
            for t in range(first + 1, stop + 1):
                codes[t] = rng.choice(
                    [*sightings, *"000", *("." if row else ""), *("D" if row and "recovery" in self.has else "")]
                )
                if codes[t] == "D":
                    break
            histories.append("".join(codes))
            last.append(stop + 1)
            lost.append(row >= self.n and rng.random() < 0.3)
        animals = [self.animal() for _ in range(n)]
        ends = [
            len(h.rstrip("0.")) - 1 if gone or "D" in h else stop - 1
            for h, gone, stop in zip(histories, lost, last, strict=True)
        ]
        counts = rng.integers(1, 4, n)
        model = self.model(histories, animals, last=last, lost=lost, counts=counts)
        return model, counts, [self.paths(*each) for each in zip(histories, animals, ends, strict=True)]

    def every_history(self):
        sightings = [*self.states, *("U" if self.vague else "")]
        later = [*sightings, "0", *("D" if "recovery" in self.has else "")]
        starts = sightings if "initial_state" in self.has else self.states[:1]
        texts = map("".join, product(starts, *[later] * (self.n - 1)))
        return [text for text in texts if "D" not in text.rstrip("0")[:-1]]


@settings(max_examples=8)
@given(st.integers(0, 10_000))
def test_likelihood_and_states_are_equal_to_path_enumeration(seed):
    system = System(seed)
    model, counts, enumerated = system.random_study()
    chances = [sum(p for _, p in paths) for _, paths in enumerated]
    assert model.log_likelihood(**system.rates) == pytest.approx(counts @ np.log(chances), rel=1e-10)

    where = model.state_probabilities(system.rates)
    expected = xr.zeros_like(where).values
    labels = list(where["state"].values)
    for row, (first, paths) in enumerate(enumerated):
        for path, p in paths:
            for t, (kind, s) in enumerate(path, first):
                label = {"here": system.states[s], "away": "emigrated", "dead": "dead"}[kind]
                expected[row, t, labels.index(label)] += p / chances[row]
    assert_allclose(where.fillna(0), expected, atol=1e-10)


@pytest.mark.parametrize("seed", [0, 1])
def test_the_program_with_free_parameters_gives_what_its_labelled_rates_do(seed):
    system = System(seed, everything=True)
    system.options["recovery"] = tm.Rate(by=[], random="time")
    system.options["initial_state"] = tm.Rate(effects="size", random="cohort")
    system.options["identification"] = tm.Rate(effects="weight", random="time")
    model, *_ = system.random_study()
    target = inside(model).target
    density = engines.start(target.problem.changed(use_prior=0), "embedded")
    point = np.random.default_rng(seed).normal(0, 0.7, (1, target.problem.size))
    (value,), (gradient,) = density.gradient(point)
    rates = target.at(density, point).isel(sample=0)
    assert rates["initial_state"].dims == ("state",) and rates["identification"].sel(state="Q") == 1
    assert model.log_likelihood(**rates) == pytest.approx(value, rel=1e-10)
    direction = np.random.default_rng(2).normal(size=point.shape)
    (up, down), _ = density.gradient(np.vstack([point + 1e-6 * direction, point - 1e-6 * direction]))
    assert (up - down) / 2e-6 == pytest.approx(gradient @ direction[0], rel=1e-5)


@pytest.mark.cmdstan
def test_cmdstan_has_the_same_density_and_gradient():
    problem = inside(System(0, everything=True).random_study()[0]).target.problem
    points = np.random.default_rng(0).normal(0, 0.7, (2, problem.size))
    ours, theirs = (engines.start(problem, engine).gradient(points) for engine in ("embedded", "cmdstan"))
    assert_allclose(ours[0], theirs[0], rtol=1e-10)
    assert_allclose(ours[1], theirs[1], rtol=1e-8, atol=1e-10)


@pytest.fixture(scope="module")
def everything():
    """Every history of one kind of animal, and its chance by enumeration. Others give the covariates a spread."""
    system = System(5, occasions=3, everything=True)
    histories, animal = system.every_history(), system.animal()
    animals = [animal] * len(histories) + [system.animal()]
    model = system.model([*histories, "0Q0"], animals, counts=[20_000] * len(histories) + [1])
    paths = [system.paths(h, animal, h.index("D") if "D" in h else 2)[1] for h in histories]
    return system, model, histories, paths


def test_all_histories_sum_to_one(everything):
    _, model, histories, paths = everything
    assert sum(p for each in paths for _, p in each) == pytest.approx(1)
    definition = inside(model)
    density = engines.start(definition.target.problem, "embedded")
    point = np.random.default_rng(0).normal(size=(1, density.problem.size))
    by_row = definition.algorithm.observed().terms @ density.outputs(point)["log_probability"][0]
    assert np.exp(by_row[: len(histories)]).sum() == pytest.approx(1, abs=1e-12)


def test_simulator_occupancy_and_cells_follow_the_enumerated_chances(everything):
    system, model, histories, paths = everything
    total, chances = 20_000 * len(histories), np.array([sum(p for _, p in each) for each in paths])
    simulated = model.simulate(system.rates, seed=1)
    counts = simulated.to_frame().groupby("history")["count"].sum().reindex(histories, fill_value=0)
    assert counts.sum() == total
    assert np.abs((counts - total * chances) / np.sqrt(total * chances)).max() < 4

    occupancy = system.of(simulated).occupancy(system.rates)["occupancy"].sel(time=2)
    for label, kind in {"emigrated": ("away", None), "dead": ("dead", 0), "B": ("here", 1)}.items():
        share = sum(p for each in paths for path, p in each if path[1] == kind or (path[1][0], None) == kind)
        assert occupancy.sel(state=label) == pytest.approx(total * share, rel=0.002)

    cells = system.of(simulated).predictive(system.rates, seed=1)
    expected = cells["expected"].values[0]
    assert {"U", "found dead"} <= set(cells["state"].values) and "U" in cells["release_state"].values
    assert np.abs((cells["observed"] - expected) / np.sqrt(expected + 1)).max() < 4


def test_long_histories_do_not_underflow():
    steps = 330
    histories = tm.Histories(["1" + "0" * (steps - 1) + code for code in "12"], dead="2")
    model = tm.ArnasonSchwarz(histories, fidelity=tm.Rate(fixed=1))
    rates = {"survival": 0.05, "detection": 0.5, "recovery": 0.25}
    unseen = (steps - 1) * np.log(0.05 * 0.5)  # about 1e-527
    expected = 2 * unseen + np.log(0.05 * 0.5) + np.log(0.95 * 0.25)
    assert model.log_likelihood(**rates) == pytest.approx(expected)
    density = engines.start(inside(model).target.problem.changed(use_prior=0), "embedded")
    (value,), gradient = density.gradient(logit([list(rates.values())]))
    assert value == pytest.approx(expected) and np.isfinite(gradient).all()
