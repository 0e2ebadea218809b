"""Find a cluster that the mixture can spare, and a cluster that hides two."""

from typing import NamedTuple

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.backends import choose_backend
from lit_mssm.inference.hierarchical.particles import HierarchicalParticles
from lit_mssm.inference.likelihood import NEGLIGIBLE, log_ratios
from lit_mssm.inference.protocol import Backend, Scores
from lit_mssm.inference.subsample import Subsample, draw_subsample
from lit_mssm.linalg import symmetric_power
from lit_mssm.models.mixture import Mixture
from lit_mssm.optimize.grouping import first_groups
from lit_mssm.optimize.search import search_again
from lit_mssm.runtime.randomness import derive_seed, seeded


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


def inspect_clusters(
    mixture: Mixture, data: Batch, bounds: Tensor, seed: int, n_series: int = 128
) -> Verdict:
    """Moves a cluster if it is dead, or if dropping it loses less than splitting another gains.

    It judges by `n_series` of each cluster, or by a third as many if a particle filter must first
    find their own values.
    """
    backend = choose_backend(mixture.family)  # one for all the looks, as it remembers those values
    n_series //= 3 if isinstance(backend, HierarchicalParticles) else 1
    sample = draw_subsample(mixture, data, bounds.argmax(1), n_series, 0, seed)
    batch, ratios = sample.batch(data), log_ratios(bounds)[sample.rows]
    candidates = ratios < 3 * NEGLIGIBLE
    verdict = _look(backend, mixture, batch, sample, ratios, candidates, seed)
    if verdict.move is None or candidates.all():
        return verdict
    # A poor guide can make a sound cluster look dead, so a move needs a glance at every pair.
    overlooked = _screen(backend, mixture, batch, seed) & ~candidates
    if not overlooked.any():
        return verdict
    return _look(backend, mixture, batch, sample, ratios, candidates | overlooked, seed)


def _screen(
    backend: Backend, mixture: Mixture, batch: Batch, seed: int, n_steps: int = 64
) -> Tensor:
    """(series, cluster): the pairs that the series' first steps do not rule out."""
    pairs = torch.ones(len(batch), mixture.n_clusters).bool()
    joint = backend.joint(mixture, batch.first_steps(n_steps), pairs, derive_seed(seed, "screen"))
    joint = joint - mixture.log_weights_of(batch).detach()  # a starved cluster's weight is tiny
    return log_ratios(joint) < NEGLIGIBLE


def _look(
    backend: Backend,
    mixture: Mixture,
    batch: Batch,
    sample: Subsample,
    ratios: Tensor,
    candidates: Tensor,
    seed: int,
) -> Verdict:
    """Filters the `candidates`; the other clusters keep the ELBO's log `ratios`."""
    weights = sample.gradient_weights
    scores = backend.scores(mixture, batch, candidates, weights, False, derive_seed(seed))
    best = scores.joint.amax(1, keepdim=True)
    possible = best[:, 0].isfinite()
    joint = torch.where(candidates, scores.joint, best - ratios)[possible]
    scores = scores._replace(joint=joint, halves=scores.halves[:, possible])
    batch, weights = batch[possible], weights[possible]

    certainty, clusters = joint.softmax(1).max(1)
    small = weights @ joint.softmax(1) < weights.sum() / (2 * mixture.n_clusters)
    at_risk = (certainty > 0.99) & (small[clusters] | (clusters != sample.strata[possible]))
    move, worthwhile = best_move(mixture, batch, weights, scores, seed)
    return Verdict(move if worthwhile else None, batch.index[at_risk], clusters[at_risk])


def best_move(
    mixture: Mixture, batch: Batch, weights: Tensor, scores: Scores, seed: int
) -> tuple[Move | None, bool]:
    """Also whether it promises more than the spare cluster is worth."""
    joint, family = scores.joint, mixture.family
    sizes, shares = weights @ joint.softmax(1), mixture.log_weights.detach().cpu().exp()
    losses = [loss_without(joint, weights, shares, k) for k in range(mixture.n_clusters)]
    dead = bool(sizes.min() < 0.5)
    spare = int(sizes.argmin()) if dead else losses.index(min(losses))
    moves = []
    for cluster, slots in enumerate(mixture.slots.cpu()):
        own = (slots >= 0) & (slots != mixture.slots[spare].cpu()) & (slots < len(mixture.dynamics))
        members = joint.argmax(1) == cluster
        if not own.any() or members.sum() < 2:
            continue
        group, gradients = batch[members], scores.halves.mean(0)[members][:, slots[own]]
        with seeded(seed, "hint", cluster):
            hint = first_groups(family, group, 2)
        curvature = scores.complete[slots[own, None], slots[own]] / sizes[cluster]
        split = _best_split(gradients, weights[members], curvature, hint)
        offsets = split.offsets.new_zeros(2, len(slots)).masked_scatter(own, split.offsets)
        moves.append(Move(spare, cluster, split._replace(offsets=offsets), group.index, dead))
    move = max(moves, key=lambda move: move.split.gain, default=None)
    return move, move is not None and (dead or 3 * move.split.gain > max(losses[spare], 0.0) + 10)


@torch.no_grad()
def apply_move(mixture: Mixture, move: Move, data: Batch, seed: int) -> None:
    """`data` is the whole set."""
    pair, rows, log_weights = [move.donor, move.spare], mixture.rows(), mixture.log_weights
    parted = rows[move.donor] + move.split.offsets.to(rows)
    rows[pair] = torch.where(mixture.slots[move.donor] >= 0, parted, rows[pair])
    mixture.set_rows(rows)
    shares = move.split.shares.clamp(min=0.05).to(rows)
    log_weights[pair] = log_weights[pair].logsumexp(0) + shares.log()
    mixture.logits.copy_(log_weights)
    if mixture.covariate_columns:
        mixture.membership[:, move.spare] = mixture.membership[:, move.donor]
    if not mixture.family.has_guesses:
        members = {k: move.members[move.split.parts == part] for part, k in enumerate(pair)}
        search_again(mixture, data, members, derive_seed(seed, "search"))


def loss_without(joint: Tensor, weights: Tensor, shares: Tensor, cluster: int) -> float:
    """The likelihood lost if the cluster's series, and its weight, go to their next best."""
    others = torch.arange(len(shares)) != cluster
    rest, shares = joint[:, others], shares[others].double().clamp(min=1e-30)
    inherited = weights @ rest.softmax(1) / weights.sum()
    without = (rest + (inherited / shares).log()).logsumexp(1)
    return float(weights @ (joint.logsumexp(1) - without).clamp(max=1e6))


def _best_split(
    scores: Tensor, weights: Tensor, curvature: Tensor, hint: Tensor, max_offset: float = 0.5
) -> Split:
    """EM under a quadratic model of each series' likelihood.

    It starts from the `hint`'s parts, and from cuts across the direction of the widest spread.
    The parts move by at most `max_offset` unconstrained units.
    """
    whiten = symmetric_power(curvature + 1e-3 * torch.eye(len(curvature)), -0.5)
    whitened = (scores - weights @ scores / weights.sum()) @ whiten
    # The quadratic model flatters a lone outlier, which would then win a cluster to itself.
    norms = whitened.norm(dim=1, keepdim=True).clamp(min=1e-12)
    whitened = whitened * (norms.quantile(0.9).clamp(min=5.0) / norms).clamp(max=1.0)
    axis = torch.linalg.eigh(whitened.T @ (weights[:, None] * whitened)).eigenvectors[:, -1]
    along, splits = whitened @ axis, []
    cuts = along.quantile(along.new_tensor([0.05, 0.25, 0.5, 0.75, 0.95]))
    for parts in (hint.bool(), *(along > cut for cut in cuts)):
        memberships = torch.stack([~parts, parts], 1).double()
        for _ in range(20):
            mass = (weights[:, None] * memberships).T + 1e-9
            centers, shares = mass @ whitened / mass.sum(1, keepdim=True), mass.sum(1) / mass.sum()
            joint = whitened @ centers.T - centers.square().sum(1) / 2 + shares.log()
            memberships = joint.softmax(1)
        offsets = centers @ whiten
        offsets = offsets / (offsets.abs().amax(1, keepdim=True) / max_offset).clamp(min=1.0)
        splits.append(Split(float(weights @ joint.logsumexp(1)), offsets, shares, joint.argmax(1)))
    return max(splits, key=lambda split: split.gain)
