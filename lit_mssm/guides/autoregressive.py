"""The default flow: d[t] = F[t] d[t-1] + L[t] e[t].

Its Jacobian is block triangular with the L[t] on the diagonal, so the log-determinant is exact.
Vector and matrix axes come first and time last, as in `lit_mssm.linalg`.
"""

import torch
from torch import Tensor

from lit_mssm import linalg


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
    return linalg.linear_recurrence(bounded, scale * torch.stack(torch.broadcast_tensors(*mixed)))


def n_coefficients(size: int) -> int:
    return size * size + size * (size - 1) // 2
