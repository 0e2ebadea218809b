"""The Fisher information, from noisy scores of single series.

    I = sum over series of s1 s2'   (the outer product of Berndt, Hall, Hall and Hausman 1974)

Products of two independent estimates of a series' score are free of Monte Carlo variance, but
their sum is still noisy. So each of its eigenvalues is judged against its own noise.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lit_mssm.inference.protocol import Scores
from lit_mssm.inference.subsample import Subsample
from lit_mssm.inference.uncertainty import PLAUSIBLE_RANGE
from lit_mssm.linalg import symmetric_power

SIGNIFICANT = 3.0  # standard deviations


class Information(NamedTuple):
    curvature: Tensor  # for steps: never smaller than its noise
    covariance: Tensor  # of the estimates: a direction lost in noise counts as unidentified
    noise: Tensor  # the Monte Carlo covariance of one replicate's total gradient
    dispersion: float  # the scores' variance over `complete`: above 1 only if the model errs
    least_variance: Tensor  # of the estimates, if noise hides all that it could

    def plus(self, curvature: Tensor) -> "Information":
        """Return it with a curvature that is known exactly, such as a prior's."""
        eye = torch.eye(len(curvature), dtype=curvature.dtype)
        covariance = torch.linalg.solve(eye + self.covariance @ curvature, self.covariance)
        return self._replace(
            curvature=self.curvature + curvature, covariance=(covariance + covariance.T) / 2
        )


class _Spectrum(NamedTuple):
    """Directions, in columns, that are orthonormal in some metric; the information along each."""

    directions: Tensor
    values: Tensor
    null_spread: Tensor  # the standard deviation that a value would have if it were truly zero


def outer_product_information(
    replicates: Tensor,
    scores: Scores,
    sample: Subsample,
    n_weights: int,
    least_share: float = 1e-3,
) -> Information:
    """From (replicate, series, parameter) scores; the last `n_weights` parameters are logits.

    The last `scores` bound it: no curvature exceeds their `complete`, nor lies below their `floor`
    or far below their `typical`. A series is shrunk until its score is within 5 times a typical
    one, and its noise within 3. The curvature for steps is at least `least_share` of `complete`.
    """
    complete, floor = scores.complete, scores.floor
    n_replicates, n_series, size = replicates.shape
    centered = sample.centered(replicates)
    # The weights' information lies in the differences between strata, which centring removes.
    centered[..., -n_weights:] = replicates[..., -n_weights:]
    centered = centered * sample.information_weights.sqrt()[:, None]
    mean = centered.mean(0)
    errors = (centered - mean) / (n_replicates - 1) ** 0.5
    # A series that the filter lost has a huge or unsteady score, which would swamp all the others.
    shrink = torch.ones_like(mean[:, :1])
    for sizes, limit in ((mean.abs(), 5.0), (errors.norm(dim=0), 3.0)):
        ratios = _typical(sizes, sample.strata) * limit / sizes
        ratios[:, -n_weights:] = 1.0
        shrink = shrink.minimum(ratios.amin(1, keepdim=True))
    gradient_errors, mean, errors = errors, mean * shrink, errors * shrink
    noise = errors.flatten(0, 1).T @ errors.flatten(0, 1)
    products = mean.T @ mean - noise / n_replicates
    if floor is not None:
        products += (floor - products.diagonal()).clamp(min=0.0).diag() * (floor > 0)
    if scores.typical is not None:  # random effects in a few clumps have scores of low rank
        units = scores.typical.diagonal().clamp(min=0.0).sqrt()
        lack = ((0.7 * scores.typical - products) / units.outer(units)).nan_to_num(0.0, 0.0, 0.0)
        values, vectors = torch.linalg.eigh(lack)
        products += vectors * values.clamp(min=0.0) @ vectors.T * units.outer(units)
    prior = torch.eye(size, dtype=mean.dtype) / PLAUSIBLE_RANGE**2

    directions, shares, null_spread = _spectrum(products, complete + prior, errors)
    # Sample eigenvalues spread out, and a step along one that came out too small overshoots.
    caution = 1 + (size / n_series) ** 0.5
    basis = (complete + prior) @ directions
    curvature = (
        basis * (caution * (shares.clamp(min=0.0) + null_spread)).clamp(least_share, 1.0)
    ) @ basis.T

    by_clarity = _spectrum(products, noise + 1e-3 * complete + prior, errors)
    covariance = _covariance(by_clarity, complete + prior, mean)
    # An estimate from a subsample is only as good as the subsample.
    inflation = (sample.expansion @ mean.square() / mean.square().sum(0)).nan_to_num(1.0).sqrt()
    inflation[-n_weights:] = 1.0
    expanded = gradient_errors * sample.expansion[:, None]
    noise = gradient_errors.flatten(0, 1).T @ expanded.flatten(0, 1)
    dispersion = float((shares - SIGNIFICANT * null_spread).max())
    directions, values, null_spread = by_clarity
    at_best = (values + 2 * null_spread).clamp(min=0.0) + directions.square().sum(0) * prior[0, 0]
    least = (directions.square() / at_best).sum(1) * inflation.square()
    covariance = covariance * inflation.outer(inflation)
    return Information(curvature + prior, covariance, noise, dispersion, least)


def _typical(scores: Tensor, strata: Tensor) -> Tensor:
    """The size that nine in ten stay below, in the stratum where that is largest."""
    sizes = [scores[strata == stratum].quantile(0.9, 0) for stratum in strata.unique()]
    return torch.stack(sizes).amax(0).clamp(min=1e-12)


def _spectrum(products: Tensor, metric: Tensor, errors: Tensor) -> _Spectrum:
    whiten = symmetric_power(metric, -0.5)
    values, vectors = torch.linalg.eigh(whiten @ products @ whiten)
    directions = whiten @ vectors
    # With R replicates: R (R - 1) / 2 products a series, whose squared noise is overstated
    # by a factor (R + 1) / (R - 1) when it is estimated from those same replicates.
    count = len(errors) * (len(errors) + 1) / 2
    null_spread = (errors @ directions).square().sum(0).norm(dim=0) / count**0.5
    return _Spectrum(directions, values, null_spread)


def _covariance(spectrum: _Spectrum, complete: Tensor, scores: Tensor) -> Tensor:
    """The inverse information, with `PLAUSIBLE_RANGE` along directions that were not measured."""
    directions, values, null_spread = spectrum
    faintest = directions.square().sum(0) / PLAUSIBLE_RANGE**2
    measured = values > (SIGNIFICANT * null_spread).maximum(faintest)
    known, unknown = directions[:, measured] / values[measured].sqrt(), directions[:, ~measured]
    # Scores that vary more than the complete data allow show a model that misfits. They widen the
    # errors, as in White's sandwich, instead of narrowing them.
    ratios, vectors = torch.linalg.eigh(known.T @ complete @ known)
    widened = known @ vectors / ratios.clamp(1e-6, 1.0)
    # Noise tilts an unknown direction towards every parameter, and would lend them its vagueness.
    tilts = (scores @ known).square().T @ (scores @ unknown).square()
    involved = unknown.square() > SIGNIFICANT**2 * (known.square() @ tilts)
    triangle = torch.linalg.qr(unknown).R
    vague = torch.linalg.solve_triangular(triangle, unknown * involved, upper=True, left=False)
    return widened @ widened.T + PLAUSIBLE_RANGE**2 * vague @ vague.T
