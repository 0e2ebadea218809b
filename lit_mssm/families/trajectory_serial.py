"""An Ornstein-Uhlenbeck process seen through white noise, by a Kalman filter of one number.

    s[t] = r[t] s[t-1] + N(0, scale^2 (1 - r[t]^2)),    r[t] = exp(-dt / time constant)
    e[t] = s[t] + N(0, noise^2)

Its gains do not depend on e, so one pass whitens a regression's residuals and its columns alike
(Jones 1993, Longitudinal Data with Serial Correlation).
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor


class Filtered(NamedTuple):
    """Of one step; each is (series, column)."""

    innovation: Tensor
    innovation_variance: Tensor
    mean: Tensor  # of s[t], given e up to t
    variance: Tensor


class Serial(NamedTuple):
    decay: Tensor  # r: (series, time, column)
    scale: Tensor  # (series, 1, column)
    noise: Tensor  # (series, 1, column)

    def whitened(self, errors: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
        """The innovations and their spreads, shaped like `errors`: (series, time, column)."""
        innovations, variances, _, _ = zip(*self._filter(errors, mask), strict=True)
        return torch.stack(innovations, 1), torch.stack(variances, 1).sqrt()

    def last(self, errors: Tensor, mask: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and variance of s at each series' last step, as (series, 1, column)."""
        _, _, means, variances = zip(*self._filter(errors, mask), strict=True)
        ends = (lengths - 1)[:, None, None]
        return torch.stack(means, 1).take_along_dim(ends, 1), torch.stack(
            variances, 1
        ).take_along_dim(ends, 1)

    def paths(self, errors: Tensor, mask: Tensor, n_draws: int) -> Tensor:
        """Draws of s given e, backwards in time: (draw, series, time, column)."""
        steps, stationary = list(self._filter(errors, mask)), self.scale[:, 0].square()
        noise = errors.new_empty(n_draws, *errors.shape).normal_()
        draws = [steps[-1].mean + steps[-1].variance.sqrt() * noise[:, :, -1]]
        for time in reversed(range(len(steps) - 1)):
            mean, variance, decay = *steps[time][2:], self.decay[:, time + 1]
            fresh = stationary * (1 - decay.square())
            ahead = (decay.square() * variance + fresh).clamp(min=1e-300)
            mean = mean + variance * decay / ahead * (draws[-1] - decay * mean)
            draws.append(mean + (variance / ahead * fresh).sqrt() * noise[:, :, time])
        return torch.stack(draws[::-1], 2)

    def _filter(self, errors: Tensor, mask: Tensor) -> Iterator[Filtered]:
        stationary, white = self.scale[:, 0].square(), self.noise[:, 0].square()
        mean, variance = torch.zeros_like(errors[:, 0]), stationary
        parts = errors.unbind(1), mask.unbind(1), self.decay.unbind(1)
        for error, seen, decay in zip(*parts, strict=True):
            mean, variance = decay * mean, stationary.lerp(variance, decay.square())
            innovation, total = error - mean, variance + white
            gain = seen * variance / total
            mean, variance = mean + gain * innovation, variance * (1 - gain)
            yield Filtered(innovation, total, mean, variance)
