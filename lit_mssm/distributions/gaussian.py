"""Distributions for writing models. Any torch distribution works; these are faster or safer."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    MultivariateNormal,
    Normal,
    Poisson,
    constraints,
)

from lit_mssm import linalg


def vector(*entries: Tensor) -> Tensor:
    """Stack along a new last axis, keeping each entry contiguous in memory."""
    if any(entry.shape != entries[0].shape for entry in entries):
        entries = torch.broadcast_tensors(*entries)
    return torch.stack(entries).movedim(0, -1)


@contextmanager
def unvalidated() -> Iterator[None]:
    """Skip torch's argument checks: they are slow, and raise on one lost particle."""
    before = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


class Gaussian(Distribution):
    """N(loc, scale_tril @ scale_tril.T), for few dimensions and large batches.

    Example:
        >>> Gaussian(torch.zeros(1000, 2), torch.eye(2)).log_prob(torch.zeros(2))[0]  # -log 2 pi
        tensor(-1.8379)
    """

    arg_constraints: dict[str, Any] = {}
    support = constraints.real_vector

    def __init__(self, loc: Tensor, scale_tril: Tensor) -> None:
        self.loc, self.scale_tril = loc, scale_tril
        batch_shape = torch.Size(np.broadcast_shapes(loc.shape[:-1], scale_tril.shape[:-2]))
        super().__init__(batch_shape, loc.shape[-1:], validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self.loc.expand(self._extended_shape())

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Gaussian":
        return Gaussian(self.loc.expand(*batch_shape, -1), self.scale_tril)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shape = (*sample_shape, *self.batch_shape)
        noise = torch.randn(*self.event_shape, *shape, dtype=self.loc.dtype, device=self.loc.device)
        scale = linalg.leading(self.scale_tril, 2, len(shape))
        return (linalg.matvec(scale, noise).movedim(0, -1) + self.loc).detach()

    def log_prob(self, value: Tensor) -> Tensor:
        n_batch_axes = max(value.ndim - 1, len(self.batch_shape))
        scale = linalg.leading(self.scale_tril, 2, n_batch_axes)
        gap = linalg.leading(value - self.loc, 1, n_batch_axes)
        total = -gap.shape[0] * math.log(2 * math.pi) / 2 - linalg.diagonal(scale).log().sum(0)
        if linalg.is_large(scale):
            return total.sub(linalg.solve_lower(scale, gap).square().sum(0), alpha=0.5)
        for white in linalg.solved_rows(scale, gap):
            total = total.addcmul(white, white, value=-0.5)
        return total


def as_gaussian(distribution: Distribution) -> Gaussian | None:
    """The same distribution as a `Gaussian`, if it is one."""
    if isinstance(distribution, Gaussian):
        return distribution
    if isinstance(distribution, MultivariateNormal):
        return Gaussian(distribution.loc, unbroadcast(distribution.scale_tril, 2))
    if isinstance(distribution, Independent) and type(distribution.base_dist) is Normal:
        normal = distribution.base_dist
        return Gaussian(normal.loc, unbroadcast(normal.scale, 1).diag_embed())
    return None


def log_density(distribution: Distribution, value: Tensor) -> Tensor:
    """Return `log_prob`, with two of torch's replaced.

    Its Normal takes the scale's logarithm anew for every particle, and its Poisson has a gradient
    of NaN at a rate of zero.
    """
    if type(distribution) not in (Normal, Poisson) or "log_prob" in vars(distribution):
        return distribution.log_prob(value)
    if isinstance(distribution, Poisson):
        rate = distribution.rate
        logs = value * rate.where(rate != 0, 1.0).log() - rate - (value + 1).lgamma()
        return logs.masked_fill((rate == 0) & (value > 0), -math.inf)
    assert isinstance(distribution, Normal)
    scale = unbroadcast(distribution.scale, 0)
    white = (value - distribution.loc) / scale
    return torch.addcmul(-math.log(2 * math.pi) / 2 - scale.log(), white, white, value=-0.5)


def unbroadcast(tensor: Tensor, n_event_axes: int) -> Tensor:
    strides = tensor.stride()[: tensor.ndim - n_event_axes]
    return tensor[tuple(slice(1) if stride == 0 else slice(None) for stride in strides)]


def log_normal_tail(z: Tensor, far: float = -8.0) -> Tensor:
    """Return log Φ(z), far out by Mills' ratio. torch's own has no compiled form."""
    inverse = 1 / (out := z.clamp(max=far)).square()
    series = (inverse * (inverse * (3 - 15 * inverse) - 1)).log1p()
    tail = series - out.square() / 2 - (-out * math.sqrt(2 * math.pi)).log()
    return (torch.erfc(-z.clamp(min=far) / math.sqrt(2)) / 2).log().where(z > far, tail)
