"""Each series' score, the gradient of its true log-likelihood, by Fisher's identity.

The score is the mean gradient of log p(X, Y) over paths X drawn given Y. Paths from one filter run
are biased by O(1 / particles), so the run only starts a particle Gibbs chain, which is exact.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.filtering import filter_chunks, find_twist
from lit_mssm.inference.particle_filter import particle_filter
from lit_mssm.models.densities import log_joint
from lit_mssm.models.mixture import Mixture
from lit_mssm.parallel import map_chunks

N_RIVALS = 2
STEPS_A_GRADIENT = 250_000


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
    n_sweeps: int,
    seed: int,
) -> Scores:
    """Scores of the series under their `candidates`, a mask of (series, cluster).

    With one sweep, the filter run itself is the first half. `weights` apply to `complete`.
    """
    device = mixture.logits.device

    def work(rows: Tensor) -> tuple[Tensor, ...]:
        parts = (
            data[rows].trimmed().to(device),
            candidates[rows].to(device),
            weights[rows].to(device),
        )
        return rows, *_score_chunk(mixture, *parts, n_particles, n_sweeps)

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
    n_sweeps: int,
) -> tuple[Tensor, ...]:
    series, clusters = candidates.nonzero(as_tuple=True)
    batch, model = data[series], mixture.models(clusters[:, None])
    twist = find_twist(model, batch, n_particles)
    run = particle_filter(model, batch, n_particles, twist)
    joint = torch.full(candidates.shape, -math.inf, dtype=torch.float64, device=series.device)
    joint[series, clusters] = run.log_likelihood.double() + mixture.log_weights[clusters]
    memberships = joint.softmax(1).nan_to_num(0.0)

    # From here on, only the pairs that carry weight.
    kept = (memberships[series, clusters] > 1e-3).nonzero()[:, 0]
    n_draws = min(32, max(8, n_particles // 8))
    paths = run.paths(*((n_draws, N_RIVALS) if n_sweeps == 1 else (1, 0)))[:, kept]
    start_likelihood, series, clusters = run.log_likelihood[kept], series[kept], clusters[kept]
    batch, model = data[series], mixture.models(clusters[:, None])
    twist = twist and twist.of_series(kept)
    del run

    gradients = [_gradients(mixture, clusters, batch, paths)] if n_sweeps == 1 else []
    for _ in range(n_sweeps):
        run = particle_filter(model, batch, n_particles, twist, retained=paths[0])
        # Conditioning lifts the log-likelihood by as much as its variance.
        paths, excess = run.paths(n_draws, N_RIVALS), run.log_likelihood - start_likelihood
        del run
        gradients.append(_gradients(mixture, clusters, batch, paths))
    by_half = torch.stack([half.mean(0) for half in torch.stack(gradients).tensor_split(2)], 1)

    share, size = memberships[series, clusters], len(mixture.vector())
    slots = mixture.slots[clusters][:, None].expand_as(by_half)
    by_pair = by_half.new_zeros(len(series), 2, size)
    by_pair.scatter_add_(2, slots.clamp(min=0), by_half * (slots >= 0) * share[:, None, None])
    halves = by_pair.new_zeros(len(data), 2, size).index_add(0, series, by_pair)
    prior = mixture.log_weights.exp().double()
    counted = memberships.sum(1, keepdim=True)
    halves[:, :, -len(prior) :] = (memberships - counted * prior)[:, None]

    complete = _complete_information(mixture, clusters, batch, paths[0], share * weights[series])
    complete[-len(prior) :, -len(prior) :] = weights.sum() * (prior.diag() - prior.outer(prior))
    return joint, halves, complete[None], excess


@torch.enable_grad()
def _gradients(
    mixture: Mixture, clusters: Tensor, batch: Batch, paths: Tensor, by_step: bool = False
) -> Tensor:
    """Of the mean log p(X, Y) by each pair's own copy of its row: (pair, [time,] entry)."""
    results = [paths.new_zeros(0, batch.n_steps if by_step else 1, mixture.held.shape[1])]
    size = max(1, STEPS_A_GRADIENT // (len(paths) * batch.n_steps))
    for begin in range(0, len(batch), size):
        part = slice(begin, begin + size)
        rows = mixture.rows().detach()[clusters[part], None].expand(-1, results[0].shape[1], -1)
        rows = rows.movedim(-1, 0).contiguous().movedim(0, -1).requires_grad_()
        model = mixture.family.bind(mixture.constrain(rows, mixture.held[clusters[part], None]))
        total = log_joint(model, paths[:, part], batch[part]).sum() / len(paths)
        results.append(torch.autograd.grad(total, rows)[0])
    gradients = torch.cat(results).nan_to_num(0.0, 0.0, 0.0).double()
    return gradients if by_step else gradients[:, 0]


def _complete_information(
    mixture: Mixture, clusters: Tensor, batch: Batch, path: Tensor, weights: Tensor
) -> Tensor:
    """Each step's gradient is a martingale difference, so their outer products add up to it."""
    size = len(mixture.vector())
    information = weights.new_zeros(size, size)
    for cluster, slots in enumerate(mixture.slots):
        own, free = clusters == cluster, slots >= 0
        steps = _gradients(mixture, clusters[own], batch[own], path[None, own], by_step=True)
        scaled = (steps[..., free] * weights[own, None, None].sqrt()).flatten(0, 1)
        information[slots[free, None], slots[free]] += scaled.T @ scaled
    return information
