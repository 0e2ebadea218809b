"""Structural variograms and kriging, against statsmodels' Kalman filter and dense algebra."""

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal, t
from statsmodels.tsa.statespace.structural import UnobservedComponents

from lit_mssm.auto.forecasts.kriging import Regression, krige
from lit_mssm.auto.forecasts.mixing import Forecasts
from lit_mssm.auto.forecasts.variograms import N_COORDINATES, structural_variograms
from lit_mssm.models.own_layout import Link

RANDOM = np.random.default_rng(0)
VALUES = RANDOM.normal(size=40).cumsum() + RANDOM.normal(size=40)
PAST, FUTURE = torch.tensor([*range(-39, -12), *range(-9, 1)]), torch.arange(1, 5)
LAGS = torch.arange(44.0).double()


def local_level(noise, walk):
    return noise * LAGS.sign() + walk * LAGS / 2


def no_columns(count=1):
    empty = torch.zeros(count, 0).double()
    return Regression(empty[:, None].expand(-1, len(PAST) + len(FUTURE), -1), empty, empty)


def test_a_walk_in_noise_is_that_of_the_kalman_filter():
    ratios, values = [(1.0, 0.3), (0.2, 1.0)], torch.tensor(VALUES)[None, PAST + 39]
    table = torch.stack([local_level(*pair) for pair in ratios])
    found = krige(table, PAST, FUTURE, values, no_columns())
    gappy, likelihoods = np.where(np.isin(np.arange(40), PAST + 39), VALUES, np.nan), []
    model = UnobservedComponents(gappy, "local level", use_exact_diffuse=True)
    for number, pair in enumerate(ratios):
        scale = np.nanmean(model.filter(pair).standardized_forecasts_error[0, PAST[1:] + 39] ** 2)
        fit = model.filter(scale * np.array(pair))
        ahead = fit.get_forecast(4)
        assert np.allclose(found.mean[0, number], ahead.predicted_mean)
        assert np.allclose(found.variance[0, number], ahead.var_pred_mean)
        likelihoods.append(fit.llf)
    assert np.isclose(found.log_likelihood.diff(), np.diff(likelihoods))


@pytest.mark.parametrize("is_shared", [True, False])
def test_a_regression_with_a_prior_is_that_of_a_dense_gaussian(is_shared):
    times, column = torch.cat([PAST, FUTURE]).numpy(), RANDOM.normal(size=len(PAST) + 4)
    values, n_past = VALUES[PAST + 39] + 2 * column[:-4], len(PAST)
    prior = torch.tensor([[[1.0]], [[0.5]]]).double()
    regression, table = Regression(torch.tensor(column)[None, :, None], *prior), local_level(1, 1)
    table = table[None] if is_shared else table[None, None]
    found = krige(table, PAST, FUTURE, torch.tensor(values)[None], regression)
    unit = np.eye(len(times)) + np.minimum(times[:, None], times) + 1e7

    def dense(scale):
        covariance = scale * unit + 0.25 * np.outer(column, column)
        gain = np.linalg.solve(covariance[:n_past, :n_past], covariance[:n_past, n_past:]).T
        mean = column[n_past:] + gain @ (values - column[:n_past])
        variance = np.diag(covariance[n_past:, n_past:] - gain @ covariance[:n_past, n_past:])
        law = multivariate_normal(column[:n_past], covariance[:n_past, :n_past], True)
        return law.logpdf(values) + np.log(scale) / 2, mean, variance

    _, mean, variance = max(map(dense, np.geomspace(0.3, 3, 400)), key=lambda fit: fit[0])
    assert np.allclose(found.mean[0, 0], mean, atol=0.005)
    assert np.allclose(found.variance[0, 0], variance, rtol=0.01)


def test_the_damped_slope_has_the_variogram_of_its_sums():
    point = torch.zeros(1, N_COORDINATES).double()
    point[0, 2:4] = 1.0  # a slope alone, with shocks of variance 0.1
    damping = 1 - 10**-0.4
    slopes = 0.1 * damping ** np.abs(np.arange(9)[:, None] - np.arange(9)) / (1 - damping**2)
    expected = [slopes[:lag, :lag].sum() / 2 for lag in range(10)]
    assert np.allclose(structural_variograms(point, [], 10)[0], expected, atol=1e-7)


def test_a_lone_model_has_the_quantiles_of_its_t():
    mean, variance, knee = torch.tensor([1.0, 0.25, 1e-3]).double().view(3, 1, 1, 1)
    lone, levels = Forecasts(0 * mean[0], mean, variance, Link.bare(knee)), [0.025, 0.5, 0.975]
    found = [lone.quantile(level, torch.tensor([7])).item() for level in levels]
    assert np.allclose(found, 1e-3 * np.sinh(t.ppf(levels, 7, 1.0, 0.5)))
