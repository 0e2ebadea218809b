"""Ordered categories, such as the points of a rating scale."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.nn.functional import logsigmoid, pad

from lit_mssm.distributions.supports import Levels

FAR = 1e4  # stands for the infinite thresholds at the ends, which would make gradients NaN


class Ordinal(Distribution):
    """The cumulative logit (McCullagh 1980): P(y > levels[j]) = sigmoid(loc - thresholds[j]).

    `loc` is (...), `thresholds` is (..., level - 1) and `levels` is (level,). Both rise.

    Example:
        >>> rating = Ordinal(torch.tensor(0.0), torch.tensor([0.0, 1.0986]), torch.arange(1.0, 4))
        >>> rating.log_prob(torch.tensor([1.0, 2.0, 3.0])).exp()
        tensor([0.5000, 0.2500, 0.2500])
    """

    arg_constraints: dict[str, Any] = {}

    def __init__(self, loc: Tensor, thresholds: Tensor, levels: Tensor) -> None:
        self.loc, self.thresholds, self.levels = loc, thresholds, levels
        shape = torch.broadcast_tensors(loc, thresholds[..., 0])[0].shape
        super().__init__(shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return Levels(self.levels.tolist())

    @property
    def mean(self) -> Tensor:
        return (
            self.levels[0] + (self.loc[..., None] - self.thresholds).sigmoid() @ self.levels.diff()
        )

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        noise = self.loc.new_empty(*sample_shape, *self.batch_shape, 1).uniform_().logit()
        return self.levels[(self.loc[..., None] + noise > self.thresholds).sum(-1)]

    def log_prob(self, value: Tensor) -> Tensor:
        cuts = pad(pad(self.thresholds, (1, 0), value=-FAR), (0, 1), value=FAR)
        # The nearest, since a batch fills its gaps with any number.
        level = torch.bucketize(value.contiguous(), (self.levels[1:] + self.levels[:-1]) / 2)
        cuts, level = torch.broadcast_tensors(cuts, level[..., None])
        below, above = (cuts.gather(-1, level[..., :1] + side)[..., 0] for side in (0, 1))
        width = (below - above).expm1().neg().log()
        return logsigmoid(above - self.loc) + logsigmoid(self.loc - below) + width
