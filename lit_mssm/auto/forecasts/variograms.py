"""Structural models of a series, each given by its variogram: half the variance of a change.

    series = noise + random walk + damped slope + drift + autoregression + seasons

These are Harvey's (1989) parts. With an unknown level, the variogram is all that the likelihood and
the forecasts depend on. A model is a point in the unit cube. The series' scale is left open, so
only the ratios of its variances matter.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

N_COORDINATES = 12
MAX_HARMONICS = 84  # which draw any week of hours


def structural_variograms(points: Tensor, periods: Sequence[float], n_lags: int) -> Tensor:
    """Return (point, lag), from lag 0, for `points` of (point, N_COORDINATES)."""
    lags = torch.arange(n_lags).to(points)
    noise, walk, slope, damping, drift, memory, persistence, *seasonal = points.T[..., None]
    damping, persistence = 1 - 10 ** (1.9 * damping - 2.3), 0.95 * persistence
    # The variance of a sum of `lags` steps of an autoregression with unit shocks.
    summed = lags / (1 - damping) ** 2
    summed -= 2 * damping * (1 - damping**lags) / (1 - damping) ** 2 / (1 - damping**2)
    found = (
        (_variance(noise, -3, 0) + 1e-8) * lags.sign()
        + _variance(walk, -3, 0) * lags / 2
        + _variance(slope, -6, -1, absent=0.4) * summed / 2
        + _variance(drift, -5, 0, absent=0.4) * lags.square() / 2
        + _variance(memory, -3, 0, absent=0.4) * (1 - persistence**lags) / (1 - persistence**2)
    )
    smoothness, change, *sizes = seasonal
    for period, size in zip(periods, sizes, strict=False):
        orders = torch.arange(1, min(int(period / 2), MAX_HARMONICS) + 1).to(points)
        shares = (-2.5 * smoothness * orders.log()).softmax(1)
        correlation = shares @ (2 * math.pi / period * orders[:, None] * lags).cos()
        size, change_a_step = _variance(size, -2.5, 2.5, absent=0.15), _variance(change, -5, -1)
        lasting = (-lags * change_a_step / (2 * size).clamp(min=1e-12)).exp()
        found = found + size * (1 - correlation * lasting)
    return found


def _variance(coordinate: Tensor, lowest: float, highest: float, absent: float = 0.2) -> Tensor:
    """Return 0 for an `absent` share of the cube, and else log-uniform between two powers of 10."""
    share = (coordinate - absent) / (1 - absent)
    return 10 ** (lowest + (highest - lowest) * share) * (share > 0)
