"""The gap likelihood against the textbook forward algorithm, on one engine (TAGMOVE_ENGINE)."""

import os
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from measure import in_fresh_process

import tagmove as tm
from tagmove import engines
from tagmove.engines.interface import Problem, with_includes
from tagmove.facade import inside

ARRAYS, GATES = ["Spawning", "Interior"], ["Hinchinbrook", "Strait", "Passages"]
MOVES = {
    **{array: ["Sound"] for array in ARRAYS},
    **{gate: ["Sound", "Gulf"] for gate in GATES},
    "Sound": ARRAYS + GATES,
    "Gulf": GATES,
}


def herring_sized(scale: int) -> tm.ArnasonSchwarz:
    """Simulated: 326 fish (times ``scale``), 104 weeks, 8 states with death, and 4 seasons."""
    states = [*ARRAYS, "Sound", *GATES, "Gulf"]
    options = {
        "survival": tm.Rate(by=["season", "state"], fixed=dict.fromkeys(ARRAYS + GATES, 1), prior=(2, 2)),
        "detection": tm.Rate(fixed=1),
        "movement": tm.Rate(by=["season", "state"], prior=2),
        "unobservable": ["Sound", "Gulf"],
        "moves": MOVES,
    }
    design = tm.Histories(
        [[0] * week + ["Spawning"] + [0] * (103 - week) for week in (1, 1, 54)],
        counts=np.array([60, 64, 202]) * scale,
        last=[37, 104, 104],
        states=states,
        occasions=pd.DataFrame({"season": np.repeat(list("abcd"), [22, 30, 22, 30])}),
    )
    movement = [
        [0.5, 0, 0.5, 0, 0, 0, 0],
        [0, 0.3, 0.7, 0, 0, 0, 0],
        [0.05, 0.01, 0.75, 0.09, 0.05, 0.05, 0],
        [0, 0, 0.25, 0.36, 0, 0, 0.39],
        [0, 0, 0.2, 0, 0.5, 0, 0.3],
        [0, 0, 0.22, 0, 0, 0.45, 0.33],
        [0, 0, 0, 0.02, 0.06, 0.02, 0.9],
    ]
    survival = np.ones((4, 7))
    survival[:, [2, 6]] = np.array([[0.84], [0.99], [0.91], [0.97]])
    simulated = tm.ArnasonSchwarz(design, **options).simulate({"survival": survival, "movement": movement}, seed=1)
    return tm.ArnasonSchwarz(simulated, **options)


def textbook(model: tm.ArnasonSchwarz, *, per_animal: bool) -> Problem:
    structure, designs = inside(model).structure, inside(model).designs
    tracks, counts = structure.sequences, structure.encounters.count
    if per_animal:
        tracks, counts = tracks.take(np.repeat(np.arange(len(counts)), counts)), np.ones(counts.sum())
    size = len(structure.states.labels)

    def slots(name: str) -> np.ndarray:
        pinned = designs[name].grid.pinned.ravel()
        return np.where(np.isnan(pinned), 2 + np.cumsum(np.isnan(pinned)), 1 + np.nan_to_num(pinned)).astype(int)

    stay = np.tile(np.eye(size, dtype=bool), (len(designs["movement"].grid.pinned) // size, 1)).ravel()
    free = np.isnan(designs["movement"].grid.pinned).ravel() & ~stay
    parameters = dict(list(inside(model).target.problem.parameters.items())[:3])
    data = {
        "n_states": size,
        "n_seasons": len(structure.interior.transition),
        "n_times": tracks.codes.shape[1],
        "n_histories": len(counts),
        "season": structure.regime_at[0] + 1,
        "y": np.where(tracks.codes < 0, size, tracks.codes) + 1,
        "first": tracks.first + 1,
        "last": tracks.end + 1,
        "count": counts,
        **{f"n_{name.removesuffix('_logit')}": number for name, number in parameters.items()},
        "survival_slots": slots("survival"),
        "detection_slots": slots("detection"),
        "movement_slots": np.where(free, 2 + np.cumsum(free), 1 + stay),
    }
    return Problem(with_includes(Path(__file__).with_name("forward.stan").read_text()), data, parameters)


def likelihood(model: tm.ArnasonSchwarz) -> Problem:
    problem = inside(model).target.problem
    return replace(problem, data={**problem.data, "use_prior": 0})


def gradient_times(*problems: Problem) -> list[float]:
    """Microseconds for a gradient of each, timed in turn; the best of 15 rounds."""
    densities = [engines.start(problem, None) for problem in problems]
    point = np.random.default_rng(1).normal(0, 0.5, problems[0].size)
    (value, gradient), (other, other_gradient) = (density.gradient(point[None]) for density in densities[:2])
    np.testing.assert_allclose([*value, *gradient[0]], [*other, *other_gradient[0]], rtol=1e-9)
    times = np.zeros((15, len(problems)))
    for attempt, i in np.ndindex(times.shape):
        points = np.tile(point, (20 if i == 1 else 500, 1))
        start = time.perf_counter()
        densities[i].gradient(points)
        times[attempt, i] = (time.perf_counter() - start) / len(points) * 1e6
    return list(times.min(axis=0))


def fit() -> float:
    return tm.summary(herring_sized(1).fit(seed=1, progress=False))["ess_bulk"].min()


if __name__ == "__main__":
    model = herring_sized(1)
    ours, theirs, tenfold = gradient_times(
        likelihood(model), textbook(model, per_animal=True), likelihood(herring_sized(10))
    )
    print(
        f"326 fish: {ours:.0f} us against {theirs:.0f} us, {theirs / ours:.0f} times faster; same density and gradient"
    )
    print(f"3,260 fish: {tenfold:.0f} us, {tenfold / ours:.2f} times the cost")
    if folder := os.environ.get("TAGMOVE_REFERENCE_DATA"):
        model = tm.ArnasonSchwarz(tm.read_histories(Path(folder) / "canada_geese" / "geese.inp"))
        ours, theirs = gradient_times(likelihood(model), textbook(model, per_animal=False))
        print(f"geese: {ours:.0f} us against {theirs:.0f} us, {theirs / ours:.0f} times faster")
    print("herring-sized fit: {:.1f} s, {:.2f} GB, least bulk ESS {:.0f}".format(*in_fresh_process(fit)))
