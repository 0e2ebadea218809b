"""Weights and systematic resampling, for tensors that end in (series, particle)."""

import math

import torch
from torch import Tensor


def cumulative_weights(logs: Tensor) -> tuple[Tensor, Tensor]:
    """Running sums of the normalised weights, and the logarithm of the mean weight.

    A particle whose weight is not a number counts as impossible.
    """
    logs = logs.nan_to_num(-1e30, -1e30, -1e30)
    top = logs.amax(1, keepdim=True)
    # Far smaller weights would be denormal numbers, on which arithmetic crawls.
    sums = logs.sub_(top).clamp_(min=-40.0).exp_().cumsum(1)
    total = sums[:, -1:]
    return sums / total, top.add_(total.log()).sub_(math.log(logs.shape[1])).view(-1)


def log_average(log_weights: Tensor, logs: Tensor) -> Tensor:
    """The logarithm of the weighted mean of exp(`logs`): (series, 1)."""
    return (cumulative_weights(log_weights + logs)[1] - cumulative_weights(log_weights)[1])[:, None]


def systematic_draw(sums: Tensor, n_draws: int, shift: Tensor | None = None) -> Tensor:
    """Indices drawn in proportion to the weights, with one uniform number a series."""
    shift = sums.new_empty(sums.shape[0], 1).uniform_() if shift is None else shift
    # Marking where each particle's copies end takes linear time; a binary search does not.
    ends = torch.add(shift, sums, alpha=n_draws).int().clamp_(0, n_draws)
    return _counts(ends[:, :-1], n_draws + 1)[:, :-1].cumsum(1)


def _counts(values: Tensor, size: int) -> Tensor:
    """How often each row holds each number below `size`."""
    if not values.is_cpu:  # `bincount` would wait for the host
        marks = values.new_zeros(values.shape[0], size)
        return marks.scatter_add_(1, values.long(), values.new_ones(()).expand_as(values))
    total = values.shape[0] * size
    starts = torch.arange(0, total, size, dtype=values.dtype)
    return (values + starts[:, None]).view(-1).bincount(minlength=total).view(-1, size)


def conditional_draw(sums: Tensor, kept: Tensor) -> tuple[Tensor, Tensor]:
    """Systematic resampling given that particle `kept` has a child, and that child's index."""
    n_particles = sums.shape[1]
    lower = sums.gather(1, (kept - 1).clamp_(min=0)) * (kept > 0)
    position = lower.lerp(sums.gather(1, kept), torch.rand_like(lower)) * n_particles
    child = position.long().clamp_(max=n_particles - 1)
    parents = systematic_draw(sums, n_particles, child + 1 - position)
    return parents.scatter_(1, child, kept), child


def select(tensor: Tensor, chosen: Tensor) -> Tensor:
    """The chosen particles; `tensor` may have one particle that stands for all."""
    if tensor.shape[-1] == 1:
        return tensor.expand(*tensor.shape[:-2], *chosen.shape)
    return tensor.gather(-1, chosen.expand(*tensor.shape[:-2], -1, -1))
