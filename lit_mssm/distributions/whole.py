"""States that are whole numbers."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent

from lit_mssm.distributions.gaussian import log_density


class Whole(Distribution):
    """A distribution of vectors whose draws are floats, as all states are, and not integers.

    Example:
        >>> from torch.distributions import Categorical
        >>> Whole(Categorical(torch.tensor([[0.0, 1.0]])), torch.float64).sample()
        tensor([1.], dtype=torch.float64)
    """

    arg_constraints: dict[str, Any] = {}

    def __init__(self, dist: Distribution, dtype: torch.dtype) -> None:
        self.dist, self.dtype = dist if dist.event_shape else Independent(dist, 1), dtype
        super().__init__(self.dist.batch_shape, self.dist.event_shape, validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Whole":
        return Whole(self.dist.expand(batch_shape), self.dtype)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.dist.sample(torch.Size(sample_shape)).to(self.dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        if isinstance(self.dist, Independent):
            return log_density(self.dist.base_dist, value).sum(-1)
        return self.dist.log_prob(value)
