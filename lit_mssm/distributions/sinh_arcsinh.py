"""Skewed and heavy-tailed noise of mean 0 and variance 1 (Jones and Pewsey 2009).

    e = (sinh(power asinh(z) + skew / tanh(power)) - mean) / deviation,    power = exp(tail)

z is standard normal. The divisor gives a skew about the same effect whatever the tail.
A shape is (..., 2): skew, then tail. Zeros give the normal distribution.
"""

import math

import torch
from torch import Tensor

TAIL_RANGE = (-0.7, 1.6)  # from flatter than normal to a kurtosis of several hundred
SKEW_RANGE = (-1.5, 1.5)  # beyond it the shape hardly changes


def from_normal(normal: Tensor, shape: Tensor) -> Tensor:
    skew, power, mean, deviation = standardised(shape)
    return ((power * normal.asinh() + skew).sinh() - mean) / deviation


def to_normal(noise: Tensor, shape: Tensor) -> tuple[Tensor, Tensor]:
    """z, and the log density of `noise`."""
    skew, power, mean, deviation = standardised(shape)
    raw = mean + deviation * noise
    normal = ((raw.asinh() - skew) / power).sinh()
    slope = (normal.square().log1p() - raw.square().log1p()) / 2 + (deviation / power).log()
    return normal, slope - (normal.square() + math.log(2 * math.pi)) / 2


def standardised(shape: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The shift and the power, and the mean and deviation that they give."""
    skew, power = shape[..., 0].clamp(*SKEW_RANGE), shape[..., 1].clamp(*TAIL_RANGE).exp()
    skew = skew / power.tanh()
    mean = skew.sinh() * _mean_cosh(power)
    square = ((2 * skew).cosh() * _mean_cosh(2 * power) - 1) / 2
    return skew, power, mean, (square - mean.square()).sqrt()


def _mean_cosh(power: Tensor, step: float = 0.25, n_nodes: int = 12) -> Tensor:
    """E cosh(power asinh z), by the trapezoid rule in asinh z, where the integrand dies fast."""
    total = torch.ones_like(power) / 2
    for node in (step * n for n in range(1, n_nodes)):
        total = total + (power * node).cosh() * math.cosh(node) / math.exp(math.sinh(node) ** 2 / 2)
    return total * 2 * step / math.sqrt(2 * math.pi)
