"""The refinement stage: climb, certify the result, try a move, and go on if either asks for it."""

import math

import torch
from torch import Tensor

from lit_mssm.inference.backends import choose_backend
from lit_mssm.inference.likelihood import log_ratios
from lit_mssm.models.diffusion import Diffusion
from lit_mssm.optimize import moves, sub_steps
from lit_mssm.optimize.objective import Objective, StepRule
from lit_mssm.optimize.state import MAX_EXTENSION, Fidelity, Memory, State

SUBSAMPLE_SHARE = 0.7  # of the steps, after which they look at all series, near or not


def begin_refinement(
    objective: Objective, rule: StepRule, bounds: Tensor, start: Tensor, distance: float = 0.5
) -> State:
    """Return the state before the first step.

    Args:
        objective: Its mixture is as the variational stages left it.
        rule: The way to climb.
        bounds: The ELBO's, (series, cluster). They exaggerate the log ratios about threefold.
        start: `Mixture.vector()` before those stages.
        distance: How far the maximum may be, in unconstrained units.
    """
    backend = choose_backend(objective.mixture.family, objective.settings.particles)
    state = State(
        start,
        Fidelity(backend.n_particles, backend.proposal),
        Memory(torch.eye(len(start), dtype=torch.float64) * distance**2),
        log_ratios(bounds) / 3,
        torch.full((len(bounds),), math.nan, dtype=torch.float64),
        objective.settings.max_epochs,
        sites={},
    )
    state = rule.begin(objective, _where_mixture_is(objective, state), start.cpu())
    objective.at(state)
    return state


def refinement_epoch(
    objective: Objective, rule: StepRule, state: State, n_epochs_left: int
) -> tuple[State, float]:
    """Take a step, or a few if more are left than the epochs would hold, and move the mixture.

    Returns:
        The new state, and the mean log-likelihood.
    """
    state = _where_mixture_is(objective, state)
    while True:
        state, log_likelihood = refinement_step(objective, rule, state)
        if state.finished or state.max_steps - state.n_steps <= MAX_EXTENSION * n_epochs_left:
            objective.at(state)
            return state, log_likelihood


def refinement_step(objective: Objective, rule: StepRule, state: State) -> tuple[State, float]:
    """Climb one step. Where the climb comes to rest, certify it and try a move."""
    state = sub_steps.resolved(objective, state.but(n_steps=state.n_steps + 1))
    state, info = rule.step(objective, state)
    if state.before_move is not None:
        return moves.judged(objective, state, info), info.log_likelihood
    is_overdue = state.n_steps >= SUBSAMPLE_SHARE * state.max_steps
    if info.status in ("climbing", "near"):
        if not state.fidelity.all_series and (info.status == "near" or is_overdue):
            state = moves.next_move(objective, state.but(all_series=True))
        return state, info.log_likelihood
    state = state.but(status=info.status, failure=info.failure, all_series=True)
    if state.converged:
        state = rule.certify(objective, state)
    if state.status != "climbing":
        state = sub_steps.certified(objective, state)
    if state.status != "climbing":
        state = moves.next_move(objective, state)
    return state, info.log_likelihood


def _where_mixture_is(objective: Objective, state: State) -> State:
    """Between epochs the mixture holds the values, since a callback may have changed them."""
    mixture = objective.mixture
    if isinstance(mixture.family, Diffusion):
        state = state.but(substeps=float(mixture.unflatten(mixture.held)["substeps"].max()))
    return state.but(vector=mixture.vector().detach().cpu())
