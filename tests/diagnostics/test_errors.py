"""Errors where series differ more than the model allows, and on curved ridges."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy.signal import lfilter
from torch.distributions import Normal, constraints
from toy import toy_problem, toy_series

from lit_mssm import StateSpaceMixture
from lit_mssm.diagnostics.dispersion import Dispersion, robust_covariance
from lit_mssm.inference.backends import choose_backend
from lit_mssm.models import Stateless, parameter

pytestmark = pytest.mark.filterwarnings("ignore::lit_mssm.errors.FitWarning")
TIMES = np.arange(10.0)


class Line(Stateless):
    intercept, slope, noise = parameter(0.0), parameter(0.0), parameter(1.0, constraints.positive)

    def response(self, step):
        return Normal(self.intercept + self.slope * step.time, self.noise)


def lines(n_series, slope_spread):
    """Return our fit, its errors of the line, and least squares on the same values."""
    rng = np.random.default_rng(0)
    values = rng.normal(rng.normal(0.5, slope_spread, (n_series, 1)) * TIMES)
    model = StateSpaceMixture(1, Line).fit(values)
    errors = model.summary().set_index("parameter").std_error[["intercept", "slope"]].to_numpy()
    return model, errors, sm.OLS(values.ravel(), sm.add_constant(np.tile(TIMES, n_series)))


def test_series_that_differ_get_the_cluster_robust_error():
    model, errors, least_squares = lines(200, 0.4)
    robust = least_squares.fit(cov_type="cluster", cov_kwds={"groups": np.repeat(range(200), 10)})
    assert robust.bse[1] > 1.5 * least_squares.fit().bse[1]
    # It is a little wider, since the direction that statsmodels narrows keeps the model's error.
    assert robust.bse[1] <= errors[1] < 1.15 * robust.bse[1]
    summary = model.result_.summary
    assert "slope" in summary["warnings"][summary["warning_codes"].index("series_differ")]


def test_series_that_are_alike_keep_the_models_errors():
    model, errors, least_squares = lines(200, 0.0)
    assert errors == pytest.approx(least_squares.fit().bse, rel=0.01)
    assert "series_differ" not in model.result_.summary["warning_codes"]


def test_a_difference_too_small_to_matter_brings_no_warning():
    model, errors, least_squares = lines(3000, 0.04)
    assert errors[1] > 1.03 * least_squares.fit().bse[1]
    assert "series_differ" not in model.result_.summary["warning_codes"]


@torch.no_grad()
def test_noisy_scores_give_the_error_of_a_mean_of_series_that_differ():
    series = toy_series([300], 8, spreads={"start": 4.0})
    mixture, data = toy_problem(series)
    backend, joint = choose_backend(mixture.family, 24, "defensive"), torch.zeros(300, 1).double()
    dispersion = Dispersion.simulated(mixture, backend, data, joint, 300, 0)
    scores, slot = dispersion.real.mean(0), mixture.unflatten(mixture.slots)["start"].item()
    narrow = torch.linalg.inv(scores.T @ scores + torch.eye(scores.shape[1]) / 4)
    error = robust_covariance(narrow, dispersion)[slot, slot].sqrt()
    assert narrow[slot, slot].sqrt() < 0.05
    assert error == pytest.approx(series.values[:, 0, 0].std() / 300**0.5, rel=0.25)


@pytest.mark.parametrize("seed", range(6))
def test_the_noise_of_a_nearly_white_series_is_not_sure_to_be_above_zero(seed):
    values = lfilter([1], [1, -0.2], np.random.default_rng(seed).normal(size=(40, 100)))
    table = StateSpaceMixture(1, "linear", options={"state_dim": 1}).fit(values).summary()
    row = table.set_index("parameter").loc["obs_noise[0]"]
    assert row.status == "unidentified" or row.estimate < 2 * row.std_error


def test_a_noise_that_the_data_determine_keeps_statsmodels_error():
    rng = np.random.default_rng(0)
    values = rng.normal(lfilter([1], [1, -0.9], rng.normal(size=400)))
    exact = sm.tsa.SARIMAX(values, order=(1, 0, 0), measurement_error=True, trend="c")
    exact = exact.fit(disp=False, cov_type="oim")
    table = StateSpaceMixture(1, "linear", options={"state_dim": 1}).fit(values[None]).summary()
    error = table.set_index("parameter").std_error["obs_noise[0]"]
    assert error == pytest.approx(exact.bse[2] / (2 * exact.params[2] ** 0.5), rel=0.15)
