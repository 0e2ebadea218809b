"""The ELBO's terms for a series' random effects, b ~ N(0, I), given a drawn path X.

    log p(X, Y) >= E over q(b | X, Y) of (log p(X, Y | b) + log N(b; 0, I) - log q(b | X, Y))

With the path known, Newton's method finds q in a few steps, so it needs no network of its own.
"""

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.random_effects.posterior import Prior, Site, semidefinite
from lit_mssm.models.densities import log_joint
from lit_mssm.models.mixture import Mixture


def marginal_log_joint(
    mixture: Mixture, states: Tensor, batch: Batch, typical: bool = False
) -> Tensor:
    """The bound as (sample, cluster, series), for states with those leading axes.

    If `typical`, b is held at zero instead.
    """
    shape = states.shape[:3]
    places = torch.arange(shape.numel(), device=states.device)
    clusters, series = places // len(batch) % shape[1], places % len(batch)
    prior = Prior.of(mixture.models(clusters[:, None]), batch[series])
    states = states.flatten(0, 2)
    if typical or not prior.variation.size:
        return log_joint(prior.model, states, prior.batch).sum(1).view(shape)
    posterior = _site(prior.detached(), states.detach()).posterior(prior)
    # Two opposite corners have q's mean and variances, and are exact if q is.
    corners = torch.ones_like(posterior.mean[:, None])
    corners = torch.cat([corners, -corners], 1)
    values = _log_joints(prior, states, posterior.at(corners) @ prior.root.mT)
    return (values + posterior.log_ratios(corners).to(values)).mean(1).view(shape)


def _log_joints(prior: Prior, states: Tensor, offsets: Tensor) -> Tensor:
    """(series, draw), for offsets of (series, draw, own)."""
    values = {
        name: value.transpose(0, 1)[:, :, None] for name, value in prior.own_values(offsets).items()
    }
    return log_joint(prior.model.bind(values), states[None], prior.batch).sum(2).T


@torch.enable_grad()
def _site(prior: Prior, states: Tensor, n_steps: int = 2, max_move: float = 1.0) -> Site:
    """The curvature is a difference of gradients. `max_move` is in `Prior.units`."""
    widths = prior.units * torch.finfo(states.dtype).eps ** 0.4
    beside = torch.nn.functional.pad(widths.diag_embed(), (0, 0, 1, 0))
    offset = torch.zeros_like(widths)
    for _ in range(n_steps):
        offsets = (offset[:, None] + beside).requires_grad_()
        total = _log_joints(prior, states, offsets).sum() + 0 * offsets.sum()
        slopes = torch.autograd.grad(total, offsets)[0].nan_to_num(0.0, 0.0, 0.0)
        curvature = semidefinite((slopes[:, :1] - slopes[:, 1:]) / widths[..., None])
        site = Site(prior.centre + offset, slopes[:, 0], curvature)
        move = (prior.root @ site.posterior(prior).mean[..., None])[..., 0] - offset
        shrink = ((move / prior.units).abs().amax(1, keepdim=True) / max_move).clamp(min=1.0)
        offset = offset + move / shrink
    return site._replace(slope=site.slope / shrink)
