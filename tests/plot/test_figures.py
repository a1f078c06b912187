import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import tagmove as tm
from tests.designs import design

mp = tm.metapopulation
NAMES = ["_north", r"$\bad{$", *"CDEFGHIJ"]


def shown(axes):
    """All the text in the figure, once it has been drawn."""
    figure = np.ravel(axes)[0].figure
    figure.savefig(io.BytesIO())
    return " ".join(text.get_text() for text in figure.findobj(plt.Text))


@pytest.fixture(scope="module")
def ten_regions():
    options = {"reporting": 0.8, "steps_per_year": 1, "likelihood": "multinomial"}
    rates = {"natural_mortality": 0.2, "fishing_mortality": 0.3, "movement": 0.7 * np.eye(10) + 0.03}
    data = tm.SpatialBrownie(design([[3000] * 10] * 3, 3, NAMES), **options).simulate(rates, seed=1)
    return tm.SpatialBrownie(data, **options).maximize(starts=1)


@pytest.mark.parametrize("draw", [tm.plot.flows, tm.plot.mortality])
def test_ten_regions_with_awkward_names(ten_regions, draw):
    text = shown(draw(ten_regions))
    assert "_north" in text and r"\$\bad{\$" in text and "simulated" in text


def test_rates_are_drawn_where_the_summary_puts_them(perch_fit):
    ax = plt.subplots()[1]
    assert tm.plot.selectivity(perch_fit, ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata(), tm.summary(perch_fit, "selectivity")["median"])
    assert "MU3" in shown(tm.plot.mortality(perch_fit)) and "age 3" in shown(tm.plot.rate(perch_fit, "survival", age=3))
    with pytest.raises(tm.DataError, match="age='9'"):
        tm.plot.rate(perch_fit, "survival", age=9)


def test_figures_of_fit(herring_fit, small_fits):
    assert (
        tm.plot.recoveries(herring_fit).lines[1].get_ydata().sum()
        == tm.datasets.wcvi_herring().recoveries["count"].sum()
    )
    assert "1951" in shown(tm.plot.residuals(herring_fit)) and "Mortality" in shown(tm.plot.mortality(herring_fit))
    assert "prior in grey" in shown(tm.plot.movement(herring_fit)) and "1947" in shown(
        tm.plot.flows(herring_fit, interval=1947)
    )
    text = shown(tm.plot.comparison(small_fits))
    assert "alike" in text and "simulated" in text


def test_figures_of_telemetry(pws_study, pws_fit):
    assert "Hinchinbrook" in shown(tm.plot.detections(pws_study))
    bars = [abs(bar.get_height()) for ax in tm.plot.passages(pws_study).flat for bar in ax.patches]
    assert sum(bars) == len(pws_study.passages)
    states = tm.ArnasonSchwarz.from_telemetry(pws_study, directional=True).state_probabilities(pws_fit, draws=2)
    assert "State of sim-001 (simulated data)" in shown(tm.plot.state_probabilities(states, animal="sim-001"))


def test_the_key():
    key = tm.AgeLengthKey(pd.DataFrame({"length": [10, 10, 20], "age": [1, 2, 2], "count": [3, 1, 5]}))
    np.testing.assert_allclose(tm.plot.age_length_key(key).images[0].get_array(), [[0.75, 0.25], [0, 1]])


def test_figures_of_populations():
    habitat = mp.habitats(seed=1)
    curves = {name: mp.equilibrium(name, habitat=habitat, exploitation=[0, 0.1], seed=1) for name in ("diff", "gwof")}
    np.testing.assert_allclose(tm.plot.site_biomass(curves)[2, 0].lines[1].get_ydata(), curves["gwof"]["biomass"][1])
    np.testing.assert_allclose(tm.plot.habitat_biomass(curves)[0, 0].lines[0].get_xdata(), habitat)
    assert "Effective sites" in shown(tm.plot.exploitation(curves))
    assert "GWOF" in shown(tm.plot.trajectory(mp.trajectory("gwof", habitat=habitat, starts=3, seed=1)))
