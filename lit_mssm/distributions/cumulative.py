"""The distribution function of an emission, also where torch has none."""

from collections.abc import Callable
from typing import Any

import torch
from scipy import special
from torch import Tensor
from torch import distributions as D

from lit_mssm.distributions.negative_binomial import NegativeBinomial
from lit_mssm.distributions.ordinal import Ordinal
from lit_mssm.distributions.proportions import CensoredBeta


def chance_below(dist: D.Distribution, value: Tensor, wanted: Tensor | None = None) -> Tensor:
    """Return P(Y < value) in double precision. Where it is not `wanted`, it may be anything.

    Raises:
        NotImplementedError: Neither torch nor this module has the distribution function.

    Example:
        >>> chance_below(D.Poisson(torch.tensor(2.0)), torch.tensor([0.0, 1.0])).float()
        tensor([0.0000, 0.1353])
    """

    def by_scipy(function: Callable[..., Any], *arguments: Tensor) -> Tensor:
        *parts, chosen = torch.broadcast_tensors(
            *arguments, value.isfinite() if wanted is None else wanted
        )
        found = function(*(part.detach()[chosen].double().cpu().numpy() for part in parts))
        half = torch.full(chosen.shape, 0.5, dtype=torch.float64, device=value.device)
        return half.masked_scatter_(chosen, torch.from_numpy(found).to(half))

    def whole(chance: Tensor) -> Tensor:
        return chance.where(value > 0, 0.0)

    count = value.clamp(min=1)
    match dist:
        case D.Poisson():
            return whole(by_scipy(special.gammaincc, count, dist.rate))
        case NegativeBinomial():
            share = (dist.shape.log() - dist.log_mean).sigmoid()
            return whole(by_scipy(special.betainc, dist.shape, count, share))
        case D.NegativeBinomial():
            return whole(by_scipy(special.betainc, dist.total_count, count, 1 - dist.probs))
        case D.Binomial():
            return whole(
                by_scipy(special.betaincc, count, dist.total_count - count + 1, dist.probs)
            )
        case D.Bernoulli():
            return whole(1 - dist.probs.double())
        case D.Categorical():
            is_below = torch.arange(dist.probs.shape[-1], device=value.device) < value[..., None]
            return (dist.probs.double() * is_below).sum(-1)
        case Ordinal():
            above = (dist.loc[..., None] - dist.thresholds).double().sigmoid()
            return 1 - above.where(dist.levels[:-1] < value[..., None], 1.0).amin(-1)
        case D.StudentT():
            return by_scipy(special.stdtr, dist.df, (value - dist.loc) / dist.scale)
        case D.Beta():
            return by_scipy(special.betainc, dist.concentration1, dist.concentration0, value)
        case CensoredBeta():
            return by_scipy(
                special.betainc, dist.a, dist.b, value.where(~dist.is_censored(value), 0.0)
            )
    return dist.cdf(value.double())


def is_atom(dist: D.Distribution, value: Tensor) -> Tensor:
    """Return where `log_prob` is that of a probability, and not of a density."""
    if isinstance(dist, CensoredBeta):
        return dist.is_censored(value)
    return torch.full_like(value, is_discrete(dist), dtype=torch.bool)


def is_discrete(dist: D.Distribution) -> bool:
    try:
        return bool(dist.support and dist.support.is_discrete)
    except NotImplementedError:
        return False
