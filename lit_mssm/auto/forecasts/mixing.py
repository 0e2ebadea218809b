"""Quantiles and means of a mixture of forecasts, each a Student's t on the scale of its link."""

from typing import NamedTuple, Self

import torch
from scipy.special import stdtrit
from torch import Tensor
from torch.special import ndtr, ndtri

from lit_mssm.models.own_layout import Link


class Forecasts(NamedTuple):
    """Of one channel. Each begins with (series, model)."""

    log_posterior: Tensor
    mean: Tensor  # (..., step)
    variance: Tensor
    link: Link  # (..., 1)

    def resampled(self, count: int = 32) -> Self:
        """Return `count` models of equal weight that stand for all, by systematic resampling."""
        sums = self.log_posterior.softmax(1).cumsum(1)
        places = ((torch.arange(count).to(sums) + 0.5) / count).repeat(len(sums), 1)
        chosen = torch.searchsorted(sums, places).clamp(max=sums.shape[1] - 1)[..., None]
        mean, variance, *link = (p.take_along_dim(chosen, 1) for p in (*self[1:3], *self.link))
        return type(self)(0 * places, mean, variance, Link(*link))

    def quantile(self, level: float, degrees: Tensor, n_halvings: int = 14) -> Tensor:
        """Return (series, 1, step), for models of equal weight with (series,) `degrees` of freedom.

        Each t stands in as the normal with the same quantile at this level. That is exact where the
        models agree.
        """
        normal = float(ndtri(torch.tensor(level, dtype=torch.float64)))
        student = torch.from_numpy(stdtrit(degrees.clamp(min=1).double().numpy(), level))
        widening = student[:, None, None] / normal if normal else 1.0
        scale = self.variance.sqrt().clamp(min=1e-150) * widening
        each = self.link.inverse(self.mean + normal * scale)
        low, high = each.aminmax(dim=1, keepdim=True)
        for _ in range(n_halvings):
            middle = ((low.asinh() + high.asinh()) / 2).sinh().clamp(low, high)
            is_short = ndtr((self.link(middle) - self.mean) / scale).mean(1, True) < level
            low, high = middle.where(is_short, low), high.where(is_short, middle)
        return (low + high) / 2

    def sigma_points(self, widest: float = 1.5) -> Tensor:
        """Return (series, 2 x model, step): values that average to the mean, also once transformed.

        On a log scale no deviation counts above `widest`, or one wild model would decide the mean.
        """
        scale = self.variance.sqrt()
        scale = scale.where(self.link.knee == 0, scale.clamp(max=widest))
        return torch.cat([self.link.inverse(self.mean + sign * scale) for sign in (1, -1)], 1)
