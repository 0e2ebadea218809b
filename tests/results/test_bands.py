"""Forecast bands are exact where they can be, and carry the errors of the estimates."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.optimize import brentq
from scipy.signal import lfilter
from torch.distributions import Normal, Poisson, constraints

from lit_mssm import InputError, StateSpaceMixture
from lit_mssm.models import Stateless, StateSpaceModel, parameter

pytestmark = pytest.mark.filterwarnings("ignore::lit_mssm.errors.FitWarning")
EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"
QUICK = {"overrides": {"refine.starts": 1}}


def autoregressions(n_series, length, factor=0.8, seed=0):
    return lfilter([1], [1, -factor], np.random.default_rng(seed).normal(size=(n_series, length)))


def given_the_estimates(model, X=None, **asked):
    fit = model.result_
    series = fit.series if X is None else model._series(X, None)
    return replace(fit.model, parameter_errors=None).forecast(series, **asked)


def gaussian_bounds(covariance, mean, seen, level):
    """Of the entries after `seen`, given those, by dense algebra."""
    n = len(seen)
    gain = np.linalg.solve(covariance[:n, :n], covariance[:n, n:]).T
    center = mean[n:] + gain @ (seen - mean[:n])
    return stats.norm(
        center, np.diag(covariance[n:, n:] - gain @ covariance[:n, n:]) ** 0.5
    ).interval(level)


@pytest.mark.parametrize("transform", [[], ["log"]])
def test_a_line_has_the_interval_of_least_squares(transform):
    y = 2 + 0.1 * np.arange(8) + np.random.default_rng(0).normal(0, 0.2, 8)
    undo, design = np.exp if transform else np.asarray, sm.add_constant(np.arange(16.0))
    model = StateSpaceMixture(1, "trajectory", varying=[], columns={"transform": transform})
    bands = model.fit(undo(y)[None]).forecast(horizon=8, level=0.95)
    exact = sm.OLS(y, design[:8]).fit().get_prediction(design[8:]).conf_int(obs=True)
    np.testing.assert_allclose(np.c_[bands.lower[0], bands.upper[0]], undo(exact), rtol=0.01)


def test_random_effects_and_a_serial_process_are_exact():
    rng, times = np.random.default_rng(0), np.array([0, 1, 2.5, 3, 5, 6.5, 7, 9])
    values = autoregressions(30, 6) + rng.normal(0, 2, (30, 1)) + rng.normal(0, 0.5, (30, 6))
    table = pd.DataFrame(
        {"id": np.arange(30).repeat(6), "time": np.tile(times[:6], 30), "y": values.ravel()}
    )
    model = StateSpaceMixture(1, "trajectory", varying=["intercept"], options={"serial": True}).fit(
        table
    )
    found = model.summary().set_index("parameter").estimate
    covariance = found["serial_scale[0]"] ** 2 * np.exp(
        -abs(times - times[:, None]) / found["serial_time[0]"]
    )
    covariance += found["spread(intercept[0])"] ** 2 + found["obs_noise[0]"] ** 2 * np.eye(8)
    exact = gaussian_bounds(
        covariance, found["intercept[0]"] + found["slope[0]"] * times, values[3], 0.9
    )
    bands = given_the_estimates(model, times=times[6:])
    np.testing.assert_allclose([bands.lower[3, :, 0], bands.upper[3, :, 0]], exact, atol=1e-6)


@pytest.fixture(scope="module")
def two_kinds():
    X = np.vstack([autoregressions(20, 60), autoregressions(20, 60, -0.5, seed=1)])
    return StateSpaceMixture(2, "linear", options={"state_dim": 1}, **QUICK).fit(X)


def test_a_doubtful_series_with_gaps_gets_the_exact_mixture(two_kinds):
    X = [np.array([0.3, np.nan, 0.1]), np.array([0.2, -0.1, 0.0, 0.4]), np.array([0.1, 0.2])]
    bands, shares = (
        given_the_estimates(two_kinds, X, horizon=3, level=0.999),
        two_kinds.predict_proba(X),
    )
    assert shares.min() > 0.05
    for row, y in enumerate(X):
        dists = []
        for own in (
            {name: value[k].item() for name, value in two_kinds.params_.items()} for k in range(2)
        ):
            kalman = sm.tsa.statespace.MLEModel(y, k_states=1)
            kalman["design"], kalman["selection"], kalman["transition"] = (
                [[1]],
                [[1]],
                [[own["dynamics"]]],
            )
            kalman["obs_intercept"], kalman["obs_cov"] = [own["mean"]], [[own["obs_noise"] ** 2]]
            kalman["state_cov"] = [[own["state_noise"] ** 2]]
            kalman.initialize_known(
                np.array([own["initial_mean"]]), np.array([[own["initial_scale"] ** 2]])
            )
            ahead = kalman.filter([]).get_forecast(3)
            dists.append((ahead.predicted_mean[-1], ahead.se_mean[-1]))
        dist = stats.norm(*np.transpose(dists))
        upper = brentq(
            lambda value, dist=dist, own=shares[row]: own @ dist.cdf(value) - 0.9995, 0, 20
        )
        assert float(bands.upper[row, -1, 0]) == pytest.approx(upper, abs=1e-6)


def test_one_series_has_one_bound(two_kinds):
    upper = two_kinds.forecast(np.tile(autoregressions(1, 60), (30, 1)), 12, level=0.999).upper
    assert np.ptp(upper, axis=0).max() < 1e-7


def test_a_series_own_scale_gives_students_t():
    X = autoregressions(30, 12) * np.random.default_rng(1).lognormal(0, 0.5, (30, 1))
    options = {"state_dim": 1, "series_scale": True}
    fit = StateSpaceMixture(1, "linear", options=options, **QUICK).fit(X).result_
    known, series = replace(fit.model, parameter_errors=None), fit.series.take([0])
    exact = known.forecast(series, 2, 0.99)
    prediction = known._prediction(series, known._batch(series), None, 0.99, "test")
    from lit_mssm.results.ahead import steps_ahead

    drawn = prediction.values(steps_ahead(series, 2, None, None).steps, None, True, 100_000)
    np.testing.assert_allclose(exact.upper - exact.lower, drawn.upper - drawn.lower, rtol=0.02)


def test_a_trend_in_differences_carries_the_error_of_its_drift():
    y = np.random.default_rng(0).normal(1, 1, 31).cumsum()
    white = {"degree": 0}
    model = StateSpaceMixture(
        1, "trajectory", varying=[], options=white, columns={"transform": "difference"}
    )
    bands = model.fit(y[None]).forecast(horizon=60)
    exact = 2 * 1.645 * np.diff(y).std() * np.sqrt(60 + 60**2 / 30)
    assert (bands.upper - bands.lower)[0, -1, 0] == pytest.approx(exact, rel=0.12)


class Growing(Stateless):
    observation_support = constraints.nonnegative_integer
    level, rate = parameter(4.0), parameter(0.0, scale=0.1)

    def response(self, step):
        return Poisson((self.level + self.rate * step.time).exp())


def test_simulated_counts_and_their_curve_carry_the_errors():
    y, design = np.random.default_rng(0).poisson(200, 8), sm.add_constant(np.arange(30.0))
    model = StateSpaceMixture(1, Growing).fit(y[None])
    glm = sm.GLM(y, design[:8], sm.families.Poisson()).fit()
    rates = np.exp(
        np.random.default_rng(1).multivariate_normal(glm.params, glm.cov_params(), 100_000)
        @ design.T
    )
    exact = np.quantile(np.random.default_rng(2).poisson(rates[:, -1]), [0.05, 0.95])
    bands, curve = model.forecast(horizon=22), model.smooth()
    np.testing.assert_allclose([bands.lower[0, -1, 0], bands.upper[0, -1, 0]], exact, rtol=0.15)
    width = np.ptp(np.quantile(rates[:, 0], [0.05, 0.95]))
    assert (curve.upper - curve.lower)[0, 0, 0] == pytest.approx(width, rel=0.3)
    with pytest.raises(InputError, match="level of up to 0.9998"):
        model.forecast(level=0.999999)


class Drifting(StateSpaceModel):
    state_names = ("x",)
    drift = parameter(0.0)

    def initial(self, step):
        return Normal(0 * self.drift[..., None], 1.0)

    def transition(self, state, step):
        return Normal(state + self.drift[..., None], 1.0)

    def emission(self, state, step):
        return Normal(state, 0.3)


def test_a_particle_filters_bands_carry_the_errors():
    y = np.random.default_rng(0).normal(0.5, 1, (3, 10)).cumsum(1)
    model = StateSpaceMixture(1, Drifting, max_epochs=14).fit(y)
    error = model.summary().set_index("parameter").std_error["drift"]
    assert error == pytest.approx(27**-0.5, rel=0.3)
    bands = model.forecast(horizon=100)
    exact = 2 * 1.645 * np.sqrt(100 + (100 * error) ** 2)
    assert (bands.upper - bands.lower)[:, -1].mean() == pytest.approx(exact, rel=0.15)


@pytest.fixture(scope="module")
def doses():
    times = np.tile([0.5, 1, 2, 4, 8, 12, 24], 6)
    level = 10 * 1.5 / 1.4 * (np.exp(-0.1 * times) - np.exp(-1.5 * times))
    noise = np.random.default_rng(0).normal(0, 0.2, 42)
    return pd.DataFrame({"id": np.arange(6).repeat(7), "time": times, "y": level + noise})


def test_an_equation_is_followed_far_ahead_and_has_the_bands_of_its_solution(doses):
    equation, formula = (
        StateSpaceMixture(1, f"{EXAMPLES}/{name}").fit(doses)
        for name in ("compartments.py:Compartments", "oral_dose.py:OralDose")
    )
    ahead = [model.forecast(doses.head(7), times=[30, 2000]) for model in (equation, formula)]
    np.testing.assert_allclose(*ahead, atol=2e-3)
    assert abs(ahead[0].mean[0, 1, 0]) < 1e-3


def test_a_value_before_the_start_stops_the_fit_and_an_empty_row_changes_nothing(doses):
    model = StateSpaceMixture(1, f"{EXAMPLES}/compartments.py:Compartments")
    early = pd.DataFrame({"id": [2], "time": [-0.5], "y": [0.1]})
    with pytest.raises(
        InputError, match="series '2' has a value at time -0.5, before Compartments.start_time"
    ):
        model.fit(pd.concat([doses, early]))
    score = model.fit(doses).score(doses)
    assert model.score(pd.concat([doses, early.assign(y=np.nan)])) == pytest.approx(score, abs=1e-4)
