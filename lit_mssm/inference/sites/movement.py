"""What a signal's movement about its curve says of its memory, its scale and its shocks."""

import math
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from lit_mssm.distributions.sinh_arcsinh import SKEW_RANGE, TAIL_RANGE, to_normal
from lit_mssm.models import lattice

SCALE_FLOOR = 1e-6  # of a channel's spread; without one, a constant series has no maximum
SHAPE_STEP = 0.1  # of the grid of shapes: about the error of a shape from 300 shocks
REACH, N_BINS = 5.0, 401  # of the table of densities, in asinh of the shock


class Movement(NamedTuple):
    partial: Tensor  # (signal, lag)
    scale: Tensor  # (signal, 1)
    counts: Tensor  # (signal, lag + 1): the steps behind each of those


def burg(parts: Tensor, seen: Tensor, n_lags: int, whiteness: float = 1e-6) -> Movement:
    """Burg's estimates, from the stretches without gaps (de Waele and Broersen 2000).

    Args:
        parts: (signal, part, time): a signal's sums of products are those of its parts, added up.
        seen: (signal, time).
        n_lags: A lag with too few stretches gets a correlation of zero, and no weight.
        whiteness: The share of the variance that is taken to be unpredictable.
    """
    forward = backward = parts * seen[:, None]
    total, whole = seen.sum(1).to(parts), seen
    variance = forward.square().sum((1, 2)) / total.clamp(min=1) + SCALE_FLOOR**2
    found, counts = [], []
    for lag in range(1, n_lags + 1):
        whole = whole[:, 1:] & whole[:, :-1]
        forward, backward = forward[..., 1:] * whole[:, None], backward[..., :-1] * whole[:, None]
        count = whole.sum(1).to(parts)
        count = count * (count >= (total / 5).clamp(min=3 * lag))
        energy = (forward.square() + backward.square()).sum((1, 2)) / 2
        energy = energy + count.clamp(min=1) * (whiteness * variance + SCALE_FLOOR**2)
        # The last factor keeps a handful of steps from showing a perfect correlation.
        partial = (forward * backward).sum((1, 2)) / energy * count**2 / (count**2 + 1)
        sine = partial[:, None, None]
        forward, backward = forward - sine * backward, backward - sine * forward
        found.append(partial)
        counts.append(count)
    counts.append(total)
    return Movement(torch.stack(found, 1), variance.sqrt()[:, None], torch.stack(counts, 1))


def movement_information(movement: Movement, chance: float = 0.0) -> Tensor:
    """Fisher's, of atanh(partial) and log(scale): (signal, lag + 1, lag + 1).

    A step has Toeplitz(autocorrelations) / shock variance for the coefficients, and 2 for the
    logarithm of the shocks' size (Brockwell and Davis 1991, section 8.8).

    The scale rises with a partial autocorrelation, but by its square. One that is only chance would
    pull the scale down as it is shrunk to zero, so `chance` sampling variances come off its square.
    """
    partial, n_lags = movement.partial, movement.partial.shape[1]
    lags = torch.arange(n_lags, device=partial.device)
    toeplitz = lattice.autocorrelations(partial, n_lags)[:, (lags[:, None] - lags).abs()]
    weights = (1 - partial.square()) * movement.counts[:, :-1].sqrt()
    jacobian = lattice.coefficients(partial)[1] * weights[:, None]
    memory = jacobian.mT @ toeplitz @ jacobian / lattice.shock_share(partial)[:, None, None]
    # The first value adds to it, which matters near a unit root.
    memory = memory + (2 * partial.square()).diag_embed()
    real = (1 - chance / (movement.counts[:, :-1] * partial.square() + 1e-300)).clamp(min=0)
    size = torch.cat([-partial * real, torch.ones_like(movement.scale)], 1)
    of_size = 2 * movement.counts[:, -1:, None] * size[..., None] * size[:, None]
    return torch.nn.functional.pad(memory, (0, 1, 0, 1)) + of_size


def shock_shapes(shocks: Tensor, seen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The Gaussian with the moments of the shape's likelihood, which a grid of shapes gives.

    Returns its peak's place (signal, 2), its log height (signal,), and its curvature.
    """
    shapes, table = (part.to(shocks.device) for part in _density_table())
    place = (shocks.asinh().clamp(-REACH, REACH) / REACH + 1) * (N_BINS - 1) / 2
    below = place.nan_to_num(0.0).long().clamp(max=N_BINS - 2)
    histogram = shocks.new_zeros(len(shocks), N_BINS)
    histogram.scatter_add_(1, below, (below + 1 - place) * seen)
    histogram.scatter_add_(1, below + 1, (place - below) * seen)
    surface = histogram @ table
    weights = surface.softmax(1)
    mean = weights @ shapes
    squares = (weights @ (shapes[:, :, None] * shapes[:, None]).flatten(1)).view(-1, 2, 2)
    cell = (torch.ones_like(mean) * SHAPE_STEP**2 / 12).diag_embed()
    covariance = squares - mean[..., None] * mean[:, None] + cell
    height = surface.logsumexp(1) + math.log(SHAPE_STEP**2 / 2 / math.pi) - covariance.logdet() / 2
    any_seen = seen.any(1)
    return mean, height * any_seen, covariance.inverse() * any_seen[:, None, None]


@cache
def _density_table() -> tuple[Tensor, Tensor]:
    """Shapes, (shape, 2), and their log densities, (bin, shape)."""
    axes = (
        torch.arange(low, high + SHAPE_STEP / 2, SHAPE_STEP, dtype=torch.float64)
        for low, high in (SKEW_RANGE, TAIL_RANGE)
    )
    shapes = torch.cartesian_prod(*axes)
    shocks = torch.linspace(-REACH, REACH, N_BINS, dtype=torch.float64).sinh()
    return shapes, to_normal(shocks[:, None], shapes)[1]
