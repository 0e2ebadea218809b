"""Lists and dicts of pandas objects, MultiIndex and nested frames, and the order of axes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from lit_mssm.data.clock import time_labels
from lit_mssm.data.conforming import layout_of
from lit_mssm.errors import FitWarning, InputError
from lit_mssm.io.containers import as_inputs, as_series, as_series_like_fit
from lit_mssm.io.options import ReadOptions

pytestmark = pytest.mark.filterwarnings("error::lit_mssm.FitWarning")

X = np.random.default_rng(0).normal(size=(3, 5, 2))
DAYS = pd.date_range("2024-01-01", periods=5)


def frames(index=None, values=X):
    return [pd.DataFrame(x, index, ["a", "b"]) for x in values]


def stacked(names=("instances", "timepoints"), times=range(5), columns=("a", "b")):
    index = pd.MultiIndex.from_product([range(3), times], names=names)
    return pd.DataFrame(X.reshape(15, 2), index, list(columns))


def long():
    return stacked(("id", "time")).reset_index()


FORMS = {
    "columns in another order": lambda: [*frames()[:2], frames()[2][["b", "a"]]],
    "a dict": lambda: dict(enumerate(frames())),
    "newest first": lambda: [frame[::-1] for frame in frames(DAYS)],
    "zoned": lambda: [frame[::-1] for frame in frames(DAYS.tz_localize("Asia/Tokyo"))],
    "periods": lambda: [frame[::-1] for frame in frames(DAYS.to_period())],
    "durations": lambda: [frame[::-1] for frame in frames(DAYS - DAYS[0])],
    "dates as text": lambda: [frame[::-1] for frame in frames(DAYS.astype(str))],
    "years": lambda: [frame[::-1] for frame in frames(range(2001, 2006))],
    "a date column": lambda: [frame.assign(date=DAYS)[::-1] for frame in frames()],
    "groups": lambda: [group for _, group in long().sample(frac=1, random_state=0).groupby("id")],
    "sktime": stacked,
    "sktime's names": lambda: stacked(columns=["var_0", "var_1"]),
    "unnamed levels": lambda: stacked((None, None), columns=["var_0", "var_1"]),
    "dates outermost": lambda: stacked(("firm", "when"), DAYS).swaplevel().sort_index(),
    "nested": lambda: pd.DataFrame({c: [f[c][::-1] for f in frames(DAYS)] for c in "ab"}),
    "nested arrays": lambda: pd.DataFrame({"a": list(X[..., 0]), "b": list(X[..., 1])}),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_series(form):
    series = as_series(FORMS[form]())
    assert_array_equal(series.values, X)
    assert series.ids == ["0", "1", "2"]


@pytest.mark.parametrize("fitted", ["newest first", "dates outermost", "a date column"])
@pytest.mark.parametrize("new", ["newest first", "a dict", "dates outermost", "nested"])
def test_new_series_may_come_in_another_form(fitted, new):
    layout = layout_of(as_series(FORMS[fitted]()))
    assert_array_equal(as_series_like_fit(FORMS[new](), None, ReadOptions(), layout).values, X)


def test_new_columns_are_matched_to_the_fit_by_name():
    layout = layout_of(as_series(frames()))
    swapped = [frame[["b", "a"]] for frame in frames()]
    assert_array_equal(as_series_like_fit(swapped, None, ReadOptions(), layout).values, X)
    with pytest.raises(InputError, match="'b'"):
        renamed = [frame.rename(columns={"b": "c"}) for frame in frames()]
        as_series_like_fit(renamed, None, ReadOptions(), layout)


def test_an_index_gives_gaps_and_times_and_keys_give_ids():
    whole = pd.Series(X[0, :, 0], DAYS)
    series = as_series({"p": whole.drop(DAYS[2]), "none": whole[:0], "q": whole[3:]})
    assert np.isnan(series.values[0, :, 0]).tolist() == [False, False, True, False, False]
    assert time_labels(series, 1, np.array([0])) == ["2024-01-04"]
    assert (series.ids, series.all_ids) == (["p", "q"], ["p", "none", "q"])


def test_row_numbers_are_no_times():
    groups = [group["a"] for _, group in long().sort_values("time").reset_index().groupby("id")]
    series = as_series(groups)
    assert series.grid is None
    assert_array_equal(series.values, X[..., :1])
    with pytest.warns(FitWarning, match="order given, since their index holds row numbers"):
        assert_array_equal(as_series([frame[::-1] for frame in frames()]).values, X[:, ::-1])


def test_a_multiindex_over_columns_of_years_is_wide():
    index = pd.MultiIndex.from_tuples([("p", 1), ("p", 2), ("q", 1)], names=["land", "sex"])
    frame = pd.DataFrame(X[..., 0], index, range(2001, 2006))
    assert_array_equal(as_series(frame, options=ReadOptions(id=["land", "sex"])).values, X[..., :1])


def test_inputs_are_matched_by_id_time_and_name():
    values = dict(zip("pqr", (pd.Series(x, DAYS) for x in X[..., 0]), strict=True))
    p, q, r = frames(DAYS, 10 * X)
    inputs = {"r": r[["b", "a"]], "p": p, "q": q[::-1]}
    series = as_series(values, inputs)
    assert_array_equal(series.values, X[..., :1])
    assert_array_equal(series.inputs, 10 * X)
    assert_array_equal(as_series(X[..., 0], [p, q, r[["b", "a"]]]).inputs, 10 * X)
    assert_array_equal(as_series(X[..., 0], stacked()).inputs, X)
    assert_array_equal(as_inputs(inputs, "they", series, list("pqr")), 10 * X)


@pytest.mark.parametrize(
    ("data", "inputs", "message"),
    [
        ([frames()[0], frames()[1][["a"]]], None, "series '1' has the columns 'a' and series '0'"),
        ([frames(DAYS)[0], frames()[1]], None, "series '1' has a RangeIndex"),
        (frames(DAYS[[0, 1, 1, 2, 3]]), None, "2024-01-02 twice"),
        (frames(DAYS), [pd.Series(0.0, DAYS.shift(1))] * 3, "different times"),
        ({"time": [1, 2], "y": [3, 4]}, None, "make it a DataFrame"),
        ({"p": [1, 2]}, {"q": [1, 2]}, "the inputs lack series 'p'"),
        ([np.ones((2, 7)), np.ones((2, 9))], None, r"\(channel, time\), as in aeon"),
    ],
)
def test_a_mismatch_is_named(data, inputs, message):
    with pytest.raises(InputError, match=message):
        as_series(data, inputs)


@pytest.mark.parametrize("data", [X.swapaxes(1, 2), [x.T for x in X]])
def test_aeons_axes_bring_a_warning(data):
    with pytest.warns(FitWarning, match=r"5 channels of 2 steps.*\(series, channel, time\)"):
        as_series(data)


def test_a_blank_row_of_a_wide_frame_keeps_its_place():
    values = X[..., 0].copy()
    values[1] = np.nan
    series = as_series(pd.DataFrame(values))
    assert (series.ids, series.left_out) == (["0", "2"], ((1, "1"),))
