"""The default flow: d[t] = F[t] d[t-1] + L[t] e[t], solved by a parallel scan.

Its Jacobian is block triangular with the L[t] on the diagonal, so the log-determinant is exact.
Vector and matrix axes come first and time last, as in `lit_mssm.linalg`.
"""

from typing import Any

import torch
from torch import Tensor

from lit_mssm import linalg


class _Recurrence(torch.autograd.Function):
    """The gradient is the same recurrence run backwards, which is cheaper than unrolling."""

    @staticmethod
    def forward(context: Any, gain: Tensor, shock: Tensor) -> Tensor:
        state = linalg.scan(gain, shock)
        context.save_for_backward(gain, state)
        return state

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        gain, state = context.saved_tensors
        by_shock = linalg.adjoint_scan(gain, gradient)
        before = torch.nn.functional.pad(state[..., :-1], (1, 0))
        return (by_shock[:, None] * before).sum_to_size(gain.shape), by_shock


def linear_recurrence(gain: Tensor, shock: Tensor) -> Tensor:
    """d with d[t] = gain[t] d[t-1] + shock[t], starting from d[0] = shock[0]."""
    return _Recurrence.apply(gain, shock)


def autoregressive_flow(noise: Tensor, scale: Tensor, coefficients: Tensor) -> Tensor:
    """Correlate `noise` within and between steps. The Jacobian's diagonal is `scale`.

    `coefficients` stacks F, then the part of L below its diagonal, relative to the diagonal.
    """
    size = len(noise)
    gain, lower = coefficients.split([size * size, n_coefficients(size) - size * size])
    below, white = iter(lower.unbind(0)), noise.unbind(0)
    mixed = []
    for row, entry in enumerate(white):
        for earlier in white[:row]:
            entry = torch.addcmul(entry, next(below), earlier)
        mixed.append(entry)
    bounded = 2 * gain.tanh().unflatten(0, (size, size))
    return linear_recurrence(bounded, scale * torch.stack(torch.broadcast_tensors(*mixed)))


def n_coefficients(size: int) -> int:
    return size * size + size * (size - 1) // 2
