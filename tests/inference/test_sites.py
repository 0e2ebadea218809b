"""The numerics of `auto`, against dense Gaussian algebra, quadrature and statsmodels."""

import numpy as np
import pytest
import torch
from scipy.linalg import toeplitz
from scipy.stats import multivariate_normal
from statsmodels.tsa.arima_process import arma_acf, arma_pacf

from lit_mssm.data.batch import Batch
from lit_mssm.distributions import sinh_arcsinh
from lit_mssm.families.auto import Auto
from lit_mssm.inference.sites.movement import Movement, movement_information, shock_shapes
from lit_mssm.inference.sites.run import SiteRun
from lit_mssm.inference.sites.signals import Signals
from lit_mssm.inference.sites.site import Site
from lit_mssm.inference.sites.whitening import whitened
from lit_mssm.io.containers import as_series
from lit_mssm.models import DataProfile, Step, lattice
from lit_mssm.models.simulation import draw_paths
from lit_mssm.runtime.randomness import seeded

PARTIAL = torch.tensor([[0.8, -0.5, 0.3]], dtype=torch.float64)


def correlations(partial, n_steps):
    polynomial = np.r_[1, -lattice.coefficients(partial)[0].numpy().ravel()]
    return toeplitz(arma_acf(polynomial, [1], n_steps))


def test_the_lattice_has_the_partial_autocorrelations_that_it_is_given():
    polynomial = np.r_[1, -lattice.coefficients(PARTIAL)[0][0].numpy()]
    assert np.allclose(arma_pacf(polynomial, [1], 4)[1:], PARTIAL[0])
    assert np.allclose(lattice.autocorrelations(PARTIAL, 9)[0], arma_acf(polynomial, [1], 9))


@pytest.mark.parametrize("missing", [[], [17, 18, 19], [0, 5, 6, 7, 8, 12]])
@pytest.mark.parametrize("n_designs", [1, 2])
def test_whitening_is_generalised_least_squares(missing, n_designs):
    columns, seen = np.random.default_rng(0).normal(size=(20, 3)), np.ones(20, bool)
    seen[missing] = False
    values, mask = (torch.tensor(part).expand(2, -1) for part in (columns[:, 2] * seen, seen))
    design = torch.tensor(columns[:, :2]).expand(n_designs, -1, -1)
    errors, variances = whitened(Signals(values, mask, design, *[None] * 3), PARTIAL.expand(2, -1))
    covariance, columns = correlations(PARTIAL, 20)[seen][:, seen], columns[seen]
    assert np.allclose(errors[0].T @ errors[0], columns.T @ np.linalg.solve(covariance, columns))
    assert np.isclose(variances[0, seen].log().sum(), np.linalg.slogdet(covariance)[1])


def test_the_information_of_the_movement_is_that_of_a_dense_gaussian():
    n_steps, point = 400, np.r_[PARTIAL[0].atanh(), 0.0]

    def covariance(point):
        return correlations(torch.tensor(point[:3]).tanh(), n_steps) * np.exp(2 * point[3])

    changes = [(covariance(point + h) - covariance(point - h)) / 2e-5 for h in 1e-5 * np.eye(4)]
    turned = np.linalg.inv(covariance(point)) @ np.array(changes)
    counts = torch.full((1, 4), n_steps, dtype=torch.float64)
    found = movement_information(Movement(PARTIAL, counts[:, :1] / n_steps, counts))[0]
    assert np.allclose(found, np.einsum("aij,bji->ab", turned, turned) / 2, rtol=0.03, atol=4)


@pytest.mark.parametrize("shape", [[0.0, 0.0], [0.6, 0.7], [-0.4, -0.4]])
def test_shocks_are_standardised_and_their_shape_is_recovered(shape):
    shape, line = torch.tensor(shape).double(), torch.linspace(-8, 8, 20001).double()
    density = sinh_arcsinh.to_normal(line.sinh(), shape)[1].exp() * line.cosh()
    moments = [torch.trapezoid(density * line.sinh() ** power, line) for power in range(3)]
    assert np.allclose(moments, [1, 0, 1], atol=1e-4)
    with seeded(0):
        shocks = sinh_arcsinh.from_normal(torch.randn(1, 5000).double(), shape)
    assert np.allclose(shock_shapes(shocks, shocks.isfinite())[0][0], shape, atol=0.11)


def test_a_site_integrates_its_quadratic():
    near, slope = torch.tensor([0.3, -1.0]).double(), torch.tensor([1.0, 0.5]).double()
    curvature = torch.tensor([[4.0, 2.0], [2.0, 1.0]]).double()  # singular
    site = Site.of_quadratic(near, near.new_tensor(-2.0), slope, curvature)
    grid = torch.cartesian_prod(*[torch.linspace(-7, 7, 281).double()] * 2)
    gaps = grid - near
    logs = -2 + gaps @ slope - (gaps @ curvature * gaps).sum(1) / 2
    logs += torch.tensor(multivariate_normal([0, 0]).logpdf(grid))
    prior = 0 * near, torch.eye(2).double()
    expected = logs.logsumexp(0) + 2 * np.log(0.05)
    assert np.isclose(site.against(*prior).log_likelihood, expected, atol=1e-3)
    assert np.allclose(site.posterior(*prior)[0], logs.softmax(0) @ grid, atol=1e-3)


def cluster_and_series(n_series, n_steps):
    family = Auto(DataProfile.standard())
    values = {"position": torch.tensor([0.6, 0, 0.7]), "spread": torch.eye(3) / 5}
    model = family.bind({n: v.double().expand(n_series, 1, *v.shape) for n, v in values.items()})
    time = torch.arange(n_steps).double().expand(n_series, -1)
    with seeded(0):
        states, seen = draw_paths(model.with_own_values(), Step(time[..., None][..., :0], time))
    return model, family.natural_states(states[:, 0]), seen[:, 0].numpy()


def test_the_likelihood_is_near_that_of_importance_sampling():
    model, _, values = cluster_and_series(4, 100)
    run = SiteRun(model, Batch.from_series(as_series(values), torch.float64))
    directions, layout, n_draws = model.directions, model.layout, 3000
    center = directions.own_values(model.position[0, 0])[0].numpy()
    reach = (directions.loadings[0] @ model.spread[0, 0]).numpy()
    prior = multivariate_normal(center, reach @ reach.T + np.diag(directions.spreads[0] ** 2))
    with seeded(0):
        posterior = run.own_draws(500)[:, :, 0].numpy()
    for y, draws, found in zip(values[..., 0], posterior, run.log_likelihood, strict=True):
        proposal = multivariate_normal(draws.mean(0), 1.5 * np.cov(draws.T), seed=0)
        points = proposal.rvs(n_draws)
        own = layout.split(torch.tensor(points))
        gaps = torch.tensor(y) - own.curve @ layout.cosines(torch.arange(100).double()).T
        first = gaps[:, 0] / own.log_scale[:, 0].exp()
        size = own.log_scale.exp() * (1 - own.partial**2).sqrt()
        shocks = (gaps[:, 1:] - own.partial * gaps[:, :-1]) / size
        logs = (sinh_arcsinh.to_normal(shocks, own.shape[:, None])[1] - size.log()).sum(1)
        logs += -own.log_scale[:, 0] - (first**2 + np.log(2 * np.pi)) / 2
        logs += torch.tensor(prior.logpdf(points) - proposal.logpdf(points))
        assert abs(found - (logs.logsumexp(0) - np.log(n_draws))) < 1.0


def test_forecasts_and_smoothed_gaps_cover_the_truth():
    model, states, values = cluster_and_series(200, 70)
    hidden = values[:, :60].copy()
    hidden[:, 30:34] = hidden[:, 57] = np.nan
    run = SiteRun(model, Batch.from_series(as_series(hidden), torch.float64))
    with seeded(1):
        own, last = run.continuation(200)
        time = torch.arange(60, 70).double().expand(200, -1)
        ahead = draw_paths(own, Step(time[..., None][..., :0], time), last)[1].transpose(0, 1)
        paths = model.natural_states(run.paths(100))

    def coverage(draws, truth):
        low, high = np.quantile(draws, [0.05, 0.95], axis=0)
        return np.mean((low < np.asarray(truth)) & (np.asarray(truth) < high))

    assert 0.85 < coverage(ahead, values[:, 60:]) < 0.95
    assert 0.83 < coverage(paths[:, :, 30:34, 1], states[:, 30:34, 1]) < 0.95
    assert 0.80 < coverage(paths[..., 0], states[:, :60, 0]) < 0.95
    assert np.allclose(paths[:, :, :30, 1], values[:, :30, 0], atol=1e-3)
    errors = run.innovations()
    assert errors[:, 30].isnan().all() and 0.9 < np.nanstd(errors) < 1.1
