"""The refinement stage: one step an epoch, through explicit phases."""

import math
from typing import Protocol

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.inference.backends import choose_backend
from lit_mssm.inference.likelihood import NEGLIGIBLE, log_ratios
from lit_mssm.inference.protocol import Backend, ExactBackend
from lit_mssm.models.mixture import Mixture
from lit_mssm.optimize.newton import StochasticNewton
from lit_mssm.optimize.objective import Objective
from lit_mssm.optimize.quasi_newton import QuasiNewton
from lit_mssm.optimize.state import Outcome, Phase, RefinementState
from lit_mssm.settings import RefineSettings


class StepRule(Protocol):
    @property
    def approach_share(self) -> float:
        """Of the epochs, the most that may be spent on a subsample."""

    def fit_groups(
        self, mixture: Mixture, backend: Backend, data: Batch, clusters: Tensor, seed: int
    ) -> None:
        """Improve a start roughly, with each series held in its one of `clusters`."""

    def step(
        self, objective: Objective, state: RefinementState, settings: RefineSettings, seed: int
    ) -> Outcome:
        """Move the mixture, and all of `state` but its phase."""

    def arrive(self, objective: Objective, state: RefinementState, seed: int) -> None:
        """Called between the approach and the final phase."""


def step_rule_for(backend: Backend) -> StepRule:
    """A line search needs values without noise. docs/architecture.md has what it gains."""
    return QuasiNewton() if isinstance(backend, ExactBackend) else StochasticNewton()


def begin_refinement(
    mixture: Mixture, bounds: Tensor, settings: RefineSettings, initial_error: float = 0.5
) -> RefinementState:
    """`bounds` are the ELBO's, (series, cluster); they exaggerate the log ratios about threefold.

    `initial_error` is how far the maximum may be, in unconstrained units.
    """
    backend = choose_backend(mixture.family, settings.particles)
    return RefinementState(
        log_ratios(bounds) / 3,
        torch.full((len(bounds),), math.nan, dtype=torch.float64),
        torch.eye(len(mixture.vector()), dtype=torch.float64) * initial_error**2,
        backend.n_particles,
        backend.proposal,
    )


def refinement_step(
    mixture: Mixture, data: Batch, state: RefinementState, settings: RefineSettings, seed: int
) -> float:
    """Move `mixture` and `state` on. Returns the mean log-likelihood."""
    backend = choose_backend(mixture.family, state.n_particles, state.proposal)
    objective = Objective(mixture, backend, data, (state.log_ratios < NEGLIGIBLE).any(0))
    rule, before = step_rule_for(backend), state.phase
    state.n_steps += 1
    outcome = rule.step(objective, state, settings, seed)
    overdue = state.n_steps >= rule.approach_share * settings.max_epochs
    state.phase = next_phase(before, outcome, overdue)
    if (before, state.phase) == ("approach", "final"):
        rule.arrive(objective, state, seed)
    return outcome.log_likelihood


def next_phase(phase: Phase, outcome: Outcome, overdue: bool) -> Phase:
    """approach -> final -> converged or stalled. The last epoch may end in any of them."""
    if outcome.settled:
        return "converged"
    if outcome.stalled:
        return "stalled"
    return "final" if outcome.near or overdue else phase
