"""Likelihoods and forecasts of series under many variograms at once, by kriging.

    y[t] = level + columns[t] . b + scale x[t],    Var(x[t] - x[s]) = 2 variogram(|t - s|)

The level and the scale are unknown, and b has a normal prior. Changes from the last value are free
of the level, and their likelihood is the restricted one (Cressie 1993, sections 2.6 and 3.4).
Series with the same gaps share one Cholesky factor for each variogram.
"""

from typing import NamedTuple

import torch
from torch import Tensor

TINY = 1e-24  # of a variance, for a constant series


class Regression(NamedTuple):
    columns: Tensor  # (series, time, column), at the past times and then the future ones
    mean: Tensor  # (series, column): of b
    deviation: Tensor


class Kriged(NamedTuple):
    """Each begins with (series, variogram). The forecasts are Student's t."""

    log_likelihood: Tensor  # but for a constant that depends on the number of values alone
    mean: Tensor  # (..., future time)
    variance: Tensor  # (..., future time): the square of the t's scale
    coefficients: Tensor  # (..., column): the posterior mean of b


def krige(
    variograms: Tensor, past: Tensor, future: Tensor, values: Tensor, regression: Regression
) -> Kriged:
    """Condition on `values`, (series, time), at the `past` times, of which the last is 0.

    `variograms` is (variogram, lag) for all series, or (series, 1, lag) with one for each.
    """
    n_past, is_shared = len(past) - 1, variograms.ndim == 2
    table, times = variograms.flatten(0, -2), torch.cat([past[:-1], future])
    to_last = table[:, times.abs()]
    covariance = table[:, (times[:, None] - past[:-1]).abs()].neg_()
    covariance.add_(to_last[:, :, None]).add_(to_last[:, None, :n_past])
    factor, failed = torch.linalg.cholesky_ex(covariance[:, :n_past])
    reach = torch.linalg.solve_triangular(factor, covariance[:, n_past:].mT, upper=False)

    columns = regression.columns - regression.columns[:, n_past, None]
    expected = (columns @ regression.mean[..., None])[..., 0] + values[:, -1:]
    targets = values[:, :-1] - expected[:, :n_past]
    if is_shared:
        gram, ahead = _shared_products(factor, reach, targets, columns[:, :n_past])
    else:
        both = torch.cat([targets[..., None], columns[:, :n_past]], 2)
        white = torch.linalg.solve_triangular(factor, both, upper=False)
        gram, ahead = (white.mT @ white)[:, None], (reach.mT @ white)[:, None]

    # The prior of b is in the values' units, so the scale and b are found in turn.
    squares, force, products = gram[..., 0, 0], gram[..., 1:, :1], gram[..., 1:, 1:]
    scale, prior = squares / n_past + TINY, regression.deviation[:, None] ** -2
    for _ in range(3):
        precision = products / scale[..., None, None]
        precision = precision + (prior + 1e-12 * precision.diagonal(dim1=2, dim2=3)).diag_embed()
        errors = torch.linalg.inv_ex(precision).inverse
        change = errors @ force / scale[..., None, None]
        left = squares - (change.mT @ (2 * force - products @ change))[..., 0, 0]
        n_fitted = (1 - prior * errors.diagonal(dim1=2, dim2=3)).sum(2)
        scale = left.maximum(1e-12 * squares) / (n_past - n_fitted).clamp(min=1) + TINY

    shape = (1, -1) if is_shared else (-1, 1)
    log_det = factor.diagonal(dim1=1, dim2=2).log().sum(1).masked_fill(failed > 0, torch.inf)
    log_likelihood = -log_det.view(shape) - n_past / 2 * scale.log()
    log_likelihood += (errors.logdet() + prior.log().sum(2)) / 2
    log_likelihood += (n_fitted - (prior * change[..., 0].square()).sum(2)) / 2
    unexplained = columns[:, None, n_past + 1 :] - ahead[..., 1:]
    mean = expected[:, None, n_past + 1 :] + ahead[..., 0] + (unexplained @ change)[..., 0]
    variance = (2 * to_last[:, n_past:] - reach.square().sum(1)).clamp(min=0).unflatten(0, shape)
    variance = variance * scale[..., None] + (unexplained @ errors * unexplained).sum(3)
    parts = mean, variance, regression.mean[:, None] + change[..., 0]
    return Kriged(log_likelihood.nan_to_num(-1e30, -1e30, -1e30), *map(torch.nan_to_num, parts))


def _shared_products(
    factor: Tensor, reach: Tensor, targets: Tensor, columns: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the products of the whitened targets and columns with each other, and with `reach`.

    Series that have the same columns, as those of a cluster do, whiten them once.
    """
    white = torch.linalg.solve_triangular(factor.mT, targets, upper=True, left=False)
    size = 1 + columns.shape[2]
    gram = white.new_zeros(len(targets), len(factor), size, size)
    ahead = white.new_zeros(len(targets), len(factor), reach.shape[2], size)
    gram[..., 0, 0], ahead[..., 0] = white.norm(dim=2).square().T, (white @ reach).transpose(0, 1)
    if size == 1:
        return gram, ahead
    distinct, kinds = columns.unique(dim=0, return_inverse=True)
    own = torch.linalg.solve_triangular(factor, distinct.transpose(0, 1).flatten(1), upper=False)
    for kind, part in enumerate(own.unflatten(2, (len(distinct), -1)).unbind(2)):
        rows = (kinds == kind).nonzero()[:, 0]
        gram[rows, :, 1:, 0] = (white[:, rows] @ part).transpose(0, 1)
        gram[rows, :, 1:, 1:], ahead[rows, ..., 1:] = part.mT @ part, reach.mT @ part
    return gram, ahead
