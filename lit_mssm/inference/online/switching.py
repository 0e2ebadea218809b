"""A series' cluster as a Markov chain that seldom moves (Hamilton 1989).

    P(cluster[t] = k | cluster[t-1] = j) = (1 - RATE) [j = k] + RATE / M

Memberships have the cluster as their last axis.
"""

import torch
from torch import Tensor

from lit_mssm.kernels.scans import recurrence

RATE = 1e-3
MAX_EVIDENCE = 4.0  # nats that one row can count against a cluster, so that an outlier is no change
NEGLIGIBLE = 0.01  # a smaller membership has no part in a prediction


def predicted(recent: Tensor) -> Tensor:
    return (1 - RATE) * recent + RATE / recent.shape[-1]


def arrived(recent: Tensor) -> Tensor:
    """Return the chance that a series which is in a cluster now has just come from another."""
    return RATE / recent.shape[-1] * (1 - recent) / predicted(recent)


def in_force(recent: Tensor) -> Tensor:
    """Return the weights of the clusters' predictions.

    Without the negligible ones, or any spike would pass for a change to a noisier cluster.
    """
    kept = recent * (recent >= min(NEGLIGIBLE, 0.5 / recent.shape[-1]))
    return kept / kept.sum(-1, keepdim=True)


def _evidence(log_densities: Tensor) -> Tensor:
    logs = log_densities.nan_to_num(-1e30, -1e30, -1e30)
    return (logs - logs.amax(-1, keepdim=True)).clamp(min=-MAX_EVIDENCE).exp()


def updated(recent: Tensor, log_densities: Tensor) -> Tensor:
    """Return the memberships after one more row."""
    weights = predicted(recent) * _evidence(log_densities)
    return weights / weights.sum(-1, keepdim=True)


def filtered(recent: Tensor, log_densities: Tensor, valid: Tensor) -> Tensor:
    """Return the memberships after each row, (series, time, cluster), from `recent` before all."""
    return _forward(recent[:, None], log_densities, valid)[1]


def smoothed(memberships: Tensor, valid: Tensor) -> Tensor:
    """Return the memberships given all rows, from the `filtered` ones (Kim 1994)."""
    has_next = torch.nn.functional.pad(valid[:, 1:], (0, 1))
    return _backward(memberships[:, -1:], memberships, has_next)[1]


@recurrence(1, recent=1, log_densities=1)
def _forward(recent: Tensor, log_densities: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    recent = updated(recent, log_densities).where(valid[..., None], recent)
    return recent, recent


@recurrence(1, reverse=True, later=1, memberships=1)
def _backward(later: Tensor, memberships: Tensor, has_next: Tensor) -> tuple[Tensor, Tensor]:
    ratios = later / predicted(memberships)
    support = (1 - RATE) * ratios + RATE * ratios.mean(-1, keepdim=True)
    found = memberships * support.where(has_next[..., None], 1.0)
    return found, found
