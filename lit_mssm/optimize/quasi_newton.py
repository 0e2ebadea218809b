"""Refinement on an exact likelihood: each epoch is a run of L-BFGS from the Fisher information."""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.likelihood import NEGLIGIBLE, log_ratios
from lit_mssm.inference.protocol import Backend, ExactBackend, Review
from lit_mssm.inference.subsample import draw_subsample
from lit_mssm.inference.uncertainty import with_prior
from lit_mssm.models.mixture import Mixture
from lit_mssm.optimize.lbfgs import Ascent, ascend
from lit_mssm.optimize.multistart import Search
from lit_mssm.optimize.objective import Objective
from lit_mssm.optimize.rule import StepRule
from lit_mssm.optimize.search import search_parameters
from lit_mssm.optimize.state import Outcome, RefinementState
from lit_mssm.runtime.parallel import on_first_rank
from lit_mssm.runtime.randomness import derive_seed, seeded
from lit_mssm.settings import RefineSettings


@dataclass(frozen=True)
class QuasiNewton(StepRule):
    """The approach looks at `refine.max_series` series, and the final phase at all.

    Attributes:
        approach_share: Of the epochs, the most that may be spent on a subsample.
        epoch_cost: The numbers that an epoch's iterations filter in all: a second or two.
        iterations: The fewest and the most in an epoch, after which the information is renewed.
        tolerance: A gain, in nats per parameter, that counts as none. Sampling error is worth 0.5.
        max_shift: In standard errors: how far a finer quadrature may move an estimate.
        search_cost: The numbers that the search over starts may filter, per `refine.max_epochs`.
        searched: The fewest series per cluster that it looks at, and the most in all.
        operation_cost: The numbers that could be filtered in the time of one small torch call.
    """

    approach_share: float = 0.5
    epoch_cost: float = 25e6
    iterations: tuple[int, int] = (6, 40)
    tolerance: float = 5e-4
    max_shift: float = 0.3
    search_cost: float = 4e6
    searched: tuple[int, int] = (150, 1500)
    operation_cost: float = 150.0

    def fit_groups(
        self, mixture: Mixture, backend: Backend, data: Batch, clusters: Tensor, seed: int
    ) -> None:
        """By a short epoch on a few hundred series of each."""
        if not mixture.family.has_guesses:
            members = {k: (clusters == k).nonzero()[:, 0] for k in range(mixture.n_clusters)}
            search_parameters(mixture, data, members, mixture.rows())
            mixture.adapt_units()
        rows = draw_subsample(mixture, data, clusters, 300, 0, seed).rows
        sample = data[rows].trimmed()
        own = torch.nn.functional.one_hot(clusters[rows], mixture.n_clusters)
        objective = Objective(mixture, backend, sample, own.any(0))
        self.climb(objective, sample, own.bool(), own.double(), seed, effort=0.4)

    def begin(
        self,
        objective: Objective,
        state: RefinementState,
        start: Tensor,
        settings: RefineSettings,
        seed: int,
    ) -> None:
        """Search among many starts, of which the present values are the first."""
        mixture, backend, data = objective.mixture, objective.backend, objective.data
        assert isinstance(backend, ExactBackend)
        if mixture.n_clusters == 1:
            return
        everyone, n_starts = torch.ones_like(state.log_ratios).bool(), settings.starts
        resolution, budget = 5 * self._tolerance(mixture), self.search_cost * settings.max_epochs
        overhead = self.operation_cost * on_first_rank(objective.n_operations)
        each = float((backend.widths(mixture, data, everyone) * data.lengths).double().mean())
        affordable = budget / (Search.usual_starts * Search.usual_evaluations * each)
        fewest, most = self.searched[0] * mixture.n_clusters, self.searched[1]
        with seeded(seed, "searched"):
            rows = torch.randperm(len(data))[: max(fewest, int(min(affordable, most)))]
        sample = data[rows].trimmed()
        search = Search(
            mixture, backend, sample, self.climb, resolution, budget, n_starts, overhead, seed
        )
        state.starts, state.split_tried = search.run(), bool(search.parents)
        if search.spent:
            state.joint = backend.joint(mixture, data, everyone, seed)
            state.log_ratios = log_ratios(state.joint)

    def step(
        self, objective: Objective, state: RefinementState, settings: RefineSettings, seed: int
    ) -> Outcome:
        mixture, backend, data = objective.mixture, objective.backend, objective.data
        assert isinstance(backend, ExactBackend)
        rows, last = torch.arange(len(data)), state.n_steps >= settings.max_epochs
        if state.phase != "final" and len(data) > settings.max_series and not last:
            with seeded(seed, "subsample"):
                rows = torch.randperm(len(data))[: settings.max_series]
        sample = data if len(rows) == len(data) else data[rows].trimmed()
        seed = derive_seed(seed, "information", state.n_steps)
        everyone = torch.ones(len(rows), mixture.n_clusters, dtype=torch.bool)
        if state.joint is None or len(state.joint) != len(rows):
            state.joint = backend.joint(mixture, sample, everyone, seed)

        candidates = log_ratios(state.joint) < NEGLIGIBLE
        known, state.curvature = state.curvature if sample is data else None, None
        ascent = self.climb(objective, sample, candidates, state.joint.softmax(1), seed, 1.0, known)
        state.joint = backend.joint(mixture, sample, everyone, seed)
        state.log_ratios[rows] = log_ratios(state.joint)

        # The climb left out clusters that were ruled out; they must still be of no account.
        overlooked = float(state.joint.softmax(1)[~candidates].sum())
        near = ascent.stalled and ascent.gain < 20 * self._tolerance(mixture) and overlooked < 0.01
        settled = near and sample is data
        outcome = Outcome(float(state.joint.logsumexp(1).mean()), near, settled)
        if not (near or last):
            return outcome
        review = backend.review(mixture, sample, state.joint.softmax(1), seed)
        if not (settled or last):  # a pass over all the series is dear, so steer it well
            state.curvature = _observed_information(review, len(data) / len(sample))
            return outcome
        state.covariance = review.covariance
        return self._confirm(objective, state, review, outcome, settings) if settled else outcome

    def _confirm(
        self,
        objective: Objective,
        state: RefinementState,
        review: Review,
        outcome: Outcome,
        settings: RefineSettings,
    ) -> Outcome:
        """Go on with a finer quadrature if that matters, or else from a saddle or a slope."""
        mixture, backend, data = objective.mixture, objective.backend, objective.data
        go_on, everyone = outcome._replace(settled=False), torch.ones_like(state.log_ratios).bool()
        can_grow = settings.particles is None and 4 * backend.effort <= settings.max_effort
        if review.shift > self.max_shift and can_grow:
            state.n_particles, state.joint = 4 * backend.n_particles, None
            state.curvature = _observed_information(review)
            return go_on
        if review.uphill is not None:
            start = mixture.vector().detach()
            uphill = review.uphill.to(start) / review.uphill.abs().max().clamp(min=1.0)
            for length in (1.0, -1.0, 0.25, -0.25):
                mixture.set_vector(start + length * uphill)
                joint = backend.joint(mixture, data, everyone, 0)
                gain = float(joint.logsumexp(1).sum()) - outcome.log_likelihood * len(data)
                if gain > 5 * self._tolerance(mixture):
                    state.joint = joint
                    return go_on
            mixture.set_vector(start)
        if self._polish(objective, state, review) >= 20 * self._tolerance(mixture):
            state.joint = None
            return go_on
        if review.shift <= 1:
            return outcome
        failure = f"a finer quadrature would move an estimate by {review.shift:.2g} of its errors"
        return go_on._replace(failure=failure)

    def _polish(self, objective: Objective, state: RefinementState, review: Review) -> float:
        """Newton steps by the observed information, which sees valleys that L-BFGS has missed."""
        mixture, candidates = objective.mixture, state.log_ratios < NEGLIGIBLE
        if (curvature := _observed_information(review)) is None:
            return 0.0
        value = partial(objective.exact, objective.data, candidates)
        start = mixture.vector().detach().cpu()
        ascent = ascend(value, start, curvature, 4, self._tolerance(mixture) / 4, max_backtracks=3)
        mixture.set_vector(ascent.point.to(mixture.logits))
        return ascent.gain

    def _tolerance(self, mixture: Mixture) -> float:
        return self.tolerance * (mixture.n_parameters + 20)

    def climb(
        self,
        objective: Objective,
        sample: Batch,
        candidates: Tensor,
        memberships: Tensor,
        seed: int,
        effort: float = 1.0,
        curvature: Tensor | None = None,
    ) -> Ascent:
        """With each series confined to its `candidates`."""
        mixture, backend = objective.mixture, objective.backend
        assert isinstance(backend, ExactBackend)
        if curvature is None:
            curvature = with_prior(backend.information(mixture, sample, memberships, seed))
        cost = float((backend.widths(mixture, sample, candidates) * sample.lengths).sum())
        fewest, most = self.iterations
        n_iterations = math.ceil(effort * min(max(self.epoch_cost / cost, fewest), most))
        value, start = partial(objective.exact, sample, candidates), mixture.vector().detach().cpu()
        ascent = ascend(value, start, curvature, n_iterations, self._tolerance(mixture))
        mixture.set_vector(ascent.point.to(mixture.logits))
        return ascent


def _observed_information(review: Review, expansion: float = 1.0) -> Tensor | None:
    """For `expansion` times the series that were reviewed; None if rounding has spoilt it."""
    factor, failed = torch.linalg.cholesky_ex(review.covariance)
    return None if failed else with_prior(expansion * factor.cholesky_inverse())
