"""Each paper's model in NumPyro, vectorised over cohorts or histories, in double precision.

Each takes the ``data.json`` of a plain export and has that program's parameters and priors, for the options that
`papers` uses. What depends on the data alone is worked out once, in NumPy, and only time is a loop.
"""

from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax, nn
from numpyro import deterministic, factor, sample

numpyro.enable_x64()

Data = Mapping[str, np.ndarray]
Model = Callable[[], None]


def _releases(data: Data) -> np.ndarray:
    """(time, cohort, region): 1 where and when a cohort starts."""
    released = np.zeros((data["n_times"], data["n_cohorts"], data["n_regions"]))
    released[data["release_time"] - 1, np.arange(data["n_cohorts"]), data["release_region"] - 1] = 1
    return released


def _multinomial(data: Data, found: Array) -> Array:
    """The log-likelihood, given the chances of recovery by (time, cohort, region)."""
    recovered = data["recovered"].swapaxes(0, 1)
    seen, never = np.nonzero(recovered), data["released"] - recovered.sum(axis=(0, 2))
    return recovered[seen] @ jnp.log(found[seen]) + never @ jnp.log1p(-found.sum(axis=(0, 2)))


def _dirichlet_rows(concentration: np.ndarray) -> Array:
    """Movement matrices in which a concentration of 0 forbids a move, by breaking a stick along each row."""
    later = np.cumsum(concentration[..., ::-1], axis=-1)[..., ::-1] - concentration
    free = np.nonzero((concentration > 0) & (later > 0))
    shares = sample("movement_share", dist.Beta(concentration[free], later[free]))
    taken = jnp.asarray(concentration > 0, float).at[free].set(shares)
    left = jnp.concatenate([jnp.ones_like(taken[..., :1]), jnp.cumprod(1 - taken[..., :-1], axis=-1)], axis=-1)
    return deterministic("movement", taken * left)


def herring(data: Data) -> Model:
    releases = _releases(data)
    times, _, regions = releases.shape

    def step(alive: Array, now: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        released, transition, recovery = now
        return (alive + released) @ transition, (alive + released) @ recovery

    def model() -> None:
        flat = dist.Dirichlet(np.ones(regions))
        rate = sample("recovery_rate", dist.Uniform().expand([times, regions]))
        site = sample("recovery_site", flat.expand([times, regions]))
        survival = sample("survival", dist.Uniform(0, 1 - rate[:-1]))
        movement = sample("movement", flat.expand([times - 1, regions]))
        transition = jnp.pad(survival[..., None] * movement, [(0, 1), (0, 0), (0, 0)])
        steps = releases, transition, rate[..., None] * site
        _, found = lax.scan(step, jnp.zeros(releases.shape[1:]), steps, unroll=True)
        factor("fates", _multinomial(data, found))

    return model


def telemetry(data: Data) -> Model:
    """A forward pass over all distinct histories at once, with arrays of states by history."""
    history, states = data["history"], int(data["n_states"])
    fixed = data["fixed_survival"][:, 0]
    free = np.nonzero(fixed < 0)
    detection = np.append(data["fixed_detection"].ravel() * data["observable"], 0)  # death is the last state
    if set(detection) != {0, 1} or (data["interval_length"] != 1).any():
        raise ValueError("This version needs even intervals, and detection fixed at 0 or 1.")
    # The chance of each record from each state: not looked for, missed, seen in each state.
    record = np.vstack([np.ones(states + 1), 1 - detection, np.eye(states + 1)[:states]])
    released = (history > 0).argmax(axis=1)
    occasions = np.arange(history.shape[1] - 1)[:, None]
    starts = (occasions == released)[:, None] * np.eye(states + 1)[history[np.arange(len(history)), released] - 1].T
    records = record[np.where(occasions < released, 0, history.T[1:] + 1)].swapaxes(1, 2)

    def step(state: Array, now: tuple[Array, Array, Array]) -> tuple[Array, None]:
        start, transition, recorded = now
        return transition.T @ (state + start) * recorded, None  # 104 steps cannot underflow a double

    def model() -> None:
        estimated = sample("free_survival", dist.Beta(*data["survival_prior"][:, 0][free].T))
        survival = jnp.asarray(fixed).at[free].set(estimated)[data["survival_season"] - 1, :, None]
        movement = _dirichlet_rows(data["movement_prior"][:, 0])[data["movement_season"] - 1]
        living = jnp.concatenate([survival * movement, 1 - survival], axis=2)
        transition = jnp.pad(living, [(0, 0), (0, 1), (0, 0)]).at[:, -1, -1].set(1)
        state, _ = lax.scan(step, jnp.zeros(starts.shape[1:]), (starts, transition, records))
        factor("histories", data["count"] @ jnp.log(state.sum(axis=0)))

    return model


def menhaden(data: Data) -> Model:
    releases = _releases(data) * (data["tag_survival"] * data["released"])[:, None]
    effort, season, regions = data["effort"], data["season"] - 1, int(data["n_regions"])
    relative_effort = effort * (effort > 0).sum(axis=0) / effort.sum(axis=0)
    median, base_sd, season_sd = data["fishing_prior"]

    def step(alive: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        released, onward = now
        return (alive + released) @ onward, alive + released

    def with_still_steps(movement: Array) -> Array:
        return jnp.concatenate([jnp.eye(regions)[None], movement])[data["period"]]

    _, reached = lax.scan(step, np.zeros(releases.shape[1:]), (releases, with_still_steps(data["movement_prior"])))
    possible = np.nonzero(np.asarray(reached) * (effort * data["reporting"])[:, None])
    counts, k = data["recovered"].swapaxes(0, 1)[possible], float(data["fixed_dispersion"])
    filled = np.flatnonzero(counts)

    def model() -> None:
        natural = jnp.exp(sample("log_natural_mortality", dist.Uniform(*np.log(data["natural_mortality_bounds"]))))
        base = sample("base_fishing", dist.LogNormal(np.log(median), base_sd).expand([regions]))
        seasonal = sample("seasonal_fishing", dist.LogNormal(jnp.log(base), season_sd).expand([12, regions]))
        fishing = seasonal.at[data["reference_season"] - 1].set(base)[season] * relative_effort
        total = fishing + natural
        onward = jnp.exp(-total)[..., None] * with_still_steps(_dirichlet_rows(data["movement_prior"]))
        _, alive = lax.scan(step, jnp.zeros(releases.shape[1:]), (releases, onward))
        mean = (alive * (fishing / total * -jnp.expm1(-total) * data["reporting"])[:, None])[possible]
        # The negative binomial without its constant, which NumPyro's own would work out at every gradient.
        factor("counts", counts[filled] @ jnp.log(mean[filled]) - (counts + k) @ jnp.log(mean + k))

    return model


def perch(data: Data) -> Model:
    shares = data["key"][0] / data["key"].sum()
    releases = (_releases(data) * data["tag_survival"][:, None])[:, None] * shares[:, None, None]
    times, n_ages, _, regions = releases.shape
    ages = data["first_age"] + np.arange(n_ages)
    ageing = np.eye(n_ages)[np.minimum(np.arange(n_ages) + 1, n_ages - 1)].T
    fishing_bounds, natural_bounds, inflection_bounds, slope_bounds, _ = data["bounds"]

    def model() -> None:
        full = sample("fishing_mortality", dist.Uniform(*fishing_bounds).expand([times, regions]))
        natural = sample("natural_mortality", dist.Uniform(*natural_bounds))
        inflection = sample("selectivity_inflection", dist.Uniform(*inflection_bounds).expand([2]))
        slope = sample("selectivity_slope", dist.Uniform(*slope_bounds).expand([2]))
        movement = sample("movement_centre", dist.Dirichlet(np.ones(regions)).expand([regions]))
        curve = nn.log_sigmoid(slope[0] * (ages - inflection[0])) + nn.log_sigmoid(slope[1] * (inflection[1] - ages))
        fishing = jnp.exp(curve - curve.max())[:, None, None] * full[:, None, None]  # (time, age, cohort, region)
        total = fishing + natural

        def step(alive: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
            released, survival = now
            present = (alive + released) @ movement
            return jnp.tensordot(ageing, present * survival, 1), present

        _, present = lax.scan(step, jnp.zeros(releases.shape[1:]), (releases, jnp.exp(-total)))
        caught = (present * (fishing / total * -jnp.expm1(-total))).sum(axis=1)
        factor("fates", _multinomial(data, caught * data["reporting"][:, None]))

    return model


MODELS: dict[str, Callable[[Data], Model]] = {build.__name__: build for build in (herring, telemetry, menhaden, perch)}
