"""The most likely path, by the iterated extended Kalman smoother (Bell 1994).

Each iteration is a Gauss-Newton step on log p(X, Y). Paths are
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
from lit_mssm.kernels.scans import stepwise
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
    miss, scale = links.miss.clone(), links.scale.clone()
    miss[:, :1], scale[:, :1] = first.loc - path[:, :1], first.scale_tril
    gain, shock = _conditioned(slope, curvature, miss, links.jacobian, scale)
    gain[:, 0] = 0.0
    direction = linalg.linear_recurrence(gain.movedim((-2, -1), (0, 1)), shock.movedim(-1, 0))
    direction = direction.movedim(0, -1)
    lengths = path.new_tensor([0.0, 1.0, 0.4, 0.1]).view(-1, 1, 1, 1)
    trials = path + lengths * direction.nan_to_num(0.0, 0.0, 0.0)
    return likeliest(trials, log_joint(surrogate, trials, batch))


@stepwise(slope=1, curvature=2, miss=1, jacobian=2, scale=2)
def _conditioned(
    slope: Tensor, curvature: Tensor, miss: Tensor, jacobian: Tensor, scale: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the gain and the shock of each step's move, given all that is seen from there on."""
    slope, miss = linalg.leading(slope, 1, 2), linalg.leading(miss, 1, 2)
    curvature, jacobian, scale = (linalg.leading(m, 2, 2) for m in (curvature, jacobian, scale))
    root = linalg.posterior_root(scale, curvature)[0]
    covariance = linalg.matmul(root, linalg.transpose(root))
    kept = linalg.identity_like(curvature) - linalg.matmul(covariance, curvature)
    shock = linalg.matvec(kept, miss) + linalg.matvec(covariance, slope)
    return linalg.trailing(linalg.matmul(kept, jacobian)), shock.movedim(0, -1)


def likeliest(paths: Tensor, log_joints: Tensor) -> tuple[Tensor, Tensor]:
    """Of each series' trials, with its gain over the first."""
    totals = log_joints.sum(-1).nan_to_num(-1e30, -1e30, -1e30)
    top, chosen = totals.max(0)
    return paths[chosen, torch.arange(len(chosen), device=chosen.device)], top - totals[0]
