"""A series' own shift and stretch in time, on a grid that stands for their prior."""

import torch
from torch import Tensor

MAX_SHIFT = 0.25  # of the span
MAX_LOG_STRETCH = 0.16


def warp_grid(n_shifts: int = 65, n_stretches: int = 5) -> tuple[Tensor, Tensor]:
    """Return warps, (warp, 2), and their log prior: normal, and cut at two standard deviations."""
    axes = (torch.linspace(-2, 2, count, dtype=torch.float64) for count in (n_shifts, n_stretches))
    standard = torch.cartesian_prod(*axes)
    warps = standard * standard.new_tensor([MAX_SHIFT, MAX_LOG_STRETCH]) / 2
    return warps, (-standard.square().sum(1) / 2).log_softmax(0)


def warped(age: Tensor, warp: Tensor, n_steps: int) -> Tensor:
    """Return the curve's age at a series' `age`. It is stretched about the middle of the span."""
    return age + (age - n_steps / 2) * warp[..., 1].expm1() + warp[..., 0] * n_steps
