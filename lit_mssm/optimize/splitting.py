"""Find a cluster that the mixture can spare, and a cluster that hides two."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from lit_mssm.data.batch import Batch
from lit_mssm.inference.likelihood import IMPOSSIBLE
from lit_mssm.inference.protocol import Scores
from lit_mssm.linalg import symmetric_power
from lit_mssm.models.mixture import Mixture
from lit_mssm.optimize.grouping import first_groups
from lit_mssm.optimize.search import searched
from lit_mssm.optimize.start import take_if_likelier
from lit_mssm.optimize.state import State
from lit_mssm.runtime.randomness import seeded

MIN_CERTAINTY = 0.8  # below this mean membership of its series, a cluster overlaps another
MIN_SIZE = 3  # a cluster that fits an odd series or two is a common local maximum, and quite sure


class Split(NamedTuple):
    """Put the cluster `redundant` to work on one of two parts of the cluster `donor`."""

    gain: float  # in nats, over all series; understated, as it uses the complete-data curvature
    loss: float  # of dropping `redundant`
    is_dead: bool  # `redundant` has no series
    redundant: int
    donor: int
    offsets: Tensor  # (2, entry): from the donor's row to those of its two parts
    members: Tensor  # of the donor, by `Batch.index`
    parts: Tensor  # (member,): 0 or 1


def has_weak_cluster(state: State) -> bool:
    """Return whether some cluster is empty, overlaps another, or is tiny although none need be."""
    members = one_hot(state.clusters, state.log_ratios.shape[1])
    sizes, certainty = members.sum(0), (members * state.memberships).sum(0)
    is_tiny = sizes.min() < MIN_SIZE <= len(members) / len(sizes)
    return bool((certainty / sizes.clamp(min=1)).min() < MIN_CERTAINTY or is_tiny)


def redundant_clusters(mixture: Mixture, state: State) -> list[int]:
    """Return the clusters whose removal would lower the BIC, with the others left as they are.

    The parameters of such a cluster, and of its twin, are barely identified at any fidelity.
    """
    n_series, n_clusters = state.log_ratios.shape
    weights, shares = torch.ones(n_series, dtype=torch.float64), state.memberships.mean(0)
    return [
        cluster
        for cluster in range(n_clusters if n_clusters > 1 else 0)
        if 2 * _loss_without(-state.log_ratios, weights, shares, cluster)
        < (1 + len(mixture.own_slots(cluster))) * math.log(n_series)
    ]


def best_split(
    mixture: Mixture, batch: Batch, weights: Tensor, scores: Scores, seed: int
) -> Split | None:
    """Return the split that the scores favour, for the cluster that is missed least.

    Each series of `batch` stands for `weights` of them.
    """
    possible = scores.joint.amax(1).isfinite()
    joint, gradients = scores.joint[possible].clamp(min=IMPOSSIBLE), scores.halves.mean(0)[possible]
    batch, weights = batch[possible], weights[possible]
    sizes, shares = weights @ joint.softmax(1), mixture.log_weights.detach().cpu().exp()
    losses = [_loss_without(joint, weights, shares, k) for k in range(mixture.n_clusters)]
    is_dead, splits = bool(sizes.min() < 0.5), []
    redundant = int(sizes.argmin()) if is_dead else losses.index(min(losses))
    for donor, slots in enumerate(mixture.slots.cpu()):
        own = (
            (slots >= 0)
            & (slots != mixture.slots[redundant].cpu())
            & (slots < len(mixture.dynamics))
        )
        members = joint.argmax(1) == donor
        if own.any() and members.sum() >= 2:
            with seeded(seed, "hint", donor):
                hint = first_groups(mixture.family, batch[members], 2)
            curvature = scores.complete[slots[own, None], slots[own]] / sizes[donor]
            points = gradients[members][:, slots[own]]
            gain, offsets, parts = _two_parts(points, weights[members], curvature, hint)
            offsets = offsets.new_zeros(2, len(slots)).masked_scatter(own, offsets)
            about = losses[redundant], is_dead, redundant, donor, offsets, batch.index[members]
            splits.append(Split(gain, *about, parts))
    return max(splits, key=lambda split: split.gain, default=None)


@torch.no_grad()
def apply_split(mixture: Mixture, split: Split, data: Batch, seed: int) -> None:
    """Move the two clusters. Without guesses, each also looks for another basin."""
    pair, log_weights = [split.donor, split.redundant], mixture.log_weights
    mixture.copy_cluster(split.donor, [split.redundant])
    rows = mixture.rows()
    rows[pair] += split.offsets.to(rows)
    mixture.set_rows(rows)
    shares = one_hot(split.parts, 2).to(rows).mean(0).clamp(min=0.05)
    log_weights[pair] = log_weights[pair].logsumexp(0) + shares.log()
    mixture.logits.copy_(log_weights)
    if not mixture.family.has_guesses:
        members = {k: split.members[split.parts == part] for part, k in enumerate(pair)}
        _search_again(mixture, data, {k: some for k, some in members.items() if len(some)}, seed)


def _search_again(
    mixture: Mixture, data: Batch, members: dict[int, Tensor], seed: int, n_series: int = 12
) -> None:
    """The search's cheap filter can prefer noise to good values, so a sound filter decides."""
    with seeded(seed, "search"):
        found = searched(mixture, data, members, mixture.default_rows(), n_restarts=1)
    rows = torch.cat([some[:n_series] for some in members.values()])
    clusters = torch.cat([torch.full_like(some[:n_series], k) for k, some in members.items()])
    take_if_likelier(mixture, found, data[rows], one_hot(clusters, mixture.n_clusters).bool(), seed)


def _loss_without(joint: Tensor, weights: Tensor, shares: Tensor, cluster: int) -> float:
    """Return the likelihood lost if the cluster's series, and its weight, go to their next best."""
    others = torch.arange(len(shares)) != cluster
    rest, shares = joint[:, others], shares[others].double().clamp(min=1e-30)
    inherited = weights @ rest.softmax(1) / weights.sum()
    without = (rest + (inherited / shares).log()).logsumexp(1)
    return float(weights @ (joint.logsumexp(1) - without).clamp(max=1e6))


def _two_parts(
    scores: Tensor, weights: Tensor, curvature: Tensor, hint: Tensor, max_offset: float = 0.5
) -> tuple[float, Tensor, Tensor]:
    """Divide series by EM under a quadratic model of each one's likelihood.

    It starts from the `hint`'s parts, and from cuts across the direction of the widest spread.
    Returns the gain, each part's offset of at most `max_offset` units, and each series' part.
    """
    whiten = symmetric_power(curvature + 1e-3 * torch.eye(len(curvature)), -0.5)
    whitened = (scores - weights @ scores / weights.sum()) @ whiten
    # The quadratic model flatters a lone outlier, which would then win a cluster to itself.
    norms = whitened.norm(dim=1, keepdim=True).clamp(min=1e-12)
    whitened = whitened * (norms.quantile(0.9).clamp(min=5.0) / norms).clamp(max=1.0)
    along = whitened @ torch.linalg.eigh(whitened.T * weights @ whitened).eigenvectors[:, -1]
    cuts = along.quantile(along.new_tensor([0.05, 0.25, 0.5, 0.75, 0.95]))
    memberships = one_hot(torch.cat([hint[None], along > cuts[:, None]]), 2).double()
    for _ in range(20):
        mass = (weights[:, None] * memberships).mT + 1e-9
        centers, shares = mass @ whitened / mass.sum(2, keepdim=True), mass.sum(2) / weights.sum()
        joint = whitened @ centers.mT + (shares.log() - centers.square().sum(2) / 2)[:, None]
        memberships = joint.softmax(2)
    gain, best = (joint.logsumexp(2) @ weights).max(0)
    offsets = centers[best] @ whiten
    offsets = offsets / (offsets.abs().amax(1, keepdim=True) / max_offset).clamp(min=1.0)
    return float(gain), offsets, joint[best].argmax(1)
