"""The Fisher information, from noisy scores of single series.

Products of two independent estimates of a series' score are free of Monte Carlo variance. The
result is read in the eigenbasis of the complete-data information, where each eigenvalue is the
share of the information that is observed, and is judged against its own noise.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lit_mssm.inference.survey import Survey

PLAUSIBLE_RANGE = 2.0
"""The spread, in unconstrained units, of a direction about which the data say nothing."""

SIGNIFICANT = 3.0


class Information(NamedTuple):
    curvature: Tensor  # for steps: never smaller than its noise
    covariance: Tensor  # of the estimates: a direction lost in noise counts as unidentified
    noise: Tensor  # the Monte Carlo covariance of one replicate's total gradient


def estimate_information(
    replicates: Tensor, complete: Tensor, survey: Survey, n_weights: int
) -> Information:
    """From (replicate, series, parameter) scores; the last `n_weights` parameters are logits."""
    n_replicates, _, size = replicates.shape
    centered = survey.centered(replicates)
    # The weights' information lies in the differences between strata, which centring removes.
    centered[..., -n_weights:] = replicates[..., -n_weights:]
    centered = centered * survey.information_weights.sqrt()[:, None]
    mean = centered.mean(0)
    errors = (centered - mean) / (n_replicates - 1) ** 0.5
    noise = errors.flatten(0, 1).T @ errors.flatten(0, 1)
    products = mean.T @ mean - noise / n_replicates

    prior = torch.eye(size, dtype=mean.dtype) / PLAUSIBLE_RANGE**2
    root = symmetric_power(complete + prior, 0.5)
    whiten = symmetric_power(complete + prior, -0.5)
    shares, directions = torch.linalg.eigh(whiten @ products @ whiten)
    series_noise = (errors @ (whiten @ directions)).square().sum(0)
    n_pairs = n_replicates * (n_replicates - 1) / 2
    doubt = series_noise.norm(dim=0) / (n_pairs * (1 + 2 / (n_replicates - 1))) ** 0.5

    # Sample eigenvalues spread out, and a step along one that came out too small overshoots.
    caution = 1 + (size / len(mean)) ** 0.5
    basis = root @ directions
    curvature = (basis * (caution * (shares.clamp(min=0.0) + doubt)).clamp(1e-3, 1.0)) @ basis.T
    covariance = _covariance(whiten @ directions, shares, doubt, mean)

    # An estimate from a subsample is only as good as the subsample.
    inflation = (survey.expansion @ mean.square() / mean.square().sum(0)).nan_to_num(1.0).sqrt()
    inflation[-n_weights:] = 1.0
    noise = errors.flatten(0, 1).T @ (errors * survey.expansion[:, None]).flatten(0, 1)
    return Information(curvature + prior, covariance * inflation.outer(inflation), noise)


def _covariance(directions: Tensor, shares: Tensor, doubt: Tensor, scores: Tensor) -> Tensor:
    """The inverse information, with `PLAUSIBLE_RANGE` along the directions that were not measured."""
    prior_shares = directions.square().sum(0) / PLAUSIBLE_RANGE**2
    measured = shares > (SIGNIFICANT * doubt).maximum(prior_shares)
    known, unknown, shares = directions[:, measured], directions[:, ~measured], shares[measured]
    # No curvature exceeds the complete-data one. Scores that vary more than that show a model that
    # misfits, and widen the errors as in White's sandwich.
    covariance = (known * shares.maximum(1 / shares)) @ known.T
    # Noise tilts an unknown direction towards every parameter, and would lend them its vagueness.
    tilts = (scores @ known).square().T @ (scores @ unknown).square() / shares[:, None] ** 2
    involved = unknown.square() > SIGNIFICANT**2 * (known.square() @ tilts)
    triangle = torch.linalg.qr(unknown).R
    basis = torch.linalg.solve_triangular(triangle, unknown * involved, upper=True, left=False)
    return covariance + PLAUSIBLE_RANGE**2 * basis @ basis.T


def symmetric_power(matrix: Tensor, power: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.clamp(min=1e-15 * float(values[-1])) ** power) @ vectors.T
