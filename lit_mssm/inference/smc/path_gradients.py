"""Gradients of log p(X, Y) by each (series, cluster) pair's own copy of its parameters."""

from collections.abc import Iterator

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.smc.noncentring import control_variate
from lit_mssm.inference.smc.proposals.surrogate import Surrogate
from lit_mssm.inference.smc.proposals.twisting import build_twist, has_gaussian_states
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.densities import log_joint
from lit_mssm.models.mixture import Mixture


@torch.enable_grad()
def path_gradients(
    mixture: Mixture, clusters: Tensor, batch: Batch, paths: Tensor, reference: Tensor | None = None
) -> Tensor:
    """The mean over `paths`, and its control variate around `reference`: (2, pair, entry)."""
    results = paths.new_zeros(2, len(batch), mixture.held.shape[1], dtype=torch.float64)
    # The control variate takes many small operations, and so larger parts.
    size = paths.shape[-1]
    cost = len(paths) * batch.n_steps * (1 if reference is None else max(size, size**2 / 3) / 6)
    for part in _parts(len(batch), cost):
        rows, model = _own_copies(mixture, clusters[part], 1)
        own = batch[part]
        if reference is None:
            (by_rows,) = torch.autograd.grad(log_joint(model, paths[:, part], own).sum(), rows)
        else:
            surrogate = Surrogate(model, paths.device)
            free, about = (surrogate.bijection.inv(p) for p in (paths[:, part], reference[part]))
            total = surrogate.true_log_joint(free := free.detach().requires_grad_(), own).sum()
            by_rows, by_state = torch.autograd.grad(total, (rows, free))
            rows, model = _own_copies(mixture, clusters[part], 1)
            if not has_gaussian_states(mixture.family):
                model = Surrogate(model, paths.device)
                own = model.reweighted(own, about)
            twist = build_twist(model, own, about, True, inflation=1.0)
            control = control_variate(model, own, twist, free.detach(), by_state)
            results[1, part] = torch.autograd.grad(control, rows, materialize_grads=True)[0][:, 0]
        results[0, part] = by_rows[:, 0].nan_to_num(0.0, 0.0, 0.0) / len(paths)
    return results


@torch.enable_grad()
def step_gradients(mixture: Mixture, clusters: Tensor, batch: Batch, path: Tensor) -> Tensor:
    """Of each step's own term: (pair, time, entry)."""
    results = path.new_zeros(len(batch), batch.n_steps, mixture.held.shape[1], dtype=torch.float64)
    for part in _parts(len(batch), batch.n_steps):
        rows, model = _own_copies(mixture, clusters[part], batch.n_steps)
        (gradient,) = torch.autograd.grad(log_joint(model, path[part], batch[part]).sum(), rows)
        results[part] = gradient.nan_to_num(0.0, 0.0, 0.0)
    return results


def _parts(count: int, cost: float, budget: float = 250_000) -> Iterator[slice]:
    """Of like size. The `budget`, in steps of paths, bounds the graph's memory."""
    n_parts = -(-count // max(int(budget / cost), 1))
    return (
        slice(count * part // n_parts, count * (part + 1) // n_parts) for part in range(n_parts)
    )


def _own_copies(mixture: Mixture, clusters: Tensor, n_steps: int) -> tuple[Tensor, StateSpaceModel]:
    """Rows to differentiate by, (pair, n_steps, entry), and the model that they make."""
    rows = mixture.rows().detach()[clusters, None].expand(-1, n_steps, -1)
    rows = rows.movedim(-1, 0).contiguous().movedim(0, -1).requires_grad_()
    return rows, mixture.family.bind(mixture.constrain(rows, mixture.held[clusters, None]))
