"""Steps of differential equations, without noise and with it, for many states at once."""

import math
from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from lit_mssm import linalg

# Dormand and Prince (1980). The last stage is the step itself, and gives the next one's slope.
STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
ERRORS = (71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)


class Solver:
    """Follows dx/dt = rate(x, time) from gap to gap, by Dormand and Prince's method of order 5.

    Each state has steps of its own length, which count as constants in the gradient.

    Args:
        state: (..., state), at the start.
        tolerance: Of a step's error, relative to the size of each coordinate.
    """

    def __init__(self, state: Tensor, tolerance: float) -> None:
        self.state, self.tolerance, self.peak = state, tolerance, state.detach().abs()
        self.stride = torch.full_like(self.peak[..., 0], math.inf)
        self.weights = [state.new_tensor(row) for row in (*STAGES, ERRORS)]

    def advance(
        self, rate: Callable[[Tensor, Tensor], Tensor], end: Tensor, gap: Tensor, budget: Tensor
    ) -> Tensor:
        """To the time `end`. A state that would take over `budget` steps becomes NaN."""
        state, left = self.state, gap.expand_as(self.stride)
        slope = rate(state, end - gap).expand_as(state)
        alive = (state + slope).isfinite().all(-1)
        while (active := alive & (left > 0) & (budget > 0)).any():
            length = self.stride.minimum(left) * active
            slopes, now = [slope], end - left
            for row, weights in zip(STAGES, self.weights, strict=False):
                new = torch.addcmul(state, torch.stack(slopes, -1) @ weights, length[..., None])
                slopes.append(rate(new, torch.add(now, length, alpha=sum(row))).expand_as(state))
            error = self._error(state, new, slopes, length)
            overflowed = active & ~error.isfinite()
            # Even a step that is rejected would put NaN into the gradient, so all try again.
            tried = overflowed if new.requires_grad and overflowed.any() else active
            kept = tried & (error <= 1)
            wanted = length * (0.9 * error**-0.2).nan_to_num(0.0).clamp(0.1, 5.0)
            cut_short = kept & (length < self.stride) & self.stride.isfinite()
            self.stride = wanted.where(tried & ~cut_short, self.stride)
            budget, left = budget - tried.to(left), left - length * kept
            if tried is active:
                state = new.where(kept[..., None], state)
                slope = slopes[-1].where(kept[..., None], slope)
                self.peak = self.peak.maximum(state.detach().abs())
        self.state = state.masked_fill((left > 0)[..., None], torch.nan)
        return self.state

    @torch.no_grad()
    def _error(self, old: Tensor, new: Tensor, slopes: list[Tensor], length: Tensor) -> Tensor:
        """As a share of what is allowed. Near zero, a coordinate's peak and the others set that."""
        size = old.abs().maximum(new.abs()) + 0.01 * self.peak
        allowed = self.tolerance * (size + 1e-6 * size.amax(-1, keepdim=True)) + 1e-300
        return (torch.stack(slopes, -1) @ self.weights[-1] / allowed).abs().amax(-1) * length


Field = Callable[[Tensor, float], tuple[Tensor, Tensor]]
"""The drift, (state, point, ...), and the noise, (state, shock, ...), at a fraction of the step."""


def moment_step(
    field: Field, mean: Tensor, root: Tensor | None, length: Tensor, n_shocks: int
) -> tuple[Tensor, Tensor]:
    """The mean and the covariance's root after a step of dx = f dt + G dW. Their axes come first.

    Over the step, of length h, white noise is replaced by its first two Legendre terms,

        dW/dt = (a + sqrt(3) (2 t / h - 1) b) / sqrt(h),    a, b ~ N(0, I)

    as in Foster, Lyons and Oberhauser's (2020) parabola. Each of the spherical cubature points of
    a, b and the starting state (Arasaratnam and Haykin 2009) then takes one classical Runge-Kutta
    step, all with the same G, which makes the equation Itô's. For a linear drift the error is of
    fourth order. Noise also passes through the drift, as from a velocity to a position.
    """
    size = 2 * n_shocks + (0 if root is None else len(mean))
    shocks, spread = _cubature(size, n_shocks, length.ndim, mean.dtype, mean.device)
    offset = None if root is None else linalg.matvec(root[:, :, None], spread)
    start, shocks = (
        mean[:, None] if offset is None else mean[:, None] + offset,
        shocks / length.sqrt(),
    )

    def slope(moved: Tensor, halves: int) -> Tensor:
        total, noise = field(moved, halves / 2)
        for column, shock in zip(noise[:, :, None].unbind(1), shocks[halves], strict=True):
            total = torch.addcmul(total, column, shock)
        return total

    first = slope(start, 0)
    second = slope(torch.addcmul(start, first, length, value=0.5), 1)
    third = slope(torch.addcmul(start, second, length, value=0.5), 1)
    fourth = slope(torch.addcmul(start, third, length), 2)
    moves = torch.add(first + fourth, second + third, alpha=2) * (length / 6)
    moves = moves if offset is None else moves + offset
    shift = moves.mean(1)
    deviations = moves - shift[:, None]
    return mean + shift, _root((deviations[:, None] * deviations).mean(2))


@cache
def _cubature(
    size: int, n_shocks: int, n_axes: int, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """The noise at the start, middle and end, (3, shock, point, ...), and the state's points."""
    with torch.inference_mode(False):
        eye = torch.eye(size, dtype=dtype, device=device)
        points = (size**0.5 * torch.cat([eye, -eye], 1))[(..., *[None] * n_axes)]
        level, tilt, spread = points.split([n_shocks, n_shocks, size - 2 * n_shocks])
        return torch.stack([level + 3**0.5 * side * tilt for side in (-1, 0, 1)]), spread


def _root(covariance: Tensor) -> Tensor:
    """In any units, and never singular."""
    sizes = (linalg.diagonal(covariance) + 1e-200).sqrt()
    if len(sizes) == 1:
        return sizes[None]
    correlation = covariance / (sizes[:, None] * sizes) + 1e-9 * linalg.identity_like(covariance)
    return sizes[:, None] * linalg.cholesky(correlation)
