"""Each plain program gives the tuned one's posterior on real data."""

import numpy as np
import pytest

import tagmove as tm
from tagmove.errors import muted
from tagmove.results import container, outcomes
from tests.models.plain_support import Export

pytestmark = pytest.mark.slow


def herring(request):
    return tm.MatrixRecovery(tm.datasets.wcvi_herring())


def geese(request):
    return tm.ArnasonSchwarz(tm.read_histories(request.getfixturevalue("outside") / "canada_geese" / "geese.inp"))


def menhaden(request):
    folder, by_month = request.getfixturevalue("outside") / "menhaden_coston", {"columns": {"time": "month"}}
    returns = tm.TagReturns(folder / "releases.csv", folder / "recoveries.csv", **by_month)
    options = tm.datasets.simulated_menhaden().options | {"effort": folder / "effort.csv"}
    return tm.SpatialBrownie(returns, **options, **by_month, dispersion=2.5, impossible="drop")


def perch(request):
    mix = {1: 0, 2: 16, 3: 8, 4: 4, 5: 2, 6: 1}
    return tm.AgeStructured(tm.datasets.erie_perch(), age_length_key=mix, reporting=tm.datasets.erie_perch_reporting())


@pytest.mark.parametrize("build", [herring, geese, menhaden, perch])
def test_the_posterior_is_that_of_the_tuned_program(build, request, tmp_path):
    with muted():  # of the short chains
        model = build(request)
        fit = model.fit(seed=1, chains=2, draws=300, progress=False, engine="embedded", pointwise=False)
    export = Export(model, tmp_path)
    stan = export.stan()
    starts = np.random.default_rng(1).normal(-1, 0.2, (2, stan.n_unconstrained))  # so that a short warmup will do
    draws = stan.sample(chains=2, inits=starts, warmup=150, samples=250, seed=1, refresh=0)
    plain = export.labelled(draws)
    ours, tuned = tm.summary(plain), tm.summary(container.group(fit, "posterior")[list(plain)])
    ours = ours.loc[tuned.index][tuned["sd"] > 1e-12]
    tuned = tuned.loc[ours.index]

    error = np.sqrt(sum(table["sd"] ** 2 / table["ess_bulk"] for table in (ours, tuned)))
    distance, widths = abs(ours["mean"] - tuned["mean"]) / error, ours["sd"] / tuned["sd"]
    print(f"{len(ours)} means within {distance.max():.1f} errors; sd ratios {widths.min():.2f} to {widths.max():.2f}")
    print(f"{draws.divergences.sum()} divergent; R-hat {ours['r_hat'].max():.3f}; ESS {ours['ess_bulk'].min():.0f}")
    assert distance.max() < 4.5
    assert widths.median() == pytest.approx(1, abs=0.1)

    by_outcome = np.concatenate(list(outcomes.log_likelihood_blocks(fit)))[outcomes.kinds(fit)]
    difference = draws.draws("log_lik").mean(axis=(0, 1))[export.entry] - by_outcome.mean(axis=1)
    assert (abs(difference) <= 0.5 * by_outcome.std(axis=1) + 1e-9).all()
