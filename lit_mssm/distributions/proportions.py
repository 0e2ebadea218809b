"""Distributions of proportions that stay exact when a share is far below the smallest float."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Gamma, constraints

from lit_mssm.distributions.gaussian import log_normal_tail
from lit_mssm.distributions.supports import log_simplex


def sample_log_gamma(shape: Tensor) -> Tensor:
    """The logarithm of Gamma(shape, 1) draws, which themselves underflow for small shapes.

    Gamma(a) is Gamma(a + 1) * U^(1 / a). On the CPU, one round of Marsaglia and Tsang's rejection
    method runs on all entries at once, three times as fast as torch's sampler, which redraws the
    few rejected. A GPU would have to wait for the host to count those.

    Marsaglia and Tsang (2000), A simple method for generating gamma variables.
    """
    if not shape.is_cpu:
        a = shape.float().clamp(min=1e-30)
        boosted = Gamma(a + 1, torch.ones_like(a), validate_args=False).sample()
        return (boosted.log() + (1 - torch.rand_like(a)).log() / a).to(shape.dtype)
    flat = shape.flatten().float().clamp(min=1e-30)
    offset = flat + 2 / 3
    t = (offset * 9).rsqrt_().mul_(torch.randn_like(flat)).clamp_(min=-0.9999)
    log_cube = (t + 1).log_().mul_(3)
    # The draw is offset (1 + t)^3. For large shapes the acceptance needs its series, -3 t^4 / 4.
    deficit = torch.addcmul(log_cube, t, (1.5 - t).mul_(t).sub_(3))
    deficit = torch.where(offset > 1e3, t.square().square_().mul_(-0.75), deficit)
    # Given acceptance, U / acceptance is uniform again.
    log_uniform = (1 - torch.rand_like(flat)).log_().addcmul_(offset, deficit, value=-1)
    log_boosted = log_cube.add_(offset.log_())
    rejected = (log_uniform > 0).nonzero()[:, 0]
    redrawn = Gamma(flat[rejected] + 1, 1.0, validate_args=False).sample()
    log_boosted[rejected] = redrawn.log()
    log_uniform[rejected] = (1 - torch.rand_like(redrawn)).log_()
    return log_boosted.addcdiv_(log_uniform, flat).view(shape.shape).to(shape.dtype)


class LogDirichlet(Distribution):
    """The logarithms of Dirichlet proportions. The density is that of the proportions.

    For x and the concentration a, both (..., share):

        log p(x) = sum((a - 1) x - log Gamma(a)) + log Gamma(sum(a))

    Example:
        >>> LogDirichlet(torch.ones(3)).log_prob(torch.tensor([0.2, 0.3, 0.5]).log()).exp()
        tensor(2.)
    """

    arg_constraints: dict[str, Any] = {}
    support = log_simplex

    def __init__(self, concentration: Tensor) -> None:
        self.concentration = concentration
        super().__init__(concentration.shape[:-1], concentration.shape[-1:], validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "LogDirichlet":
        return LogDirichlet(self.concentration.expand(*batch_shape, -1))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shapes = self.concentration.detach().expand(self._extended_shape(sample_shape))
        return sample_log_gamma(shapes.movedim(-1, 0)).log_softmax(0).movedim(0, -1)

    def log_prob(self, value: Tensor) -> Tensor:
        shapes = self.concentration
        return ((shapes - 1) * value - shapes.lgamma()).sum(-1) + shapes.sum(-1).lgamma()


class LogGamma(Distribution):
    """The logarithm of a Gamma(a, 1) variable: log p(x) = a x - exp(x) - log Gamma(a).

    Example:
        >>> LogGamma(torch.tensor(1.0)).log_prob(torch.tensor(-1000.0))
        tensor(-1000.)
    """

    arg_constraints: dict[str, Any] = {}
    support = constraints.real

    def __init__(self, shape: Tensor) -> None:
        self.shape = shape
        super().__init__(shape.shape, validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "LogGamma":
        return LogGamma(self.shape.expand(batch_shape))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return sample_log_gamma(self.shape.detach().expand(self._extended_shape(sample_shape)))

    def log_prob(self, value: Tensor) -> Tensor:
        return self.shape * value - value.exp() - self.shape.lgamma()


class CensoredBeta(Distribution):
    """A Beta variable, by its log mean and concentration, that is not resolved below `limit`.

    A value under the limit, such as an exact 0, scores the probability of lying under it. A value
    above 1 - 1e-5 scores the density there.

    With a = concentration mean, b = concentration - a and y = limit, the probability is

        y^a (1 - y)^b / (a B(a, b)) (1 + (a + b) y / (a + 1) + ...)

    the hypergeometric series of the incomplete beta function. Its first terms do while
    concentration times limit is under 3. With `sharp`, Paulson's (1942) cube roots
    serve beyond that.

    Example:
        >>> uniform = CensoredBeta(torch.tensor(0.5).log(), torch.tensor(2.0), limit=0.01)
        >>> uniform.log_prob(torch.tensor([0.0, 0.3])).exp()
        tensor([0.0100, 1.0000])
    """

    arg_constraints: dict[str, Any] = {}
    support = constraints.unit_interval

    def __init__(
        self, log_mean: Tensor, concentration: Tensor, limit: float, sharp: bool = False
    ) -> None:
        self.sharp = sharp
        self.log_a = log_mean + concentration.log()
        self.a = self.log_a.exp()
        self.b = (concentration - self.a).clamp(min=1e-6)
        self.concentration, self.limit = concentration, limit
        super().__init__(self.a.shape, validate_args=False)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape = self._extended_shape(sample_shape)
        a, b = (sample_log_gamma(side.detach().expand(shape)) for side in (self.a, self.b))
        return (a - b).sigmoid()

    def is_censored(self, value: Tensor) -> Tensor:
        # The margin keeps values clipped at the limit in single precision on the density's side.
        return value < self.limit * (1 - 1e-6)

    @property
    def mean(self) -> Tensor:
        return self.a / self.concentration

    def log_prob(self, value: Tensor) -> Tensor:
        censored, y = self.is_censored(value), value.clamp(self.limit, 1 - 1e-5)
        kernel = self._kernel(y)
        below = self._below(kernel, self.limit, self._n_terms(censored), self.sharp)
        return torch.where(censored, below, kernel + self.log_a - (y * (1 - y)).log())

    def log_below(self, value: Tensor) -> Tensor:
        """Return log P(Y < value), for a limit that the data give. The floor is one such."""
        y = value.clamp(self.limit, 1 - 1e-5)
        return self._below(self._kernel(y), y, 8, sharp=True).clamp(max=-1e-7)

    def _kernel(self, y: Tensor) -> Tensor:
        kernel = self.a * y.log() + self.b * (-y).log1p() + self.concentration.lgamma()
        return kernel - (self.a + 1).lgamma() - self.b.lgamma()

    def _below(self, kernel: Tensor, limit: Any, n_terms: int, sharp: bool) -> Tensor:
        whole = self.concentration * limit
        bound = (self.a / 2).clamp(min=3.0) if sharp else torch.full_like(whole, 3.0)
        reach = whole.minimum(bound)
        # As one fraction, to spare the divisions. Beyond this bound on a, the series is 1.
        numerator = denominator = torch.ones_like(reach)
        bounded = self.a.clamp(max=torch.finfo(reach.dtype).max ** 0.1)
        for order in range(n_terms, 0, -1):
            denominator = denominator * (bounded + order)
            numerator = denominator + numerator * reach
        below = kernel + (numerator / denominator).log()
        if not sharp:
            return below
        # The variable is a ratio of two Gamma variables, whose cube roots are nearly normal.
        a, b = self.a.clamp(min=0.05), self.b.clamp(min=0.05)
        root = (b / a * limit / (1 - limit)) ** (1 / 3)
        z = (root * (1 - 1 / (9 * b)) - 1 + 1 / (9 * a)) * 3 / (1 / a + root.square() / b).sqrt()
        return below.where(whole <= bound, log_normal_tail(z))

    def _n_terms(self, censored: Tensor) -> int:
        if not censored.is_cpu:  # to look would cost a GPU more than all the terms do
            return 8
        if not censored.any():
            return 0
        return 2 if float(self.concentration.detach().max()) * self.limit < 0.1 else 8
