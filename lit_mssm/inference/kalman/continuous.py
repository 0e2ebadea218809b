"""The Kalman filter at recorded times: every series and step has matrices of its own."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.exact.backend import ExactBackend
from lit_mssm.inference.kalman.backend import KalmanBackend
from lit_mssm.inference.kalman.batches import Systems, log_density
from lit_mssm.inference.kalman.paths import KalmanRun
from lit_mssm.inference.kalman.recursions import Matrices, differentiable_totals
from lit_mssm.models.continuous_linear import ContinuousLinear, covariance_root, flow_over
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.mixture import Mixture


@dataclass(frozen=True)
class ContinuousRun(KalmanRun):
    """Its `systems` hold rates, and each gap turns them into a step."""

    @property
    def log_likelihood(self) -> Tensor:
        rows = torch.arange(len(self.batch), device=self.batch.lengths.device)
        observed = self.systems.observed(self.batch, rows[:, None])
        if (self.batch.dt == self.batch.dt[:, :1]).all():  # then the covariances can settle
            first = replace(self, batch=self.batch.first_steps(1)).matrices(rows)
            matrices = first._replace(A=first.A[0], B=first.B[0], Q=first.Q[0])
        else:
            matrices = self.matrices(rows)
        squares, log_det = differentiable_totals(matrices, observed)
        count, spread = self.batch.mask.sum((1, 2)), self.systems.system.scale_spread
        return log_density(squares[:, 0], log_det[:, 0], count, spread)

    def matrices(self, rows: Tensor) -> Matrices:
        rates, noise = self.systems.take(rows), self.systems.system.state_noise[rows]
        flow = flow_over(rates.A, noise, self.batch[rows].trimmed().dt)
        dynamics, gathering, covariance = (part.transpose(0, 1) for part in flow)
        return rates._replace(
            A=dynamics.roll(-1, 0), B=gathering @ rates.B, Q=covariance.roll(-1, 0)
        )

    def groups(self) -> Iterator[Tensor]:
        yield torch.arange(len(self.batch), device=self.batch.lengths.device)[:, None]

    def state_noise(self, rows: Tensor) -> Tensor:
        return covariance_root(self.matrices(rows).Q.roll(1, 0))


class ContinuousBackend(ExactBackend):
    """For a `ContinuousLinear` family."""

    def run(self, model: StateSpaceModel, batch: Batch, history: bool = True) -> ContinuousRun:
        values = {name: value[:, 0] for name, value in model.bound_values.items()}
        bound = model.bind(values)
        assert isinstance(bound, ContinuousLinear)
        return ContinuousRun(Systems.holding(bound, bound.rates()), batch)

    def differentiable_joint(self, mixture: Mixture, batch: Batch, candidates: Tensor) -> Tensor:
        """At even times the series of a cluster can share their matrices."""
        if (batch.dt / mixture.family.data.typical_gap - 1).abs().max() < 1e-12:
            return KalmanBackend().differentiable_joint(mixture, batch, candidates)
        return super().differentiable_joint(mixture, batch, candidates)

    def step_width(self, family: StateSpaceModel) -> int:
        """Each doubling of `flow_over` keeps its matrices for the gradient."""
        return super().step_width(family) + 4 * family.state_dim**2

    def penalty(self, mixture: Mixture, occupied: Tensor) -> Callable[[], Tensor]:
        return KalmanBackend().penalty(mixture, occupied)
