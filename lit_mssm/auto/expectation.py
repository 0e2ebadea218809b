"""Refinement by EM, where each series is a point seen through noise."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lit_mssm.auto.deconvolution import deconvolution_step
from lit_mssm.auto.gaussian_mixture import Gaussians, Shrinkage
from lit_mssm.data.batch import Batch
from lit_mssm.inference.likelihood import NEGLIGIBLE
from lit_mssm.inference.sites.site import Site
from lit_mssm.models.mixture import Mixture
from lit_mssm.optimize.moves import MOVES
from lit_mssm.optimize.objective import Objective
from lit_mssm.optimize.state import Info, State


@dataclass(frozen=True)
class ExpectationMaximisation:
    """It climbs the likelihood plus the penalty of `shrinkage`.

    Attributes:
        iterations: In an epoch, after which clusters that were ruled out get another look.
        tolerance: An epoch's gain, in nats per parameter, that counts as none. Sampling error is
            worth 0.5.
    """

    shrinkage: Shrinkage = Shrinkage()
    iterations: int = 20
    tolerance: float = 2e-3

    def start(self, mixture: Mixture, data: Batch, seed: int) -> None:
        """Take the clusters by which the structure was chosen."""
        found = Gaussians(
            **{n: torch.tensor(v).double() for n, v in mixture.family.data.learned["start"].items()}
        )
        _set_clusters(mixture, found)
        mixture.logits.copy_(found.log_weights)

    def begin(self, objective: Objective, state: State, start: Tensor) -> State:
        """The start has tried many divisions, so no move is left to try."""
        return objective.measured(state).but(moves_tried=tuple(MOVES), all_series=True)

    def certify(self, objective: Objective, state: State) -> State:
        return state

    def step(self, objective: Objective, state: State) -> tuple[State, Info]:
        mixture, backend, data = objective.mixture, objective.at(state), objective.data
        if state.log_likelihoods.isnan().any():
            state = objective.measured(state)
        before, sites = self._value(mixture, state), backend.sites(mixture, data)
        for _ in range(self.iterations):
            self._iterate(mixture, data, sites, state.log_ratios < NEGLIGIBLE / 2)
        state = objective.measured(state.moved(mixture.vector()))
        gain = self._value(mixture, state) - before
        is_settled = abs(gain) < self.tolerance * (mixture.n_parameters + len(data) / 10)
        if is_settled or state.finished:
            review = backend.review(mixture, data, state.memberships, objective.seed)
            state = state.but(covariance=review.covariance)
        value = float(state.log_likelihoods.mean())
        return state, Info(value, "converged" if is_settled else "climbing")

    def _value(self, mixture: Mixture, state: State) -> float:
        penalty = self.shrinkage.penalty(_clusters(mixture).covariances, len(state.log_ratios))
        return float(state.log_likelihoods.sum() + penalty)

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
