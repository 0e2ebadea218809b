"""Each series' score, the gradient of its true log-likelihood, by Fisher's identity.

The score is the mean gradient of log p(X, Y) over paths X drawn given Y. Paths from one filter run
are biased by O(1 / particles), so the run only starts a particle Gibbs chain, which is exact.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.smc.filtering import filter_chunks, find_twist
from lit_mssm.inference.smc.particle_filter import particle_filter
from lit_mssm.inference.smc.path_gradients import path_gradients, step_gradients
from lit_mssm.inference.smc.proposals.twisting import Twist
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.mixture import Mixture
from lit_mssm.runtime.parallel import map_chunks

N_RIVALS = 2
# (Gaussian states, precise): sweeps, and paths a sweep. The former have a control variate, which
# makes a few paths enough, and even those of the filter run itself nearly unbiased.
EFFORT = {
    (True, True): (2, 3),
    (True, False): (1, 3),
    (False, True): (4, 24),
    (False, False): (2, 16),
}


class Scores(NamedTuple):
    """Gradients are by `Mixture.vector()`."""

    joint: Tensor  # (series, cluster): log p(Y, z), or -inf where not a candidate
    halves: Tensor  # (2, series, parameter): from the first and the second half of the chain
    complete: Tensor  # (parameter, parameter): the information if X and z were observed
    filter_variance: float  # of a typical series' log-likelihood


def estimate_scores(
    mixture: Mixture,
    data: Batch,
    candidates: Tensor,
    weights: Tensor,
    n_particles: int,
    precise: bool,
    seed: int,
) -> Scores:
    """Scores of the series under their `candidates`, a mask of (series, cluster).

    `precise` takes about twice as long. `weights` apply to `complete`.
    """
    device = mixture.logits.device

    def work(rows: Tensor) -> tuple[Tensor, ...]:
        batch, own = data[rows].trimmed().to(device), candidates[rows].to(device)
        return rows, *_score_chunk(
            mixture, batch, own, weights[rows].to(device), n_particles, precise
        )

    chunks = filter_chunks(mixture, data.lengths, candidates.sum(1), n_particles)
    rows, joint, halves, complete, excess = map_chunks(work, chunks, seed, device)
    order = rows.argsort()
    variance = float(excess.nan_to_num(0.0, 0.0, 0.0).clamp(-10, 10).mean())
    return Scores(joint[order], halves[order].transpose(0, 1), complete.sum(0), variance)


@torch.no_grad()
def _score_chunk(
    mixture: Mixture,
    data: Batch,
    candidates: Tensor,
    weights: Tensor,
    n_particles: int,
    precise: bool,
) -> tuple[Tensor, ...]:
    series, clusters = candidates.nonzero(as_tuple=True)
    batch, model = data[series], mixture.models(clusters[:, None])
    twist = find_twist(model, batch, n_particles)
    n_sweeps, n_draws = EFFORT[twist is not None, precise]
    run = particle_filter(model, batch, n_particles, twist)
    joint = torch.full(candidates.shape, -math.inf, dtype=torch.float64, device=series.device)
    joint[series, clusters] = run.log_likelihood.double() + mixture.log_weights[clusters]
    memberships = joint.softmax(1).nan_to_num(0.0)

    # From here on, only the pairs that carry weight.
    kept = (memberships[series, clusters] > 1e-3).nonzero()[:, 0]
    paths = run.paths(*((8 if precise else n_draws, N_RIVALS) if twist else (1, 0)))[:, kept]
    start_likelihood, series, clusters = run.log_likelihood[kept], series[kept], clusters[kept]
    batch, model = data[series], mixture.models(clusters[:, None])
    reference = None
    if twist is not None:
        twist = twist.of_series(kept)
        # The control variate's reference must not be made of the paths that it corrects.
        reference = paths[1:].mean(0) if precise else twist.path
    del run

    twists = [twist] * n_sweeps
    if precise:
        # A pilot now and then settles on a wrong mode, and its twist would keep the chain there.
        twists[0] = find_twist(model, batch, n_particles)
    sweeps, end_likelihood = _chain(model, batch, paths[0], twists, n_particles, n_draws)
    sweeps = [paths, *sweeps] if n_sweeps == 1 else sweeps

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
    return joint, halves, complete[None], end_likelihood - start_likelihood


def _chain(
    model: StateSpaceModel,
    batch: Batch,
    path: Tensor,
    twists: list[Twist | None],
    n_particles: int,
    n_draws: int,
) -> tuple[list[Tensor], Tensor]:
    """Particle Gibbs from `path`, a sweep a twist: each one's paths, and the last's likelihood."""
    sweeps = []
    for twist in twists:
        run = particle_filter(model, batch, n_particles, twist, retained=path)
        sweeps.append(run.paths(n_draws, N_RIVALS))
        path, log_likelihood = sweeps[-1][0], run.log_likelihood
        del run  # or two runs' particles would be held at once
    return sweeps, log_likelihood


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
