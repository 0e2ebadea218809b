"""The scale of the intervals of individual parameters: the value, its logarithm or its logit."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from lit_mssm.models.parameters import Parameter
from lit_mssm.models.variation import Variation


class OwnScale(NamedTuple):
    """Of each random effect, (own,), infinite where it has none; and its map to the real line."""

    lower: Tensor
    upper: Tensor

    @classmethod
    def of(cls, variation: Variation, device: torch.device) -> "OwnScale":
        ends = {name: _ends(variation.declared[name]) for name in variation.varying}
        return cls(*variation.entries(ends).to(device))

    def unbounded(self, value: Tensor) -> Tensor:
        has_lower, has_upper = self.lower.isfinite(), self.upper.isfinite()
        above = (value - self.lower).clamp(min=1e-300).log().where(has_lower, 0.0)
        below = (self.upper - value).clamp(min=1e-300).log().where(has_upper, 0.0)
        return (above - below).where(has_lower | has_upper, value)

    def natural(self, line: Tensor) -> Tensor:
        has_lower, has_upper = self.lower.isfinite(), self.upper.isfinite()
        between = self.lower + (self.upper - self.lower) * line.sigmoid()
        from_below = between.where(has_upper, self.lower + line.exp())
        return from_below.where(has_lower, (self.upper - (-line).exp()).where(has_upper, line))


def _ends(declared: Parameter) -> Tensor:
    """(2, *shape): the lowest and the highest value of each entry."""
    zeros = torch.zeros(declared.shape, dtype=torch.float64)
    if declared.is_a(constraints.simplex):
        return torch.stack([zeros, zeros + 1])
    lower = zeros + declared.lower_bound
    if declared.is_a(constraints.lower_cholesky):
        lower.diagonal(dim1=-2, dim2=-1).zero_()
    return torch.stack([lower, zeros + getattr(declared.constraint, "upper_bound", np.inf)])
