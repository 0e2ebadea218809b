"""Scores of a model without a transition density, from its likelihood at nearby parameters.

Like iterated filtering (Ionides, Bretó and King 2006) it perturbs the parameters and needs only
draws, but each perturbation has a filter of its own (Poyiadjis, Singh and Doucet 2006). With
l(s) the log-likelihood of one series s steps along a direction,

    slope = (8 (l(1) - l(-1)) - (l(2) - l(-2))) / 12.

A step is about the error that this one series would leave, and so stands out from the filter's
noise, as one of the whole set's error would not. The directions are a random orthogonal basis in
the metric of the curvature, which a pilot measures for each cluster.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.smc.pair_models import PairModels
from lit_mssm.inference.smc.particle_filter import run_particles
from lit_mssm.inference.smc.proposals.bootstrap import Bootstrap
from lit_mssm.runtime.devices import room_on

# How far along an axis the points lie, and the weight of each one's difference from its mirror.
FIVE_POINTS, CENTRAL = [[0.5, 1.0], [4 / 3, -1 / 6]], [[0.625], [0.8]]
# From pairs, and (pair, point, entry) moves of their rows, to log-likelihoods. All on the CPU.
Probe = Callable[[Tensor, Tensor], Tensor]


def differenced(
    models: PairModels,
    batch: Batch,
    clusters: Tensor,
    n_particles: int,
    precise: bool,
    keep: Callable[[Tensor], Tensor] | None,
    headroom: float = 4.0,
) -> tuple[Tensor, ...]:
    """Return every pair's log-likelihood, and then the parts of `scores.PairScores`.

    Unless `precise`, the slope is the central difference, at half the cost. No states could be
    observed, so the bound on the information is `headroom` times the pilot's curvature.
    """
    device, live = clusters.device, _live_entries(models)
    probe, size = partial(_probed, models, batch, live, n_particles), len(live)
    centres = probe(torch.arange(len(batch)), torch.zeros(len(batch), 2, size).double())
    likelihoods = (centres.logsumexp(1) - math.log(2)).to(device)
    kept = keep(likelihoods).cpu() if keep else torch.arange(len(batch))
    variances = (centres.diff()[kept, 0].square() / 2).nan_to_num(0.0, 0.0)
    axes, bends = _piloted(probe, kept, clusters.cpu()[kept], centres[kept], size)

    bases = _rotations(len(kept), 2, size=size)
    offsets, weights = torch.tensor(FIVE_POINTS if precise else CENTRAL)
    steps = (bases.mT @ axes[:, None].mT)[..., None, :] * torch.cat([offsets, -offsets])[:, None]
    values = _tamed(probe(kept, steps.flatten(1, 3))).view(steps.shape[:-1])
    slopes, inverse = values @ torch.cat([weights, -weights]).double(), torch.linalg.inv(axes)

    spread_out = torch.eye(models.rows.shape[1]).double()[live]
    halves = (bases @ slopes[..., None])[..., 0] @ inverse @ spread_out
    root = inverse @ spread_out
    complete = headroom * bends[:, None, None] * root.mT @ root
    return likelihoods, *(part.to(device) for part in (kept, halves, complete, variances))


def _piloted(
    probe: Probe,
    pairs: Tensor,
    clusters: Tensor,
    centres: Tensor,
    size: int,
    first: float = 0.2,
    longest: float = 0.8,
    max_rounds: int = 6,
) -> tuple[Tensor, Tensor]:
    """Return each pair's axes, in columns, and the second difference that a step along one has.

    That is 4, or more with a noisy filter. The axes start at a length of `first`, and end at
    `longest` where the likelihood is flat; both are in unconstrained units.
    """
    owners, count = clusters.unique(return_inverse=True)[1], max(12, 2 * size)
    members = [(owners == k).nonzero()[:, 0] for k in range(int(owners.max()) + 1)]
    chosen = torch.stack([own[torch.randint(len(own), (count,))] for own in members])
    noise = centres[chosen].diff()[..., 0].abs().nan_to_num(0.0, 1e3).median(1).values
    bends = (4 * noise).clamp(4.0, 100.0)
    axes = first * torch.eye(size).double().repeat(len(members), 1, 1)
    unsure = torch.arange(len(members))
    for _ in range(max_rounds):
        own, directions = chosen[unsure], _rotations(len(unsure), count, size=size).mT
        steps = (directions @ axes[unsure, None].mT).flatten(0, 1)
        values = probe(pairs[own.flatten()], torch.cat([steps, -steps], 1))
        values = _tamed(torch.cat([values, centres[own.flatten()]], 1))
        ahead, behind, middle = values.split([size, size, 2], 1)
        seconds = (middle.sum(1, True) - ahead - behind).view(len(unsure), -1, 1)
        products = (directions[..., None] * directions[..., None, :]).view(len(unsure), -1, size**2)
        curvature = torch.linalg.lstsq(products, seconds, driver="gelsd").solution
        ratios, vectors = torch.linalg.eigh(
            curvature.view(-1, size, size) / bends[unsure, None, None]
        )
        # A small curvature is lost beside a large one, so its axis grows only by degrees.
        ratios = ratios.abs().maximum(ratios.abs().amax(1, True) / 30).clamp(min=1 / 9)
        turn, lengths, _ = torch.linalg.svd(axes[unsure] @ vectors / ratios.sqrt()[:, None])
        new = turn * lengths.clamp(1e-6, longest)[:, None]
        change = torch.linalg.svdvals(torch.linalg.solve(axes[unsure], new)).log().abs().amax(1)
        axes[unsure] = new
        if not len(unsure := unsure[change > math.log(2.5)]):
            break
    return axes[owners], bends[owners]


def _probed(
    models: PairModels, batch: Batch, live: Tensor, n_particles: int, pairs: Tensor, moves: Tensor
) -> Tensor:
    device, found = models.rows.device, []
    pairs, flat = pairs.repeat_interleave(moves.shape[1]).to(device), moves.flatten(0, 1)
    count = math.ceil(room_on(device) * min(200_000 / n_particles, 1e6 / batch.n_steps))
    for own, part in zip(pairs.split(count), flat.to(models.rows).split(count), strict=True):
        some = models[own]
        model = replace(some, rows=some.rows.index_add(1, live.to(device), part)).bound()
        run = run_particles(model, batch[own].trimmed(), n_particles, Bootstrap(), history=False)
        found.append(run.log_likelihood.double())
    return torch.cat(found).cpu().view(moves.shape[:2])


def _tamed(values: Tensor, most: float = 300.0) -> Tensor:
    """Return each row less its median, within bounds: a filter now and then loses its series."""
    values = values.nan_to_num(-1e9, -1e9, -1e9)
    gaps = values - values.median(1, keepdim=True).values
    limit = (5 * gaps.abs().median(1, keepdim=True).values + 5).clamp(max=most)
    return gaps.clamp(-limit, limit)


def _rotations(*shape: int, size: int) -> Tensor:
    return torch.linalg.qr(torch.randn(*shape, size, size, dtype=torch.float64)).Q


@torch.enable_grad()
def _live_entries(models: PairModels) -> Tensor:
    """Return the entries of a row that are not fixed, on the CPU."""
    rows, model = models.differentiable()
    values = torch.cat([value.flatten() for value in model.bound_values.values()])
    return (
        torch.autograd.grad(values, rows, torch.rand_like(values))[0]
        .flatten(0, 1)
        .any(0)
        .nonzero()[:, 0]
        .cpu()
    )
