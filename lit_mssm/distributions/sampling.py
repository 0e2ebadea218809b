"""Draws that are right, and do not wait for the host, on any device."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Normal
from torch.overrides import TorchFunctionMode

from lit_mssm import linalg
from lit_mssm.distributions.gaussian import Gaussian
from lit_mssm.kernels.tracing import active_trace


def sample(dist: Distribution, device: torch.device) -> Tensor:
    """Return `dist.sample()` for a distribution on `device`, with `SafeSamplers`."""
    if device.type == "cpu" and type(dist) is Normal:
        return dist.sample()
    with SafeSamplers():
        return dist.sample()


def sample_particles(dist: Distribution, shape: Sequence[int], device: torch.device) -> Tensor:
    """Draws of a distribution of vectors, as (coordinate, *shape)."""
    if isinstance(dist, Independent) and type(normal := dist.base_dist) is Normal:
        noise = normal_noise((*dist.event_shape, *shape), normal.loc).movedim(0, -1)
        return noise.mul_(normal.scale).add_(normal.loc).movedim(-1, 0)
    if type(dist) is Gaussian:
        scale = linalg.leading(dist.scale_tril, 2, len(shape))
        noise = normal_noise((len(scale), *shape), dist.loc)
        return linalg.add_matvec(linalg.leading(dist.loc, 1, len(shape)), scale, noise)
    return sample(dist.expand(torch.Size(shape)), device).movedim(-1, 0)


def normal_noise(shape: Sequence[int], like: Tensor) -> Tensor:
    """Return standard normal draws. In single precision they take a fifth of the time."""
    return torch.randn(tuple(shape), dtype=torch.float32, device=like.device).to(like.dtype)


def sample_poisson(rate: Tensor, max_exact_rate: float = 1e9) -> Tensor:
    """Poisson(rate), or above `max_exact_rate` its limit, rate + sqrt(rate) e, rounded.

    torch counts in 32 bits on CUDA (`curand_poisson`), which end at 4e9, and in 64 on the CPU.
    At the default the limit lacks a skewness of only 3e-5.
    """
    is_valid, large = rate >= 0, rate > max_exact_rate
    if active_trace():  # a compiled loop has a sampler of its own
        return torch.poisson(rate.where(is_valid, 0.0)).where(is_valid, torch.nan)
    draws = torch.poisson(rate.where(is_valid & ~large, 0.0)).where(is_valid, torch.nan)
    if rate.is_cpu and not large.any():
        return draws
    return torch.addcmul(rate, rate.sqrt(), torch.randn_like(rate)).round().where(large, draws)


def sample_binomial(count: Tensor, chance: Tensor) -> Tensor:
    """Return Binomial(count, chance); NaN for a count that is none, on which torch's would hang."""
    is_valid = (count >= 0) & (count < 1e18)
    return torch.binomial(count.where(is_valid, 0.0), chance).where(is_valid, torch.nan)


class SafeSamplers(TorchFunctionMode):
    """Replaces three of torch's samplers inside any distribution, a user's own included.

    One particle that has blown up must not stop the others, so its counts become NaN. And on CUDA
    `torch.normal` copies its smallest scale to the host to check it, which stalls a loop over time.
    """

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if not kwargs and all(map(torch.is_tensor, args)):
            if function is torch.poisson:
                return sample_poisson(*args)
            if function is torch.binomial:
                return sample_binomial(*args)
            if function is torch.normal:
                loc, scale = torch.broadcast_tensors(*args)
                return torch.addcmul(loc, scale, torch.randn_like(loc))
        return function(*args, **(kwargs or {}))
