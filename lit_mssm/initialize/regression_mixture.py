"""Starting groups for a linear Gaussian family: the best of many mixtures of autoregressions.

An autoregression is nearly the family's own model, but its EM needs only one Gram matrix a series.
That makes a wide search cheap: fits run side by side, and the best are disturbed and run again.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.kalman.batches import Bank, log_density
from lit_mssm.models.densities import steps_of
from lit_mssm.models.linear_gaussian import scale_shape
from lit_mssm.models.regression import lagged

MOST_SERIES = 1500
MOST_COLUMNS = 32  # of lagged and present values
N_FITS = 16
ROUNDS = (8, 32)
N_ITERATIONS = 16
IMAGINED_STEPS = 0.05  # for each column: average steps that keep a tiny group well posed


class Summaries(NamedTuple):
    """Gram matrices of (1, ..., values), a row a series: of the later steps and of the first."""

    steps: Tensor
    first: Tensor
    n_channels: int
    scaled: bool  # each series has a scale of its own


class Regressions(NamedTuple):
    """Each begins with (fit, group)."""

    precisions: list[Tensor]  # weights of the Gram entries in the squared errors
    log_dets: list[Tensor]
    log_weights: Tensor
    scale_spread: Tensor | None


def regression_groups(bank: Bank, data: Batch, n_groups: int) -> Tensor:
    """A group for each series; none is empty. Random, through torch's global generator."""
    if n_groups == 1:
        return torch.zeros(len(data), dtype=torch.long)
    everyone = _summarise(bank, data)
    rows = torch.randperm(len(data))[:MOST_SERIES]
    sample = everyone._replace(steps=everyone.steps[rows], first=everyone.first[rows])
    memberships = torch.zeros(N_FITS, n_groups, len(rows), dtype=torch.float64)
    memberships.scatter_(2, torch.randint(len(rows), (N_FITS, n_groups, 2)), 1.0)
    best, values = _fit(sample, memberships)[:2]
    # A round moves one group into another, so the rounds needed grow with the pairs of groups.
    for _ in range(min(max(n_groups**2 // 2, ROUNDS[0]), ROUNDS[1]) - 1):
        parents = values.argsort(descending=True)[torch.arange(N_FITS) % (N_FITS // 4)]
        children, new_values, _ = _fit(sample, _disturbed(best[parents]))
        values, kept = torch.cat([values, new_values]).topk(N_FITS)
        best = torch.cat([best, children])[kept]
    joint = _expect(everyone, _fit(sample, best[:1])[2])[0][0].T
    groups, regret = joint.argmax(1), joint.amax(1, keepdim=True) - joint
    for group in range(n_groups):
        if not (groups == group).any():
            spare = groups.bincount()[groups] > 1
            groups[regret[:, group].where(spare, torch.inf).argmin()] = group
    return groups


def _summarise(bank: Bank, data: Batch) -> Summaries:
    profile, typical_length = bank.family.data, int(data.lengths.median())
    center, spread = (data.values.new_tensor(x) for x in (profile.center, profile.spread))
    signal = (data.values - center) / spread
    if signal.shape[-1] > MOST_COLUMNS // 2:
        rows = signal[:MOST_SERIES][data.valid[:MOST_SERIES]]
        n_kept = min(MOST_COLUMNS // 2, 2 * bank.family.state_dim)
        signal = signal @ torch.linalg.eigh(rows.T @ rows).eigenvectors[:, -n_kept:]
    n_channels = signal.shape[-1]
    order = max(1, min(bank.memory, MOST_COLUMNS // n_channels - 1, typical_length // 3))
    known = torch.ones_like(signal[..., :1])
    if bank.matrices.B.shape[-1] > 1:
        regressors = bank.family.exogenous(steps_of(data))
        size = regressors[data.valid].square().mean(0).sqrt().clamp(min=1e-300)
        known = torch.cat([known, regressors / size], -1)
    grams = []
    for part in torch.arange(len(data)).split(max(1, 100_000 // data.n_steps)):
        lags, weights = lagged(signal[part], data.mask[part], order)
        design = torch.cat([known[part], lags, signal[part]], -1)
        grams.append((design * weights[..., None]).mT @ design)
    first = torch.cat([known[:, 0, :1], signal[:, 0]], -1)
    scaled = bank.system.scale_spread is not None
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


def _fit(data: Summaries, memberships: Tensor) -> tuple[Tensor, Tensor, Regressions]:
    """EM from (fit, group, series) memberships; gives new ones and each fit's log-likelihood."""
    precisions = torch.ones_like(memberships)
    for _ in range(N_ITERATIONS):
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
    for grams, imagined in ((data.steps, IMAGINED_STEPS), (data.first, 1.0)):
        size, counts = grams.shape[-1], grams[:, 0, 0]
        eye = torch.eye(size, dtype=grams.dtype)
        average = grams.sum(0) / counts.sum().clamp(min=1e-300)
        pooled = ((memberships * precisions) @ grams.flatten(1)).unflatten(2, (size, size))
        total = (memberships @ counts + imagined * size)[..., None, None]
        moments = (pooled + imagined * size * average) / total
        factor = torch.linalg.cholesky(moments + 1e-10 * (eye + eye * moments))
        whiten = torch.linalg.solve_triangular(
            factor, eye[-data.n_channels :], upper=False, left=False
        )
        forms.append((whiten.mT @ whiten).flatten(2))
        log_dets.append(2 * factor.diagonal(dim1=2, dim2=3)[..., -data.n_channels :].log().sum(2))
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
