"""Look-ahead functions that steer particles towards the observations still to come.

psi_t(x) = exp(h'(x - m) - (x - m)'J(x - m) / 2) approximates p(y[t:] | x[t] = x) around a reference
path m. It comes from a backward information filter on the model linearised along that path, by
autograd. Any psi leaves the particle filter exact; a good one makes a few particles enough.

Vector and matrix axes come first here, as in `lit_mssm.linalg`.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from lit_mssm import linalg
from lit_mssm.data.batch import Batch
from lit_mssm.distributions.gaussian import Gaussian, as_gaussian, unvalidated
from lit_mssm.inference.smc.proposals.information_filter import Links, information_ahead
from lit_mssm.linalg import posterior_root
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.densities import (
    at_defaults,
    emission_log_density,
    state_distribution,
    steps_of,
)


class Twist(NamedTuple):
    """psi at every step, or at one step without the first axis."""

    center: Tensor  # m: (time, state, series, 1)
    slope: Tensor  # h: (time, state, series, 1)
    curvature: Tensor  # J: (time, state, state, series, 1)

    @property
    def path(self) -> Tensor:
        """m, as (series, time, state)."""
        return self.center[..., 0].permute(2, 0, 1)

    def of_series(self, rows: Tensor) -> "Twist":
        return Twist(*(part.index_select(-2, rows) for part in self))

    def log_value(self, state: Tensor) -> Tensor:
        gap = state - self.center
        return linalg.dot(linalg.add_matvec(self.slope, self.curvature, gap, -0.5), gap)

    def tilt(self, dist: Gaussian) -> tuple[Tensor, Tensor, Tensor]:
        """Return the mean, a root of the covariance, and the log mass of `dist` times psi."""
        mean, scale = linalg.leading(dist.loc, 1, 2), linalg.leading(dist.scale_tril, 2, 2)
        root, factor = posterior_root(scale, self.curvature)
        gap = mean - self.center
        force = linalg.add_matvec(self.slope, self.curvature, gap, -1.0)
        shift = linalg.matvec(linalg.transpose(root), force)
        gain = linalg.dot(shift, shift)
        exponent = linalg.dot(force + self.slope, gap) + gain
        log_mass = torch.add(-linalg.diagonal(factor).log().sum(0), exponent, alpha=0.5)
        # For a particle that has blown up the two terms cancel, and their rounding error alone
        # would draw all the others to it and raise the likelihood.
        is_sound = gain < min(1e12, 1 / torch.finfo(gain.dtype).eps)
        return linalg.add_matvec(mean, root, shift), root, torch.where(is_sound, log_mass, -1e30)


@unvalidated()
def has_gaussian_states(model: StateSpaceModel, batch: Batch | None = None) -> bool:
    """It depends on the family alone."""
    bound, state, step = at_defaults(model)
    return all(as_gaussian(state_distribution(bound, before, step)) for before in (None, state))


@unvalidated()
def build_twist(
    model: StateSpaceModel,
    batch: Batch,
    path: Tensor,
    look_ahead: bool,
    inflation: float = 1.2,
) -> Twist:
    """psi around `path`, (series, time, state); of the current observation alone or of all.

    Looking ahead as if the state were `inflation` times as noisy allows for the error of
    linearising. Where gradients are on, psi can be differentiated by the model's parameters.
    """
    if look_ahead and batch.n_steps > 1:
        slope, curvature = information_ahead(linearise(model, batch, path, inflation))
    else:
        parts = _expand_emission(model, batch, path, torch.is_grad_enabled())
        slope, curvature = map(_series_last, parts)
    center, slope, curvature = (
        part.movedim(-2, 0)[..., None] for part in (path.permute(2, 1, 0), slope, curvature)
    )
    # A series whose linearisation broke down falls back on the transition as its proposal.
    usable = (center.sum((0, 1)) + slope.sum((0, 1)) + curvature.sum((0, 1, 2))).isfinite()
    return Twist(
        *(torch.where(usable, part, 0.0).contiguous() for part in (center, slope, curvature))
    )


def linearise(model: StateSpaceModel, batch: Batch, path: Tensor, inflation: float = 1.0) -> Links:
    """The model about `path`. The transition's parts are one step shorter."""
    arguments = model, batch, path, torch.is_grad_enabled()
    parts = *_expand_emission(*arguments), *_linearise_transition(*arguments)
    links = Links(*map(_series_last, parts))
    return links._replace(scale=links.scale * inflation)


def _series_last(tensor: Tensor) -> Tensor:
    return tensor.mT.contiguous()


def stepwise_gradients(outputs: Tensor, state: Tensor, keep_graph: bool = False) -> Tensor:
    """d outputs[i] / d state, for outputs that depend on the state at their own step alone."""
    if not outputs.requires_grad:
        return state.new_zeros(len(outputs), *state.shape)
    gradient = partial(torch.autograd.grad, retain_graph=True, materialize_grads=True)
    return torch.stack(
        [gradient(output.sum(), state, create_graph=keep_graph)[0] for output in outputs]
    )


@torch.enable_grad()
def _expand_emission(
    model: StateSpaceModel, batch: Batch, path: Tensor, keep_graph: bool
) -> tuple[Tensor, Tensor]:
    """The gradient and the positive part of minus the Hessian of log p(y | x)."""
    state = path.movedim(-1, 0).clone(memory_format=torch.contiguous_format).requires_grad_()
    density = emission_log_density(
        model, state.movedim(0, -1), steps_of(batch), batch.values, batch.mask
    )
    slope = stepwise_gradients(density[None], state, keep_graph=True)[0]
    factor = linalg.cholesky(-stepwise_gradients(slope, state, keep_graph))
    # A slope without curvature would push particles without bound.
    reach = 10 * factor.detach().square().sum(1).sqrt()
    slope = (slope if keep_graph else slope.detach()).clamp(-reach, reach)
    return slope, linalg.matmul(factor, linalg.transpose(factor))


@torch.enable_grad()
def _linearise_transition(
    model: StateSpaceModel, batch: Batch, path: Tensor, keep_graph: bool
) -> tuple[Tensor, ...]:
    """By how much each step misses the path's next state, its Jacobian, and its noise."""
    state = (
        path[:, :-1].movedim(-1, 0).clone(memory_format=torch.contiguous_format).requires_grad_()
    )
    dist = as_gaussian(
        state_distribution(model, state.movedim(0, -1), steps_of(batch, slice(1, None)))
    )
    assert dist is not None
    mean = dist.mean.movedim(-1, 0)
    jacobian = stepwise_gradients(mean, state, keep_graph) * batch.valid[:, 1:]
    parts = (
        mean - path[:, 1:].movedim(-1, 0),
        jacobian,
        linalg.leading(dist.scale_tril, 2, 2).expand_as(jacobian),
    )
    return parts if keep_graph else tuple(part.detach() for part in parts)
