"""The most likely path, by the iterated extended Kalman smoother (Bell 1994).

Each iteration is a Gauss-Newton step on log p(X, Y), parallel in time. Paths are
(series, time, state), in a `Surrogate`'s coordinates.
"""

import torch
from torch import Tensor

from lit_mssm import linalg
from lit_mssm.data.batch import Batch
from lit_mssm.distributions.gaussian import as_gaussian, unvalidated
from lit_mssm.inference.smc.proposals.information_filter import information_ahead
from lit_mssm.inference.smc.proposals.surrogate import Surrogate
from lit_mssm.inference.smc.proposals.twisting import linearise
from lit_mssm.models.densities import log_joint, state_distribution, steps_of


@torch.no_grad()
@unvalidated()
def settled_path(
    surrogate: Surrogate,
    batch: Batch,
    starts: list[Tensor],
    max_iterations: int = 8,
    min_gain: float = 3.0,
) -> Tensor:
    """Climb from the best of `starts` until an iteration gains less than `min_gain` nats."""
    if batch.n_steps == 1:
        return starts[0]
    paths = torch.stack([_step(surrogate, surrogate.reweighted(batch, p), p)[0] for p in starts])
    path = likeliest(paths, surrogate.true_log_joint(paths, batch))[0]
    rows = torch.arange(len(batch), device=path.device)
    for _ in range(max_iterations):
        own = surrogate.take(rows)
        path[rows], gains = _step(own, own.reweighted(batch[rows], path[rows]), path[rows])
        if not len(rows := rows[gains > min_gain]):
            break
    return path


def _step(surrogate: Surrogate, batch: Batch, path: Tensor) -> tuple[Tensor, Tensor]:
    """The best of several lengths along the Gauss-Newton direction, and each series' gain."""
    links = linearise(surrogate, batch, path)
    slope, curvature = information_ahead(links)
    first = as_gaussian(state_distribution(surrogate, None, steps_of(batch, slice(1))))
    assert first is not None
    heads = (
        linalg.leading(first.loc - path[:, :1], 1, 2),
        torch.zeros_like(curvature[..., :1, :]).mT,
        linalg.leading(first.scale_tril, 2, 2),
    )
    miss, jacobian, scale = (
        torch.cat([head.mT.expand_as(rest[..., :1, :]), rest], -2)
        for head, rest in zip(heads, links[2:], strict=True)
    )
    root = linalg.posterior_root(scale, curvature)[0]
    covariance = linalg.matmul(root, linalg.transpose(root))
    kept = linalg.identity_like(curvature) - linalg.matmul(covariance, curvature)
    shock = linalg.matvec(kept, miss) + linalg.matvec(covariance, slope)
    direction = linalg.scan(linalg.matmul(kept, jacobian).mT, shock.mT).movedim(0, -1)
    lengths = path.new_tensor([0.0, 1.0, 0.4, 0.1]).view(-1, 1, 1, 1)
    trials = path + lengths * direction.nan_to_num(0.0, 0.0, 0.0)
    return likeliest(trials, log_joint(surrogate, trials, batch))


def likeliest(paths: Tensor, log_joints: Tensor) -> tuple[Tensor, Tensor]:
    """Of each series' trials, with its gain over the first."""
    totals = log_joints.sum(-1).nan_to_num(-1e30, -1e30, -1e30)
    top, chosen = totals.max(0)
    return paths[chosen, torch.arange(len(chosen), device=chosen.device)], top - totals[0]
