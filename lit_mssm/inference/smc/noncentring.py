"""A control variate that takes most of the Monte Carlo noise out of the scores of Gaussian states.

Fisher's identity holds in any coordinates. In those of the twisted proposal's own noise e, with
x[t] = g(x[t-1]) + W e[t], the posterior hardly depends on the parameters, so the gradient of the
log joint at fixed e hardly varies from path to path. It differs from the gradient at fixed x by

    sum over t of  adjoint[t]' d(g + W e[t]) + d log det W,

which has mean zero under the posterior for any g and W. This matters most when one noise is far
smaller than the other, since nearly all of its complete-data information is then missing
(Papaspiliopoulos, Roberts and Sköld 2007).
"""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from lit_mssm import linalg
from lit_mssm.data.batch import Batch
from lit_mssm.distributions.gaussian import as_gaussian, unvalidated
from lit_mssm.inference.smc.proposals.twisting import Twist, differentiable
from lit_mssm.kernels.scans import jacobian, recurrence, stepwise
from lit_mssm.models.contract import StateSpaceModel, Step
from lit_mssm.models.densities import preceding, state_distribution, steps_of


@unvalidated()
def control_variate(
    model: StateSpaceModel, batch: Batch, twist: Twist, paths: Tensor, by_state: Tensor
) -> Tensor:
    """A number whose gradient, by the model's parameters and the twist, is the control variate.

    `paths` and `by_state`, the log joint's gradient by them, are (draw, series, time, state).
    """
    first = as_gaussian(state_distribution(model, None, steps_of(batch, slice(1))))
    assert first is not None
    is_first = torch.arange(batch.n_steps, device=paths.device) == 0
    start = first.loc, first.scale_tril, is_first
    step, previous = steps_of(batch), preceding(paths)
    moved, log_det, slopes, by_log_det = _moves(
        model, step, previous, paths, *twist, *start, batch.valid
    )
    # The effect of moving x[t] with the later e held. Each step passes its own to the one before.
    force = by_state + pad(by_log_det.detach()[..., 1:, :], (0, 0, 0, 1))
    adjoint = _pulled(force.new_zeros(force.shape[-1]), slopes.detach(), force)[1]
    return ((adjoint * moved).sum() + log_det.sum()) / len(paths)


@stepwise(previous=1, states=1, center=1, slope=1, curvature=2, first_mean=1, first_scale=2)
def _moves(
    model: StateSpaceModel,
    step: Step,
    previous: Tensor,
    states: Tensor,
    center: Tensor,
    slope: Tensor,
    curvature: Tensor,
    first_mean: Tensor,
    first_scale: Tensor,
    is_first: Tensor,
    valid: Tensor,
) -> tuple[Tensor, ...]:
    """Return g + W e and log det W at fixed e, and their derivatives by the previous state."""
    vector, matrix = (
        partial(linalg.leading, n_axes=n, n_batch_axes=states.ndim - 1) for n in (1, 2)
    )
    previous = differentiable(previous)
    later = as_gaussian(state_distribution(model, previous.movedim(0, -1), step))
    assert later is not None
    mean = vector(first_mean).where(is_first, vector(later.loc))
    scale = matrix(first_scale).where(is_first, matrix(later.scale_tril))
    root, factor = linalg.posterior_root(scale, matrix(curvature))
    force = linalg.add_matvec(vector(slope), matrix(curvature), mean - vector(center), -1.0)
    mean = linalg.add_matvec(mean, linalg.matmul(root, linalg.transpose(root)), force)
    white = linalg.solve_lower(scale.detach(), vector(states) - mean.detach())
    noise = linalg.matvec(linalg.transpose(factor.detach()), white)
    moved = linalg.add_matvec(mean, root, noise) * valid
    log_det = (linalg.diagonal(scale) / linalg.diagonal(factor)).log().sum(0) * valid
    log_det = log_det.expand_as(moved[0])
    slopes, by_log_det = jacobian(moved, previous), jacobian(log_det[None], previous)[0]
    return moved.movedim(0, -1), log_det, linalg.trailing(slopes), by_log_det.movedim(0, -1)


@recurrence(1, reverse=True, later=1, slopes=2, force=1)
def _pulled(later: Tensor, slopes: Tensor, force: Tensor) -> tuple[Tensor, Tensor]:
    adjoint = force + later
    return (slopes * adjoint[..., None]).sum(-2), adjoint
