"""What the matrices of a linear system mean for its series."""

import math

import torch
from torch import Tensor

from lit_mssm.models.linear_gaussian import System


def half_life(persistence: Tensor) -> Tensor:
    """The steps in which a deviation halves; NaN if it never does.

    Example:
        >>> half_life(torch.tensor([0.25, -0.5, 1.0]))
        tensor([0.5000, 1.0000,    nan])
    """
    size = persistence.abs()
    return (-math.log(2) / size.log()).where(size < 1, torch.nan)


def describe_dynamics(
    system: System, min_share: float = 0.1, min_swing: float = 0.05
) -> dict[str, Tensor]:
    """The period and half-life in steps, the signal's share of the variance, and the size.

    With the stationary covariance P = A P A' + Q, the signal's autocovariance is a sum over the
    eigenvalues of A: C A^h P C' = sum of c[j] λ[j]^h (Hamilton 1994, Time Series Analysis, 10.2).
    Spare states add eigenvalues whose c is near zero, so only the others count.

        period               2π / arg λ of the oscillation with the largest c
        half_life            log(1/2) / log |λ| of the slowest λ
        signal_share         C P C' / (C P C' + R), as a mean over the channels
        standard_deviation   sqrt(C P C' + R), with a last axis if there are several channels

    Args:
        system: With any leading axes. If it is not stationary, only the period is given.
        min_share: Of the variance, for an eigenvalue to count.
        min_swing: What an oscillation must keep after half a period; less shows no cycle.
    """
    dynamics, loading = system.dynamics.nan_to_num(0.0, 0.0, 0.0), system.loading
    roots, vectors = torch.linalg.eig(dynamics)
    radius = roots.abs().amax(-1, keepdim=True)
    stable = radius < 1
    damping = (0.999 / radius).where(~stable, 1.0)[..., None]
    cross = _stationary(dynamics * damping, system.state_noise) @ loading.mT
    signal = (loading * cross.mT).sum(-1)
    total = signal + system.obs_noise.square()

    inward = torch.linalg.inv_ex(vectors).inverse @ (cross / total[..., None, :]).to(vectors)
    shares = ((loading.to(vectors) @ vectors).mT * inward).mean(-1).abs().nan_to_num(1.0)
    sizes, angles = roots.abs(), roots.angle()
    shares = shares * (1 + (roots.imag != 0))  # a pair acts together
    counts = shares >= shares.amax(-1, keepdim=True).clamp(max=min_share)
    swings = (roots.imag > 0) & (shares >= min_share) & (sizes ** (math.pi / angles) >= min_swing)
    angle = angles.expand_as(shares).gather(-1, (shares * swings).argmax(-1, keepdim=True))[..., 0]
    deviation = total.sqrt().where(stable, torch.nan)
    return {
        "period": (2 * math.pi / angle).where(swings.any(-1), torch.nan),
        "half_life": half_life((sizes * (counts | (sizes >= 1))).amax(-1)),
        "signal_share": (signal / total).where(stable, torch.nan).mean(-1),
        "standard_deviation": deviation.squeeze(-1),
    }


def _stationary(dynamics: Tensor, noise: Tensor, n_doublings: int = 24) -> Tensor:
    """The sum of A^h Q A'^h over h below 2^n_doublings."""
    covariance = noise @ noise.mT
    for _ in range(n_doublings):
        covariance = covariance + dynamics @ covariance @ dynamics.mT
        dynamics = dynamics @ dynamics
    return covariance
