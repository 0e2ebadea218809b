"""Errors that hold when series differ more than the model allows: White's (1982) sandwich.

    covariance = H^-1 J H^-1

H is the information that the model expects, and J the sum over series of their scores' outer
products. The two agree if the model is right. J is noisy where series are few, so it takes H's
place only in directions where it is clearly larger, and it never narrows an error.
"""

from typing import NamedTuple, Self

import torch
from scipy.special import stdtrit
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.exact.backend import ExactBackend
from lit_mssm.inference.exact.information import Pairs
from lit_mssm.inference.likelihood import NEGLIGIBLE
from lit_mssm.inference.protocol import Backend
from lit_mssm.inference.subsample import draw_subsample
from lit_mssm.inference.uncertainty import Z_95
from lit_mssm.linalg import symmetric_powers
from lit_mssm.models.mixture import Mixture
from lit_mssm.runtime.randomness import seeded


class Dispersion(NamedTuple):
    """Rows whose products give J and H. Each is (2, row, parameter): two independent estimates."""

    real: Tensor  # the series' scores
    expected: Tensor  # those of simulated series, or a root of an exact H
    is_simulated: bool

    @classmethod
    def exact(
        cls, mixture: Mixture, backend: ExactBackend, data: Batch, joint: Tensor, covariance: Tensor
    ) -> Self:
        pairs = Pairs.some(backend, mixture, data, joint.softmax(1).nan_to_num(0.0), 0, 3000)
        parts = pairs.series_scores() * pairs.expansion**0.5, _roots(covariance)[1]
        return cls(parts[0].expand(2, -1, -1), parts[1].expand(2, -1, -1), False)

    @classmethod
    def simulated(
        cls, mixture: Mixture, backend: Backend, data: Batch, joint: Tensor, count: int, seed: int
    ) -> Self:
        """Score up to `count` series of each cluster, and at least as many simulated ones."""
        with seeded(seed, "clusters"):  # the likeliest cluster would cut off each one's tails
            clusters = torch.multinomial(joint.softmax(1).nan_to_num(0.0) + 1e-12, 1)[:, 0]
        sample = draw_subsample(mixture, data, clusters, count, 2 * count, seed)
        ratios = (joint.amax(1, keepdim=True) - joint).nan_to_num(0.0) * NEGLIGIBLE / 8
        scores = sample.scores(backend, mixture, data, ratios, False, seed).halves.nan_to_num(
            0, 0, 0
        )
        strata = sample.strata[sample.n_real :]
        stands_for = clusters.bincount()[strata] / strata.bincount()[strata]
        # Centring keeps a slope that the climb has left from passing for dispersion.
        real, expected = sample.centered(scores).tensor_split([sample.n_real], 1)
        weights = sample.gradient_weights[:, None], stands_for[:, None]
        return cls(real * weights[0].sqrt(), expected * weights[1].sqrt(), True)

    def along(self, directions: Tensor) -> Self:
        return self._replace(real=self.real @ directions, expected=self.expected @ directions)

    def log_ratios(self) -> tuple[Tensor, Tensor]:
        """Return log(J / H) of each parameter, and its sampling variance.

        Monte Carlo noise is left in both, where it can only bring them closer.
        """
        real, expected = self.real.mean(0), self.expected.mean(0)
        variance = 2 / _n_degrees(real) + self.is_simulated * 2 / _n_degrees(expected)
        ratios = real.square().sum(0) / expected.square().sum(0)
        return ratios.log().nan_to_num(0.0, 0.0, -50.0), variance


def robust_covariance(covariance: Tensor, dispersion: Dispersion, z: float = 2.0) -> Tensor:
    """Return the sandwich within the directions whose J exceeds H by `z` sampling errors.

    The directions tried are each parameter's score and, where H is exact, its estimate. A sandwich
    of few series is too small, and noisy, so it is widened as Student's t would widen an interval.
    """
    root, inverse = _roots(covariance)
    tried = inverse if dispersion.is_simulated else torch.cat([inverse, root.T], 1)
    excess, variance = dispersion.along(root @ tried).log_ratios()
    if not (is_clear := excess > z * variance.sqrt()).any():
        return covariance
    axes, sizes, _ = torch.linalg.svd(tried[:, is_clear] / tried[:, is_clear].norm(dim=0), False)
    basis = root @ axes[:, sizes > 0.1]  # in which the covariance is the identity
    real, expected, _ = dispersion.along(basis)
    # Products of two estimates are free of noise; a share of it keeps a noisy H from vanishing.
    halved = torch.sub(*expected) / 4
    floor = halved.T @ halved
    bread = torch.linalg.pinv(_products(expected) + floor, hermitian=True)
    ratios, vectors = torch.linalg.eigh(bread @ (_products(real) + floor) @ bread)
    degrees = _n_degrees(real.mean(0) @ bread @ vectors).clamp(max=max(real.shape[1] - 1, 2))
    students = torch.from_numpy(stdtrit(degrees.numpy(), 0.975)) / Z_95
    ratios = ratios * degrees / (degrees - 1) * students.square()
    return covariance + basis @ vectors * (ratios - 1).clamp(min=0) @ (basis @ vectors).T


def _roots(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Return R with R R' = covariance, and its inverse. Errors may differ by many powers of ten."""
    errors = covariance.diagonal().sqrt()
    correlation = covariance / errors.outer(errors)
    root, inverse = symmetric_powers(correlation, 0.5, -0.5)
    return errors[:, None] * root, inverse / errors


def _products(halves: Tensor) -> Tensor:
    products = halves[0].T @ halves[1]
    return (products + products.T) / 2


def _n_degrees(scores: Tensor) -> Tensor:
    """Return Satterthwaite's degrees of freedom of each column's sum of squares."""
    return (3 * scores.square().sum(0).square() / scores.pow(4).sum(0)).nan_to_num(3.0, 3.0)
