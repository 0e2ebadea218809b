"""A model with Gaussian states that stands in for one without, in unconstrained coordinates."""

from dataclasses import replace
from typing import Self

import torch
from torch import Tensor
from torch.distributions import Cauchy, Distribution, Independent, StudentT, Transform, constraints

from lit_mssm import linalg
from lit_mssm.data.batch import Batch
from lit_mssm.distributions.gaussian import Gaussian, as_gaussian, unbroadcast, unvalidated
from lit_mssm.distributions.supports import on_device, state_bijection
from lit_mssm.kernels.arguments import Parts, taken_apart
from lit_mssm.models.contract import StateSpaceModel, Step
from lit_mssm.models.densities import (
    at_defaults,
    log_joint,
    of_series,
    state_distribution,
    steps_of,
)


class Surrogate(StateSpaceModel):
    """Each state's distribution becomes a Gaussian with its centre and spread, by the delta method.

    Its batch has one more input for each coordinate of the state: a factor on that spread.
    """

    def __init__(self, model: StateSpaceModel, device: torch.device) -> None:
        super().__init__(model.data)
        self.model, self.device, self.state_names = model, device, model.state_names
        self.bijection: Transform = state_bijection(on_device(model.state_support, device))
        self.is_real = type(model.state_support) is type(constraints.real)

    @classmethod
    @unvalidated()
    def suits(cls, family: StateSpaceModel) -> bool:
        """It needs coordinates that are constrained one by one, and distributions with moments."""
        if not family.has_smooth_states:
            return False
        model, state, step = at_defaults(family)
        try:
            for before in (None, state):
                _moments(state_distribution(model, before, step))
        except NotImplementedError:
            return False
        return family.state_support.event_dim == 0

    def take(self, rows: Tensor) -> Self:
        return type(self)(of_series(self.model, rows), self.device)

    def initial(self, step: Step) -> Distribution:
        return self.approximation(state_distribution(self.model, None, self.own(step)), step)

    def transition(self, state: Tensor, step: Step) -> Distribution:
        dist = state_distribution(self.model, self.bijection(state), self.own(step))
        return self.approximation(dist, step)

    def emission(self, state: Tensor, step: Step) -> Distribution:
        return self.model.emission(self.bijection(state), self.own(step))

    def own(self, step: Step) -> Step:
        return step._replace(inputs=step.inputs[..., : self.data.n_inputs])

    def approximation(self, dist: Distribution, step: Step) -> Gaussian:
        center, root = _moments(dist)
        widths = step.inputs[..., self.data.n_inputs :]
        if not self.is_real:
            center = self.bijection.inv(center)
            slopes = self.bijection.base_transform.log_abs_det_jacobian(  # type: ignore[attr-defined]
                center, self.bijection(center)
            )
            root = root / slopes.exp()[..., None]
        return Gaussian(center, root * widths[..., None, :])

    def true_log_joint(self, free: Tensor, batch: Batch) -> Tensor:
        """The real model's `log_joint`, as a density of the unconstrained states."""
        states = self.bijection(free)
        stretch = self.bijection.log_abs_det_jacobian(free, states) * batch.valid
        return log_joint(self.model, states, batch) + stretch

    def widened(self, batch: Batch, widths: Tensor | float) -> Batch:
        """`widths` broadcast to (series, time, state)."""
        columns = batch.inputs.new_ones(*batch.inputs.shape[:2], self.state_dim) * widths
        return replace(batch, inputs=torch.cat([batch.inputs, columns], -1))

    @torch.no_grad()
    @unvalidated()
    def reweighted(self, batch: Batch, path: Tensor) -> Batch:
        """Wider where `path` takes a step that the real distribution's tails make likelier.

        As in iteratively reweighted least squares, both distributions then have the same slope
        there.
        """
        plain, before = self.widened(batch, 1.0), self.bijection(path.roll(1, 1))
        widths = []
        for previous, when in ((None, slice(1)), (before, slice(None))):
            step = steps_of(plain, when)
            dist, free = (
                state_distribution(self.model, previous, self.own(step)),
                path[:, when].clone(),
            )
            if as_gaussian(dist):
                widths.append(torch.ones_like(free))
                continue
            with torch.enable_grad():
                states = self.bijection(free.requires_grad_())
                total = dist.log_prob(states) + self.bijection.log_abs_det_jacobian(free, states)
                (slope,) = torch.autograd.grad(total.sum(), free)
            gaussian = self.approximation(dist, step)
            spread = linalg.diagonal(linalg.leading(gaussian.scale_tril, 2, 2)).movedim(0, -1)
            residual = (free - gaussian.loc) / spread
            ratio = (-residual / (slope * spread)).nan_to_num(1.0).abs()
            widths.append(ratio.minimum(residual.square().nan_to_num(1.0)).clamp(min=1.0).sqrt())
        return self.widened(batch, torch.cat([widths[0], widths[1][:, 1:]], 1))


@taken_apart.register
def _(argument: Surrogate, rank: int) -> Parts:
    return taken_apart(argument.model, rank).wrapped(Surrogate, argument.device)


def _moments(dist: Distribution) -> tuple[Tensor, Tensor]:
    """A centre, and a triangular root of the covariance."""
    if gaussian := as_gaussian(dist):
        return gaussian.loc, gaussian.scale_tril
    dist = dist.base_dist if isinstance(dist, Independent) else dist
    # These two may have no variance.
    center, spread = (
        (dist.loc, dist.scale) if isinstance(dist, StudentT | Cauchy) else (dist.mean, dist.stddev)
    )
    return center, unbroadcast(spread, 1).diag_embed()
