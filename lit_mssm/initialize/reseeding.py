"""Find a cluster that the mixture can spare, and a cluster that hides two."""

from typing import NamedTuple

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.exact import is_exact
from lit_mssm.inference.likelihood import NEGLIGIBLE, filter_pairs
from lit_mssm.inference.smc.filtering import default_particles
from lit_mssm.inference.smc.scores import Scores, estimate_scores
from lit_mssm.initialize.grouping import rough_groups
from lit_mssm.models.mixture import Mixture
from lit_mssm.optimize.exact_refinement import exact_scores
from lit_mssm.optimize.information import symmetric_power
from lit_mssm.optimize.survey import Survey, draw_survey
from lit_mssm.runtime.randomness import derive_seed, seeded

SERIES_A_CLUSTER = 128
LONGEST_OFFSET = 0.5  # in unconstrained units
DEAD_BELOW = 0.5  # series
SCREENED_STEPS = 64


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


class Verdict(NamedTuple):
    """`rows` surely belong to `clusters`, which are small or which the ELBO denies them."""

    move: Move | None
    rows: Tensor  # by `Batch.index`
    clusters: Tensor


def inspect_clusters(mixture: Mixture, data: Batch, bounds: Tensor, seed: int) -> Verdict:
    """Moves a cluster if it is dead, or if dropping it loses less than splitting another gains."""
    survey = draw_survey(mixture, data, bounds.argmax(1), SERIES_A_CLUSTER, 0, seed)
    batch, behind = survey.batch(data), (bounds.amax(1, keepdim=True) - bounds)[survey.rows]
    candidates = behind < 3 * NEGLIGIBLE
    verdict = _look(mixture, batch, survey, behind, candidates, seed)
    if verdict.move is None or candidates.all():
        return verdict
    # A poor guide can make a sound cluster look dead, so a move needs a glance at every pair.
    overlooked = _screen(mixture, batch, seed) & ~candidates
    if not overlooked.any():
        return verdict
    return _look(mixture, batch, survey, behind, candidates | overlooked, seed)


def _screen(mixture: Mixture, batch: Batch, seed: int) -> Tensor:
    """(series, cluster): the pairs that the series' first steps do not rule out."""
    opening = batch.first_steps(SCREENED_STEPS)
    pairs = torch.ones(len(batch), mixture.n_clusters, dtype=torch.bool)
    joint = filter_pairs(
        mixture, opening, pairs, default_particles(mixture, batch), derive_seed(seed, "screen")
    ).view(pairs.shape)
    joint = joint - mixture.log_weights.detach().cpu()  # a starved cluster's weight is tiny
    return joint > joint.amax(1, keepdim=True) - NEGLIGIBLE


def _look(
    mixture: Mixture, batch: Batch, survey: Survey, behind: Tensor, candidates: Tensor, seed: int
) -> Verdict:
    """Filters the `candidates`; the other clusters are taken to be as far `behind` as they seem."""
    weights = survey.gradient_weights
    if is_exact(mixture.family):
        scores = exact_scores(mixture, batch, weights)
    else:
        n_particles = default_particles(mixture, batch)
        scores = estimate_scores(
            mixture, batch, candidates, weights, n_particles, False, derive_seed(seed)
        )
    best = scores.joint.amax(1, keepdim=True)
    possible = best[:, 0].isfinite()
    joint = torch.where(candidates, scores.joint, best - behind)[possible]
    scores = scores._replace(joint=joint, halves=scores.halves[:, possible])
    batch, weights = batch[possible], weights[possible]

    certainty, clusters = joint.softmax(1).max(1)
    small = weights @ joint.softmax(1) < weights.sum() / (2 * mixture.n_clusters)
    at_risk = (certainty > 0.99) & (small[clusters] | (clusters != survey.strata[possible]))
    move = _best_move(mixture, batch, weights, scores, seed)
    return Verdict(move, batch.index[at_risk], clusters[at_risk])


def _best_move(
    mixture: Mixture, batch: Batch, weights: Tensor, scores: Scores, seed: int
) -> Move | None:
    joint, family = scores.joint, mixture.family
    sizes, shares = weights @ joint.softmax(1), mixture.log_weights.detach().cpu().exp()
    losses = [_loss_without(joint, weights, shares, k) for k in range(mixture.n_clusters)]
    dead = bool(sizes.min() < DEAD_BELOW)
    spare = int(sizes.argmin()) if dead else losses.index(min(losses))
    moves = []
    for cluster, slots in enumerate(mixture.slots.cpu()):
        own = (slots >= 0) & (slots != mixture.slots[spare].cpu()) & (slots < len(mixture.dynamics))
        members = joint.argmax(1) == cluster
        if not own.any() or members.sum() < 2:
            continue
        group, pulls = batch[members], scores.halves.mean(0)[members][:, slots[own]]
        with seeded(seed, "hint", cluster):
            hint = rough_groups(family.signal(group), group, 2, family.regressors(group))
        curvature = scores.complete[slots[own, None], slots[own]] / sizes[cluster]
        split = _best_split(pulls, weights[members], curvature, hint)
        offsets = split.offsets.new_zeros(2, len(slots)).masked_scatter(own, split.offsets)
        moves.append(Move(spare, cluster, split._replace(offsets=offsets), group.index, dead))
    move = max(moves, key=lambda move: move.split.gain, default=None)
    worthwhile = move and (dead or 3 * move.split.gain > max(losses[spare], 0.0) + 10)
    return move if worthwhile else None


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
