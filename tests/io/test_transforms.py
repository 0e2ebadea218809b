"""Transforms, their Jacobians and their inverses, against values worked out another way."""

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose
from scipy.stats import zscore

from lit_mssm.data import transforms
from lit_mssm.data.transforms import transformed
from lit_mssm.errors import InputError
from lit_mssm.io.containers import as_series

Y = np.random.default_rng(0).lognormal(size=(3, 9, 2))
INVERTIBLE = ["log", "log1p", "difference", "log_difference", "log1p,difference,difference"]


def test_steps_apply_in_order_to_each_series_by_itself():
    series = transformed(as_series(Y), ["log_difference", "standardize"])
    assert np.isnan(series.values[:, 0]).all()
    assert_allclose(series.values[:, 1:], zscore(np.log(Y[:, 1:] / Y[:, :-1]), axis=1))
    assert transformed(series, ["log,difference,standardize"]) is series
    assert_allclose(transformed(series, ["log1p"]).values, np.log(1 + Y))


@pytest.mark.parametrize("names", INVERTIBLE)
def test_the_jacobian_is_that_of_finite_differences(names):
    y = np.array([2.0, 0.5, 3.0, nan, 1.5, 4.0, 0.7, 2.2])

    def forward(values):
        return transformed(as_series([values]), [names]).values.ravel()

    kept = np.flatnonzero(~np.isnan(forward(y)))
    slopes = [(forward(y + 1e-7 * (np.arange(8) == t)) - forward(y))[kept] / 1e-7 for t in kept]
    found = transforms.log_jacobian(transformed(as_series([y]), [names]))
    assert found == pytest.approx([np.linalg.slogdet(slopes)[1]], abs=1e-5)


@pytest.mark.parametrize("names", INVERTIBLE)
def test_the_true_future_is_undone_to_the_true_values(names):
    future = transformed(as_series(Y), [names]).values[:, None, 6:]
    undo = transforms.forecast_inverse(transformed(as_series(Y[:, :6]), [names]))
    assert_allclose(undo(future[[2, 0]], np.array([2, 0]))[:, 0], Y[[2, 0], 6:])


def test_standardized_increments_are_undone_with_the_series_own_moments():
    series = transformed(as_series([[0, 1, 4], [0, 10, nan, 30, 60]]), ["difference,standardize"])
    paths = transforms.forecast_inverse(series)(np.ones((2, 1, 2, 1)), np.arange(2))
    assert paths.reshape(2, 2).tolist() == [[7, 10], [90, 120]]


@pytest.mark.parametrize("names", [*INVERTIBLE, "log,standardize,difference"])
def test_whole_series_are_undone(names):
    series = transformed(as_series(Y), [names])
    assert_allclose(transforms.undo_samples(np.nan_to_num(series.values), [names], series), Y)


def test_series_with_nothing_left_join_those_left_out():
    data = {"short": [1], "good": [1, 2, 4], "empty": [], "flat": [0.1, 0.2, 0.3], "z": [3, 1, 2]}
    series = transformed(as_series(data), ["difference", "standardize"])
    assert (series.ids, series.all_ids) == (["good", "z"], list(data))
    assert ["'short', 'empty', 'flat'" in note for note in series.notes] == [True]


def test_faults_are_named():
    dated = {"p": pd.Series([1, 0, 2], pd.date_range("2024-01-01", periods=3))}
    with pytest.raises(InputError, match="series 'p' has y = 0 at time 2024-01-02.* log1p"):
        transformed(as_series(dated), ["log_difference"])
    with pytest.raises(InputError, match="takes log, log1p, .*; got 'sqrt'"):
        transformed(as_series(Y), ["sqrt"])
    with pytest.raises(InputError, match="leaves no value of 'y'"):
        transformed(as_series([[1], [2]]), ["difference"])
