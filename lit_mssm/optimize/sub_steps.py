"""Whether a `Diffusion` has enough sub-steps: halving them must change nothing.

A typical gap may get twice as many of them as `refine.max_effort`.
"""

import math
from typing import Any

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.distributions.gaussian import unvalidated
from lit_mssm.inference.likelihood import IMPOSSIBLE
from lit_mssm.inference.smc.backend import ParticleBackend
from lit_mssm.inference.sub_steps import subdivided
from lit_mssm.models.densities import steps_of
from lit_mssm.models.sub_steps import SubSteps
from lit_mssm.optimize.newton import ALL_NOISE, StochasticNewton
from lit_mssm.optimize.objective import Objective
from lit_mssm.optimize.state import State
from lit_mssm.runtime.randomness import seeded

SUB_STEP_RULE = StochasticNewton(max_copies=9, damping=0.05)
"""Sub-steps resolve an estimate to a third of its error, so a lone series is held to no finer.

Their error also tilts a ridge that is truly flat, as towards ever faster rates. Undamped steps
would follow it, however often the sub-steps are halved.
"""


@torch.no_grad()
@unvalidated()
def resolved(
    objective: Objective,
    state: State,
    n_series: int = 16,
    n_steps: int = 64,
    max_shift: float = 0.5,
) -> State:
    """Before a step, halve the sub-steps while that would move estimates by `max_shift` errors.

    It judges by each sub-step's mean and spread along the paths of a few series, as if the states
    were observed. That costs little, but does not see the shape of the distribution.
    """
    mixture, device = objective.mixture, objective.mixture.logits.device
    if not state.fidelity.substeps or mixture.family.closed_form or state.before_move:
        return state
    batch, own, seed = objective.trial(state, n_series, n_steps)
    while batch.n_steps > 1 and (finer := _halved(objective, state)):
        objective.at(state)
        with seeded(seed, device=device):
            model = mixture.models(own.nonzero()[:, 1:].to(device))
            squares = _squared_error_per_gap(model, batch.to(device))
        if squares * float(objective.data.lengths.sum()) <= max_shift**2:
            break
        state = finer
    return state


def certified(objective: Objective, state: State) -> State:
    """Check a climb that has ended: accept it, go on with shorter sub-steps, or fail it."""
    if not state.fidelity.substeps or state.failure == ALL_NOISE:
        return state
    check = _check_without_noise if objective.mixture.family.closed_form else _check_with_noise
    failure, bias_error = check(objective, state)
    if failure is None:
        return state.but(bias=(state.bias[0], math.hypot(state.bias[1], bias_error)))
    finer = _halved(objective, state)
    return finer if finer and not finer.finished else state.but(status="failed", failure=failure)


def _halved(objective: Objective, state: State) -> State | None:
    substeps, settings = state.fidelity.substeps or math.inf, objective.settings
    is_allowed = substeps <= settings.max_effort
    return state.finer(settings.max_epochs, substeps=2 * substeps) if is_allowed else None


def _scaled(objective: Objective, state: State, factor: float) -> Any:
    """Move the mixture to `factor` times the sub-steps, and return the backend."""
    return objective.at(state.but(substeps=factor * (state.fidelity.substeps or 0.0)))


def _squared_error_per_gap(
    model: Any, batch: Batch, n_particles: int = 64, most: float = 0.98
) -> float:
    """Return the squared error of one sub-step against two halves, in standard deviations.

    No one counts for more than 1, or than the `most` quantile: where a path touches the bound of
    its support, the error stays however short the steps are.
    """
    steps, finer = SubSteps(model), subdivided(batch, model)[0]
    path = ParticleBackend(n_particles, "bootstrap").run(steps, finer).paths(1)[0]
    later, valid = steps_of(finer, slice(1, None)), finer.valid[:, 1:]
    one, two = (steps.moments(path[:, :-1], later, count) for count in (1, 2))
    spread, finer_spread = (dist.scale_tril.norm(dim=-1) for dist in (one, two))
    of_mean, of_spread = (
        (change / finer_spread)[valid].square().sum(-1).nan_to_num(1.0).clamp(max=1.0)
        for change in (one.loc - two.loc, spread - finer_spread)
    )
    of_mean, of_spread = (part.minimum(part.quantile(most)) for part in (of_mean, of_spread))
    return float(of_mean.sum() / batch.lengths.sum() + 2 * of_spread.mean())


def _check_without_noise(
    objective: Objective, state: State, n_series: int = 256, max_shift: float = 0.05
) -> tuple[str | None, float]:
    """Return what halving changes, if it matters.

    The series' squared changes of log-likelihood add up to about the squared shift of the estimates
    in standard errors. Longer steps are tried too, since the solver's budget may have stopped them.
    """
    batch, own, seed = objective.trial(state, min(len(objective.data), n_series))
    coarse, now, fine = (
        _scaled(objective, state, factor).joint(objective.mixture, batch, own, seed)[own]
        for factor in (0.5, 1.0, 2.0)
    )
    if (coarse <= IMPOSSIBLE).any():
        return "the solution of some series needs too many sub-steps, or cannot give its values", 0
    change = float((fine.clamp(min=IMPOSSIBLE) - now.clamp(min=IMPOSSIBLE)).square().mean()) ** 0.5
    return _likelihood_moves(change) if change * len(objective.data) ** 0.5 > max_shift else None, 0


def _check_with_noise(
    objective: Objective,
    state: State,
    n_series: tuple[int, int] = (32, 192),
    max_change: float = 0.1,
    max_shift: float = 0.3,
    z: float = 3.0,
) -> tuple[str | None, float]:
    """Return what halving changes beyond `z` Monte Carlo errors, and the likelihood's error left.

    `max_change` is in nats per series, and `max_shift` in an estimate's standard errors.
    """
    count = min(max(len(objective.data), n_series[0]), n_series[1])
    (batch, own, seed), weights = objective.trial(state, count), torch.ones(count).double()
    now, fine = (
        _scaled(objective, state, factor).scores(
            objective.mixture, batch, own, weights, False, seed
        )
        for factor in (1.0, 2.0)
    )

    def beyond_noise(changes: Tensor, z: float) -> Tensor:
        return changes.mean(0).abs() - z * changes.std(0) / count**0.5

    gains = (fine.joint[own] - now.joint[own]).nan_to_num(0.0).clamp(-10.0, 10.0)
    if beyond_noise(gains, z) > max_change:
        return _likelihood_moves(float(gains.mean())), 0.0
    if state.covariance is not None:
        moves = len(objective.data) * (fine.halves - now.halves).mean(0) @ state.covariance
        shift = float(beyond_noise(moves / state.covariance.diagonal().sqrt(), z).max())
        if shift > max_shift:
            return f"halving the sub-steps moves an estimate by over {shift:.2g} of its errors", 0.0
    # Halving removes three quarters of an error of second order.
    return None, 4 / 3 * max(float(beyond_noise(gains, 1.0)), 0.0)


def _likelihood_moves(change: float) -> str:
    return f"halving the sub-steps changes the log-likelihood by {abs(change):.2g} nats per series"
