"""The paper's residual flows, x + g(x) with g a contraction, one flow for each cluster.

g is a stack of kernel-2 convolutions that look one way in time, the direction alternating by
block. The Jacobian is then block triangular, and its log-determinant is an exact sum of d x d
terms, which are carried through the layers beside the values. No stochastic series is needed.
"""

from itertools import pairwise

import torch
from torch import Tensor, nn

N_HIDDEN_LAYERS = 4


class ResidualBlock(nn.Module):
    """Works on (cluster, channel, sequence, time), looking back in time."""

    def __init__(self, size: int, width: int, n_clusters: int, lipschitz: float) -> None:
        super().__init__()
        self.lipschitz = lipschitz
        self.per_cluster = nn.ParameterDict()
        for layer, (n_in, n_out) in enumerate(pairwise([size, *[width] * N_HIDDEN_LAYERS, size])):
            weight = torch.randn(n_clusters, 2, n_out, n_in) / (2 * max(n_in, n_out)) ** 0.5
            # The flow starts near the identity.
            self.per_cluster[f"weight{layer}"] = weight * (0.01 if layer == N_HIDDEN_LAYERS else 1)
            self.per_cluster[f"bias{layer}"] = torch.zeros(n_clusters, n_out, 1)

    def kernels(self) -> list[Tensor]:
        """Each layer's two taps, scaled so that the convolution's norm is at most `lipschitz`."""
        weights = [self.per_cluster[f"weight{layer}"] for layer in range(N_HIDDEN_LAYERS + 1)]
        width = max(weights[0].shape[-2:])
        square = [
            nn.functional.pad(w, (0, width - w.shape[-1], 0, width - w.shape[-2])) for w in weights
        ]
        norms = _spectral_bound(torch.stack(square)).sum(-1)
        shrink = (self.lipschitz / norms).clamp(max=1.0)[..., None, None, None]
        return [weight * factor for weight, factor in zip(weights, shrink, strict=True)]

    def residual(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """g(x), and each step's derivative by its own input: (cluster, out, in, position)."""
        n_steps, size = x.shape[-1], x.shape[1]
        value, tangent = x.flatten(2), x.new_empty(0)
        for layer, kernel in enumerate(self.kernels()):
            now, before = kernel.unbind(1)
            if layer:
                value = value.tanh()
                tangent = tangent * (1 - value * value)[:, :, None]
                tangent = (now @ tangent.flatten(2)).unflatten(2, (size, -1))
            else:
                tangent = now[..., None]
            earlier = nn.functional.pad(value.unflatten(2, (-1, n_steps)), (1, -1)).flatten(2)
            value = torch.baddbmm(self.per_cluster[f"bias{layer}"], now, value).baddbmm(
                before, earlier
            )
        return value.view_as(x), tangent

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The image, and each step's log-determinant: (cluster, sequence, time)."""
        change, tangent = self.residual(x)
        eye = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
        log_det = _log_det(tangent.movedim(0, 2) + eye[..., None, None])
        return x + change, log_det.unflatten(1, x.shape[2:])


def _spectral_bound(matrices: Tensor) -> Tensor:
    """The Schatten 32-norm: never below the largest singular value, and at most 12% above it."""
    frobenius = matrices.square().sum((-2, -1), keepdim=True).sqrt().clamp(min=1e-12).detach()
    power = matrices / frobenius
    power = power @ power.mT
    for _ in range(3):
        power = power @ power
    return frobenius[..., 0, 0] * power.square().sum((-2, -1)).clamp(min=1e-37) ** (1 / 32)


def _log_det(matrix: Tensor) -> Tensor:
    """By elimination, matrix axes first. The identity plus a contraction needs no pivoting."""
    total = matrix[0, 0].log()
    while len(matrix) > 1:
        matrix = matrix[1:, 1:] - matrix[1:, :1] * (matrix[:1, 1:] / matrix[0, 0])
        total = total + matrix[0, 0].log()
    return total


class ResidualFlow(nn.Module):
    def __init__(
        self, size: int, width: int, n_clusters: int, n_blocks: int, lipschitz: float
    ) -> None:
        super().__init__()
        self.blocks = nn.ModuleList(
            ResidualBlock(size, width, n_clusters, lipschitz) for _ in range(n_blocks)
        )

    def forward(self, x: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
        """Map (state, sample, cluster, series, time); also each step's log-determinant."""
        n_samples = x.shape[1]
        x = x.permute(2, 0, 1, 3, 4).flatten(2, 3)
        # Reversing each series within its own length keeps the padding behind it.
        steps = torch.arange(valid.shape[1], device=valid.device)
        mirror = torch.where(valid, valid.sum(1, keepdim=True) - 1 - steps, steps).repeat(
            n_samples, 1
        )
        log_det = torch.zeros_like(x[:, 0])
        for block in self.blocks:
            x, term = block(x)
            x, log_det = x.gather(-1, mirror.expand_as(x)), log_det + term
        if len(self.blocks) % 2:
            x = x.gather(-1, mirror.expand_as(x))
        x = x.unflatten(2, (n_samples, -1)).permute(1, 2, 0, 3, 4).contiguous()
        return x, log_det.unflatten(1, (n_samples, -1)).transpose(0, 1)
