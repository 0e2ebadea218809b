"""Weights and systematic resampling within a Triton kernel, with a particle in each lane.

Lanes from `n` on are padding. `cpu.filter_loop` does the same on the CPU.
"""

import triton
import triton.language as tl


@triton.jit
def weigh(logs: tl.tensor, lane: tl.tensor, n: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Return exp(logs) up to a factor, and the logarithm of its mean."""
    logs = tl.where((tl.abs(logs) < 1e30) & (lane < n), logs, -1e30)
    top = tl.max(logs, 0)
    weights = tl.where(lane < n, tl.exp(tl.maximum(logs - top, -40.0).to(tl.float32)), 0.0)
    return weights, top.to(tl.float64) + tl.log(tl.sum(weights, 0) / n).to(tl.float64)


@triton.jit
def resample(
    weights: tl.tensor, shift: tl.tensor, kept: tl.tensor, lane: tl.tensor, n: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """Return the parents. A particle that is `kept` gets a child, whose index is returned too."""
    scale, child = n / tl.sum(weights, 0), kept
    if kept >= 0:
        share = tl.where(lane < kept, 1.0, tl.where(lane == kept, shift, 0.0))
        position = tl.sum(weights * share, 0) * scale
        child = tl.minimum(position.to(tl.int64), n - 1)
        shift = tl.maximum(child + 1 - position, 0.0)
    # A particle's parent is the number of those whose children all come before it.
    ends = shift + tl.cumsum(weights, 0) * scale
    parents = tl.zeros(lane.shape, tl.int32)
    for level in tl.static_range(1, 13):
        if (lane.shape[0] >> level) > 0:
            trial = parents + (lane.shape[0] >> level)
            parents = tl.where(tl.gather(ends, trial - 1, 0) < lane + 1, trial, parents)
    parents = tl.where(lane < n, tl.minimum(parents, n - 1), 0)
    return tl.where(lane == child, kept, parents).to(tl.int32), child
