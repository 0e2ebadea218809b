"""Judge particle filters by short trials on a few series.

A filter's likelihood is unbiased, so its logarithm is too low by half its variance, and by more
where the filter drops a mode. Of several filters, the one with the highest mean is thus the best.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.likelihood import IMPOSSIBLE
from lit_mssm.inference.protocol import Audit, NoisyBackend
from lit_mssm.inference.smc.scoring import repeated_likelihood
from lit_mssm.models.mixture import Mixture
from lit_mssm.runtime.randomness import derive_seed


def best_filter(
    backends: Sequence[NoisyBackend],
    mixture: Mixture,
    batch: Batch,
    own: Tensor,
    seed: int,
    tolerance: float = 0.5,
    max_loss: float = 100.0,
    n_scored: int = 32,
) -> NoisyBackend:
    """Of those within `tolerance` nats per series of the best, the one with the steadiest scores.

    `own` marks each series' cluster. No one series counts for more than `max_loss` nats. The
    scores are those of the first `n_scored` series.
    """
    if len(backends) == 1:
        return backends[0]
    runs = torch.stack([_trial(b, mixture, batch, own, derive_seed(seed)) for b in backends])
    losses = (runs.amax(0) - runs).clamp(max=max_loss).mean(1)
    near = [b for b, loss in zip(backends, losses, strict=True) if loss <= losses.min() + tolerance]

    def log_noise(backend: NoisyBackend) -> float:
        some, weights = own[:n_scored], torch.ones(len(own[:n_scored]), dtype=torch.float64)
        first, second = backend.scores(mixture, batch[:n_scored], some, weights, False, seed).halves
        return float((first - second).square().sum(0).log1p().sum())

    return near[0] if len(near) == 1 else min(near, key=log_noise)


def audited(
    backend: NoisyBackend,
    auditors: Sequence[NoisyBackend],
    mixture: Mixture,
    batch: Batch,
    own: Tensor,
    seed: int,
    max_loss: float = 2.0,
) -> Audit:
    """By how much the best of the `auditors` beats the likelihood that `backend` reports.

    A series that an auditor loses counts for at most `max_loss` nats against it.
    """
    bounds = torch.where(own, 0.0, IMPOSSIBLE).double()
    reported = repeated_likelihood(backend, mixture, batch, bounds, seed, True, budget=0).per_series
    audits = []
    for auditor in auditors:
        gains = _trial(auditor, mixture, batch, own, derive_seed(seed, "audit"))
        gains = (gains - reported.clamp(min=IMPOSSIBLE)).clamp(-max_loss, 1e3)
        audits.append(Audit(float(gains.mean()), float(gains.std()) / len(gains) ** 0.5, auditor))
    return max(audits, key=lambda audit: audit.bias)


def _trial(backend: NoisyBackend, mixture: Mixture, batch: Batch, own: Tensor, seed: int) -> Tensor:
    return backend.joint(mixture, batch, own, seed)[own].clamp(min=IMPOSSIBLE)
