"""A first grouping of the series: the best of many mixtures of vector autoregressions.

    signal[t] = B[k] (1, regressors[t], signal[t-1], ..., signal[t-order]) + N(0, S[k])

It knows nothing of the family but its `autoregression`. EM (Xiong and Yeung 2004) needs only one
Gram matrix per series, which makes a wide search cheap: fits run side by side, and the best are
disturbed and run again.

Where series have parameters of their own, each is first brought to one level and loudness. Those
two then count as a single Gaussian observation of its group, and not once at every step.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.kalman.batches import log_density
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.linear_gaussian import scale_shape
from lit_mssm.models.regression import lagged


class Summaries(NamedTuple):
    """Gram matrices of (1, ..., values), a row per series."""

    steps: Tensor  # of the later steps
    first: Tensor  # of what is seen once: the first step, or the level and the loudness
    n_channels: int
    scaled: bool  # each series has a scale of its own


class Regressions(NamedTuple):
    """Each begins with (fit, group)."""

    precisions: list[Tensor]  # weights of the Gram entries in the squared errors
    log_dets: list[Tensor]
    log_weights: Tensor
    scale_spread: Tensor | None


def first_groups(
    family: StateSpaceModel, data: Batch, n_groups: int, max_series: int = 1500, n_fits: int = 16
) -> Tensor:
    """A group for each series; none is empty. Random, through torch's global generator.

    The search keeps `n_fits` fits to at most `max_series`, and disturbs the best quarter.
    """
    if n_groups == 1:
        return torch.zeros(len(data), dtype=torch.long)
    everyone = _summarise(family, data)
    rows = torch.randperm(len(data))[:max_series]
    sample = everyone._replace(steps=everyone.steps[rows], first=everyone.first[rows])
    memberships = torch.zeros(n_fits, n_groups, len(rows), dtype=torch.float64)
    memberships.scatter_(2, torch.randint(len(rows), (n_fits, n_groups, 2)), 1.0)
    best, values = _fit(sample, memberships)[:2]
    # A round moves one group into another, so the rounds needed grow with the pairs of groups.
    for _ in range(min(max(n_groups**2 // 2, 8), 32) - 1):
        parents = values.argsort(descending=True)[torch.arange(n_fits) % (n_fits // 4)]
        children, new_values, _ = _fit(sample, _disturbed(best[parents]))
        values, kept = torch.cat([values, new_values]).topk(n_fits)
        best = torch.cat([best, children])[kept]
    joint = _expect(everyone, _fit(sample, best[:1])[2])[0][0].T
    groups, regret = joint.argmax(1), joint.amax(1, keepdim=True) - joint
    for group in range(n_groups):
        if not (groups == group).any():
            spare = groups.bincount()[groups] > 1
            groups[regret[:, group].where(spare, torch.inf).argmin()] = group
    return groups


def _standardised(columns: Tensor, valid: Tensor, max_columns: int, n_kept: int) -> Tensor:
    """Too many columns give way to `n_kept` principal components."""
    spread, center = torch.std_mean(columns[valid].double(), 0, correction=0)
    columns = (columns - center) / spread.where(spread > 1e-14 * center.abs(), 1.0)
    if columns.shape[-1] <= max_columns:
        return columns
    rows = columns[valid]
    return columns @ torch.linalg.eigh(rows.T @ rows).eigenvectors[:, -min(max_columns, n_kept) :]


def _levelled(signal: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """Each series standardised by itself, and its means and log spreads: (series, 2 channel)."""
    shares = (valid / valid.sum(1, keepdim=True).double())[..., None]
    level = (signal * shares).sum(1, keepdim=True)
    variance = ((signal - level).square() * shares).sum(1, keepdim=True)
    # A constant series counts as the quietest of the others.
    spread = variance.maximum(variance.where(variance > 1e-20, 1.0).amin(0)).sqrt()
    once = torch.cat([level, spread.log()], -1)
    return (signal - level) / spread, (once - once.mean(0))[:, 0]


def _summarise(family: StateSpaceModel, data: Batch, max_columns: int = 32) -> Summaries:
    """`max_columns` bounds the lagged and present values together."""
    signal, regressors, order, scaled, n_needed = family.autoregression(data)
    signal = _standardised(signal, data.valid, max_columns // 2, 2 * family.state_dim)
    once = signal[:, 0]
    if family.variation is not None and family.variation.size:
        (signal, once), scaled = _levelled(signal, data.valid), False
    n_channels, known = signal.shape[-1], torch.ones_like(signal[..., :1])
    order = max(1, min(order, max_columns // n_channels - 1, int(data.lengths.median()) // 3))
    if regressors.shape[-1]:
        regressors = _standardised(regressors, data.valid, max_columns, max_columns)
        known = torch.cat([known, regressors], -1)
    grams = []
    for part in torch.arange(len(data)).split(max(1, 100_000 // data.n_steps)):
        lags, weights = lagged(signal[part], data.mask[part], order, n_needed)
        design = torch.cat([known[part], lags, signal[part]], -1)
        grams.append((design * weights[..., None]).mT @ design)
    first = torch.cat([known[:, 0, :1], once], -1)
    return Summaries(torch.cat(grams), first[:, None] * first[..., None], n_channels, scaled)


def _disturbed(memberships: Tensor) -> Tensor:
    """In each fit, one group gives up its series and begins again on a few random ones."""
    n_fits, n_groups, n_series = memberships.shape
    fits, moved = torch.arange(n_fits), torch.randint(n_groups, (n_fits,))
    donors = memberships[fits, torch.randint(n_groups, (n_fits,))]
    # Every other fit instead splits a group in half at random, and leaves the rest to EM.
    share = torch.where(fits % 2 == 0, 0.5, 3 / (donors.sum(1) + 1))[:, None]
    memberships[fits, moved] = donors * (torch.rand(n_fits, n_series) < share)
    return memberships


def _fit(
    data: Summaries, memberships: Tensor, n_iterations: int = 16
) -> tuple[Tensor, Tensor, Regressions]:
    """EM from (fit, group, series) memberships; gives new ones and each fit's log-likelihood."""
    precisions = torch.ones_like(memberships)
    for _ in range(n_iterations):
        regressions = _maximise(data, memberships, precisions)
        joint, precisions = _expect(data, regressions)
        memberships = (joint - joint.amax(1, keepdim=True)).clamp(min=-50).softmax(1)
    return memberships, joint.logsumexp(1).sum(1), regressions


def _maximise(data: Summaries, memberships: Tensor, precisions: Tensor) -> Regressions:
    """`precisions` are the expected 1 / s^2 of each series' scale."""
    sizes, spread = memberships.sum(2), None
    if data.scaled:
        typical = (memberships * precisions).sum(2) / sizes.clamp(min=1e-300)
        precisions = precisions / typical.clamp(min=1e-300)[..., None]
        # Matches the spread of log s; one imagined series keeps it from vanishing at the start.
        logs = precisions.clamp(1e-12, 1e12).log() / 2
        logs = logs - ((memberships * logs).sum(2) / sizes.clamp(min=1e-300))[..., None]
        spread = (((memberships * logs.square()).sum(2) + 0.1) / (sizes + 1)).sqrt()
    forms, log_dets = [], []
    # A few imagined average steps per column keep a tiny group well posed.
    parts = (data.steps, data.n_channels, 0.05), (data.first, data.first.shape[-1] - 1, 1.0)
    for grams, n_values, imagined in parts:
        size, counts = grams.shape[-1], grams[:, 0, 0]
        eye = torch.eye(size, dtype=grams.dtype)
        average = grams.sum(0) / counts.sum().clamp(min=1e-300)
        pooled = ((memberships * precisions) @ grams.flatten(1)).unflatten(2, (size, size))
        total = (memberships @ counts + imagined * size)[..., None, None]
        moments = (pooled + imagined * size * average) / total
        factor = torch.linalg.cholesky(moments + 1e-10 * (eye + eye * moments))
        whiten = torch.linalg.solve_triangular(factor, eye[-n_values:], upper=False, left=False)
        forms.append((whiten.mT @ whiten).flatten(2))
        log_dets.append(2 * factor.diagonal(dim1=2, dim2=3)[..., -n_values:].log().sum(2))
    return Regressions(forms, log_dets, (sizes + 1).log().log_softmax(1), spread)


def _expect(data: Summaries, fits: Regressions) -> tuple[Tensor, Tensor]:
    """log p(Y, z) and the expected 1 / s^2, each (fit, group, series)."""
    parts = list(zip(data[:2], fits.precisions, fits.log_dets, strict=True))
    squares = torch.add(*(form @ grams.flatten(1).T for grams, form, _ in parts)).clamp(min=0)
    log_det = torch.add(*(each[..., None] * grams[:, 0, 0] for grams, _, each in parts))
    count = (data.steps[:, 0, 0] + 1) * data.n_channels
    spread = None if fits.scale_spread is None else fits.scale_spread[..., None]
    joint = log_density(squares, log_det, count, spread) + fits.log_weights[..., None]
    if spread is None:
        return joint, torch.ones_like(joint)
    return joint, (2 * scale_shape(spread) + count) / (2 * scale_shape(spread) + squares)
