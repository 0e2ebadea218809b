"""Starting values from the model alone, for a family that guesses none."""

import copy

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.backends import choose_backend, plain_backend
from lit_mssm.models.mixture import Mixture
from lit_mssm.runtime.randomness import seeded


@torch.no_grad()
def search_parameters(
    mixture: Mixture,
    data: Batch,
    members: dict[int, Tensor],
    centre: Tensor,
    n_restarts: int = 3,
    n_generations: int = 24,
    n_steps: int = 80,
    prior_spread: float = 3.0,
) -> None:
    """Fit each cluster to its series by an evolution strategy on a cheap filter's likelihood.

    Each generation draws candidates from N(m, C), and moves m and C half way to the mean of the
    best quarter and their second moments about the old m: the rank-mu update of CMA-ES (Hansen,
    Müller and Koumoutsakos 2003). It needs no gradient, and its wide first draws see several
    basins. A filter with few particles favours too much noise, which smooths a chaotic likelihood
    and which refinement then lowers. Random, through torch's global generator.

    Args:
        mixture: On the CPU. Its values are replaced where the search beats them.
        data: The series.
        members: The rows in `data` of each cluster to search for.
        centre: Of the search, like `mixture.rows()`.
        n_restarts: Independent searches per cluster.
        n_generations: Of each search.
        n_steps: The filter sees the first so many.
        prior_spread: Keeps what the data do not determine from drifting, in unconstrained units.
    """
    data, clusters, n_clusters = data.first_steps(n_steps), list(members), len(members)
    # A real parameter may be of any size, so it is searched by its logarithm once it is large.
    is_real, free = mixture.real_entries(), mixture.slots >= 0
    variation, named = mixture.family.variation, mixture.unflatten(free)
    for name in variation.added() if variation else ():  # all its series are taken as alike
        named[name].fill_(False)
    free, backend = free[clusters, None, None], plain_backend(mixture.family, 48, "bootstrap")
    known = torch.stack([centre, mixture.rows()]).double()[:, clusters, None, None]
    origin, present = known.asinh().where(is_real, known)
    origin = origin.where(free, present)

    def rows_of(points: Tensor) -> Tensor:
        return points.sinh().where(is_real, points).to(mixture.held)

    def fitness(points: Tensor, n_series: int) -> Tensor:
        """Of (cluster, restart, candidate, entry), on series that a cluster's candidates share."""
        series = torch.stack(
            [rows[torch.randint(len(rows), (n_series,))] for rows in members.values()]
        )
        shape = *points.shape[:-1], n_series
        rows = rows_of(points)[..., None, :].expand(*shape, -1).flatten(0, 3)[:, None]
        held = mixture.held[clusters].repeat_interleave(len(rows) // n_clusters, 0)[:, None]
        model = mixture.family.bind(mixture.constrain(rows, held))
        batch = data[series[:, None, None].expand(shape).flatten()].trimmed()
        run = backend.run(model, batch, history=False)
        totals = run.log_likelihood.view(shape).nan_to_num(-1e30, -1e30, -1e30).sum(-1)
        return totals - ((points - origin) / prior_spread).square().sum(-1) / 2

    size = origin.shape[-1]
    mean = origin.repeat(1, n_restarts, 1, 1)
    eye = torch.eye(size, dtype=mean.dtype)
    covariance, population = eye.expand(n_clusters, n_restarts, -1, -1), 12 + 2 * min(size, 16)
    for generation in range(n_generations):
        count = population * (1 if generation else 4)
        noise = torch.randn(n_clusters, n_restarts, count, size, dtype=mean.dtype)
        steps = noise @ torch.linalg.cholesky(covariance + 1e-8 * eye).mT * free
        best = fitness(mean + steps, n_series=3).topk(population // 4).indices
        steps = steps.take_along_dim(best[..., None], 2)
        mean = mean + steps.mean(2, keepdim=True)
        covariance = covariance.lerp(steps.mT @ steps / steps.shape[2], 0.3)
    finalists = torch.cat([mean, present], 1)
    winners = fitness(finalists, n_series=32)[..., 0].argmax(1)
    rows = mixture.rows()
    rows[clusters] = rows_of(finalists[torch.arange(n_clusters), winners, 0])
    mixture.set_rows(rows)


@torch.no_grad()
def search_again(
    mixture: Mixture, data: Batch, members: dict[int, Tensor], seed: int, n_series: int = 12
) -> None:
    """For clusters with new members, whose best values may lie in another basin."""
    members = {cluster: rows for cluster, rows in members.items() if len(rows)}
    own, defaults = (copy.deepcopy(mixture).cpu() for _ in range(2))
    defaults.set_defaults()
    with seeded(seed):
        search_parameters(own, data, members, defaults.rows(), n_restarts=1)
    # The cheap filter can prefer noise to values that are already good, so a sound one decides.
    backend, found = choose_backend(mixture.family), own.rows().to(mixture.held)
    rows = torch.cat([some[:n_series] for some in members.values()])
    clusters = torch.cat([torch.full_like(some[:n_series], k) for k, some in members.items()])
    chosen, trial = (
        torch.nn.functional.one_hot(clusters, mixture.n_clusters).bool(),
        copy.deepcopy(mixture),
    )
    trial.set_rows(found)
    before, after = (backend.joint(m, data[rows], chosen, seed) for m in (mixture, trial))
    better = (after - before).nan_to_num(0.0).clamp(-1e6, 1e6).sum(0) > 0
    mixture.set_rows(found.where(better.to(found.device)[:, None], mixture.rows()))
