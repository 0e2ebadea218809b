"""A first grouping of the series, by a quick mixture of vector autoregressions.

It knows nothing of the family but its `signal`. Each series is reduced to one Gram matrix of its
lagged values, so that EM costs the same for any length.
"""

import math

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch

MOST_CHANNELS = 12
MOST_SERIES = 2000
N_RESTARTS = 12
N_ITERATIONS = 20
RIDGE = 1e-6


def rough_groups(signal: Tensor, batch: Batch, n_groups: int) -> Tensor:
    """A group for each series; none is empty. Random, through torch's global generator."""
    if n_groups == 1:
        return torch.zeros(len(batch), dtype=torch.long)
    signal = _principal_channels(signal, batch.valid)
    n_channels = signal.shape[-1]
    order = max(1, min(6, int(batch.lengths.median()) // (10 * n_channels) + 1))
    rows = torch.arange(len(batch)).split(max(1, 200_000 // batch.n_steps))
    grams = torch.cat([_gram(signal[part], batch.mask[part].any(-1), order) for part in rows])
    sample = grams[torch.randperm(len(grams))[:MOST_SERIES]]
    fits = [_expectation_maximisation(sample, n_groups, n_channels) for _ in range(N_RESTARTS)]
    _, pooled, log_weights = max(fits, key=lambda fit: fit[0])
    scores = _log_likelihoods(grams, pooled, n_channels) + log_weights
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


def _gram(signal: Tensor, seen: Tensor, order: int) -> Tensor:
    """Sums of products of (1, lags, value), over steps seen together with the step before."""
    padded = torch.cat([signal[:, :1].expand(-1, order, -1), signal], 1)
    lags = padded.unfold(1, order + 1, 1).mT.flatten(2)
    complete = torch.nn.functional.pad(seen, (order, 0)).unfold(1, order + 1, 1)
    # Steps whose lags were filled in count for little, but keep a sparse series from vanishing.
    weight = seen * 0.1 ** (~complete).sum(-1).clamp(max=2).double()
    design = torch.cat([torch.ones_like(lags[..., :1]), lags], -1)
    return (design * weight[..., None]).mT @ design


def _log_likelihoods(grams: Tensor, pooled: Tensor, n_channels: int) -> Tensor:
    """(series, group), under the regressions that the `pooled` Gram matrices imply."""
    eye = torch.eye(pooled.shape[-1], dtype=pooled.dtype)
    factor = torch.linalg.cholesky(pooled / pooled[:, :1, :1].clamp(min=1e-300) + RIDGE * eye)
    whiten = torch.linalg.solve_triangular(factor, eye, upper=False)[:, -n_channels:]
    log_scale = factor.diagonal(dim1=1, dim2=2)[:, -n_channels:].log().sum(1)
    return -grams.flatten(1) @ (whiten.mT @ whiten).flatten(1).T / 2 - grams[:, :1, 0] * log_scale


def _expectation_maximisation(
    grams: Tensor, n_groups: int, n_channels: int
) -> tuple[float, Tensor, Tensor]:
    # A few average steps keep the fit to a single series, or to a tiny group, well posed.
    prior = grams.sum(0) / grams[:, 0, 0].sum() * grams.shape[-1] * 0.05
    pooled = _spread_out_starts(grams, prior, n_groups, n_channels)
    log_weights = torch.zeros(n_groups, dtype=grams.dtype)
    for _ in range(N_ITERATIONS):
        joint = _log_likelihoods(grams, pooled, n_channels) + log_weights
        memberships = joint.softmax(1)
        pooled = (memberships.T @ grams.flatten(1)).view_as(pooled) + prior
        log_weights = (memberships.sum(0) + 1).log() - math.log(len(grams) + n_groups)
    return float(joint.logsumexp(1).sum()), pooled, log_weights


def _spread_out_starts(grams: Tensor, prior: Tensor, n_groups: int, n_channels: int) -> Tensor:
    """Greedy k-means++: of several badly explained series, the one that explains most others."""
    best = _log_likelihoods(grams, grams.sum(0, keepdim=True), n_channels)[:, 0]
    starts = []
    for group in range(n_groups):
        misfit = (best / grams[:, 0, 0].clamp(min=1.0)).neg().argsort().argsort().double() + 1
        rivals = torch.multinomial(
            misfit if group else misfit * 0 + 1, min(len(grams), 4 + 8 * group)
        )
        scores = _log_likelihoods(grams, grams[rivals] + prior, n_channels)
        gains = scores.maximum(best[:, None]) if group else scores
        winner = gains.sum(0).argmax() if group else 0
        starts.append(grams[rivals[winner]] + prior)
        best = gains[:, winner]
    return torch.stack(starts)
