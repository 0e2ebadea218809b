"""Each series' score, the gradient of its true log-likelihood, by Fisher's identity.

    grad log p(Y) = sum over k of p(k | Y) E(grad log p(X, Y, k) | Y, k)

Paths X from one filter run are biased by O(1 / particles), so the run only starts a particle Gibbs
chain, which is exact (Andrieu, Doucet and Holenstein 2010).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.smc.differences import differenced
from lit_mssm.inference.smc.metropolis import moved_locally
from lit_mssm.inference.smc.pair_models import PairModels
from lit_mssm.inference.smc.particle_filter import run_particles
from lit_mssm.inference.smc.path_gradients import complete_information, path_gradients
from lit_mssm.inference.smc.step import Proposal
from lit_mssm.models.mixture import Mixture


class Effort(NamedTuple):
    n_sweeps: int
    n_draws: int  # paths per sweep
    n_candidates: int = 2  # see `ParticleRun.paths`

    @classmethod
    def of(cls, controlled: bool, precise: bool) -> "Effort":
        """With a control variate a few paths do, and the first run's are nearly unbiased."""
        if controlled:
            return cls(2 if precise else 1, 3)
        return cls(4, 24) if precise else cls(2, 16)


class PairScores(NamedTuple):
    """Of the pairs that were kept. Gradients are by `PairModels.rows`."""

    kept: Tensor
    halves: Tensor  # (kept, 2, entry): two independent estimates
    complete: Tensor  # (kept, entry, entry): the information if the states were observed
    filter_variances: (
        Tensor  # (kept,): conditioning lifts the log-likelihood by as much as its variance
    )


@torch.no_grad()
def score_pairs(
    models: PairModels,
    batch: Batch,
    clusters: Tensor,
    kind: type[Proposal],
    n_particles: int,
    precise: bool,
    keep: Callable[[Tensor], Tensor] | None = None,
) -> tuple[Tensor, PairScores]:
    """Every pair's log-likelihood, and the scores of those that `keep` picks by it.

    `precise` takes about twice as long.
    """
    if not models.family.has_density:
        likelihoods, *found = differenced(models, batch, clusters, n_particles, precise, keep)
        return likelihoods, PairScores(*found)
    model = models.bound()
    proposal = kind.prepare(model, batch, n_particles)
    controlled = proposal.reference is not None
    effort = Effort.of(controlled, precise)
    run = run_particles(model, batch, n_particles, proposal)
    likelihoods = run.log_likelihood.double()
    kept = keep(likelihoods) if keep else torch.arange(len(batch), device=clusters.device)
    paths = run.paths(
        *((8 if precise else effort.n_draws, effort.n_candidates) if controlled else (1, 0))
    )[:, kept]
    batch, models, proposal = batch[kept], models[kept], proposal.take(kept)
    model = models.bound()
    # The control variate's reference must not be made of the paths that it corrects.
    reference = paths[1:].mean(0) if controlled and precise else proposal.reference
    del run

    sweeps, end_likelihoods = [paths], []
    for sweep in range(effort.n_sweeps):
        # A pilot now and then settles on a wrong mode, and would keep the chain there.
        own = kind.prepare(model, batch, n_particles) if precise and not sweep else proposal
        retained = sweeps[-1][0]
        if not controlled and model.has_smooth_states:
            retained = moved_locally(model, batch, retained)
        run = run_particles(model, batch, n_particles, own, retained=retained)
        sweeps.append(run.paths(effort.n_draws, effort.n_candidates))
        end_likelihoods.append(run.log_likelihood)
        del run  # or two runs' particles would be held at once
    sweeps = sweeps[effort.n_sweeps > 1 :]

    complete = complete_information(models, batch, sweeps[-1][0])
    diverged = _diverged(complete)[:, None, None]
    complete = complete.masked_fill(diverged, 0.0)
    halves = _by_half(models, batch, sweeps, reference, _chance_sizes(complete, clusters[kept]))
    halves = halves.masked_fill(diverged, 0.0)
    filter_variances = (torch.stack(end_likelihoods).mean(0) - likelihoods[kept]).nan_to_num(
        0.0, 0.0, 0.0
    )
    return likelihoods, PairScores(kept, halves, complete, filter_variances)


@torch.no_grad()
def score_batch(
    mixture: Mixture,
    data: Batch,
    candidates: Tensor,
    weights: Tensor,
    kind: type[Proposal],
    n_particles: int,
    precise: bool,
) -> tuple[Tensor, ...]:
    """The parts of `Scores`, with the series first."""
    series, clusters = candidates.nonzero(as_tuple=True)

    def carry_weight(likelihoods: Tensor) -> Tensor:
        memberships = joint_of(mixture, data, candidates, likelihoods).softmax(1)
        kept = (memberships[candidates] > 1e-3).nonzero()[:, 0]
        return kept if len(kept) else kept.new_zeros(1)  # no cluster can produce these series

    models = PairModels.of(mixture, clusters)
    likelihoods, found = score_pairs(
        models, data[series], clusters, kind, n_particles, precise, carry_weight
    )
    return by_series(mixture, data, candidates, weights, likelihoods, found)


def joint_of(mixture: Mixture, data: Batch, candidates: Tensor, likelihoods: Tensor) -> Tensor:
    """log p(Y, z) as (series, cluster), from the `likelihoods` of the candidates."""
    joint = likelihoods.new_full(candidates.shape, -math.inf)
    return joint.masked_scatter(candidates, likelihoods) + mixture.log_weights_of(data)


def by_series(
    mixture: Mixture,
    data: Batch,
    candidates: Tensor,
    weights: Tensor,
    likelihoods: Tensor,
    found: PairScores,
) -> tuple[Tensor, ...]:
    """Average the pairs by their memberships, and go from rows to `Mixture.vector()`."""
    joint = joint_of(mixture, data, candidates, likelihoods)
    memberships, size = joint.softmax(1).nan_to_num(0.0), len(mixture.vector())
    series, clusters = candidates.nonzero()[found.kept].T
    share, all_slots = memberships[series, clusters], mixture.slots.to(series.device)
    complete = weights.new_zeros(size, size)
    for cluster, slots in enumerate(all_slots):
        own, free = share * weights[series] * (clusters == cluster), slots >= 0
        total = torch.tensordot(own, found.complete, 1)
        total, places = total.where(free[:, None] & free, 0.0), slots.clamp(min=0)
        complete.index_put_((places[:, None], places), total, accumulate=True)
    slots = all_slots[clusters][:, None].expand_as(found.halves)
    by_pair = complete.new_zeros(len(series), 2, size)
    by_pair.scatter_add_(2, slots.clamp(min=0), found.halves * (slots >= 0) * share[:, None, None])
    halves = by_pair.new_zeros(len(data), 2, size).index_add(0, series, by_pair)

    logits = slice(-mixture.n_logits, None)
    halves[:, :, logits] = mixture.logit_scores(data, memberships)[:, None]
    complete[logits, logits] = mixture.logit_information(data, weights)
    filter_variances = share.new_zeros(len(data)).index_add(
        0, series, found.filter_variances * share
    )
    return joint, halves, complete[None], filter_variances


def _by_half(
    models: PairModels, batch: Batch, sweeps: list[Tensor], reference: Tensor | None, sizes: Tensor
) -> Tensor:
    """The mean gradient over each half of the sweeps: (pair, 2, entry)."""
    if reference is None:
        gradients = torch.stack([path_gradients(models, batch, paths)[0] for paths in sweeps])
    else:
        # All sweeps in one pass, since differentiating the twist is a loop over time.
        again = torch.arange(len(batch), device=sizes.device).repeat(len(sweeps))
        paths = torch.cat([paths.movedim(-1, 0) for paths in sweeps], 2).movedim(0, -1)
        plain, control = path_gradients(models[again], batch[again], paths, reference[again])
        # It cancels part of the plain gradient. Far beyond that size, the linearisation has failed.
        sound = (control.abs() <= 10 * sizes[again] + 1e-3).all(1, keepdim=True)
        gradients = (plain + torch.where(sound, control, 0.0)).unflatten(
            0, (len(sweeps), len(batch))
        )
    return torch.stack([half.mean(0) for half in gradients.tensor_split(2)], 1)


def _diverged(complete: Tensor, factor: float = 1e8) -> Tensor:
    """Return the pairs whose path has blown up, and whose scores would drown all the others'."""
    sizes = complete.diagonal(dim1=1, dim2=2).sum(1).nan_to_num(math.inf, math.inf)
    return ~(
        sizes.isfinite()
        & (sizes <= factor * sizes.quantile(0.25, interpolation="lower").clamp(min=1.0))
    )


def _chance_sizes(complete: Tensor, clusters: Tensor) -> Tensor:
    """How large each pair's gradient would be by chance, (pair, entry); at least its cluster's."""
    squares = complete.diagonal(dim1=1, dim2=2).clone()
    for cluster in clusters.unique():
        own = squares[clusters == cluster]
        squares[clusters == cluster] = own.maximum(own.mean(0))
    return squares.sqrt()
