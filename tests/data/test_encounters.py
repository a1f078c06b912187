import numpy as np
import pytest

import tagmove as tm
from tagmove.data.state_codes import MISSED
from tagmove.facade import inside


@pytest.fixture
def histories():
    return tm.Histories(["A0B0", "0BA0", "A.00"], counts=[3, 1, 2], lost=[False, True, False], last=[4, 4, 3])


def test_the_span_of_each_history(histories):
    found = inside(histories)
    assert found.first.tolist() == [0, 1, 0]
    assert found.last.tolist() == [3, 3, 2]
    assert found.end.tolist() == [3, 2, 2]
    assert found.texts() == ["A0B0", "0BA0", "A.00"]


def test_gaps_run_to_the_next_sighting_or_the_last_chance(histories):
    gaps = inside(histories).gaps()[["row", "start", "from", "stop", "to"]]
    assert gaps.values.tolist() == [[0, 0, 0, 2, 1], [0, 2, 1, 3, MISSED], [1, 1, 1, 2, 0], [2, 0, 0, 2, MISSED]]


def test_copies_leave_the_original_alone(histories):
    taken = inside(histories).take(np.array([2, 0]), count=[7, 8])
    assert taken.texts() == ["A.00", "A0B0"] and taken.count.tolist() == [7, 8]
    assert "weight" in histories.with_covariates(weight=[1, 2, 3]).to_frame()
    assert len(histories) == 6 and "weight" not in histories.to_frame()
    with pytest.raises(AttributeError):
        histories.states = ("B", "A")
