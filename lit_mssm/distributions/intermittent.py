"""Amounts that occur only now and then, as the demand for a spare part does (Croston 1972)."""

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, constraints
from torch.nn.functional import logsigmoid


class Intermittent(Distribution):
    """Zero, or with these `log_odds` a draw of `amounts`, of which one below zero counts as zero.

    Example:
        >>> Intermittent(Normal(torch.tensor(8.0), 0.1), torch.tensor(0.0)).mean
        tensor(4.)
    """

    arg_constraints = {}
    support = constraints.real

    def __init__(self, amounts: Normal, log_odds: Tensor) -> None:
        self.amounts, self.log_odds = amounts, log_odds
        shape = torch.broadcast_shapes(amounts.batch_shape, log_odds.shape)
        super().__init__(shape, validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self.log_odds.sigmoid() * self.amounts.mean.clamp(min=0)

    def sample(self, sample_shape: torch.Size = torch.Size()) -> Tensor:  # type: ignore[override]  # noqa: B008
        amounts = self.amounts.expand(self.batch_shape).rsample(sample_shape).detach().clamp(min=0)
        return amounts * (torch.rand_like(amounts) < self.log_odds.sigmoid())

    def log_prob(self, value: Tensor) -> Tensor:
        present = logsigmoid(self.log_odds) + self.amounts.log_prob(value)
        return present.where(value != 0, logsigmoid(-self.log_odds))
