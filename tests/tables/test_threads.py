import numpy as np
import pyarrow as pa
import pytest

from tagmove.tables import threads


@pytest.fixture(params=[1, 3], autouse=True)
def n_threads(request, monkeypatch):
    monkeypatch.setattr(pa, "cpu_count", lambda: request.param)


def test_results_keep_their_order():
    assert list(threads.in_threads(str, range(50))) == [str(i) for i in range(50)]


def test_the_earliest_fault_is_reported_although_a_later_one_was_met_first():
    def parts():
        yield from (1, 0)
        raise OSError

    results = threads.in_threads(lambda part: 1 / part, parts())
    assert next(results) == 1
    with pytest.raises(ZeroDivisionError):
        next(results)


def test_slices_give_what_whole_columns_give(monkeypatch):
    monkeypatch.setattr(threads, "SLICE_ROWS", 4)
    values, positions = np.arange(10.0) ** 2, np.arange(-1, 9, dtype=np.int8).reshape(5, 2)
    np.testing.assert_array_equal(threads.in_slices(np.add, values, values[::-1]), values + values[::-1])
    np.testing.assert_array_equal(threads.looked_up(values, positions), values[positions])
