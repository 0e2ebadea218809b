import numpy as np
import pytest
import torch
from scipy import special, stats
from torch.autograd.functional import jacobian
from torch.distributions import Dirichlet, MultivariateNormal

from lit_mssm import linalg
from lit_mssm.distributions.gaussian import log_density
from lit_mssm.distributions.negative_binomial import NegativeBinomial
from lit_mssm.distributions.proportions import (
    CensoredBeta,
    LogDirichlet,
    LogGamma,
    sample_log_gamma,
)
from lit_mssm.distributions.supports import LogStickBreaking
from lit_mssm.models import Gaussian


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


@pytest.mark.parametrize("scale_shape", [(), (3, 1), (3, 4)])
def test_quick_normal_density_and_its_gradient_match_torch(scale_shape):
    scale = torch.rand(scale_shape, dtype=torch.float64).add(0.1).requires_grad_()
    dist, value = (
        torch.distributions.Normal(torch.randn(3, 4).double(), scale),
        torch.randn(2, 3, 1),
    )
    densities = [log_density(dist, value), dist.log_prob(value)]
    torch.testing.assert_close(*densities)
    torch.testing.assert_close(*(torch.autograd.grad(d.sum(), scale) for d in densities))


def double(*values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize("size", [1, 2, 4])
def test_small_matrix_algebra_matches_torch(size):
    a, b = torch.randn(2, 7, size, size, dtype=torch.float64)
    spd = a @ a.mT + torch.eye(size)
    front = [linalg.leading(matrix, 2, 1) for matrix in (a, b, spd)]
    factor = linalg.cholesky(front[2])
    torch.testing.assert_close(linalg.matmul(front[0], front[1]).movedim(-1, 0), a @ b)
    torch.testing.assert_close(factor.movedim(-1, 0), torch.linalg.cholesky(spd))
    solved = linalg.solve_lower(factor, front[1]).movedim(-1, 0)
    torch.testing.assert_close(torch.linalg.cholesky(spd) @ solved, b)


def test_gaussian_matches_torch():
    loc, scale = torch.randn(5, 1, 3), torch.rand(4, 3, 3).tril() + torch.eye(3)
    value = torch.randn(2, 5, 4, 3)
    expected = MultivariateNormal(loc, scale_tril=scale).log_prob(value)
    torch.testing.assert_close(Gaussian(loc, scale).log_prob(value), expected)
    draws = Gaussian(loc[0, 0], scale[0]).sample((100_000,))
    torch.testing.assert_close(draws.T.cov(), scale[0] @ scale[0].T, atol=0.06, rtol=0)


@pytest.mark.parametrize("shape", [0.001, 0.3, 4.0, 900.0, 1e5])
def test_log_gamma_draws_have_the_right_law(shape):
    draws = sample_log_gamma(torch.full((50_000,), shape, dtype=torch.float64)).numpy()
    assert stats.kstest(draws, stats.loggamma(shape).cdf).pvalue > 0.001
    density = LogGamma(double(shape)).log_prob(torch.tensor(draws[:5]))
    np.testing.assert_allclose(density, stats.loggamma(shape).logpdf(draws[:5]), atol=1e-8)


def test_log_dirichlet_matches_torch_and_survives_underflow():
    shapes, shares = double(2.0, 30.0, 0.5), double(0.1, 0.85, 0.05)
    expected = Dirichlet(shapes).log_prob(shares)
    torch.testing.assert_close(LogDirichlet(shapes).log_prob(shares.log()), expected)
    logs = LogDirichlet(double(0.001, 5.0, 5.0)).sample((40_000,))[:, 0]
    assert logs.mean() == pytest.approx(special.digamma(0.001) - special.digamma(10.001), rel=0.03)


@pytest.mark.parametrize(("mean", "concentration"), [(0.3, 50), (1e-4, 1e3), (2e-5, 1e5)])
def test_censored_beta_matches_scipy(mean, concentration):
    dist = CensoredBeta(double(mean).log(), double(concentration), 1e-5)
    reference = stats.beta(mean * concentration, (1 - mean) * concentration)
    expected = [reference.logcdf(1e-5), reference.logpdf(1e-5), reference.logpdf(2e-4)]
    np.testing.assert_allclose(dist.log_prob(double(0.0, 1e-5, 2e-4)), expected, atol=1e-4)


@pytest.mark.parametrize(("mean", "dispersion"), [(0.2, 3.0), (40.0, 0.05), (1e6, 1e-3)])
def test_negative_binomial_matches_scipy(mean, dispersion):
    dist = NegativeBinomial(double(mean).log(), double(dispersion))
    reference, draws = (
        stats.nbinom(1 / dispersion, 1 / (1 + mean * dispersion)),
        dist.sample((9000,)),
    )
    np.testing.assert_allclose(dist.log_prob(draws), reference.logpmf(draws), atol=1e-4)
    assert draws.mean() == pytest.approx(mean, abs=4 * reference.std() / 9000**0.5)
    assert draws.std() == pytest.approx(reference.std(), rel=0.1)


def test_stick_breaking_inverts_and_has_autograds_jacobian():
    transform, x = LogStickBreaking(), double(-6.0, 1.5, 0.2)
    logs = transform(x)
    assert float(logs.exp().sum()) == pytest.approx(1)
    torch.testing.assert_close(transform.inv(logs), x)
    dense = jacobian(lambda x: transform(x).exp()[:-1], x)
    torch.testing.assert_close(transform.log_abs_det_jacobian(x, logs), dense.slogdet()[1])
