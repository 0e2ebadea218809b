"""Each series' score, the gradient of its true log-likelihood, by Fisher's identity.

    grad log p(Y) = sum over k of p(k | Y) E(grad log p(X, Y, k) | Y, k)

Paths X from one filter run are biased by O(1 / particles), so the run only starts a particle Gibbs
chain, which is exact (Andrieu, Doucet and Holenstein 2010).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.smc.particle_filter import Proposal, run_particles
from lit_mssm.inference.smc.path_gradients import path_gradients, step_gradients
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
    """The parts of `Scores`, with the series first. `precise` takes about twice as long."""
    series, clusters = candidates.nonzero(as_tuple=True)
    batch, model = data[series], mixture.models(clusters[:, None])
    proposal = kind.prepare(model, batch, n_particles)
    controlled = proposal.reference is not None
    effort = Effort.of(controlled, precise)
    run = run_particles(model, batch, n_particles, proposal)
    joint = torch.full(candidates.shape, -math.inf, dtype=torch.float64, device=series.device)
    joint[series, clusters] = run.log_likelihood.double() + mixture.log_weights[clusters]
    memberships = joint.softmax(1).nan_to_num(0.0)

    # From here on, only the pairs that carry weight.
    kept = (memberships[series, clusters] > 1e-3).nonzero()[:, 0]
    kept = kept if len(kept) else kept.new_zeros(1)  # no cluster can produce any of these series
    paths = run.paths(
        *((8 if precise else effort.n_draws, effort.n_candidates) if controlled else (1, 0))
    )[:, kept]
    start_likelihood, series, clusters = run.log_likelihood[kept], series[kept], clusters[kept]
    batch, model = data[series], mixture.models(clusters[:, None])
    proposal = proposal.take(kept)
    # The control variate's reference must not be made of the paths that it corrects.
    reference = paths[1:].mean(0) if controlled and precise else proposal.reference
    del run

    sweeps, end_likelihoods = [paths], []
    for sweep in range(effort.n_sweeps):
        # A pilot now and then settles on a wrong mode, and would keep the chain there.
        own = kind.prepare(model, batch, n_particles) if precise and not sweep else proposal
        run = run_particles(model, batch, n_particles, own, retained=sweeps[-1][0])
        sweeps.append(run.paths(effort.n_draws, effort.n_candidates))
        end_likelihoods.append(run.log_likelihood)
        del run  # or two runs' particles would be held at once
    sweeps = sweeps[effort.n_sweeps > 1 :]

    share = memberships[series, clusters]
    complete, sizes = _complete_information(
        mixture, clusters, batch, sweeps[-1][0], share * weights[series]
    )
    by_half = _by_half(mixture, clusters, batch, sweeps, reference, sizes)
    slots = mixture.slots[clusters][:, None].expand_as(by_half)
    by_pair = by_half.new_zeros(len(series), 2, len(complete))
    by_pair.scatter_add_(2, slots.clamp(min=0), by_half * (slots >= 0) * share[:, None, None])
    halves = by_pair.new_zeros(len(data), 2, len(complete)).index_add(0, series, by_pair)

    prior = mixture.log_weights.exp().double()
    halves[:, :, -len(prior) :] = (memberships - memberships.sum(1, keepdim=True) * prior)[:, None]
    complete[-len(prior) :, -len(prior) :] = weights.sum() * (prior.diag() - prior.outer(prior))
    # Conditioning lifts the log-likelihood by as much as its variance.
    lifts = (torch.stack(end_likelihoods).mean(0) - start_likelihood).nan_to_num(
        0.0, 0.0, 0.0
    ) * share
    return joint, halves, complete[None], lifts.new_zeros(len(data)).index_add(0, series, lifts)


def _by_half(
    mixture: Mixture,
    clusters: Tensor,
    batch: Batch,
    sweeps: list[Tensor],
    reference: Tensor | None,
    sizes: Tensor,
) -> Tensor:
    """The mean gradient over each half of the sweeps: (pair, 2, entry)."""
    if reference is None:
        gradients = torch.stack(
            [path_gradients(mixture, clusters, batch, paths)[0] for paths in sweeps]
        )
    else:
        # All sweeps in one pass, since differentiating the twist is a loop over time.
        again = torch.arange(len(batch), device=clusters.device).repeat(len(sweeps))
        paths = torch.cat([paths.movedim(-1, 0) for paths in sweeps], 2).movedim(0, -1)
        plain, control = path_gradients(
            mixture, clusters[again], batch[again], paths, reference[again]
        )
        # It cancels part of the plain gradient. Far beyond that size, the linearisation has failed.
        sound = (control.abs() <= 10 * sizes[again] + 1e-3).all(1, keepdim=True)
        gradients = (plain + torch.where(sound, control, 0.0)).unflatten(
            0, (len(sweeps), len(batch))
        )
    return torch.stack([half.mean(0) for half in gradients.tensor_split(2)], 1)


def _complete_information(
    mixture: Mixture, clusters: Tensor, batch: Batch, path: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """Also how large each pair's gradient would be by chance, (pair, entry).

    Each step's gradient is a martingale difference, so their outer products add up to it.
    """
    size = len(mixture.vector())
    information, sizes = (
        weights.new_zeros(size, size),
        weights.new_zeros(len(batch), mixture.slots.shape[1]),
    )
    for cluster, slots in enumerate(mixture.slots):
        own, free = clusters == cluster, slots >= 0
        steps = step_gradients(mixture, clusters[own], batch[own], path[own])
        squares = steps.square().sum(1)
        sizes[own] = squares.maximum(squares.mean(0)).sqrt()
        scaled = (steps[..., free] * weights[own, None, None].sqrt()).flatten(0, 1)
        information[slots[free, None], slots[free]] += scaled.T @ scaled
    return information, sizes
