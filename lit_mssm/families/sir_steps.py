"""Two ways to take the SIR equations, dS = -beta S I and dI = (beta S - gamma) I, over one row."""

import torch
from torch import Tensor


def euler_step(s: Tensor, i: Tensor, beta: Tensor, gamma: Tensor) -> tuple[Tensor, Tensor]:
    """Return the susceptible and infected shares after one step of length 1."""
    infections = beta * s * i
    return s - infections, i + infections - gamma * i


def solved_step(
    s: Tensor, i: Tensor, beta: Tensor, gamma: Tensor, n_steps: int = 2
) -> tuple[Tensor, Tensor]:
    """Return the shares after a time of 1, by classical Runge-Kutta steps on their logarithms.

    In logarithms the shares stay positive, and the early exponential growth is exact.

    Example:
        >>> solved_step(*torch.tensor([1.0, 1e-9, 1.5, 0.5]).double())[1].mul(1e9).round(decimals=4)
        tensor(2.7183, dtype=torch.float64)
    """
    spreading, recovery = beta / n_steps, gamma / n_steps

    def moved(
        s: Tensor, i: Tensor, by_s: Tensor, by_i: Tensor, length: float
    ) -> tuple[Tensor, Tensor]:
        # No share exceeds 1, however far out the parameters are tried.
        growth = (length * (spreading * by_s - recovery)).clamp(max=50.0)
        return s * torch.exp(-length * spreading * by_i), (i * growth.exp()).clamp(max=1.0)

    for _ in range(n_steps):
        s2, i2 = moved(s, i, s, i, 0.5)
        s3, i3 = moved(s, i, s2, i2, 0.5)
        s4, i4 = moved(s, i, s3, i3, 1.0)
        s, i = moved(s, i, (s + 2 * (s2 + s3) + s4) / 6, (i + 2 * (i2 + i3) + i4) / 6, 1.0)
    return s, i
