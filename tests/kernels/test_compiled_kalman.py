"""The compiled Kalman filter against the dense Gaussian of a whole series, and its autograd."""

import pytest
import torch

from lit_mssm.inference.kalman.lone import lone_totals
from lit_mssm.inference.kalman.recursions import Matrices, Observed

N_SERIES, N_STATES, N_CHANNELS = 6, 3, 2


def dense_totals(matrices, y, z, counted):
    """Of one series, from the covariance of all its values."""
    (A, B, Q, C, D, R, m, P), n_steps = matrices, len(y)
    means, reach = [m], [torch.eye(N_STATES, N_STATES * n_steps).double()]
    for t in range(1, n_steps):
        means.append(A @ means[-1] + B @ z[t])
        reach.append(A @ reach[-1] + reach[0].roll(N_STATES * t, 1))
    loading = (C @ torch.stack(reach)).flatten(0, 1)
    covariance = loading @ torch.block_diag(P, *[Q] * (n_steps - 1)) @ loading.T
    keep = counted.flatten()
    covariance = (covariance + R.repeat(n_steps).diag())[keep][:, keep]
    error = (y - torch.stack(means) @ C.T - z @ D.T).flatten()[keep]
    return torch.stack([error @ torch.linalg.solve(covariance, error), covariance.logdet()])


@pytest.mark.parametrize("gaps", [False, True])
def test_values_and_gradients_are_the_dense_gaussians(either_loop, gaps):
    check_against_dense(gaps, in_torch=either_loop == "torch")


def check_against_dense(gaps, in_torch=False, device="cpu", n_steps=40):
    torch.manual_seed(0)
    n, p = N_STATES, N_CHANNELS
    shapes = (n, n), (n, 2), (n, n), (p, n), (p, 2), (p,), (n,), (n, n)
    free = [torch.randn(N_SERIES, *shape).double().requires_grad_() for shape in shapes]
    A, B, Q, C, D, R, m, P = free
    matrices = Matrices(A / 5, B, Q @ Q.mT, C, D, R.exp(), m, P @ P.mT)
    y, z = torch.randn(2, n_steps, N_SERIES, 2, 1).double()
    valid = (torch.arange(n_steps)[:, None] < torch.tensor([40, 40, 1, 17, 39, 40]))[..., None]
    seen = (torch.rand(n_steps, N_SERIES, p) < 0.7) | ~valid | (not gaps)
    seen[: n_steps // 2] |= gaps  # the covariance must not be taken to have settled before the gaps

    observed = Observed(*(x.to(device) for x in (y, z, valid)), seen.to(device) if gaps else None)
    found = lone_totals(Matrices(*(x.to(device) for x in matrices)), observed, in_torch, block=8)
    found = torch.stack(found).cpu()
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
