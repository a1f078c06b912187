import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit

import tagmove as tm
from tagmove import engines
from tagmove.facade import inside
from tests.designs import monte_carlo_error

RELEASES = ["A0000", "B0000", "0A000", "0B000"]


def model(data=None, **rates):
    occasions = pd.DataFrame({"time": range(1, 6), "flow": [3.0, 1, 4, 1, 5]})
    design = tm.Histories(
        RELEASES * 3, counts=[40] * 12, covariates={"site": np.repeat(list("xyz"), 4)}, occasions=occasions
    )
    return tm.ArnasonSchwarz(data or design, **rates)


RANDOM = {
    "survival": tm.Rate(effects="flow", random="time", sd_prior=(0, 2)),
    "detection": tm.Rate(by=[], random="time", fixed={3: 1}, sd_prior=0.5),
    "movement": tm.Rate(effects="flow", random="site"),
}


def test_deviations_give_the_likelihood_of_the_free_rates_that_they_make():
    rates = model(**RANDOM | {"movement": tm.Rate(random="site")}).prior(1, seed=2).isel(chain=0, draw=0)
    random = RANDOM | {"movement": tm.Rate(random="site")}
    data = model(**random).simulate(rates, seed=1)
    target = inside(model(data, **random)).target
    outputs = engines.start(target.problem, "embedded").outputs(target.prior_points(1, np.random.default_rng(1)))
    rates = target.label(outputs).isel(sample=0)
    by_hand = (
        logit(rates["survival"].values)
        + (rates["survival_deviation"].values + rates["survival_effect"].item() * np.array([0.75, -1.25, 1.75, -1.25]))[
            :, None
        ]
    )
    assert_allclose(rates["survival_by_interval"], expit(by_hand))
    assert rates["detection_by_time"].sel(time=3) == 1
    free = model(
        data, survival=tm.Rate(by=["time", "state"]), detection=tm.Rate(by=["time"]), movement=tm.Rate(by=["site"])
    )
    realised = {name: rates[f"{name}_by_{dim}"] for name, dim in zip(RANDOM, ["interval", "time", "site"], strict=True)}
    fitted = target.definition.outcomes.total(outputs["log_probability"][0])
    assert free.log_likelihood(**realised) == pytest.approx(fitted) == model(data, **random).log_likelihood(**rates)


def test_the_programs_prior_is_the_stated_one():
    target = inside(model(**RANDOM | {"detection": tm.Rate(by=[], random="time", sd_prior=0.5)})).target
    density, points = engines.start(target.problem, "embedded"), np.zeros((2, target.problem.size))
    for name, part in target.problem.split(points[1]):
        part[:] = 0.7 if name.endswith(("standard", "raw_sd")) else 0
    rates, stepped = target.at(density, points), target.at(density, points + 1e-7)
    stated = 0
    for name, law in {
        "survival": stats.uniform(0, 2),
        "detection": stats.halfnorm(0, 0.5),
        "movement": stats.halfnorm(),
    }.items():
        sd, size = rates[f"{name}_sd"].values, target.problem.parameters[f"{name}_standard"]
        stated += law.logpdf(sd) + np.log(stepped[f"{name}_sd"].values - sd) + size * stats.norm.logpdf([0, 0.7])
    assert np.diff(density.outputs(points)["log_prior"].ravel()) == pytest.approx(np.diff(stated), abs=1e-5)
    drawn = model(**RANDOM).prior(2000, seed=1)
    assert stats.kstest(drawn["detection_sd"].values.ravel(), stats.halfnorm(0, 0.5).cdf).pvalue > 0.01


def test_simulate_draws_the_deviations_from_an_sd():
    random = model(survival=tm.Rate(by=[], random="time"))
    rates = {"survival": 0.5, "detection": 1, "movement": np.eye(2)}

    def spread(sd):
        return np.std([random.simulate(rates | {"survival_sd": sd}, seed=s).m_array().iloc[0, 1] for s in range(12)])

    assert spread(2) > 3 * spread(0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: model(survival=tm.Rate(by=["time"], random="time")), "already free by time"),
        (lambda: model(movement=tm.Rate(by=[], random="state")), "already free by state"),
        (lambda: model(survival=tm.Rate(random="year")), "'year', which these data lack"),
        (lambda: tm.Rate(sd_prior=2), "Name one"),
        (lambda: tm.Rate(random="time", sd_prior=(2, 1)), "lower and then a higher"),
        (lambda: model(**RANDOM).maximize(), "no maximum likelihood"),
    ],
)
def test_what_cannot_be_is_refused(build, message):
    with pytest.raises(tm.DataError, match=message):
        build()


@pytest.mark.filterwarnings("ignore:[12] of 4,000 draws diverged")  # in the long tail of the sd
def test_the_dippers_random_years(outside):
    flow = pd.read_csv(outside / "dipper_random_years" / "flow.csv").iloc[:, -1]
    occasions = pd.DataFrame({"time": range(1, 8), "flow": [*((flow - flow.mean()) / flow.std()), 0]})
    data = tm.read_histories(outside / "dipper" / "dipper.inp", groups=["male", "female"], occasions=occasions)
    # Beta(3.5, 3.5) is close to the reference's normal prior of precision 1.5 on the logit.
    survival = tm.Rate(
        by=[], effects="flow", random="time", sd_prior=(0, 10), prior=(3.5, 3.5), effect_sd=(5 / 6 / 1.5) ** 0.5
    )
    fit = tm.ArnasonSchwarz(data, survival=survival, detection=tm.Rate(by=["time"])).fit(
        seed=1, target_accept=0.995, progress=False
    )
    table = tm.summary(fit)
    yearly = table.filter(like="by_interval", axis=0)
    reference_error = 0.01  # its two chains differ by up to 0.009
    error = abs(yearly["mean"] - [0.645, 0.451, 0.526, 0.621, 0.589, 0.643])
    assert (error < reference_error + 5 * monte_carlo_error(yearly)).all()
    assert table.loc["survival_sd", "median"] == pytest.approx(0.32, abs=0.05)
