"""Gradients of log p(X, Y) by each (series, cluster) pair's own copy of its parameters."""

from collections.abc import Iterator

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.smc.noncentring import control_variate
from lit_mssm.inference.smc.pair_models import PairModels
from lit_mssm.inference.smc.proposals.surrogate import Surrogate
from lit_mssm.inference.smc.proposals.twisting import build_twist, has_gaussian_states
from lit_mssm.models.densities import log_joint
from lit_mssm.runtime.devices import room_on


@torch.enable_grad()
def path_gradients(
    models: PairModels, batch: Batch, paths: Tensor, reference: Tensor | None = None
) -> Tensor:
    """The mean over `paths`, and its control variate around `reference`: (2, pair, entry)."""
    results = paths.new_zeros(2, len(batch), models.rows.shape[1], dtype=torch.float64)
    # The control variate takes many small operations, and so larger parts.
    size = paths.shape[-1]
    cost = len(paths) * batch.n_steps * (1 if reference is None else max(size, size**2 / 2) / 6)
    for part in _parts(len(batch), cost / room_on(paths.device)):
        rows, model = models[part].differentiable()
        own = batch[part]
        if reference is None:
            (by_rows,) = torch.autograd.grad(log_joint(model, paths[:, part], own).sum(), rows)
        else:
            surrogate = Surrogate(model, paths.device)
            free, about = (surrogate.bijection.inv(p) for p in (paths[:, part], reference[part]))
            total = surrogate.true_log_joint(free := free.detach().requires_grad_(), own).sum()
            by_rows, by_state = torch.autograd.grad(total, (rows, free))
            rows, model = models[part].differentiable()
            if not has_gaussian_states(models.family):
                model = Surrogate(model, paths.device)
                own = model.reweighted(own, about)
            twist = build_twist(model, own, about, True, inflation=1.0)
            control = control_variate(model, own, twist, free.detach(), by_state)
            results[1, part] = torch.autograd.grad(control, rows, materialize_grads=True)[0][:, 0]
        results[0, part] = by_rows[:, 0].nan_to_num(0.0, 0.0, 0.0) / len(paths)
    return results


@torch.enable_grad()
def complete_information(models: PairModels, batch: Batch, path: Tensor) -> Tensor:
    """The information if `path` were observed: (pair, entry, entry).

    Each step's gradient is a martingale difference, so their outer products add up to it.
    """
    size = models.rows.shape[1]
    results = path.new_zeros(len(batch), size, size, dtype=torch.float64)
    for part in _parts(len(batch), batch.n_steps / room_on(path.device)):
        rows, model = models[part].differentiable(batch.n_steps)
        (steps,) = torch.autograd.grad(log_joint(model, path[part], batch[part]).sum(), rows)
        steps = steps.nan_to_num(0.0, 0.0, 0.0).double()
        results[part] = steps.mT @ steps
    return results


def _parts(count: int, cost: float, budget: float = 250_000) -> Iterator[slice]:
    """Of like size. The `budget`, in steps of paths, bounds the graph's memory."""
    n_parts = -(-count // max(int(budget / cost), 1))
    return (
        slice(count * part // n_parts, count * (part + 1) // n_parts) for part in range(n_parts)
    )
