"""Values that lie beyond a limit enter the likelihood by the emission's distribution function.

A side of 1 says Y <= limit, and -1 that Y >= limit. With 2 or -2 the limit itself is ruled out.
"""

import torch
from torch import Tensor
from torch.distributions import Distribution, LogNormal, Normal

from lit_mssm.distributions.cumulative import chance_below, is_atom, is_discrete
from lit_mssm.distributions.gaussian import log_density, log_normal_tail
from lit_mssm.distributions.ordinal import Ordinal

MAX_COUNT = 2000  # the highest limit of a count, up to which its probabilities are added


def censored_log_density(dist: Distribution, values: Tensor, sides: Tensor | None) -> Tensor:
    """Return the log density, or where a value is censored the log probability of its side.

    Raises:
        NotImplementedError: The distribution has no distribution function.
    """
    density = log_density(dist, values)
    if sides is None:
        return density
    return _log_tail(dist, values, sides).where(sides != 0, density)


def _log_tail(dist: Distribution, limits: Tensor, sides: Tensor) -> Tensor:
    if isinstance(dist, LogNormal):
        return _log_tail(dist.base_dist, limits.log(), sides)
    if isinstance(dist, Normal):
        return log_normal_tail((limits - dist.loc) / dist.scale * sides.sign())
    if is_discrete(dist):
        below = _summed(dist, limits, sides)
    elif hasattr(dist, "log_below"):
        return (logs := dist.log_below(limits)).where(sides > 0, _log(-logs.expm1()))
    else:
        below = dist.cdf(limits)
    return _log(below.where(sides > 0, 1 - below))


def _summed(dist: Distribution, limits: Tensor, sides: Tensor) -> Tensor:
    """Return the probability on the lower side of each limit."""
    highest, total = float(limits.where(sides != 0, 0.0).max()), torch.zeros_like(limits)
    has_limit = (sides == 1) | (sides == -2)
    for value in dist.levels.tolist() if isinstance(dist, Ordinal) else range(int(highest) + 1):
        chance = log_density(dist, torch.full_like(limits, value)).exp()
        total = total + chance * ((value < limits) | (has_limit & (value == limits)))
    return total


def _log(chance: Tensor) -> Tensor:
    return chance.clamp(min=torch.finfo(chance.dtype).tiny ** 0.5).log()


def chances_of(
    dist: Distribution,
    values: Tensor,
    sides: Tensor | None,
    logs: Tensor,
    levels: Tensor,
    wanted: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return P(Y < y) + level P(Y = y), its normal score, and P(Y = y), from the log densities.

    All that lies beyond a limit counts as one value.
    """
    is_point = is_atom(dist, values) if sides is None else is_atom(dist, values) | (sides != 0)
    masses = logs.exp().where(is_point, 0.0) if is_point.any() else logs.new_zeros(())
    if type(dist) is Normal and sides is None:
        scores = (values - dist.loc) / dist.scale
        return torch.special.ndtr(scores.double()), scores, masses
    below = chance_below(dist, values, wanted)
    if sides is not None:
        below = below.where(sides == 0, (1 - masses.double()) * (sides < 0))
    chances = below + levels * masses
    return chances, torch.special.ndtri(chances.clamp(1e-15, 1 - 1e-15)), masses
