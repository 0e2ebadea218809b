"""Ordered categories, such as the points of a rating scale."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.nn.functional import logsigmoid, pad

FAR = 1e4  # stands for the infinite thresholds at the ends, which would make gradients NaN


class Ordinal(Distribution):
    """The cumulative logit (McCullagh 1980): P(y > lowest + j) = sigmoid(loc - thresholds[j]).

    `loc` is (...), and `thresholds` is (..., level - 1) and rises.

    Example:
        >>> rating = Ordinal(torch.tensor(0.0), torch.tensor([0.0, 1.0986]), lowest=1)
        >>> rating.log_prob(torch.tensor([1.0, 2.0, 3.0])).exp()
        tensor([0.5000, 0.2500, 0.2500])
    """

    arg_constraints: dict[str, Any] = {}

    def __init__(self, loc: Tensor, thresholds: Tensor, lowest: int) -> None:
        self.loc, self.thresholds, self.lowest = loc, thresholds, lowest
        shape = torch.broadcast_tensors(loc, thresholds[..., 0])[0].shape
        super().__init__(shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.integer_interval(self.lowest, self.lowest + self.thresholds.shape[-1])

    @property
    def mean(self) -> Tensor:
        return self.lowest + (self.loc[..., None] - self.thresholds).sigmoid().sum(-1)

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        noise = self.loc.new_empty(*sample_shape, *self.batch_shape, 1).uniform_().logit()
        return self.lowest + (self.loc[..., None] + noise > self.thresholds).sum(-1).to(self.loc)

    def log_prob(self, value: Tensor) -> Tensor:
        cuts = pad(pad(self.thresholds, (1, 0), value=-FAR), (0, 1), value=FAR)
        # Rounded, and kept on the scale, since a batch fills its gaps with any number.
        level = (value - self.lowest).round().long().clamp(0, cuts.shape[-1] - 2)
        cuts, level = torch.broadcast_tensors(cuts, level[..., None])
        below, above = (cuts.gather(-1, level[..., :1] + side)[..., 0] for side in (0, 1))
        width = (below - above).expm1().neg().log()
        return logsigmoid(above - self.loc) + logsigmoid(self.loc - below) + width
