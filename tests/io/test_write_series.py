from dataclasses import replace

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from lit_mssm.errors import InputError
from lit_mssm.io.containers import as_series
from lit_mssm.io.options import ReadOptions
from lit_mssm.io.read import read_series
from lit_mssm.io.write import write_series, write_table


@pytest.fixture
def series():
    values = np.random.default_rng(0).normal(size=(3, 4, 2)) * [1e9, 1e-9]
    values[0, 1] = values[1, 2:] = values[2, 0, 1] = nan
    plain = as_series(values, inputs=np.arange(12.0).reshape(3, 4))
    return replace(plain, ids=["007", "=1+1", "a,b"], labels=["1", "0", "1"])


@pytest.mark.parametrize("suffix", [".npz", ".csv", ".tsv", ".parquet"])
@pytest.mark.parametrize("constant", [False, True])
def test_round_trip(tmp_path, series, suffix, constant):
    if constant:
        series.values[..., 0] = series.values[..., 0] * 0 + 5
    path = tmp_path / f"out{suffix}"
    write_series(path, series)
    back = read_series(ReadOptions(str(path)))
    assert_array_equal(back.values, series.values)
    assert_array_equal(back.inputs[:, :2], series.inputs[:, :2])
    for name in "ids", "labels", "channels", "input_names":
        assert getattr(back, name) == getattr(series, name)
    assert list(tmp_path.iterdir()) == [path]


def test_npz_holds_extras_and_whole_labels(tmp_path, series):
    write_series(tmp_path / "a.npz", series, {"states": np.ones(2)})
    with np.load(tmp_path / "a.npz") as arrays:
        assert arrays["label"].tolist() == [1, 0, 1]
        assert arrays["states"].tolist() == [1, 1]


@pytest.mark.parametrize("name, message", [("a.npy", "no room for inputs"), ("a.mat", "end it in")])
def test_unfit_formats(tmp_path, series, name, message):
    with pytest.raises(InputError, match=message):
        write_series(tmp_path / name, series)


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    ids = ["=1+1", "-5", "007", "@a", "-1+2", "x\r=1"]
    numbers = np.array([-0.1, nan, 1, 2, 3, 4], dtype=np.float32)
    write_table(tmp_path / "a.csv", {"series": ids, "+p": numbers})
    assert (tmp_path / "a.csv").read_text() == (
        "series,'+p\n'=1+1,-0.1\n-5,\n007,1.0\n'@a,2.0\n'-1+2,3.0\n\"x\n=1\",4.0\n"
    )
