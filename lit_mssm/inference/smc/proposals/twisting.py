"""Look-ahead functions that steer particles towards the observations still to come.

psi_t(x) = exp(h'(x - m) - (x - m)'J(x - m) / 2) approximates p(y[t:] | x[t] = x) around a reference
path m. It comes from a backward information filter on the model linearised along that path, by
autograd. Any psi leaves the particle filter exact; a good one makes a few particles enough.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lit_mssm import linalg
from lit_mssm.data.batch import Batch
from lit_mssm.distributions.gaussian import Gaussian, as_gaussian, unvalidated
from lit_mssm.inference.smc.proposals.information_filter import Links, information_ahead
from lit_mssm.kernels.scans import jacobian, stepwise
from lit_mssm.linalg import posterior_root
from lit_mssm.models.contract import StateSpaceModel, Step
from lit_mssm.models.densities import (
    at_defaults,
    emission_log_density,
    preceding,
    state_distribution,
    steps_of,
)


class Twist(NamedTuple):
    """psi at every step."""

    path: Tensor  # m: (series, time, state)
    slope: Tensor  # h: (series, time, state)
    curvature: Tensor  # J: (series, time, state, state)

    def of_series(self, rows: Tensor) -> "Twist":
        return Twist(*(part[rows] for part in self))


class Psi(NamedTuple):
    """psi at one step. Vector and matrix axes come first, as in `lit_mssm.linalg`."""

    center: Tensor  # (state, series, 1)
    slope: Tensor
    curvature: Tensor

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
        slope, curvature = _expand_emission(model, steps_of(batch), path, batch.values, batch.mask)
    # A series whose linearisation broke down falls back on the transition as its proposal.
    parts = path, slope, curvature
    usable = torch.stack([part.detach().flatten(1).sum(1) for part in parts]).sum(0).isfinite()
    if usable.is_cpu and usable.all():
        return Twist(*parts)
    return Twist(*(part.where(usable.view(-1, *[1] * (part.ndim - 1)), 0.0) for part in parts))


def linearise(model: StateSpaceModel, batch: Batch, path: Tensor, inflation: float = 1.0) -> Links:
    """Return the model about `path`, with `inflation` times its noise."""
    step = steps_of(batch)
    seen = _expand_emission(model, step, path, batch.values, batch.mask)
    moves = _linearise_transition(model, step, preceding(path), path, batch.valid, inflation)
    return Links(*seen, *moves)


def differentiable(states: Tensor) -> Tensor:
    """Return a copy of (..., state) with the state's axis first, to take a `jacobian` by."""
    return states.movedim(-1, 0).clone(memory_format=torch.contiguous_format).requires_grad_()


@stepwise(path=1, values=1, mask=1)
def _expand_emission(
    model: StateSpaceModel, step: Step, path: Tensor, values: Tensor, mask: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the gradient and the positive part of minus the Hessian of log p(y | x)."""
    keep_graph, state = torch.is_grad_enabled(), differentiable(path)
    with torch.enable_grad():
        density = emission_log_density(model, state.movedim(0, -1), step, values, mask)
        slope = jacobian(density[None], state, keep_graph=True)[0]
        hessian = jacobian(slope, state, keep_graph)
    factor = linalg.cholesky(-hessian)
    # A slope without curvature would push particles without bound.
    reach = 10 * factor.detach().square().sum(1).sqrt()
    curvature = linalg.matmul(factor, linalg.transpose(factor))
    return slope.clamp(-reach, reach).movedim(0, -1), linalg.trailing(curvature)


@stepwise(previous=1, path=1)
def _linearise_transition(
    model: StateSpaceModel,
    step: Step,
    previous: Tensor,
    path: Tensor,
    valid: Tensor,
    inflation: float,
) -> tuple[Tensor, ...]:
    """Return by how much each step misses the path's state, its Jacobian, and its noise."""
    keep_graph, state = torch.is_grad_enabled(), differentiable(previous)
    with torch.enable_grad():
        dist = as_gaussian(state_distribution(model, state.movedim(0, -1), step))
        assert dist is not None
        slopes = jacobian(dist.mean.movedim(-1, 0), state, keep_graph)
    slopes = linalg.trailing(slopes * valid)
    return dist.mean - path, slopes, (dist.scale_tril * inflation).expand_as(slopes)
