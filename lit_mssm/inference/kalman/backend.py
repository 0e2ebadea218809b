"""Exact inference for linear Gaussian families."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.exact.backend import ExactBackend
from lit_mssm.inference.exact.information import Pairs
from lit_mssm.inference.kalman.batches import Systems, has_gaps, log_likelihoods
from lit_mssm.inference.kalman.information import known_cluster_information, louis_covariance
from lit_mssm.inference.kalman.paths import KalmanRun
from lit_mssm.inference.protocol import Review
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.pulls import pull_curvature


class KalmanBackend(ExactBackend):
    """Series of one cluster share their matrices, and the information is the expected one."""

    chunk_budget = 2_500_000

    def information(self, mixture: Mixture, data: Batch, weights: Tensor, seed: int) -> Tensor:
        return known_cluster_information(mixture, data, weights, seed)

    def review(self, mixture: Mixture, data: Batch, memberships: Tensor, seed: int) -> Review:
        known = known_cluster_information(mixture, data, memberships, seed, precise=True)
        known = known + pull_curvature(mixture, mixture.vector()).to(known)
        unsure = memberships.amax(1) < 0.999
        pairs = Pairs.some(self, mixture, data[unsure], memberships[unsure], seed, 3000)
        return Review(louis_covariance(known, pairs.score_deviations() if unsure.any() else None))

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
