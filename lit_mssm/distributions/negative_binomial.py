"""The negative binomial by its mean, for many rates at once."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Gamma, constraints
from torch.nn.functional import softplus

from lit_mssm.distributions.sampling import sample_poisson

MIN_DISPERSION = 1e-9  # Poisson for all purposes; below it the log-gamma terms cancel badly
MAX_MEAN = 1e18  # keeps the counts of an exploding path finite


class NegativeBinomial(Distribution):
    """Mean m = exp(log_mean) and variance m + dispersion m^2. With r = 1 / dispersion:

        y ~ Poisson(m g),    g ~ Gamma(r, r)
        p(y) = Gamma(y + r) / (Gamma(r) y!) (r / (r + m))^r (m / (r + m))^y

    torch's own broadcasts its arguments first, and so takes log-gammas once for every particle.

    Example:
        >>> geometric = NegativeBinomial(torch.tensor(0.0), torch.tensor(1.0))
        >>> geometric.log_prob(torch.arange(3.0)).exp()
        tensor([0.5000, 0.2500, 0.1250])
    """

    arg_constraints: dict[str, Any] = {}
    support = constraints.nonnegative_integer

    def __init__(self, log_mean: Tensor, dispersion: Tensor) -> None:
        self.log_mean, self.shape = log_mean, 1 / (dispersion + MIN_DISPERSION)
        super().__init__(
            torch.broadcast_tensors(log_mean, dispersion)[0].shape, validate_args=False
        )

    @property
    def mean(self) -> Tensor:
        return self.log_mean.exp().expand(self.batch_shape)

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shape = self.shape.expand(torch.Size([*sample_shape, *self.batch_shape]))
        rate = Gamma(shape, shape, validate_args=False).sample() * self.mean
        return sample_poisson(rate.clamp(max=MAX_MEAN))

    def log_prob(self, value: Tensor) -> Tensor:
        ways = (value + self.shape).lgamma() - self.shape.lgamma() - (value + 1).lgamma()
        logits = self.log_mean - self.shape.log()
        up, down = softplus(logits, threshold=40), softplus(-logits, threshold=40)
        return ways - self.shape * up - value * down
