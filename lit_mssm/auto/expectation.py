"""Refinement by EM, where each series is a point seen through noise."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lit_mssm.auto.deconvolution import deconvolution_step
from lit_mssm.auto.gaussian_mixture import Gaussians, Shrinkage, points_of, search
from lit_mssm.data.batch import Batch
from lit_mssm.inference.likelihood import NEGLIGIBLE, log_ratios
from lit_mssm.inference.protocol import Backend
from lit_mssm.inference.sites.backend import SiteBackend
from lit_mssm.inference.sites.site import Site
from lit_mssm.models.mixture import Mixture
from lit_mssm.optimize.objective import Objective
from lit_mssm.optimize.rule import StepRule
from lit_mssm.optimize.state import Outcome, RefinementState
from lit_mssm.runtime.randomness import seeded
from lit_mssm.settings import RefineSettings


@dataclass(frozen=True)
class ExpectationMaximisation(StepRule):
    """It climbs the likelihood plus the penalty of `shrinkage`.

    Attributes:
        iterations: In an epoch, after which clusters that were ruled out get another look.
        tolerance: An epoch's gain, in nats per parameter, that counts as none. Sampling error is
            worth 0.5.
    """

    approach_share: float = 0.0
    shrinkage: Shrinkage = Shrinkage()
    iterations: int = 20
    tolerance: float = 2e-3

    def fit_groups(
        self, mixture: Mixture, backend: Backend, data: Batch, clusters: Tensor, seed: int
    ) -> None:
        """The series' points show groups better than the `clusters` that are handed in."""
        assert isinstance(backend, SiteBackend)
        with seeded(seed, "search"):
            rows = torch.randperm(len(data))[:3000]
            found = search(points_of(backend.sites(mixture, data).take(rows)), mixture.n_clusters)
        _set_clusters(mixture, found)
        mixture.logits.copy_(found.log_weights)

    def step(
        self, objective: Objective, state: RefinementState, settings: RefineSettings, seed: int
    ) -> Outcome:
        mixture, backend, data = objective.mixture, objective.backend, objective.data
        assert isinstance(backend, SiteBackend)
        state.split_tried = True  # the search has tried many
        everyone = torch.ones(len(data), mixture.n_clusters, dtype=torch.bool)
        if state.joint is None:
            state.joint = backend.joint(mixture, data, everyone, seed)
        before, sites = self._value(mixture, state.joint), backend.sites(mixture, data)
        for _ in range(self.iterations):
            self._iterate(mixture, data, sites, log_ratios(state.joint) < NEGLIGIBLE / 2)
        state.joint = backend.joint(mixture, data, everyone, seed)
        state.log_ratios = log_ratios(state.joint)
        gain = self._value(mixture, state.joint) - before
        settled = abs(gain) < self.tolerance * (mixture.n_parameters + len(data) / 10)
        if settled or state.n_steps >= settings.max_epochs:
            state.covariance = backend.review(
                mixture, data, state.joint.softmax(1), seed
            ).covariance
        return Outcome(float(state.joint.logsumexp(1).mean()), True, settled)

    def _value(self, mixture: Mixture, joint: Tensor) -> float:
        penalty = self.shrinkage.penalty(_clusters(mixture).covariances, len(joint))
        return float(joint.logsumexp(1).sum() + penalty)

    def _iterate(self, mixture: Mixture, data: Batch, sites: Site, candidates: Tensor) -> None:
        log_prior = mixture.log_weights_of(data).masked_fill(~candidates, -torch.inf)
        found, joint = deconvolution_step(sites, _clusters(mixture), log_prior, self.shrinkage)
        _set_clusters(mixture, found)
        if mixture.covariate_columns:
            _step_logits(mixture, data, joint.softmax(1))
        else:
            mixture.logits.copy_(found.log_weights)


def _clusters(mixture: Mixture) -> Gaussians:
    values = mixture.values()
    parts = mixture.log_weights, values["position"], values["spread"] @ values["spread"].mT
    return Gaussians(*(part.cpu() for part in parts))


def _set_clusters(mixture: Mixture, found: Gaussians) -> None:
    mixture.set_values(
        {"position": found.means, "spread": torch.linalg.cholesky(found.covariances)}
    )


def _step_logits(mixture: Mixture, data: Batch, memberships: Tensor) -> None:
    """By a Newton step, damped so as not to overshoot."""
    information = mixture.logit_information(data, memberships.sum(1))
    information += torch.eye(len(information))
    step = torch.linalg.solve(information, mixture.logit_scores(data, memberships).sum(0))
    vector = mixture.vector()
    vector[-mixture.n_logits :] += (step / step.abs().max().clamp(min=1)).to(vector)
    mixture.set_vector(vector)
