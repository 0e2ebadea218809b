"""Find a cluster that the mixture can spare, and a cluster that hides two."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.exact import is_exact
from lit_mssm.inference.exact_refinement import exact_scores
from lit_mssm.inference.filtering import default_particles
from lit_mssm.inference.grouping import rough_groups
from lit_mssm.inference.information import symmetric_power
from lit_mssm.inference.likelihood import NEGLIGIBLE
from lit_mssm.inference.scores import estimate_scores
from lit_mssm.inference.survey import draw_survey
from lit_mssm.models.mixture import Mixture
from lit_mssm.randomness import derive_seed, seeded

SERIES_A_CLUSTER = 128
LONGEST_OFFSET = 0.5  # in unconstrained units
DEAD_BELOW = 0.5  # series


class Split(NamedTuple):
    gain: float  # in nats, over all series; understated, as it uses the complete-data curvature
    offsets: Tensor  # (2, entry): from the cluster's row to those of its two parts
    shares: Tensor  # (2,)
    parts: Tensor  # (member,): 0 or 1


class Move(NamedTuple):
    """Put `spare` to work on one part of `donor`."""

    spare: int
    donor: int
    split: Split
    members: Tensor  # the series that `split.parts` speaks of, by `Batch.index`
    dead: bool


def propose_move(mixture: Mixture, data: Batch, bounds: Tensor, seed: int) -> Move | None:
    """A move if a cluster is dead, or if dropping one loses less than splitting another gains."""
    # A poor guide can make a sound cluster look dead, so a move needs a look at every pair.
    if _look(mixture, data, bounds, 3 * NEGLIGIBLE, seed) is None:
        return None
    return _look(mixture, data, bounds, math.inf, seed)


def _look(mixture: Mixture, data: Batch, bounds: Tensor, margin: float, seed: int) -> Move | None:
    """Filters only the clusters whose bound is within `margin` of a series' best."""
    survey = draw_survey(mixture, data, bounds.argmax(1), SERIES_A_CLUSTER, 0, seed)
    behind = (bounds.amax(1, keepdim=True) - bounds)[survey.rows]
    weights, candidates = survey.gradient_weights, behind < margin
    batch = survey.batch(data)
    if is_exact(mixture.family):
        scores = exact_scores(mixture, batch, weights)
    else:
        n_particles = default_particles(mixture, data)
        scores = estimate_scores(
            mixture, batch, candidates, weights, n_particles, False, derive_seed(seed)
        )
    possible = scores.joint.amax(1).isfinite()
    joint = torch.where(candidates, scores.joint, scores.joint.amax(1, keepdim=True) - behind)[
        possible
    ]
    batch = batch[possible]
    weights, series_scores = weights[possible], scores.halves.mean(0)[possible]

    sizes = weights @ joint.softmax(1)
    shares = mixture.log_weights.detach().cpu().exp()
    losses = [_loss_without(joint, weights, shares, k) for k in range(mixture.n_clusters)]
    spare = int(sizes.argmin()) if sizes.min() < DEAD_BELOW else losses.index(min(losses))
    splits = {}
    for cluster, slots in enumerate(mixture.slots.cpu()):
        own = (slots >= 0) & (slots != mixture.slots[spare].cpu()) & (slots < len(mixture.dynamics))
        members = joint.argmax(1) == cluster
        if own.any() and members.sum() >= 2:
            curvature = scores.complete[slots[own, None], slots[own]] / sizes[cluster]
            group, family = batch[members], mixture.family
            with seeded(seed, "hint", cluster):
                hint = rough_groups(family.signal(group), group, 2, family.regressors(group))
            split = _best_split(
                series_scores[members][:, slots[own]], weights[members], curvature, hint
            )
            offsets = split.offsets.new_zeros(2, len(slots)).masked_scatter(own, split.offsets)
            splits[cluster] = split._replace(offsets=offsets)
    if not splits:
        return None
    donor = max(splits, key=lambda cluster: splits[cluster].gain)
    dead = bool(sizes[spare] < DEAD_BELOW)
    if dead or 3 * splits[donor].gain > max(losses[spare], 0.0) + 10:
        members = batch.index[joint.argmax(1) == donor]
        return Move(spare, donor, splits[donor], members, dead)
    return None


def _loss_without(joint: Tensor, weights: Tensor, shares: Tensor, cluster: int) -> float:
    """The likelihood lost if the cluster's series, and its weight, go to their next best."""
    others = torch.arange(len(shares)) != cluster
    rest, shares = joint[:, others], shares[others].double().clamp(min=1e-30)
    inherited = weights @ rest.softmax(1) / weights.sum()
    without = (rest + (inherited / shares).log()).logsumexp(1)
    return float(weights @ (joint.logsumexp(1) - without).clamp(max=1e6))


def _best_split(scores: Tensor, weights: Tensor, curvature: Tensor, hint: Tensor) -> Split:
    """EM under a quadratic model of each series' likelihood.

    It starts from the `hint`'s parts, and from cuts across the direction of the widest spread.
    """
    whiten = symmetric_power(curvature + 1e-3 * torch.eye(len(curvature)), -0.5)
    pulls = (scores - weights @ scores / weights.sum()) @ whiten
    # The quadratic model flatters a lone outlier, which would then win a cluster to itself.
    norms = pulls.norm(dim=1, keepdim=True).clamp(min=1e-12)
    pulls = pulls * (norms.quantile(0.9).clamp(min=5.0) / norms).clamp(max=1.0)
    axis = torch.linalg.eigh(pulls.T @ (weights[:, None] * pulls)).eigenvectors[:, -1]
    along, splits = pulls @ axis, []
    cuts = along.quantile(along.new_tensor([0.05, 0.25, 0.5, 0.75, 0.95]))
    for parts in (hint.bool(), *(along > cut for cut in cuts)):
        memberships = torch.stack([~parts, parts], 1).double()
        for _ in range(20):
            mass = (weights[:, None] * memberships).T + 1e-9
            centers, shares = mass @ pulls / mass.sum(1, keepdim=True), mass.sum(1) / mass.sum()
            joint = pulls @ centers.T - centers.square().sum(1) / 2 + shares.log()
            memberships = joint.softmax(1)
        offsets = centers @ whiten
        offsets = offsets / (offsets.abs().amax(1, keepdim=True) / LONGEST_OFFSET).clamp(min=1.0)
        splits.append(Split(float(weights @ joint.logsumexp(1)), offsets, shares, joint.argmax(1)))
    return max(splits, key=lambda split: split.gain)
