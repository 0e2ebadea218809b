"""A Gaussian belief about a series' random effects, learned from its prediction errors.

It is the recursive prediction error method (Ljung and Söderström 1983): an extended Kalman filter
that sees each value once through its mean, and once through its variance.
"""

from typing import NamedTuple

import torch
from torch import Tensor

MAX_ERROR = 3.5  # standard deviations; a larger one teaches no more, since it may be an outlier


class Sensitivity(NamedTuple):
    """A prediction's variance at given random effects, and its derivatives by them, (..., own)."""

    variance: Tensor
    of_mean: Tensor
    of_log_variance: Tensor


class Learned(NamedTuple):
    mean: Tensor  # (..., own)
    covariance: Tensor

    def mixed_with(self, prior: "Learned", share: Tensor) -> "Learned":
        """Return the moments of a mixture that is the `prior` with the chance `share`."""
        gap, share = prior.mean - self.mean, share[..., None]
        covariance = self.covariance.lerp(prior.covariance, share[..., None])
        spread = (share * (1 - share) * gap)[..., None]
        return Learned(self.mean + share * gap, covariance.addcmul_(spread, gap[..., None, :]))

    def predictive(self, given: Sensitivity) -> tuple[Tensor, Tensor]:
        """Return the variance and the degrees of freedom of a t that allows for this belief."""
        total = given.variance + self._along(given.of_mean)[1]
        return total, 2 / self._along(given.of_log_variance)[1] * (total / given.variance) ** 2

    def after(self, error: Tensor, given: Sensitivity, seen: Tensor) -> "Learned":
        cross, added = self._along(given.of_mean)
        total = given.variance + added
        error = error.nan_to_num(0.0).clamp(-MAX_ERROR * total.sqrt(), MAX_ERROR * total.sqrt())
        moved = self._moved(cross, error, seen / total)
        # A squared normal has mean 1 and variance 2.
        cross, added = moved._along(given.of_log_variance * (given.variance / total)[..., None])
        return moved._moved(cross, error.square() / total - 1, seen / (2 + added))

    def _along(self, slopes: Tensor) -> tuple[Tensor, Tensor]:
        cross = (self.covariance @ slopes[..., None])[..., 0]
        return cross, (cross * slopes).sum(-1).clamp(min=0.0)

    def _moved(self, cross: Tensor, error: Tensor, precision: Tensor) -> "Learned":
        gain = (cross * precision[..., None]).nan_to_num(0.0, 0.0, 0.0)
        cross = cross.nan_to_num(0.0, 0.0, 0.0)
        covariance = torch.addcmul(self.covariance, gain[..., None], cross[..., None, :], value=-1)
        return Learned(self.mean + gain * error.nan_to_num(0.0)[..., None], covariance)
