"""The backend of a likelihood that has no noise and is differentiable in the parameters."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Self, cast

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.distributions.gaussian import unvalidated
from lit_mssm.inference.exact import information
from lit_mssm.inference.likelihood import IMPOSSIBLE, Likelihood
from lit_mssm.inference.protocol import FilterRun, Review, Scores
from lit_mssm.models.closed_form import ClosedForm, Predictive
from lit_mssm.models.contract import StateSpaceModel, Step
from lit_mssm.models.densities import emission_distribution, last_step
from lit_mssm.models.mixture import Mixture
from lit_mssm.runtime.parallel import map_chunks, split_by_cost

SMALL = 1_000_000  # numbers, below which padding costs less than a second chunk does


@dataclass(frozen=True)
class ClosedFormRun:
    """It meets `protocol.FilterRun`."""

    model: ClosedForm
    batch: Batch

    @property
    @unvalidated()
    def log_likelihood(self) -> Tensor:
        return self.model.exact_log_likelihood(self.batch)

    def last_states(self, n_draws: int) -> Tensor:
        rows = torch.arange(len(self.batch), device=self.batch.lengths.device)
        return self.paths(n_draws)[:, rows, self.batch.lengths - 1].transpose(0, 1)

    @torch.no_grad()
    @unvalidated()
    def forecast(self, model: StateSpaceModel, future: Step) -> Predictive:
        """Return the distribution of each future value, if `predictive.has_gaussian_forecast`."""
        if hasattr(model, "exact_forecast"):
            return model.exact_forecast(self.batch, future)
        state, means, variances = self.last_states(1), [], []
        for before, step in pairwise([last_step(self.batch), *future.split()]):
            state = model.transition(model.after_row(state, before), step).mean
            dist, shape = emission_distribution(model, state, step)[0], (len(state), 1, -1)
            means.append(dist.mean.reshape(shape))
            variances.append(dist.variance.reshape(shape))
        return Predictive.gaussian(torch.cat(means, 1), torch.cat(variances, 1))

    @torch.no_grad()
    @unvalidated()
    def paths(self, n_draws: int, n_candidates: int = 0) -> Tensor:
        return self.model.exact_paths(self.batch, n_draws)


class ExactBackend:
    """A backend without Monte Carlo noise, which needs no guide and allows a line search.

    As it stands it serves a `ClosedForm` family. The other exact backends change `run`.
    """

    n_particles, proposal = 0, None
    chunk_budget = 4_000_000  # numbers

    @property
    def effort(self) -> float:
        return 1.0

    def finer(self, factor: float) -> Self:
        return self

    def run(self, model: StateSpaceModel, batch: Batch, history: bool = True) -> FilterRun:
        return ClosedFormRun(cast(ClosedForm, model), batch)

    def pair_likelihoods(self, model: StateSpaceModel, batch: Batch, clusters: Tensor) -> Tensor:
        """log p(Y) of each series of `batch`, where `model` is at or near its one of `clusters`."""
        return self.run(model, batch).log_likelihood

    def step_width(self, family: StateSpaceModel) -> int:
        """The numbers that a step of one series takes under one cluster."""
        usual = (family.state_dim + family.data.n_channels) ** 2 + 4
        return getattr(family, "step_width", usual)

    def widths(self, mixture: Mixture, data: Batch, candidates: Tensor) -> Tensor:
        """Return how many numbers a step of each series takes: (series,)."""
        return candidates.sum(1) * self.step_width(mixture.family)

    def chunks(self, data: Batch, widths: Tensor) -> list[Tensor]:
        """Return the rows of `data` in batches that fit in memory."""
        lengths = data.lengths
        if float(widths.sum()) * data.n_steps < SMALL:
            lengths = torch.full_like(lengths, data.n_steps)
        return split_by_cost(torch.arange(len(data)), widths, lengths, self.chunk_budget)

    def differentiable_joint(self, mixture: Mixture, batch: Batch, candidates: Tensor) -> Tensor:
        """Return `joint` of one batch on the mixture's device, with its graph."""
        series, clusters = candidates.nonzero(as_tuple=True)
        own = self.pair_likelihoods(mixture.models(clusters[:, None]), batch[series], clusters)
        own = own + mixture.log_weights_of(batch)[series, clusters]
        return own.new_full(candidates.shape, -math.inf).masked_scatter(candidates, own)

    @torch.no_grad()
    def joint(self, mixture: Mixture, data: Batch, candidates: Tensor, seed: int) -> Tensor:
        device = mixture.logits.device

        def work(rows: Tensor) -> tuple[Tensor, Tensor]:
            batch = data[rows].trimmed().to(device)
            return rows, self.differentiable_joint(mixture, batch, candidates[rows].to(device))

        chunks = self.chunks(data, self.widths(mixture, data, candidates))
        rows, joint = map_chunks(work, chunks, seed, device)
        joint = joint[rows.argsort()].double().nan_to_num(IMPOSSIBLE, IMPOSSIBLE, IMPOSSIBLE)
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
        scores = information.Pairs.of(self, mixture, data, memberships).series_scores()
        complete = self.information(mixture, data, memberships * weights[:, None], seed)
        return Scores(joint, scores.expand(2, -1, -1), complete, 0.0)

    def information(self, mixture: Mixture, data: Batch, weights: Tensor, seed: int) -> Tensor:
        """Return the Fisher information if the clusters were known; `weights` as `joint`."""
        return information.outer_products(self, mixture, data, weights, seed)

    def review(self, mixture: Mixture, data: Batch, memberships: Tensor, seed: int) -> Review:
        """Return the covariance of the estimates, and any sign that they are no maximum."""
        return information.review(information.Pairs.some(self, mixture, data, memberships, seed))

    def penalty(self, mixture: Mixture, occupied: Tensor) -> Callable[[], Tensor]:
        """Return a term that keeps the likelihood of the `occupied` clusters bounded."""
        return lambda: 0 * mixture.logits.sum()
