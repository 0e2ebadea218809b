"""Local moves of a path, for the steps at which all of a filter's particles missed the data.

Particle Gibbs leaves such a step only when a new particle comes nearer, which with sharp
observations takes many sweeps. Random-walk Metropolis gets there at once, and also keeps the
smoothing distribution (Carlin, Polson and Stoffer 1992). Given the odd steps the even ones are
independent, so half of all the steps move together.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from lit_mssm.data.batch import Batch
from lit_mssm.distributions.supports import on_device, state_bijection
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.densities import log_joint


@torch.no_grad()
def moved_locally(
    model: StateSpaceModel, batch: Batch, path: Tensor, n_sweeps: int = 8, log_range: float = 3.0
) -> Tensor:
    """`path` is (series, time, state). x' is accepted with the chance p(X', Y) / p(X, Y).

    Each move has a random size, from the paths' median step down by a factor of up to
    exp(`log_range`), so none needs tuning.
    """
    if batch.n_steps == 1:
        return path
    bijection = state_bijection(on_device(model.state_support, path.device))
    free, is_even = bijection.inv(path), torch.arange(batch.n_steps, device=path.device) % 2 == 0
    sizes = free.diff(dim=1).abs().where(batch.valid[:, 1:, None], torch.nan)
    sizes = sizes.flatten(0, 1).nanmedian(0).values.nan_to_num(0.0)

    def terms(free: Tensor, path: Tensor) -> tuple[Tensor, Tensor]:
        return log_joint(model, path, batch), bijection.log_abs_det_jacobian(free, path)

    logs, stretch = terms(free, path)
    for turn in range(2 * n_sweeps):
        movable = batch.valid & (is_even if turn % 2 else ~is_even)
        step = sizes * torch.randn_like(free) * (-log_range * torch.rand_like(free[..., :1])).exp()
        new_free = (free + step).where(movable[..., None], free)
        new_path = bijection(new_free).where(movable[..., None], path)
        new_logs, new_stretch = terms(new_free, new_path)
        gain = new_logs - logs
        gain = gain + pad(gain[:, 1:], (0, 1)) + new_stretch - stretch
        taken = movable & (torch.rand_like(gain).log() < gain)
        free, path = new_free.where(taken[..., None], free), new_path.where(taken[..., None], path)
        logs = new_logs.where(taken | pad(taken[:, :-1], (1, 0)), logs)
        stretch = new_stretch.where(taken, stretch)
    return path
