import io

import matplotlib.pyplot as plt
import numpy as np
import pytest

import tagmove as tm
from tests.designs import design


def test_panels_show_the_right_cell(herring_fit, herring_mle):
    cell = {"origin": "S", "destination": "N"}
    panel = tm.plot.movement(herring_fit)[0, 1]
    np.testing.assert_allclose(
        panel.lines[0].get_ydata(), herring_fit.posterior["movement"].sel(cell).median(("chain", "draw"))
    )
    assert panel.get_title() == "to N" and panel.figure.axes[0].get_ylabel() == "from S"
    _, axes = plt.subplots(2, 2)
    assert tm.plot.movement(herring_mle, name="transition", ax=axes)[0, 1] is axes[0, 1]
    np.testing.assert_allclose(axes[0, 1].lines[0].get_ydata(), herring_mle.estimates["transition"].sel(cell))
    with pytest.raises(tm.DataError, match="2 by 2"):
        tm.plot.movement(herring_fit, ax=axes[0, 0])


def test_labels_stay_text_and_simulated_data_say_so():
    model = tm.MatrixRecovery(design([[5000, 5000]] * 2, 2, regions=["$\\frac{$", "_b"]))
    returns = model.simulate({"transition": [[0.5, 0.2], [0.2, 0.5]], "recovery": [[0.1, 0.02], [0.02, 0.1]]}, seed=1)
    figure = tm.plot.movement(tm.MatrixRecovery(returns, transition="constant").maximize())[0, 0].figure
    figure.savefig(io.BytesIO())
    assert "simulated" in figure.get_suptitle()
