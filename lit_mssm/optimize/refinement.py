"""The refinement stage: one step an epoch, through explicit phases."""

import copy
import math

import torch
from torch import Tensor

from lit_mssm.auto.expectation import ExpectationMaximisation
from lit_mssm.data.batch import Batch
from lit_mssm.inference.backends import choose_backend
from lit_mssm.inference.likelihood import NEGLIGIBLE, log_ratios
from lit_mssm.inference.protocol import Backend, ExactBackend
from lit_mssm.inference.sites.backend import SiteBackend
from lit_mssm.inference.sub_steps import SubStepBackend
from lit_mssm.models.mixture import Mixture
from lit_mssm.optimize.certify import audit_likelihood
from lit_mssm.optimize.newton import StochasticNewton
from lit_mssm.optimize.objective import Objective
from lit_mssm.optimize.quasi_newton import QuasiNewton
from lit_mssm.optimize.rule import StepRule
from lit_mssm.optimize.splitting import begin_split, end_split, has_spare_cluster
from lit_mssm.optimize.state import Outcome, Phase, RefinementState
from lit_mssm.optimize.sub_steps import SUB_STEP_RULE, adapt_substeps, check_substeps
from lit_mssm.runtime.randomness import derive_seed
from lit_mssm.settings import RefineSettings


def step_rule_for(backend: Backend) -> StepRule:
    """A line search needs values without noise. docs/architecture.md has what it gains."""
    if isinstance(backend, SiteBackend):
        return ExpectationMaximisation()
    if isinstance(backend, SubStepBackend):
        return SUB_STEP_RULE
    return QuasiNewton() if isinstance(backend, ExactBackend) else StochasticNewton()


def begin_refinement(
    mixture: Mixture,
    data: Batch,
    bounds: Tensor,
    start: Tensor,
    settings: RefineSettings,
    seed: int,
    initial_error: float = 0.5,
) -> RefinementState:
    """Choose the proposal, and where to begin.

    Args:
        mixture: As the variational stages left it.
        data: The series.
        bounds: The ELBO's, (series, cluster). They exaggerate the log ratios about threefold.
        start: `Mixture.vector()` before those stages. A guide without a rough path can be so poor
            that they make it worse; then refinement goes back there.
        settings: Of the refinement.
        seed: The fit's.
        initial_error: How far the maximum may be, in unconstrained units.
    """
    backend, seed = choose_backend(mixture.family, settings.particles), derive_seed(seed, "begin")
    state = RefinementState(
        log_ratios(bounds) / 3,
        torch.full((len(bounds),), math.nan, dtype=torch.float64),
        torch.eye(len(start), dtype=torch.float64) * initial_error**2,
        backend.n_particles,
        backend.proposal,
    )
    step_rule_for(backend).begin(_objective(mixture, data, state), state, start, settings, seed)
    return state


def refinement_step(
    mixture: Mixture,
    data: Batch,
    state: RefinementState,
    settings: RefineSettings,
    seed: int,
    split_steps: int = 4,
) -> float:
    """Move `mixture` and `state` on. Returns the mean log-likelihood.

    A split is judged after `split_steps`, and is not begun without twice as many to spare.
    """
    objective, before = _objective(mixture, data, state), state.phase
    rule = step_rule_for(objective.backend)
    state.n_steps += 1
    adapt_substeps(objective, state, settings, seed)
    outcome = rule.step(objective, state, settings, seed)
    if state.fallback is not None:
        if state.n_steps >= state.fallback["n_steps"] + split_steps:
            end_split(objective, state, derive_seed(seed, "split"))
        return outcome.log_likelihood

    overdue = state.n_steps >= rule.approach_share * settings.max_epochs
    state.phase, state.failure = next_phase(before, outcome, overdue), outcome.failure
    if before == "approach" and state.phase == "final":
        rule.arrive(objective, state, settings, seed)
    if state.phase != before:
        check_substeps(objective, state, settings, seed)
    has_time = state.n_steps + 2 * split_steps <= settings.max_epochs
    if state.phase != before and has_time and not state.split_tried and has_spare_cluster(state):
        begin_split(objective, state, derive_seed(seed, "split"))
    return outcome.log_likelihood


def next_phase(phase: Phase, outcome: Outcome, overdue: bool) -> Phase:
    """approach -> final -> converged, stalled or failed. The last epoch may end in any of them."""
    if outcome.failure:
        return "failed"
    if outcome.settled:
        return "converged"
    if outcome.stalled:
        return "stalled"
    return "final" if outcome.near or overdue else phase


def likelihood_bias(
    mixture: Mixture, data: Batch, state: RefinementState, seed: int
) -> tuple[float, float]:
    """Per series, with its error: from the check that ended the refinement, or else a new one."""
    if state.bias is not None and state.finished:
        return state.bias
    return audit_likelihood(_objective(mixture, data, state), copy.copy(state), seed)[:2]


def _objective(mixture: Mixture, data: Batch, state: RefinementState) -> Objective:
    backend = choose_backend(mixture.family, state.n_particles, state.proposal, state.sites)
    return Objective(mixture, backend, data, (state.log_ratios < NEGLIGIBLE).any(0))
