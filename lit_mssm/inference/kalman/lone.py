"""The likelihood of very many series that each have matrices of their own.

BLAS is slow on a small matrix for each series, so here a step is compiled, and the channels are
taken one at a time (Koopman and Durbin 2000). Once the covariances have settled, only the means
move on.
"""

import torch
from torch import Tensor

from lit_mssm.inference.kalman.recursions import Matrices, Observed, has_settled
from lit_mssm.kernels.graph import Untraceable
from lit_mssm.kernels.scans import recurrence
from lit_mssm.kernels.targets import note_filter


def lone_totals(
    matrices: Matrices, observed: Observed, in_torch: bool = False, block: int = 16
) -> tuple[Tensor, Tensor] | None:
    """Return `recursions.totals` for groups of one series, as (group,).

    Unless `in_torch` allows torch's loop, the result is None if the step cannot be compiled.
    The covariances are looked at after every `block` steps, or every quarter of those so far.
    """
    A, B, Q, C, D, R, mean, P = (part[:, None] for part in matrices)
    y, z, valid = (part[..., 0].transpose(0, 1) for part in observed[:3])
    seen = (
        valid.new_ones(()).expand(y.shape)
        if observed.seen is None
        else observed.seen.transpose(0, 1)
    )
    # Each step begins with the push of its regressors, which the first mean has had already.
    mean, data = mean - (B * z[:, :1, None]).sum(-1), (y, z, seen, valid)
    # To look at the covariances, a GPU would have to wait for the host.
    may_settle, n_steps = observed.seen is None and y.is_cpu, y.shape[1]
    step, refusal = _covariance_step.compiled, None
    begin, totals = 0, y.new_zeros(len(y), 2)
    while begin < n_steps:
        end = begin + max(block, begin // 4)
        end = end if may_settle and end + block <= n_steps else n_steps
        given = P, A, Q, C, R, seen[:, begin:end]
        try:
            P, *gains = step(*given)
        except Untraceable as reason:
            if not in_torch:
                return None
            step, refusal = _covariance_step.in_torch, reason.with_traceback(None)
            continue
        mean, terms = _mean_step(mean, A, B, C, D, *gains, *(x[:, begin:end] for x in data))
        begin, totals = end, totals + terms[:, 0]
        if begin < n_steps and _has_settled(A, Q, C, R, P):
            gains, rest = [part[:, -1:] for part in gains], [part[:, end:] for part in data]
            begin, totals = n_steps, totals + _mean_step(mean, A, B, C, D, *gains, *rest)[1][:, 0]
    note_filter(y.device, valid.numel(), refusal)
    return totals[:, 0], totals[:, 1]


@torch.no_grad()
def _has_settled(A: Tensor, Q: Tensor, C: Tensor, R: Tensor, P: Tensor) -> bool:
    later = _covariance_step.step(P, A, Q, C, R, torch.ones_like(R))[0]
    return has_settled(later[:, 0], P[:, 0])


def _symmetric(matrix: Tensor) -> Tensor:
    """Return the matrix with its lower triangle mirrored, so that a trace drops the upper one."""
    return matrix.tril() + matrix.tril(-1).mT


@recurrence(1, P=2, A=2, Q=2, C=2, R=1, seen=1)
def _covariance_step(
    P: Tensor, A: Tensor, Q: Tensor, C: Tensor, R: Tensor, seen: Tensor
) -> tuple[Tensor, ...]:
    """Return the next step's covariance, and each channel's gain, precision and log variance."""
    gains, variances = [], []
    for loading, noise, weight in zip(C.unbind(-2), R.unbind(-1), seen.unbind(-1), strict=True):
        P = _symmetric(P)
        cross = (P * loading[..., None, :]).sum(-1)
        variances.append((loading * cross).sum(-1) + noise)
        gains.append(cross * torch.where(weight > 0, 1 / variances[-1], 0.0)[..., None])
        P = P - gains[-1][..., None] * cross[..., None, :]
    variance = torch.stack(variances, -1)
    return (
        _symmetric(A @ _symmetric(P) @ A.mT + Q),
        torch.stack(gains, -2),
        1 / variance,
        variance.log(),
    )


@recurrence(
    1, mean=1, A=2, B=2, C=2, D=2, gains=2, precisions=1, logs=1, y=1, z=1, seen=1, n_summed=1
)
def _mean_step(
    mean: Tensor,
    A: Tensor,
    B: Tensor,
    C: Tensor,
    D: Tensor,
    gains: Tensor,
    precisions: Tensor,
    logs: Tensor,
    y: Tensor,
    z: Tensor,
    seen: Tensor,
    valid: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return the next step's mean before its push, and the squared errors and log determinant."""
    # In its padding a series' mean is set to zero, or an explosive one would overflow.
    mean = (mean + (B * z[..., None, :]).sum(-1)).where(valid[..., None], 0.0)
    targets, counted, errors = y - (D * z[..., None, :]).sum(-1), seen & valid[..., None], []
    for channel, (loading, gain) in enumerate(zip(C.unbind(-2), gains.unbind(-2), strict=True)):
        error = targets[..., channel] - (loading * mean).sum(-1)
        errors.append(error.where(counted[..., channel], 0.0))
        mean = mean + gain * errors[-1][..., None]
    terms = torch.stack([torch.stack(errors, -1).square() * precisions, logs.expand_as(y)], -1)
    return (A * mean[..., None, :]).sum(-1), terms.where(counted[..., None], 0.0).sum(-2)
