import io
import json
from itertools import combinations, pairwise

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import pdist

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


def draws_of(size, times=1):
    """Movement that no model need be fitted for."""
    names = [f"Northern part of sound number {i}" for i in range(size)]
    rng = np.random.default_rng(size)
    shares = 0.6 * np.eye(size) + 0.4 * rng.dirichlet(np.full(size, 0.4), (times, size))
    values = shares * rng.uniform(0.99, 1, (1, 9, 1, 1, 1))
    coords = {"interval": 2001 + np.arange(times), "origin": names, "destination": names}
    return xr.Dataset({"movement": (("chain", "draw", *coords), values)}, coords)


def test_many_regions_get_a_heat_map_of_what_is_identifiable():
    draws = draws_of(5, times=2)
    medians, first = draws["movement"].median(("chain", "draw")).values, draws["origin"].values[0]
    draws.attrs["unidentifiable"] = json.dumps([f"movement[2002, {first}, {first}]"])
    ax = tm.plot.movement(draws)[0, 0]
    np.testing.assert_allclose(ax.images[0].get_array(), [medians[0, 0], *medians.mean(axis=0)[1:]])
    assert "mean over interval where identifiable" in ax.get_title().replace("\n", " ")
    ax = tm.plot.movement(draws, time=2002)[0, 0]
    assert ax.texts[0].get_text().endswith("?") and "? not identifiable" in ax.get_xlabel()
    assert ax.images[0].get_array().mask.sum() == 1
    assert tm.plot.movement(draws, ax=plt.subplots(5, 5)[1]).shape == (5, 5)


@pytest.mark.parametrize(("size", "on_a_coast"), [(2, False), (5, False), (12, False), (12, True)])
def test_no_label_of_the_flows_hides_another(size, on_a_coast):
    draws = draws_of(size)
    coast = {name: (i, i % 3) for i, name in enumerate(draws["origin"].values)}
    ax = tm.plot.flows(draws, coordinates=coast if on_a_coast else None)
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert len(boxes) > 2 * size and not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert all(box.x0 >= 0 and box.x1 <= ax.figure.bbox.x1 for box in boxes)
    moves = (draws["movement"].median(("chain", "draw")) >= 0.02).sum() - size
    assert len(ax.patches) == moves + size


@pytest.mark.parametrize("second", [None, (0, 0), (1, np.nan), "ab", (1, 2, 3)])
def test_bad_coordinates_are_refused(second):
    draws = draws_of(2)
    places = dict(zip(draws["origin"].values, [(0, 0), second][: 1 + (second is not None)], strict=False))
    with pytest.raises(tm.DataError, match="coordinates"):
        tm.plot.flows(draws, coordinates=places)


def test_a_chain_of_regions_is_drawn_in_its_order():
    chain, draws = [2, 0, 3, 1, 4], draws_of(5)
    draws["movement"][:] = 0.6 * np.eye(5)
    for i, j in pairwise(chain):
        draws["movement"][..., i, j] = draws["movement"][..., j, i] = 0.2
    places = np.array([circle.center for circle in tm.plot.flows(draws).patches[-5:]])
    np.testing.assert_allclose(np.linalg.norm(np.diff(places[chain], axis=0), axis=1), pdist(places).min())


def test_crowded_regions_are_numbered_with_a_key():
    draws = draws_of(12)
    names = draws["origin"].values
    ax = tm.plot.flows(draws, coordinates={name: (i % 4, i // 4) for i, name in enumerate(names)})
    key = [text.get_text().replace("\n", " ") for text in ax.get_legend().get_texts()]
    assert key == [f"{i + 1}: {name}" for i, name in enumerate(names)]
    assert {str(i + 1) for i in range(12)} <= {text.get_text() for text in ax.texts}


@pytest.mark.parametrize(("size", "inches", "texts_in_a_cell"), [(5, 4.5, 2), (12, 5.5, 1), (12, 3.5, 0)])
def test_a_small_heat_map_writes_only_what_fits(size, inches, texts_in_a_cell):
    figure, ax = plt.subplots(figsize=(inches, inches), layout="constrained")
    tm.plot.movement(draws_of(size), ax=ax)
    figure.draw_without_rendering()
    assert len(ax.texts) == texts_in_a_cell * size**2
    assert ("intervals" in ax.get_title()) == (texts_in_a_cell == 2)
    boxes = [text.get_window_extent() for text in (*ax.texts, *ax.get_xticklabels(), *ax.get_yticklabels())]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
