"""Refinement on an exact likelihood: each epoch is a run of L-BFGS from the Fisher information."""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.likelihood import NEGLIGIBLE, log_ratios
from lit_mssm.inference.protocol import Backend, ExactBackend
from lit_mssm.inference.subsample import draw_subsample
from lit_mssm.inference.uncertainty import with_prior
from lit_mssm.models.mixture import Mixture
from lit_mssm.optimize.lbfgs import Ascent, ascend
from lit_mssm.optimize.objective import Objective
from lit_mssm.optimize.rule import StepRule
from lit_mssm.optimize.state import Outcome, RefinementState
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
    """

    approach_share: float = 0.5
    epoch_cost: float = 25e6
    iterations: tuple[int, int] = (6, 40)
    tolerance: float = 5e-4

    def fit_groups(
        self, mixture: Mixture, backend: Backend, data: Batch, clusters: Tensor, seed: int
    ) -> None:
        """By a short epoch on a few hundred series of each."""
        rows = draw_subsample(mixture, data, clusters, 300, 0, seed).rows
        sample = data[rows].trimmed()
        own = torch.nn.functional.one_hot(clusters[rows], mixture.n_clusters)
        objective = Objective(mixture, backend, sample, own.any(0))
        self._climb(objective, sample, own.bool(), own.double(), seed, effort=0.4)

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
        ascent = self._climb(objective, sample, candidates, state.joint.softmax(1), seed)
        state.joint = backend.joint(mixture, sample, everyone, seed)
        state.log_ratios[rows] = log_ratios(state.joint)

        # The climb left out clusters that were ruled out; they must still be of no account.
        overlooked = float(state.joint.softmax(1)[~candidates].sum())
        near = ascent.stalled and ascent.gain < 20 * self._tolerance(mixture) and overlooked < 0.01
        settled = near and sample is data
        if settled or last:
            state.covariance = backend.covariance(mixture, sample, state.joint.softmax(1), seed)
        return Outcome(float(state.joint.logsumexp(1).mean()), near, settled)

    def _tolerance(self, mixture: Mixture) -> float:
        return self.tolerance * (mixture.n_parameters + 20)

    def _climb(
        self,
        objective: Objective,
        sample: Batch,
        candidates: Tensor,
        memberships: Tensor,
        seed: int,
        effort: float = 1.0,
    ) -> Ascent:
        """With each series confined to its `candidates`."""
        mixture, backend = objective.mixture, objective.backend
        assert isinstance(backend, ExactBackend)
        curvature = with_prior(backend.information(mixture, sample, memberships, seed))
        cost = float((backend.widths(mixture, sample, candidates) * sample.lengths).sum())
        fewest, most = self.iterations
        n_iterations = math.ceil(effort * min(max(self.epoch_cost / cost, fewest), most))
        value, start = partial(objective.exact, sample, candidates), mixture.vector().detach().cpu()
        ascent = ascend(value, start, curvature, n_iterations, self._tolerance(mixture))
        mixture.set_vector(ascent.point.to(mixture.logits))
        return ascent
