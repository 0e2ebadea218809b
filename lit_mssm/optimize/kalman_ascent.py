"""Climb the exact likelihood of a linear Gaussian mixture."""

import math

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.kalman.batches import Bank, has_gaps, pair_log_likelihood
from lit_mssm.models.mixture import Mixture
from lit_mssm.optimize.information import PLAUSIBLE_RANGE
from lit_mssm.optimize.quasi_newton import Ascent, ascend
from lit_mssm.runtime.parallel import map_chunks, split_by_cost

NUMBERS_A_CHUNK = 2_500_000
NUMBERS_A_CLIMB = 25_000_000  # a second or two
ITERATIONS = (6, 40)


def joint_log_likelihood(mixture: Mixture, batch: Batch, candidates: Tensor) -> Tensor:
    """log p(Y, z) as (series, cluster), or -inf where not among the `candidates`."""
    series, clusters = candidates.nonzero(as_tuple=True)
    bank = Bank.of(mixture.family, mixture.values())
    own = pair_log_likelihood(bank, batch, series, clusters) + mixture.log_weights[clusters]
    return own.new_full(candidates.shape, -math.inf).masked_scatter(candidates, own)


def _widths(mixture: Mixture, data: Batch, candidates: Tensor) -> Tensor:
    """What a step of each series costs. One with gaps carries its own covariances."""
    size = mixture.family.state_dim + mixture.family.data.n_channels
    return candidates.sum(1) * size * (1 + has_gaps(data) * size // 2)


def _chunks(mixture: Mixture, data: Batch, candidates: Tensor) -> list[Tensor]:
    widths = _widths(mixture, data, candidates)
    return split_by_cost(torch.arange(len(data)), widths, data.lengths, NUMBERS_A_CHUNK)


@torch.no_grad()
def joint_of_all(mixture: Mixture, data: Batch) -> Tensor:
    """log p(Y, z) of every series and cluster, in chunks."""
    device = mixture.logits.device
    everyone = torch.ones(len(data), mixture.n_clusters, dtype=torch.bool)

    def work(rows: Tensor) -> tuple[Tensor, Tensor]:
        batch = data[rows].trimmed().to(device)
        return rows, joint_log_likelihood(mixture, batch, everyone[rows].to(device))

    rows, joint = map_chunks(work, _chunks(mixture, data, everyone), 0, device)
    return joint[rows.argsort()].nan_to_num(-1e30, -1e30, -1e30)


def with_prior(information: Tensor) -> Tensor:
    """A direction about which the data say nothing gets the variance of `PLAUSIBLE_RANGE`."""
    # The relative term outweighs rounding where a noise-free fit has enormous information.
    return information + (PLAUSIBLE_RANGE**-2 + 1e-12 * information.diagonal()).diag()


def tolerance(mixture: Mixture) -> float:
    """In nats over all series. Sampling error alone is worth half a nat a parameter."""
    return 0.01 + 5e-4 * mixture.n_parameters


def climb(
    mixture: Mixture, data: Batch, candidates: Tensor, information: Tensor, effort: float = 1.0
) -> Ascent:
    """Move `mixture` uphill, with each series confined to its `candidates`.

    The first states of a few series can lie in a subspace, where the likelihood has no maximum. So
    each cluster's initial covariance also has to cover one imagined draw of the state noise.
    """
    device, parameters = mixture.logits.device, list(mixture.parameters())
    chunks = _chunks(mixture, data, candidates)
    with torch.no_grad():
        imagined = Bank.of(mixture.family, mixture.values()).reach()
        imagined = imagined * candidates.any(0).to(imagined)[:, None, None]

    def with_gradient(value: Tensor) -> Tensor:
        gradients = torch.autograd.grad(value, parameters, materialize_grads=True)
        return torch.cat([value.detach()[None], *gradients])[None]

    @torch.enable_grad()
    def work(rows: Tensor) -> tuple[Tensor]:
        batch, own = data[rows].trimmed().to(device), candidates[rows].to(device)
        return (with_gradient(joint_log_likelihood(mixture, batch, own).logsumexp(1).sum()),)

    @torch.enable_grad()
    def barrier() -> Tensor:
        scale = Bank.of(mixture.family, mixture.values()).system.initial_scale
        # A constant initial scale may be singular or tiny, and cannot collapse.
        moves = len(mixture.initial_state) > 0 and scale.requires_grad
        kept = (scale.diagonal(dim1=1, dim2=2) > 0).all(1) & moves
        white = torch.linalg.solve_triangular(scale[kept], imagined[kept], upper=False)
        return with_gradient(0 * mixture.logits.sum() - white.square().sum() / 2)[0].cpu()

    def objective(point: Tensor) -> tuple[float, Tensor]:
        mixture.set_vector(point.to(mixture.logits))
        total = map_chunks(work, chunks, 0, device)[0].sum(0) + barrier()
        return float(total[0]), total[1:]

    cost = float((_widths(mixture, data, candidates) * data.lengths).sum())
    n_iterations = math.ceil(
        effort * min(max(NUMBERS_A_CLIMB / cost, ITERATIONS[0]), ITERATIONS[1])
    )
    start = mixture.vector().detach().cpu()
    ascent = ascend(objective, start, with_prior(information), n_iterations, tolerance(mixture))
    mixture.set_vector(ascent.point.to(mixture.logits))
    return ascent
