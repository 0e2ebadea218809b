"""Exact inference for linear Gaussian families."""

import math
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.kalman.batches import Systems, has_gaps, log_likelihoods
from lit_mssm.inference.kalman.information import (
    known_cluster_information,
    louis_covariance,
    weighted_scores,
)
from lit_mssm.inference.kalman.paths import KalmanRun
from lit_mssm.inference.likelihood import IMPOSSIBLE, Likelihood
from lit_mssm.inference.protocol import Audit, Review, Scores
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.mixture import Mixture
from lit_mssm.runtime.parallel import map_chunks, split_by_cost


class KalmanBackend:
    """It meets `protocol.ExactBackend`."""

    n_particles, proposal, effort = 0, None, 1.0
    information = staticmethod(known_cluster_information)

    def review(self, mixture: Mixture, data: Batch, memberships: Tensor, seed: int) -> Review:
        return Review(louis_covariance(mixture, data, memberships, seed))

    def with_particles(self, n_particles: int) -> Self:
        return self

    def tuned(
        self, mixture: Mixture, batch: Batch, own: Tensor, seed: int, same_count: bool
    ) -> Self:
        return self

    def audit(self, mixture: Mixture, batch: Batch, own: Tensor, seed: int) -> Audit:
        return Audit(0.0, 0.0, self)

    def run(self, model: StateSpaceModel, batch: Batch, history: bool = True) -> KalmanRun:
        values = {name: value[:, 0] for name, value in model.bound_values.items()}
        return KalmanRun(Systems.of(model, values), batch)

    def differentiable_joint(self, mixture: Mixture, batch: Batch, candidates: Tensor) -> Tensor:
        series, clusters = candidates.nonzero(as_tuple=True)
        systems = Systems.of(mixture.family, mixture.values())
        own = log_likelihoods(systems, batch, series, clusters)
        own = own + mixture.log_weights_of(batch)[series, clusters]
        return own.new_full(candidates.shape, -math.inf).masked_scatter(candidates, own)

    def widths(self, mixture: Mixture, data: Batch, candidates: Tensor) -> Tensor:
        """A series with gaps carries its own covariances."""
        size = mixture.family.state_dim + mixture.family.data.n_channels
        return candidates.sum(1) * size * (1 + has_gaps(data) * size // 2)

    def chunks(self, mixture: Mixture, data: Batch, candidates: Tensor) -> list[Tensor]:
        widths = self.widths(mixture, data, candidates)
        return split_by_cost(torch.arange(len(data)), widths, data.lengths, budget=2_500_000)

    @torch.no_grad()
    def joint(self, mixture: Mixture, data: Batch, candidates: Tensor, seed: int) -> Tensor:
        device = mixture.logits.device

        def work(rows: Tensor) -> tuple[Tensor, Tensor]:
            batch = data[rows].trimmed().to(device)
            return rows, self.differentiable_joint(mixture, batch, candidates[rows].to(device))

        rows, joint = map_chunks(work, self.chunks(mixture, data, candidates), seed, device)
        joint = joint[rows.argsort()].nan_to_num(IMPOSSIBLE, IMPOSSIBLE, IMPOSSIBLE)
        return joint.masked_fill(~candidates, -math.inf)

    def likelihood(
        self, mixture: Mixture, data: Batch, bounds: Tensor | None, seed: int, precise: bool = True
    ) -> Likelihood:
        everyone = torch.ones(len(data), mixture.n_clusters, dtype=torch.bool)
        return Likelihood.of(self.joint(mixture, data, everyone, seed)[None])

    def scores(
        self,
        mixture: Mixture,
        data: Batch,
        candidates: Tensor,
        weights: Tensor,
        precise: bool,
        seed: int,
    ) -> Scores:
        joint = self.joint(mixture, data, candidates, seed)
        memberships = joint.softmax(1)
        scores = weighted_scores(mixture, data, memberships)[-1]
        complete = self.information(mixture, data, memberships * weights[:, None], seed)
        return Scores(joint, scores.expand(2, -1, -1), complete, 0.0)

    def penalty(self, mixture: Mixture, occupied: Tensor) -> Callable[[], Tensor]:
        """-tr(P^-1 Q) / 2, for the initial covariance P and the state noise Q as it is now.

        The first states of a few series can lie in a subspace, where the likelihood has no maximum.
        So P also has to cover one imagined draw of the noise, as under an inverse Wishart prior.
        """

        def systems() -> Systems:
            return Systems.of(mixture.family, mixture.values())

        with torch.enable_grad():
            now = systems()
            diagonal = now.system.initial_scale.diagonal(dim1=1, dim2=2)
            # Without parameters of its own, P cannot collapse, and may be singular or tiny.
            total = diagonal.sum() + 0 * mixture.initial_state.sum()
            is_free = torch.autograd.grad(total, mixture.initial_state)[0].any()
        guarded = occupied.to(diagonal.device) & (diagonal > 0).all(1) & is_free
        imagined = now.reach().detach()[guarded]

        def value() -> Tensor:
            scale = systems().system.initial_scale[guarded]
            white = torch.linalg.solve_triangular(scale, imagined, upper=False)
            return 0 * mixture.logits.sum() - white.square().sum() / 2

        return value
