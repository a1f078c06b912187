import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import tagmove as tm
from tagmove.formats import detection_order


@pytest.mark.parametrize("n_animals", [1, 127, 128, 700])
def test_the_order_and_the_repeats_are_those_of_a_plain_sort(n_animals, monkeypatch):
    monkeypatch.setattr(detection_order, "SLICE_ROWS", 1000)
    monkeypatch.setattr(pa, "cpu_count", lambda: 2)
    rng, size = np.random.default_rng(n_animals), 4000
    times = pd.to_datetime(["1800-01-01", "1969-12-31", "2018-04-25", "2200-01-01"], utc=True).as_unit("us")
    given = pd.DataFrame(
        {
            "animal": rng.permutation(np.arange(size) % n_animals).astype(str),
            "time": times[rng.integers(4, size=size)],
            "station": rng.choice(["a", "b"], size),
            "tag": np.arange(size).astype(str),
            "receiver": rng.choice(["r", "s"], size),
        }
    )
    expected = given.drop_duplicates(["animal", "time", "station", "receiver"]).sort_values(["animal", "time"])
    found = tm.read_detections([given[:10], given[10:2500], given[2500:]])
    assert found.to_numpy().tolist() == expected.to_numpy().tolist()
    assert found.attrs["duplicates"] == size - len(expected) > 0
