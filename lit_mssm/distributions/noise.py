"""Cheap noise for particles: random stretches of a fixed, shuffled table of quantiles.

Each row along the last axis is copied from a place of its own, drawn from torch's generator. So
rows are independent, and each entry has the table's distribution, which is within 2^-21 of the true
distribution function. That is all that a filter's likelihood needs to be unbiased. Within a row the
entries are a sample without replacement from a million. Copying them is some ten times faster
than drawing them.
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

TABLE_SIZE = 2**20  # normal draws then reach 4.9 deviations, and the table stays in the cache
LONGEST_ROW = 2**14  # longer ones would overlap too often, and are drawn afresh

Quantile = Callable[[Tensor], Tensor]


def normal_noise(shape: Sequence[int], like: Tensor) -> Tensor:
    if shape[-1] == 1:  # copying gains nothing, and a trace can follow this
        return torch.randn(tuple(shape), dtype=like.dtype, device=like.device)
    return _stretches(torch.special.ndtri, shape, like)


def gumbel_noise(shape: Sequence[int], like: Tensor) -> Tensor:
    """Added to log weights, it puts each one on top with a chance in proportion to its weight."""
    return _stretches(_gumbel_quantile, shape, like)


def noise_tables() -> tuple[Tensor, Tensor]:
    """The normal and the Gumbel table, for compiled code."""
    like = torch.float32, torch.device("cpu")
    return _table(torch.special.ndtri, *like), _table(_gumbel_quantile, *like)


def _gumbel_quantile(level: Tensor) -> Tensor:
    return -(-level.log()).log()


def _stretches(quantile: Quantile, shape: Sequence[int], like: Tensor) -> Tensor:
    if shape[-1] > LONGEST_ROW:
        cells = torch.randint(TABLE_SIZE, tuple(shape), device=like.device)
        return _table(quantile, like.dtype, like.device)[cells]
    starts = torch.randint(TABLE_SIZE, tuple(shape[:-1]), device=like.device)
    rows = _table(quantile, like.dtype, like.device).unfold(0, shape[-1], 1)
    return rows.index_select(0, starts.view(-1)).view(shape)


@cache
def _table(quantile: Quantile, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Its beginning is repeated at its end, so that a row may start anywhere."""
    # Making it must not move torch's generators, or a draw would depend on what ran before.
    cells = np.random.default_rng(0).permutation(TABLE_SIZE)
    table = quantile(torch.from_numpy((cells + 0.5) / TABLE_SIZE)).to(dtype)
    return torch.cat([table, table[:LONGEST_ROW]]).to(device)
