"""The expected Fisher information of a linear Gaussian mixture, by `Mixture.vector()`."""

import torch
from torch import Tensor
from torch.distributions import Gamma

from lit_mssm.data.batch import Batch
from lit_mssm.inference.kalman.batches import (
    RUN_BUDGET,
    Systems,
    log_density,
)
from lit_mssm.inference.kalman.recursions import Run, kalman_filter, propagate, value_gradients
from lit_mssm.inference.uncertainty import with_prior
from lit_mssm.models.linear_gaussian import scale_shape
from lit_mssm.models.mixture import Mixture
from lit_mssm.runtime.parallel import map_chunks


def _own_rows(mixture: Mixture, clusters: Tensor) -> tuple[Tensor, Systems]:
    """A copy of the cluster's row for each of `clusters`, so that each gets its own gradient."""
    rows = mixture.rows().detach()[clusters].requires_grad_()
    return rows, Systems.of(mixture.family, mixture.constrain(rows, mixture.held[clusters]))


def louis_covariance(known: Tensor, deviations: Tensor | None) -> Tensor:
    """Return the inverse of I(known clusters) - sum over series of Var(score | Y) (Louis 1982).

    That sum is the Gram matrix of `deviations`, (pair, parameter); None if every cluster is sure.
    """
    factor = torch.linalg.cholesky(with_prior(known))
    covariance = torch.cholesky_inverse(factor)
    if deviations is None:
        return covariance
    whitened = torch.linalg.solve_triangular(factor, deviations.T, upper=False)
    directions, roots, _ = torch.linalg.svd(whitened, full_matrices=False)
    directions = torch.linalg.solve_triangular(factor.T, directions, upper=True)
    lost_share = roots.square().clamp(max=1 - 1e-4)
    return covariance + directions * (lost_share / (1 - lost_share)) @ directions.T


def known_cluster_information(
    mixture: Mixture,
    data: Batch,
    weights: Tensor,
    seed: int,
    precise: bool = False,
    n_templates: int = 32,
) -> Tensor:
    """The information if each series' cluster were known. `weights` are (series, cluster).

    It is the covariance of the scores of simulated series, with the lengths, gaps and inputs of
    `n_templates` of the cluster's own. Unlike products of the real scores, that needs no more
    series than there are parameters.
    """
    device, size, sizes = mixture.logits.device, len(mixture.vector()), weights.sum(0)
    slots = mixture.slots.cpu()
    n_free = int((slots >= 0).sum(1).max())
    n_draws, longest = (8 * n_free + 1500, 512) if precise else (3 * n_free + 100, 64)

    def work(cluster: int) -> tuple[Tensor]:
        # Evenly through the members by length, so that rare long series are not left to luck.
        order = data.lengths.argsort(stable=True)
        shares = (weights[:, cluster] * data.lengths)[order].cumsum(0)
        marks = (torch.arange(n_templates) + 0.5) / n_templates * shares[-1]
        by_steps = order[torch.searchsorted(shares, marks).clamp(max=len(data) - 1)]
        templates = data[by_steps].trimmed()
        stands_for = shares[-1] / n_templates / templates.lengths
        scores = _simulated_scores(mixture, cluster, templates.to(device), n_draws, longest)
        scores = (
            scores.cpu() * (stands_for / (scores.shape[1] - 1)).sqrt()[:, None, None]
        ).flatten(0, 1)
        # The inverse of a sample covariance is too large by this factor.
        n_degrees = len(scores) - n_templates
        return ((scores.T @ scores)[None] * n_degrees / (n_degrees - n_free - 1),)

    alive = (sizes > 1e-6).nonzero()[:, 0].tolist()
    information = torch.zeros(size, size, dtype=torch.float64)
    for cluster, block in zip(alive, map_chunks(work, alive, seed, device)[0], strict=True):
        free = slots[cluster] >= 0
        own = slots[cluster, free]
        information[own[:, None], own] += block[: len(own), : len(own)]
    logits = slice(-mixture.n_logits, None)
    information[logits, logits] = mixture.logit_information(data, weights.sum(1))
    return information


@torch.no_grad()
def _simulated_scores(
    mixture: Mixture, cluster: int, templates: Batch, n_draws: int, longest: int
) -> Tensor:
    """(template, draw, entry), centred; the free entries come first, then zeros."""
    device, free = templates.lengths.device, mixture.slots[cluster] >= 0
    rows = torch.arange(len(templates), device=device)
    short = templates.windows(rows, torch.zeros_like(rows), longest)
    stretch = (templates.lengths / short.lengths).sqrt()
    n_each = -(-n_draws // len(rows)) + 1
    systems = Systems.of(mixture.family, mixture.values())
    per_template = short.n_steps * systems.size * (n_each + systems.size)
    parts = [
        _draw_scores(mixture, systems, cluster, short[part], stretch[part], n_each)[..., free]
        for part in rows.split(max(1, RUN_BUDGET // 7 // per_template))
    ]
    scores = torch.cat(parts).nan_to_num(0.0, 0.0, 0.0)
    max_free = int((mixture.slots >= 0).sum(1).max())
    return torch.nn.functional.pad(scores - scores.mean(1, True), (0, max_free - scores.shape[-1]))


def _draw_scores(
    mixture: Mixture, systems: Systems, cluster: int, templates: Batch, stretch: Tensor, n_each: int
) -> Tensor:
    """Up to a constant for each template. `stretch` makes up for steps that were cut off."""
    rows = torch.arange(len(templates), device=stretch.device)
    clusters = torch.full_like(rows, cluster)
    matrices, observed = systems.take(clusters), systems.observed(templates, rows[:, None])
    real = kalman_filter(matrices, observed)
    mask = templates.mask[:, : len(real.errors)].transpose(0, 1)[..., None]
    errors = torch.randn(*mask.shape[:3], n_each, device=rows.device).to(real.errors) * mask
    if systems.system.scale_spread is not None:
        shape = scale_shape(systems.system.scale_spread[cluster])
        errors *= Gamma(shape, shape).sample((len(rows), 1, n_each)).clamp(min=1e-6).rsqrt()
    z = observed.z.expand(-1, -1, -1, n_each)
    links = matrices.A.expand(len(z), -1, -1, -1)
    means = propagate(matrices, z, links, real.gains.gain @ errors)
    # Dynamics that are explosive by mistake would look precisely known, and never be corrected.
    limit = 5 * real.means.abs().amax((0, 1))
    means = means.nan_to_num_(0.0).clamp_(-limit, limit)

    with torch.enable_grad():
        own_rows, own = _own_rows(mixture, clusters.repeat_interleave(n_each))
        squares = errors.square().sum(0).sum(1).flatten().requires_grad_()
        count = mask.sum((0, 2, 3)).repeat_interleave(n_each)
        total = log_density(
            squares, torch.zeros_like(squares), count, own.system.scale_spread
        ).sum()
        weights = -2 * torch.autograd.grad(total, squares, retain_graph=True)[0].view(-1, n_each)
        gradients = value_gradients(Run(real.gains, means, errors), z, weights, by_series=True)
        for name, matrix, gradient in zip(gradients._fields, own.matrices, gradients, strict=True):
            if name not in ("m", "P"):
                gradient = (gradient.movedim(0, -1) * stretch).movedim(-1, 0)
            total = total + (matrix * gradient.flatten(0, 1)).sum()
        scores = torch.autograd.grad(total, own_rows, materialize_grads=True)[0]
    return scores.unflatten(0, (-1, n_each))
