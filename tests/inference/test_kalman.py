"""The Kalman filter, its gradient and its draws, against statsmodels, SciPy and differences."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_t
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from lit_mssm.data.batch import Batch
from lit_mssm.families.linear import Linear
from lit_mssm.inference.kalman.backend import KalmanBackend
from lit_mssm.inference.kalman.scans import congruence, scan_
from lit_mssm.inference.variational.elbo import cluster_bounds
from lit_mssm.io.containers import as_series
from lit_mssm.models.contract import DataProfile, Step
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.simulation import draw_paths
from lit_mssm.runtime.randomness import seeded

SHAPES = [(1, 1), (3, 1), (3, 2), (2, 4)]  # states, channels


def problem(n_states, n_channels, lengths=(60, 60, 1, 17, 40, 9), gaps=True, **options):
    """A random two-cluster mixture, and series of which the last two have gaps."""
    rng = np.random.default_rng(n_states + 10 * n_channels)
    values = [rng.normal(size=(length, n_channels)) for length in lengths]
    for own in values[-2:] if gaps else []:
        own[:-1][rng.random(own[:-1].shape) < 0.3] = np.nan
        own[[0, 4]] = np.nan
    series = as_series(values, [rng.normal(size=(length, 2)) for length in lengths])
    mixture = Mixture(Linear(DataProfile.standard(n_channels, 2), n_states, **options), 2)
    mixture.set_vector(
        mixture.vector() + 0.15 * torch.tensor(rng.normal(size=len(mixture.vector())))
    )
    return mixture, series, Batch.from_series(series, torch.float64)


def exact_log_likelihood(mixture, batch):
    return cluster_bounds(mixture, None, batch, None).joint - mixture.log_weights


def exact_scores(mixture, batch, weights):
    everyone = torch.ones(len(batch), mixture.n_clusters, dtype=torch.bool)
    return KalmanBackend().scores(mixture, batch, everyone, weights, True, seed=0)


def reference(mixture, cluster, series, row):
    system = mixture.models(torch.tensor(cluster)).system()
    known = {
        name: part.detach().numpy() for name, part in system._asdict().items() if part is not None
    }
    y, u = (part[row, : series.lengths[row]] for part in (series.values, series.inputs))
    model = KalmanSmoother(y.shape[1], len(known["dynamics"]), tolerance=0)
    model.bind(np.ascontiguousarray(y))
    model["design"], model["transition"] = known["loading"], known["dynamics"]
    model["selection"] = np.eye(model.k_states)
    model["state_cov"] = known["state_noise"] @ known["state_noise"].T
    model["obs_cov"] = np.diag(known["obs_noise"] ** 2)
    model["obs_intercept"] = known["mean"][:, None] + known["obs_input"] @ u.T
    model["state_intercept"] = known["state_input"] @ np.roll(u, -1, 0).T  # acts a step later
    model.initialize_known(known["initial_mean"], known["initial_scale"] @ known["initial_scale"].T)
    return model.smooth()


@pytest.mark.parametrize("identified", [True, False])
@pytest.mark.parametrize("shape", SHAPES)
def test_likelihood_matches_statsmodels(shape, identified):
    mixture, series, batch = problem(*shape, identified=identified)
    expected = [
        [reference(mixture, k, series, row).llf_obs.sum() for k in (0, 1)] for row in range(6)
    ]
    np.testing.assert_allclose(exact_log_likelihood(mixture, batch).detach(), expected, rtol=1e-9)


@pytest.mark.parametrize("series_scale", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_gradient_matches_differences(shape, series_scale):
    mixture, _, batch = problem(*shape, identified=not series_scale, series_scale=series_scale)
    generator = torch.Generator().manual_seed(0)
    weights = torch.randn(6, 2, generator=generator)

    def total(vector):
        mixture.set_vector(vector)
        return (exact_log_likelihood(mixture, batch) * weights).sum()

    point = mixture.vector().detach()
    gradient = torch.cat(torch.autograd.grad(total(point), list(mixture.parameters())))
    for step in 1e-6 * torch.randn(3, len(point), generator=generator).double():
        slope = (total(point + step) - total(point - step)).item() / 2
        assert float(gradient @ step) == pytest.approx(slope, rel=1e-5)


def test_scores_add_up_to_the_gradient():
    mixture, _, batch = problem(3, 2)
    scores = exact_scores(mixture, batch, torch.ones(6).double())
    total = (exact_log_likelihood(mixture, batch) + mixture.log_weights).logsumexp(1).sum()
    gradient = torch.cat(torch.autograd.grad(total, list(mixture.parameters())))
    assert (scores.halves[0].sum(0) - gradient).norm() < 1e-2 * gradient.norm()


def test_information_of_an_autoregression_is_the_textbook_one():
    fixed = {"obs_noise": [1e-4], "initial_mean": [0.0], "initial_scale": [[1.25]]}
    mixture = Mixture(Linear(DataProfile.standard(), 1), 1, fixed)
    mixture.set_values({"dynamics": [[0.6]], "state_noise": [[1.0]]})
    series = as_series(np.random.default_rng(0).normal(size=(5, 201)))
    scores = exact_scores(mixture, Batch.from_series(series, torch.float64), torch.ones(5).double())
    # By the coefficient, the log of the noise, and the mean.
    expected = 1000 * np.array([1 / (1 - 0.6**2), 2, (1 - 0.6) ** 2])
    np.testing.assert_allclose(scores.complete.diagonal()[:3], expected, rtol=0.3)


@pytest.mark.parametrize("shape", [(3, 1), (2, 4)])
def test_draws_match_the_smoother(shape):
    mixture, series, batch = problem(*shape)
    with seeded(0), torch.no_grad():
        run = KalmanBackend().run(mixture.models(torch.ones(6, 1, dtype=torch.long)), batch)
        paths, last = run.paths(3000).numpy(), run.last_states(3000).numpy()
    for row, length in enumerate(series.lengths):
        smoothed = reference(mixture, 1, series, row)
        mean, spread = smoothed.smoothed_state.T, smoothed.smoothed_state_cov.diagonal() ** 0.5
        assert run.log_likelihood[row].item() == pytest.approx(smoothed.llf_obs.sum())
        for draws in (
            (paths[:, row, :length] - mean) / spread,
            (last[row] - mean[-1]) / spread[-1],
        ):
            np.testing.assert_allclose(draws.mean(0), 0, atol=0.09)
            np.testing.assert_allclose(draws.std(0), 1, atol=0.06)


def test_series_scale_gives_students_t_and_simulates_it():
    mixture = Mixture(Linear(DataProfile.standard(), 1, series_scale=True), 1).requires_grad_(False)
    mixture.set_values({"dynamics": [[0.6]], "state_noise": [[0.8]], "scale_spread": 0.25})
    lags = np.abs(np.arange(5)[:, None] - np.arange(5))
    dist = multivariate_t(np.zeros(5), 0.6**lags + 0.25 * np.eye(5), df=8)
    values = dist.rvs(4, random_state=0)
    batch = Batch.from_series(as_series(values), torch.float64)
    np.testing.assert_allclose(exact_log_likelihood(mixture, batch)[:, 0], dist.logpdf(values))

    steps = Step(torch.zeros(20000, 5, 0).double(), torch.zeros(20000, 5).double())
    with seeded(0):
        drawn = draw_paths(mixture.models(torch.zeros(20000, 1, dtype=torch.long)), steps)[1]
    np.testing.assert_allclose(np.cov(drawn[:, 0, :, 0].T), dist.shape * 8 / 6, atol=0.08)


def test_a_window_is_scored_given_its_first_steps_without_the_initial_state():
    mixture, series, batch = problem(1, 1, lengths=(60, 60), gaps=False)
    mixture.set_values({"obs_noise": [1e-4], "initial_mean": [50.0]})
    windows = batch.windows(torch.arange(2), torch.tensor([10, 25]), 20)
    scored = exact_log_likelihood(mixture, windows)
    for row, start in enumerate((10, 25)):
        expected = reference(mixture, 0, series, row).llf_obs[start + 1 : start + 20].sum()
        assert scored[row, 0].item() == pytest.approx(expected, rel=1e-6)
    by_start = torch.autograd.grad(scored.sum(), mixture.initial_state)[0]
    assert by_start.tolist() == [0, 0, 0, 0]  # the mean and the scale of each cluster


@pytest.mark.parametrize(("factor", "offset"), [(1e9, 0.0), (1e-9, 0.0), (1.0, 1e9)])
def test_units_only_shift_the_likelihood(factor, offset):
    mixture, _, batch = problem(3, 2)
    profile = DataProfile([offset] * 2, [factor] * 2, [0.0] * 2, [1.0] * 2)
    moved = Mixture(Linear(profile, 3), 2)
    values = {name: value.detach() for name, value in mixture.values().items()}
    unitless = ("dynamics", "loading", "moving_average")
    values = {name: value * (1 if name in unitless else factor) for name, value in values.items()}
    moved.set_values(values | {"mean": values["mean"] + offset})
    shifted = exact_log_likelihood(moved, replace(batch, values=batch.values * factor + offset))
    expected = exact_log_likelihood(mixture, batch) - batch.mask.sum((1, 2))[:, None] * np.log(
        factor
    )
    np.testing.assert_allclose(shifted.detach(), expected.detach(), rtol=1e-5)


@pytest.mark.parametrize("carry", [torch.matmul, congruence])
@pytest.mark.parametrize("length", [1, 2, 9, 10, 37, 64])
def test_scan_matches_the_loop(length, carry):
    matrices, terms = torch.tensor(np.random.default_rng(0).normal(size=(2, length, 3, 2, 2))) / 2
    expected = [terms[0]]
    for matrix, term in zip(matrices, terms[1:], strict=False):
        expected.append(carry(matrix, expected[-1]) + term)
    torch.testing.assert_close(scan_(matrices, terms.clone(), carry), torch.stack(expected))
