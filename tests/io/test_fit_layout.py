import json
import pickle

import numpy as np
import pandas as pd
import pytest

from lit_mssm.data.clock import time_labels
from lit_mssm.data.conforming import conform, layout_of
from lit_mssm.errors import InputError
from lit_mssm.io.containers import as_series
from lit_mssm.io.options import ReadOptions
from lit_mssm.io.read import read_like_fit, reading_defaults


@pytest.fixture
def layout(read):
    series = read(
        "who,when,a,b,kind\np,2024-01-01,1,2,5\np,2024-01-02,3,X,5\n",
        id=["who"],
        values=["a", "b"],
        label="kind",
        missing=["X"],
    )
    return json.loads(json.dumps(layout_of(series)))


def test_predict_reuses_the_fits_columns(tmp_path, layout):
    path = tmp_path / "new.csv"
    path.write_text("B;other;A;when;who\n2;0;1;2024-01-09;q\nX;1;3;2024-01-10;q\n")
    assert reading_defaults(ReadOptions(str(path)), layout).label is None
    series = read_like_fit(ReadOptions(str(path)), layout)
    assert (series.ids, series.values[0, 0].tolist()) == (["q"], [1, 2])
    assert series.grid.offsets.tolist() == [8]
    assert time_labels(series, 0, np.array([2])) == ["2024-01-11"]


def test_a_file_that_explains_itself_needs_no_flags(tmp_path, layout):
    (tmp_path / "new.csv").write_text("series,date,b,a\nq,2023-12-31,2,1\n")
    series = read_like_fit(ReadOptions(str(tmp_path / "new.csv")), layout)
    assert (series.values.ravel().tolist(), series.grid.offsets.tolist()) == ([1, 2], [-1])
    np.savez(tmp_path / "new.npz", y=np.ones((1, 3, 2)))
    assert read_like_fit(ReadOptions(str(tmp_path / "new.npz")), layout).channels == ["a", "b"]


def test_the_label_of_a_wide_fit_is_not_read_as_a_step(tmp_path, read):
    layout = layout_of(read("id,jan,feb,kind\np,1,2,7\nq,3,4,8\n", label="kind"))
    (tmp_path / "new.csv").write_text("id,mar,apr,may,kind\nr,5,6,7,9\n")
    series = read_like_fit(ReadOptions(str(tmp_path / "new.csv")), layout)
    assert series.values.ravel().tolist() == [5, 6, 7]


def test_days_of_one_week_suit_a_business_day_fit(read):
    layout = layout_of(read("date,y\n2024-01-04,1\n2024-01-05,2\n2024-01-08,3\n"))
    series = conform(read("date,y\n2024-01-11,1\n2024-01-12,2\n"), layout)
    assert time_labels(series, 0, np.array([2])) == ["2024-01-15"]


def test_mismatches_are_refused(read, layout):
    with pytest.raises(InputError, match=r"2 channels \('a', 'b'\), but .* \('a', 'c'\)"):
        conform(read("id,date,a,c\np,2024-01-01,1,2\n"), layout)
    with pytest.raises(InputError, match="these series have 1 channel"):
        conform(as_series(np.ones((1, 2))), layout)
    with pytest.raises(InputError, match="fitted on no inputs"):
        conform(as_series(np.ones((1, 2, 2)), np.ones((1, 2))), layout)
    with pytest.raises(InputError, match="step of 1 day, but .* step of 1 week"):
        conform(read("id,date,a,b\np,2024-01-01,1,2\np,2024-01-08,2,3\n"), layout)


def test_new_series_need_not_show_the_fits_finest_step(tmp_path, read):
    layout = layout_of(read("t,y\n0,1\n2,2\n4,3\n6,4\n8,5\n10,6\n11,7\n"))
    (tmp_path / "new.csv").write_text("t,y\n0,1\n2,2\n")
    series = read_like_fit(ReadOptions(str(tmp_path / "new.csv")), layout)
    np.testing.assert_array_equal(series.values.ravel(), [1, np.nan, 2])


def arms(*cells):
    return "t,y,arm,dose\n" + "".join(f"{t},0.5,{cell},7\n" for t, cell in enumerate(cells))


def test_a_text_input_becomes_indicators(read):
    series = read(arms("None", "low", "", "High", "LOW"), inputs=["arm", "dose"], incomplete="hold")
    assert series.input_names == ["arm=low", "arm=None", "dose"]
    assert series.inputs[0, :, :2].tolist() == [[0, 1], [1, 0], [1, 0], [0, 0], [1, 0]]
    assert any("the reference level is 'High'" in note for note in series.notes)


@pytest.mark.parametrize("cells", ["cba", "bc", "cc", "aa"])
def test_new_data_are_coded_by_the_fits_levels(tmp_path, read, cells):
    layout = json.loads(json.dumps(layout_of(read(arms(*"abc"), inputs=["arm", "dose"]))))
    (tmp_path / "new.csv").write_text(arms(*cells))
    series = conform(read_like_fit(ReadOptions(str(tmp_path / "new.csv")), layout), layout)
    assert series.inputs[0].tolist() == [[cell == "b", cell == "c", 7] for cell in cells]


def test_a_level_that_the_fit_never_saw_is_refused(read):
    layout = layout_of(read(arms(*"ab"), inputs=["arm"]))
    with pytest.raises(InputError, match="'arm' has 'A1', but the model was fitted on 'a', 'b'"):
        conform(read(arms("A1", "b"), inputs=["arm"]), layout)


def test_a_saved_fit_keeps_its_levels_and_its_zone():
    from lit_mssm import StateSpaceMixture

    times = pd.date_range("2024-03-30 14:00", periods=12, freq="h", tz="Europe/Berlin")
    frame = pd.DataFrame({"id": np.repeat(list("abcd"), 12), "time": list(times) * 4})
    frame["sex"] = np.repeat(list("FFMM"), 12)
    frame["y"] = np.random.default_rng(0).normal(size=48) + 5 * (frame.sex == "M")
    frame.loc[frame.time == times[-1], "y"] = np.nan  # this row gives the forecast its input
    model = StateSpaceMixture(1, "linear", options={"state_dim": 1}, columns={"inputs": ["sex"]})
    model = pickle.loads(pickle.dumps(model.fit(frame)))
    fitted = model.forecast(horizon=1, as_frame=True)
    men = model.forecast(frame[frame.sex == "M"], horizon=1, as_frame=True)
    assert set(fitted.time) == set(men.time) == {pd.Timestamp("2024-03-31 01:00+01:00")}
    np.testing.assert_allclose(men["mean"], fitted["mean"][2:], atol=0.2)
