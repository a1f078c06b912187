"""The plain instantaneous-rate program follows each history whole, so it is an oracle for the tuned one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tagmove as tm
from tagmove.errors import muted
from tagmove.facade import inside
from tests.designs import assert_same_posterior, at_random_point, dated_returns, design, mixed_tags, rebuilt
from tests.models.plain_support import Export, draw_at

BY_GROUP = tm.Rate(by=["group"], fixed={"reward": 1})
SEARCHES = tm.Histories(
    ["0E.W0", "W0.0D", "WW.E0", "W0.0X", "0W.00", "E.00E", "0000W"],
    counts=[3, 2, 1, 2, 4, 1, 1],
    states=["E", "W"],
    dead="D",
    censored="X",
    occasions=range(2000, 2005),
)
STUDIES = {
    "continuous": (
        [SEARCHES, mixed_tags()[0]],
        {
            "fishing_mortality": tm.Rate(by=["since_release", "region"]),
            "since_release": [0, 1],
            "release_rate": tm.Rate(by=["time"]),
            "hooking_mortality": 0.3,
            "reporting": tm.Rate(by=["group", "fate"], fixed={"reward": 1}),
            "tag_survival": tm.Rate(by=["region"]),
            "detection": tm.Rate(by=["status"]),
        },
    ),
    "before": (mixed_tags(), {"reporting": BY_GROUP, "movement_timing": "before", "missed_carcass": "lost"}),
    "after": (
        design([[80, 60]] * 2, 3),
        {"effort": [[1, 2], [0, 1], [3, 1]], "intervals": [1, 2, 0.5], "movement_timing": "after"}
        | {"movement": tm.Rate(by=["time"]), "reporting": 0.5},
    ),
    "max_liberty": (design([[80, 60]] * 4, 5), {"reporting": 0.5, "max_liberty": 2}),
    "dates": (dated_returns(), {"reporting": 0.5, "effort": [[1, 2], [2, 1], [0.3, 0.2]]}),
    "dates, before": (dated_returns(), {"reporting": 0.5, "movement_timing": "before", "max_liberty": 2}),
    "one region": (tm.Histories(["1101", "10D0", "0110"], dead="D"), {}),
}


def study(name):
    data, options = STUDIES[name]
    planned = tm.InstantaneousRates(data, **options)
    simulated = planned.simulate(at_random_point(planned, 1)[0], seed=1)
    return rebuilt(planned, [SEARCHES, simulated[1]] if name == "continuous" else simulated)


@pytest.mark.parametrize("name", STUDIES)
def test_each_outcome_has_the_chance_that_the_tuned_program_gives(name, tmp_path):
    model = study(name)
    export, definition = Export(model, tmp_path), inside(model)
    stan = export.stan()
    draw = draw_at(stan, np.random.default_rng(1).normal(-1, 0.5, stan.n_unconstrained))
    estimates = export.labelled(draw).isel(chain=0, draw=0)
    shapes = model.prior(1, seed=1).isel(chain=0, draw=0)
    rates = {name: values.values.reshape(shapes[name].shape) for name, values in estimates.items()}
    tuned = definition.outcomes.terms @ np.log(definition.observed.probabilities(definition.table_at(rates)))
    log_lik, counts = (draw.draws(each)[0, 0] for each in ("log_lik", "log_lik_count"))
    assert_allclose(log_lik[export.entry], tuned, rtol=1e-8, atol=1e-12)
    assert (counts[export.entry] == definition.outcomes.table["count"]).all()
    assert log_lik @ counts == pytest.approx(model.log_likelihood(**rates), rel=1e-9)


@pytest.mark.slow
def test_the_two_programs_have_one_posterior(tmp_path):
    options = {"reporting": BY_GROUP, "fishing_mortality": tm.Rate(by=["region"])}
    planned = tm.InstantaneousRates(mixed_tags(fish=40), **options)
    model = rebuilt(planned, planned.simulate(at_random_point(planned, 1)[0], seed=1))
    settings = {"seed": 1, "chains": 2, "draws": 3000, "warmup": 300, "progress": False}
    with muted():
        plain, tuned = tm.fit_export(model.export(tmp_path, plain=True), **settings), model.fit(**settings)
    names = ["natural_mortality", "fishing_mortality", "reporting", "shedding", "tag_retention", "movement_rate"]
    assert_same_posterior(*(fit["posterior"][names] for fit in (plain, tuned)))
    assert tm.compare({"plain": plain, "tuned": tuned})["delta_loo"].max() < 3


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"natural_mortality": tm.Rate(effects="elapsed")}, "the effects of natural_mortality"),
        ({"fishing_mortality": tm.Rate(random="time")}, "the random effect of fishing_mortality"),
        ({"reporting": tm.Rate(by=["group", "tags_returned"])}, "reporting by tags_returned"),
        ({"reporting": tm.Rate(fixed={"reward": 1})}, "reporting that is fixed by group"),
    ],
)
def test_what_cannot_be_expressed_is_refused_by_name(options, named, tmp_path):
    with pytest.raises(tm.DataError, match=named):
        tm.InstantaneousRates(mixed_tags(), **{"reporting": BY_GROUP} | options).export(tmp_path, plain=True)
