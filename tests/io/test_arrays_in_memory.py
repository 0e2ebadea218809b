import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_array_equal

from lit_mssm.errors import InputError
from lit_mssm.io.containers import as_series
from lit_mssm.io.options import ReadOptions


def test_the_callers_array_is_left_alone():
    data = np.array([[1.0, -9.0], [2.0, 2.0]])
    series = as_series(data, options=ReadOptions(missing=["-9"]))
    assert series.lengths.tolist() == [1, 2]
    assert data[0, 1] == -9 and not np.shares_memory(data, series.values)
    assert as_series(series) is series


def test_masked_values_are_missing():
    series = as_series(np.ma.masked_equal([[1, 0, 3]], 0))
    assert_array_equal(series.values.ravel(), [1, nan, 3])


def test_inputs_hold_their_last_value_if_asked():
    inputs, options = [[nan, 7, nan, 8], [9]], ReadOptions(incomplete="hold")
    series = as_series([[1, 2, 3, 4], [5]], inputs, options)
    assert series.inputs[..., 0].tolist() == [[7, 7, 7, 8], [9, 9, 9, 9]]
    assert series.notes == ["Filled 2 missing input values with the last known one."]


def test_frames_without_options():
    data = np.array([[1.0, 2, 3], [4, 5, 6]])
    assert_array_equal(as_series(pd.DataFrame(data)).values[..., 0], data)
    months = pd.period_range("2024-01", periods=3, freq="M")
    series = as_series(pd.DataFrame(data.T, index=months, columns=["a", "b"]))
    assert (series.ids, series.grid.unit) == (["a", "b"], "month")
    assert_array_equal(series.values[..., 0], data)


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(st.lists(st.tuples(st.integers(0, 3), st.integers(-5, 9)), min_size=1, unique=True))
def test_rows_in_any_order_land_on_their_step(pairs):
    frame = pd.DataFrame(pairs, columns=["who", "when"]).assign(y=range(len(pairs)))
    before = frame.copy()
    series = as_series(frame, options=ReadOptions(id=["who"], time=["when"], step=1))
    assert series.ids == list(dict.fromkeys(str(who) for who, _ in pairs))
    assert np.count_nonzero(~np.isnan(series.values)) == len(pairs)
    for value, (who, when) in enumerate(pairs):
        row = series.ids.index(str(who))
        step = when - int(series.grid.origin) - series.grid.offsets[row]
        assert series.values[row, step, 0] == value
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize(
    "data, inputs, message",
    [
        ([], None, "no series"),
        ([[nan], []], None, "every value of 'y' is missing"),
        ([["a"]], None, "series 0 of the data must hold real numbers"),
        (np.ones((2, 2), complex), None, "real numbers"),
        ([np.ones((2, 2)), np.ones((2, 3))], None, "series 1 has 3 channels"),
        (np.ones((2, 3)), np.ones((2, 2)), "inputs are 2 series of 2 steps"),
        ([[1, 2], [1]], [[1], [1, 2]], "series 0 has 2 steps, and its inputs 1"),
        (np.broadcast_to(1.0, (10**6, 10**3)), None, "limit of 100,000,000 values"),
    ],
)
def test_faults_are_named(data, inputs, message):
    with pytest.raises(InputError, match=message):
        as_series(data, inputs)
