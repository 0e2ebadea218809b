"""A control variate that takes most of the Monte Carlo noise out of the scores of Gaussian states.

Fisher's identity holds in any coordinates. In those of the twisted proposal's own noise e, with
x[t] = g(x[t-1]) + W e[t], the posterior hardly depends on the parameters, so the gradient of the
log joint at fixed e hardly varies from path to path. It differs from the gradient at fixed x by

    sum over t of  adjoint[t]' d(g + W e[t]) + d log det W,

which has mean zero under the posterior for any g and W. This matters most when one noise is far
smaller than the other, since nearly all of its complete-data information is then missing
(Papaspiliopoulos, Roberts and Sköld 2007).
"""

import torch
from torch import Tensor

from lit_mssm import linalg
from lit_mssm.data.batch import Batch
from lit_mssm.distributions.gaussian import as_gaussian, unvalidated
from lit_mssm.inference.smc.proposals.twisting import Twist, stepwise_gradients
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.densities import state_distribution, steps_of


@unvalidated()
def control_variate(
    model: StateSpaceModel, batch: Batch, twist: Twist, paths: Tensor, by_state: Tensor
) -> Tensor:
    """A number whose gradient, by the model's parameters and the twist, is the control variate.

    `paths` and `by_state`, the log joint's gradient by them, are (draw, series, time, state).
    """
    states = linalg.leading(paths, 1, 3)
    previous = states.roll(1, -1).requires_grad_()
    mean, scale = _prior_moments(model, batch, previous)
    center, slope, curvature = (part.transpose(0, -1)[0].unsqueeze(-3) for part in twist)
    root, factor = linalg.posterior_root(scale, curvature)
    force = linalg.add_matvec(slope, curvature, mean - center, -1.0)
    mean = linalg.add_matvec(mean, linalg.matmul(root, linalg.transpose(root)), force)
    with torch.no_grad():
        noise = linalg.matvec(linalg.transpose(factor), linalg.solve_lower(scale, states - mean))
    moved = linalg.add_matvec(mean, root, noise) * batch.valid
    log_det = (linalg.diagonal(scale) / linalg.diagonal(factor)).log().sum(0) * batch.valid
    log_det = log_det.expand_as(moved[0])

    force = linalg.leading(by_state, 1, 3).clone()
    if scale.shape[2] > 1:
        force[..., :-1] += stepwise_gradients(log_det[None], previous)[0, ..., 1:]
    # The effect of moving x[t] with the later e held.
    adjoint = linalg.adjoint_scan(stepwise_gradients(moved, previous), force)
    return ((adjoint * moved).sum() + log_det.sum()) / len(paths)


def _prior_moments(model: StateSpaceModel, batch: Batch, previous: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and scale of the first state, and of each later one given the one before."""
    first = as_gaussian(state_distribution(model, None, steps_of(batch, slice(1))))
    later = as_gaussian(state_distribution(model, previous.movedim(0, -1), steps_of(batch)))
    assert first is not None and later is not None
    is_first = torch.arange(batch.n_steps, device=previous.device) == 0
    mean = linalg.leading(first.loc, 1, 3).where(is_first, linalg.leading(later.loc, 1, 3))
    scales = [linalg.leading(dist.scale_tril, 2, 3) for dist in (first, later)]
    scale = scales[0].where(is_first, scales[1])
    return mean, scale
