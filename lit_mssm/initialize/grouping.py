"""A first grouping of the series, by a quick mixture of vector autoregressions.

It knows nothing of the family but its `signal` and `regressors`. Each series is reduced to one Gram
matrix of its lagged values, so that EM costs the same for any length.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch

MOST_CHANNELS = 12
MOST_SERIES = 2000
N_RESTARTS = 4
N_SWAPS = 8  # for each group
N_ITERATIONS = 12
RIDGE = 1e-7


class _Grouping(NamedTuple):
    log_likelihood: float
    pooled: Tensor  # each group's Gram matrix
    log_weights: Tensor


def rough_groups(
    signal: Tensor, batch: Batch, n_groups: int, regressors: Tensor | None = None
) -> Tensor:
    """A group for each series; none is empty. Random, through torch's global generator."""
    if n_groups == 1:
        return torch.zeros(len(batch), dtype=torch.long)
    signal = _principal_channels(signal, batch.valid)
    known = batch.inputs if regressors is None else torch.cat([batch.inputs, regressors], -1)
    known = _principal_channels(known, batch.valid) if known.shape[-1] else known.double()
    n_channels = signal.shape[-1]
    order = max(1, min(6, int(batch.lengths.median()) // (10 * n_channels) + 1))
    rows = torch.arange(len(batch)).split(max(1, 200_000 // batch.n_steps))
    grams = torch.cat([_gram(signal[r], known[r], batch.mask[r].any(-1), order) for r in rows])
    best = _search(grams[torch.randperm(len(grams))[:MOST_SERIES]], n_groups, n_channels)
    scores = _log_likelihoods(grams, best.pooled, n_channels) + best.log_weights
    groups = scores.argmax(1)
    for group in range(n_groups):
        sizes = groups.bincount(minlength=n_groups)
        if sizes[group] == 0:
            regret = scores[:, group] - scores.amax(1)
            groups[regret.masked_fill(sizes[groups] < 2, -math.inf).argmax()] = group
    return groups


def _principal_channels(signal: Tensor, valid: Tensor) -> Tensor:
    spread, center = torch.std_mean(signal[valid].double(), 0, correction=0)
    signal = (signal - center) / spread.clamp(min=1e-300)
    if signal.shape[-1] <= MOST_CHANNELS:
        return signal
    rows = signal[valid]
    return signal @ torch.linalg.eigh(rows.T @ rows).eigenvectors[:, -MOST_CHANNELS:]


def _gram(signal: Tensor, known: Tensor, seen: Tensor, order: int) -> Tensor:
    """Weighted sums of products of (1, what is known, lags, value)."""
    padded = torch.cat([signal[:, :1].expand(-1, order, -1), signal], 1)
    lags = padded.unfold(1, order + 1, 1).mT.flatten(2)
    filled = ~torch.nn.functional.pad(seen, (order, 0)).unfold(1, order + 1, 1)
    # Steps whose lags were filled in count for little, but keep a sparse series from vanishing.
    recency = torch.arange(order + 1, dtype=torch.float64).flip(0)
    weight = seen * torch.where(filled, 1 - 0.99 * (recency <= 2), 1.0).amin(-1)
    design = torch.cat([torch.ones_like(lags[..., :1]), known, lags], -1)
    return (design * weight[..., None]).mT @ design


def _log_likelihoods(grams: Tensor, pooled: Tensor, n_channels: int) -> Tensor:
    """(series, group), under the regressions that the `pooled` Gram matrices imply."""
    eye = torch.eye(pooled.shape[-1], dtype=pooled.dtype)
    factor = torch.linalg.cholesky(pooled / pooled[:, :1, :1].clamp(min=1e-300) + RIDGE * eye)
    whiten = torch.linalg.solve_triangular(factor, eye, upper=False)[:, -n_channels:]
    log_scale = factor.diagonal(dim1=1, dim2=2)[:, -n_channels:].log().sum(1)
    return -grams.flatten(1) @ (whiten.mT @ whiten).flatten(1).T / 2 - grams[:, :1, 0] * log_scale


def _search(grams: Tensor, n_groups: int, n_channels: int) -> _Grouping:
    """EM from several greedy starts; then each group in turn is tried somewhere else."""
    # A little of the average series keeps the fit to a single one well posed.
    prior = grams.mean(0) / grams[:, 0, 0].mean() * grams.shape[-1] * 0.01
    fits = []
    for _ in range(N_RESTARTS):
        pooled = grams[torch.randint(len(grams), (1,))] + prior
        while len(pooled) < n_groups:
            pooled = _with_another(grams, pooled, prior, n_channels)
        fits.append(_expectation_maximisation(grams, pooled, prior, n_channels))
    best = max(fits, key=lambda fit: fit.log_likelihood)
    for swap in range(min(N_SWAPS * n_groups, 60)):
        others = best.pooled[torch.arange(n_groups) != swap % n_groups]
        pooled = _with_another(grams, others, prior, n_channels)
        fit = _expectation_maximisation(grams, pooled, prior, n_channels)
        best = max(best, fit, key=lambda fit: fit.log_likelihood)
    return best


def _with_another(grams: Tensor, pooled: Tensor, prior: Tensor, n_channels: int) -> Tensor:
    """Of some random series, each with those it suits best, add the one that gains most."""
    explained = _log_likelihoods(grams, pooled, n_channels).amax(1, keepdim=True)
    rivals = grams[torch.randperm(len(grams))[:16]] + prior
    advantage = _log_likelihoods(grams, rivals, n_channels) - explained
    rivals = rivals + grams[advantage.topk(min(5, len(grams)), 0).indices].sum(0)
    gains = (_log_likelihoods(grams, rivals, n_channels) - explained).clamp(min=0).sum(0)
    return torch.cat([pooled, rivals[gains.argmax(), None]])


def _expectation_maximisation(
    grams: Tensor, pooled: Tensor, prior: Tensor, n_channels: int
) -> _Grouping:
    log_weights = torch.zeros(len(pooled), dtype=grams.dtype)
    for _ in range(N_ITERATIONS):
        joint = _log_likelihoods(grams, pooled, n_channels) + log_weights
        memberships = joint.softmax(1)
        pooled = (memberships.T @ grams.flatten(1)).view_as(pooled) + prior
        log_weights = ((memberships.sum(0) + 1) / (len(grams) + len(pooled))).log()
    return _Grouping(float(joint.logsumexp(1).sum()), pooled, log_weights)
