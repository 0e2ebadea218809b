"""A likelihood that is Gaussian in the unknown, and the integrals of it."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lit_mssm.models.directions import Directions


class Site(NamedTuple):
    """log p(Y | x) = offset + log N(point; x, noise): as if x had been measured with an error."""

    point: Tensor  # (..., size)
    noise: Tensor  # (..., size, size)
    offset: Tensor  # (...)

    @classmethod
    def of_quadratic(
        cls, near: Tensor, value: Tensor, slope: Tensor, curvature: Tensor, vague: float = 1e-5
    ) -> "Site":
        """From value + slope'd - d'curvature d / 2, with d = x - near.

        A direction about which the data say nothing gets the precision `vague`.
        """
        floor = vague + 1e-11 * curvature.diagonal(dim1=-2, dim2=-1).amax(-1, keepdim=True)
        factor = torch.linalg.cholesky_ex(curvature + floor.expand_as(slope).diag_embed()).L
        noise = _inverse(factor)
        step = (noise @ slope[..., None])[..., 0]
        offset = value + (step * slope).sum(-1) / 2 - _log_det(factor) + _log_root_two_pi(step)
        return cls(near + step, noise, offset)

    def take(self, rows: Any) -> "Site":
        return Site(*(part[rows] for part in self))

    def to(self, device: torch.device) -> "Site":
        return Site(*(part.to(device) for part in self))

    def against(self, mean: Tensor, covariance: Tensor) -> "Match":
        """Under x ~ N(mean, covariance)."""
        factor = torch.linalg.cholesky_ex(covariance + self.noise).L
        precision, gap = _inverse(factor), self.point - mean
        force = (precision @ gap[..., None])[..., 0]
        log_density = -(force * gap).sum(-1) / 2 - _log_det(factor) - _log_root_two_pi(gap)
        return Match(self.offset + log_density, force, precision)

    def posterior(self, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and covariance of x."""
        match = self.against(mean, covariance)
        left = covariance @ match.precision @ self.noise
        return mean + (covariance @ match.force[..., None])[..., 0], (left + left.mT) / 2

    def along(self, directions: Directions) -> "Site":
        """From random effects, (series, channel, own), to z, with all else integrated out."""
        match = self.against(directions.center, directions.spreads.square().diag_embed())
        loadings = directions.loadings.flatten(0, 1)
        slope = match.force.flatten(1) @ loadings
        curvature = loadings.T @ (match.precision @ directions.loadings).flatten(1, 2)
        return Site.of_quadratic(0 * slope, match.log_likelihood.sum(1), slope, curvature)


class Match(NamedTuple):
    """log p(Y), with its gradient and minus its Hessian by the mean of x."""

    log_likelihood: Tensor
    force: Tensor
    precision: Tensor


def root_of(covariance: Tensor) -> Tensor:
    """A square root of a matrix that rounding may have made singular."""
    values, vectors = torch.linalg.eigh(covariance)
    return vectors * values.clamp(min=0).sqrt()[..., None, :] @ vectors.mT


def _inverse(factor: Tensor) -> Tensor:
    eye = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    half = torch.linalg.solve_triangular(factor, eye, upper=False)
    return half.mT @ half


def _log_det(factor: Tensor) -> Tensor:
    return factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def _log_root_two_pi(vector: Tensor) -> float:
    return vector.shape[-1] * math.log(2 * math.pi) / 2
