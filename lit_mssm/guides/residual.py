"""The paper's residual flows, x + g(x) with g a contraction, one flow for each cluster.

g is a stack of kernel-2 convolutions that look one way in time, the direction alternating by
block. The Jacobian is then block triangular, and its log-determinant is an exact sum of d x d
terms, which are carried through the layers beside the values. No stochastic series is needed.

Behrmann et al. (2019), Invertible residual networks; Chen et al. (2019), Residual flows for
invertible generative modeling.
"""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from lit_mssm import linalg
from lit_mssm.guides.encoders import reversal


class ResidualBlock(nn.Module):
    """x + g(x) on (cluster, sequence, time, state), looking back in time.

        log |det| = sum over t of log det(I + dg[t] / dx[t])

    Each of g's `n_layers` (five in the paper) has a norm of at most `lipschitz`, so below 1 the
    block is invertible.

    Example:
        >>> image, log_det = ResidualBlock(3, 8, 2, lipschitz=0.9)(torch.ones(2, 5, 20, 3))
        >>> image.shape, log_det.shape
        (torch.Size([2, 5, 20, 3]), torch.Size([2, 5, 20]))
    """

    n_layers = 5  # on the class, so that older pickles have it

    def __init__(
        self, size: int, width: int, n_clusters: int, lipschitz: float, *, n_layers: int = n_layers
    ) -> None:
        super().__init__()
        self.lipschitz, self.n_layers = lipschitz, n_layers
        self.per_cluster = nn.ParameterDict()
        for layer, (n_in, n_out) in enumerate(pairwise([size, *[width] * (n_layers - 1), size])):
            weight = torch.randn(n_clusters, 2, n_in, n_out) / (4 * max(n_in, n_out)) ** 0.5
            # The flow starts near the identity.
            self.per_cluster[f"weight{layer}"] = weight * (0.01 if layer == n_layers - 1 else 1.0)
            self.per_cluster[f"bias{layer}"] = torch.zeros(n_clusters, 1, n_out)

    def kernels(self) -> list[Tensor]:
        """Each layer's two taps, scaled so that the convolution's norm is at most `lipschitz`."""
        weights = [self.per_cluster[f"weight{layer}"] for layer in range(self.n_layers)]
        width = max(weights[0].shape[-2:])
        square = [pad(w, (0, width - w.shape[-1], 0, width - w.shape[-2])) for w in weights]
        norms = _spectral_bound(torch.stack(square)).sum(-1)
        shrink = (self.lipschitz / norms).clamp(max=1.0)[..., None, None, None]
        return [weight * factor for weight, factor in zip(weights, shrink, strict=True)]

    def residual(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """g(x), and each step's derivative by its own input: (cluster, in, sequence, time, out)."""
        n_clusters, n_sequences, n_steps, size = x.shape
        # The activation is 4 sigmoid - 2, with slope at most 1; the 4 goes into the next kernel.
        kernels = [4 * kernel if layer else kernel for layer, kernel in enumerate(self.kernels())]
        biases = [self.per_cluster[f"bias{layer}"] for layer in range(self.n_layers)]
        values = x.transpose(1, 2).reshape(n_clusters, 1, -1, size)
        eye = torch.eye(size, dtype=x.dtype, device=x.device)[:, None]
        rows = torch.cat([values, eye.expand(n_clusters, -1, values.shape[2], -1)], 1)
        for layer, (kernel, bias) in enumerate(zip(kernels, biases, strict=True)):
            rows = _Layer.apply(rows, kernel, bias, n_sequences, layer < self.n_layers - 1)
        rows = rows.unflatten(2, (n_steps, n_sequences)).transpose(2, 3)
        return rows[:, 0], rows[:, 1:]

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The image, and each step's log-determinant: (cluster, sequence, time)."""
        change, tangent = self.residual(x)
        eye = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)[..., None, None, None]
        return x + change, _log_det(tangent.permute(4, 1, 0, 2, 3).contiguous() + eye)


class _Layer(torch.autograd.Function):
    """A convolution, then h = sigmoid - 1/2 if `activate`, of values and of their tangents.

    `rows` is (cluster, 1 + tangent, position, channel), and the step before lies `lag` positions
    earlier. Autograd's own gradient would pass over these large tensors several times as often.
    """

    @staticmethod
    def forward(
        context: Any, rows: Tensor, kernel: Tensor, bias: Tensor, lag: int, activate: bool
    ) -> Tensor:
        out = (rows.flatten(1, 2) @ kernel[:, 0]).unflatten(1, rows.shape[1:3])
        values, slope = out[:, 0].add_(bias), None
        values[:, lag:].baddbmm_(rows[:, 0, :-lag], kernel[:, 1])
        if activate:
            slope = values.sigmoid_().addcmul(values, values, value=-1)[:, None]
            values.sub_(0.5)
            out[:, 1:].mul_(slope)
        context.lag = lag
        context.save_for_backward(rows, kernel, out, slope)
        return out

    @staticmethod
    @once_differentiable
    def backward(context: Any, by_out: Tensor) -> tuple[Tensor | None, ...]:
        (rows, kernel, out, slope), lag = context.saved_tensors, context.lag
        if slope is None:
            inner = by_out.contiguous()
        else:
            inner = by_out * slope
            # The tangents depend on the values through the slope, whose derivative is -2 h slope.
            bend = linalg.dot(by_out[:, 1:].transpose(0, 1), out[:, 1:].transpose(0, 1))
            inner[:, 0].addcmul_(bend, out[:, 0], value=-2)
        flat, later = inner.flatten(1, 2), inner[:, 0, lag:]
        by_rows = (flat @ kernel[:, 0].mT).view_as(rows)
        by_rows[:, 0, :-lag].baddbmm_(later, kernel[:, 1].mT)
        by_taps = rows.flatten(1, 2).mT @ flat, rows[:, 0, :-lag].mT @ later
        return by_rows, torch.stack(by_taps, 1), inner[:, 0].sum(1, keepdim=True), None, None


def _spectral_bound(matrices: Tensor) -> Tensor:
    """The Schatten 32-norm: never below the largest singular value, and close to it."""
    frobenius = matrices.detach().norm(dim=(-2, -1), keepdim=True).clamp(min=1e-12)
    power = (matrices / frobenius) @ (matrices / frobenius).mT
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
    """Residual blocks in turn, with time reversed after each. Their log-determinants add up.

    Example:
        >>> valid = torch.ones(5, 20, dtype=torch.bool)
        >>> flow = ResidualFlow(size=3, width=8, n_clusters=2, n_blocks=4, lipschitz=0.9)
        >>> flow(torch.ones(3, 1, 2, 5, 20), valid)[1].shape
        torch.Size([1, 2, 5, 20])
    """

    def __init__(
        self, size: int, width: int, n_clusters: int, n_blocks: int, lipschitz: float
    ) -> None:
        super().__init__()
        self.blocks = nn.ModuleList(
            ResidualBlock(size, width, n_clusters, lipschitz) for _ in range(n_blocks)
        )

    def forward(
        self, x: Tensor, valid: Tensor, wanted: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Map (state, sample, cluster, series, time); also each step's log-determinant.

        Where `wanted`, (cluster, series), is false, a path may be left as it is.
        """
        if wanted is None:
            return self._mapped(x, reversal(valid).expand(x.shape[2:]))
        rows = wanted.argsort(dim=1, descending=True, stable=True)[:, : int(wanted.sum(1).max())]
        places = rows[..., None].expand(*x.shape[:2], -1, -1, x.shape[-1])
        some, log_det = self._mapped(x.gather(3, places), reversal(valid)[rows])
        return x.scatter(3, places, some), torch.zeros_like(x[0]).scatter(2, places[0], log_det)

    def _mapped(self, x: Tensor, mirror: Tensor) -> tuple[Tensor, Tensor]:
        n_samples = x.shape[1]
        x = x.permute(2, 1, 3, 4, 0).flatten(1, 2).contiguous()
        mirror = mirror.repeat(1, n_samples, 1)[..., None].expand_as(x)
        log_det = torch.zeros_like(x[..., 0])
        for block in self.blocks:
            x, term = block(x)
            x, log_det = x.gather(2, mirror), log_det + term
        if len(self.blocks) % 2:
            x = x.gather(2, mirror)
        x = x.unflatten(1, (n_samples, -1)).permute(4, 1, 0, 2, 3).contiguous()
        return x, log_det.unflatten(1, (n_samples, -1)).transpose(0, 1)
