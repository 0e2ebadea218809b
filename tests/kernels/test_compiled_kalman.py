"""The compiled Kalman filter against the dense Gaussian of a whole series, and its autograd."""

import pytest
import torch

from lit_mssm.inference.kalman.lone import compiled_totals, lone_totals
from lit_mssm.inference.kalman.recursions import Matrices, Observed
from lit_mssm.native import library

needs_compiler = pytest.mark.skipif(not library.is_available(), reason="there is no C compiler")
N_SERIES, N_STATES, N_CHANNELS, N_STEPS = 6, 3, 2, 40


def dense_totals(matrices, y, z, counted):
    """Of one series, from the covariance of all its values."""
    A, B, Q, C, D, R, m, P = matrices
    means, reach = [m], [torch.eye(N_STATES, N_STATES * N_STEPS).double()]
    for t in range(1, N_STEPS):
        means.append(A @ means[-1] + B @ z[t])
        reach.append(A @ reach[-1] + reach[0].roll(N_STATES * t, 1))
    loading = (C @ torch.stack(reach)).flatten(0, 1)
    covariance = loading @ torch.block_diag(P, *[Q] * (N_STEPS - 1)) @ loading.T
    keep = counted.flatten()
    covariance = (covariance + R.repeat(N_STEPS).diag())[keep][:, keep]
    error = (y - torch.stack(means) @ C.T - z @ D.T).flatten()[keep]
    return torch.stack([error @ torch.linalg.solve(covariance, error), covariance.logdet()])


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(
    "totals", [pytest.param(compiled_totals, marks=needs_compiler), lone_totals]
)
def test_values_and_gradients_are_the_dense_gaussians(totals, gaps):
    torch.manual_seed(0)
    n, p = N_STATES, N_CHANNELS
    shapes = (n, n), (n, 2), (n, n), (p, n), (p, 2), (p,), (n,), (n, n)
    free = [torch.randn(N_SERIES, *shape).double().requires_grad_() for shape in shapes]
    A, B, Q, C, D, R, m, P = free
    matrices = Matrices(A / 5, B, Q @ Q.mT, C, D, R.exp(), m, P @ P.mT)
    y, z = torch.randn(2, N_STEPS, N_SERIES, 2, 1).double()
    valid = (torch.arange(N_STEPS)[:, None] < torch.tensor([40, 40, 1, 17, 39, 40]))[..., None]
    seen = (torch.rand(N_STEPS, N_SERIES, p) < 0.7) | ~valid | (not gaps)
    seen[:20] |= gaps  # the covariance must not be taken to have settled before the gaps

    found = torch.stack([*totals(matrices, Observed(y, z, valid, seen if gaps else None))])
    exact = torch.stack(
        [
            dense_totals(
                [x[i] for x in matrices], y[:, i, :, 0], z[:, i, :, 0], (seen & valid)[:, i]
            )
            for i in range(N_SERIES)
        ],
        1,
    )
    torch.testing.assert_close(found, exact)
    weights = torch.randn_like(exact)
    ours, theirs = (
        torch.autograd.grad((x * weights).sum(), free, retain_graph=True) for x in (found, exact)
    )
    torch.testing.assert_close(ours, theirs, rtol=1e-6, atol=1e-6)
