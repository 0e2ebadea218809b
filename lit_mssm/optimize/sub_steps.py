"""Whether a `Diffusion` has enough sub-steps: halving them must change nothing.

A typical gap may get twice as many of them as `refine.max_effort`.
"""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from lit_mssm.data.batch import Batch
from lit_mssm.distributions.gaussian import unvalidated
from lit_mssm.inference.likelihood import IMPOSSIBLE
from lit_mssm.inference.smc.backend import ParticleBackend
from lit_mssm.inference.sub_steps import subdivided
from lit_mssm.inference.subsample import trial_series
from lit_mssm.models.densities import steps_of
from lit_mssm.models.diffusion import Diffusion
from lit_mssm.models.mixture import Mixture
from lit_mssm.models.sub_steps import SubSteps
from lit_mssm.optimize.newton import ALL_NOISE, StochasticNewton
from lit_mssm.optimize.objective import Objective
from lit_mssm.optimize.state import RefinementState
from lit_mssm.runtime.randomness import derive_seed, seeded
from lit_mssm.settings import RefineSettings

SUB_STEP_RULE = StochasticNewton(max_copies=9, damping=0.05)
"""Sub-steps resolve an estimate to a third of its error, so a lone series is held to no finer.

Their error also tilts a ridge that is truly flat, as towards ever faster rates. Undamped steps
would follow it, however often the sub-steps are halved.
"""


@torch.no_grad()
@unvalidated()
def adapt_substeps(
    objective: Objective,
    state: RefinementState,
    settings: RefineSettings,
    seed: int,
    n_series: int = 16,
    n_steps: int = 64,
    max_shift: float = 0.5,
) -> None:
    """Before a step: halve them while that would move estimates by `max_shift` standard errors.

    It judges by each sub-step's mean and spread along the paths of a few series, as if the states
    were observed. That costs little, but does not see the shape of the law.
    """
    mixture, data, family = objective.mixture, objective.data, objective.mixture.family
    if not isinstance(family, Diffusion) or family.closed_form or state.fallback is not None:
        return
    seed, device = derive_seed(seed, "moments", state.n_steps), mixture.logits.device
    batch, own = trial_series(
        mixture, data.first_steps(n_steps), state.log_ratios.argmin(1), n_series, seed
    )
    while batch.n_steps > 1 and _can_halve(mixture, settings):
        with seeded(seed, device=device):
            model = mixture.models(own.nonzero()[:, 1:].to(device))
            squares = _squared_error_per_gap(model, batch.to(device))
        if squares * float(data.lengths.sum()) <= max_shift**2:
            return
        _halve(mixture, state)


def check_substeps(
    objective: Objective, state: RefinementState, settings: RefineSettings, seed: int
) -> None:
    """Of a refinement that has finished: go on with shorter sub-steps if need be, or fail."""
    mixture = objective.mixture
    if not (isinstance(mixture.family, Diffusion) and state.finished) or state.failure == ALL_NOISE:
        return
    change = _change_without_noise if mixture.family.closed_form else _change_with_noise
    failure = change(objective, state, derive_seed(seed, "halving", state.n_steps))
    if failure and state.n_steps < settings.max_epochs and _can_halve(mixture, settings):
        _halve(mixture, state)
        state.phase, state.failure = "final", None
    elif failure:
        state.phase, state.failure = "failed", failure


def _can_halve(mixture: Mixture, settings: RefineSettings) -> bool:
    return float(_substeps(mixture).max()) <= settings.max_effort


def _halve(mixture: Mixture, state: RefinementState) -> None:
    _substeps(mixture).mul_(2)
    state.joint, state.bias, state.decrements = None, None, []
    state.log_likelihoods = state.log_likelihoods * math.nan
    if state.step is not None:
        state.start_over()


def _squared_error_per_gap(
    model: Any, batch: Batch, n_particles: int = 64, most: float = 0.98
) -> float:
    """Of one sub-step against two halves, in standard deviations.

    No one counts for more than 1, or than the `most` quantile: where a path touches the bound of
    its support, the error stays however short the steps are.
    """
    steps, finer = SubSteps(model), subdivided(batch, model.data.typical_gap, model.fineness)[0]
    path = ParticleBackend(n_particles, "bootstrap").run(steps, finer).paths(1)[0]
    later, valid = steps_of(finer, slice(1, None)), finer.valid[:, 1:]
    one, two = (steps.moments(path[:, :-1], later, count) for count in (1, 2))
    spread, finer_spread = (law.scale_tril.norm(dim=-1) for law in (one, two))
    of_mean, of_spread = (
        (change / finer_spread)[valid].square().sum(-1).nan_to_num(1.0).clamp(max=1.0)
        for change in (one.loc - two.loc, spread - finer_spread)
    )
    of_mean, of_spread = (part.minimum(part.quantile(most)) for part in (of_mean, of_spread))
    return float(of_mean.sum() / batch.lengths.sum() + 2 * of_spread.mean())


def _substeps(mixture: Mixture) -> Tensor:
    """A view of the fixed values, which checkpoints and saved runs hold."""
    return mixture.unflatten(mixture.held)["substeps"]


def _scaled(mixture: Mixture, factor: float) -> Mixture:
    other = copy.deepcopy(mixture)
    _substeps(other).mul_(factor)
    return other


def _change_without_noise(
    objective: Objective,
    state: RefinementState,
    seed: int,
    n_series: int = 256,
    max_shift: float = 0.05,
) -> str | None:
    """The series' squared changes of log-likelihood add up to about the squared shift of the
    estimates, in standard errors.

    Longer steps are tried too, since estimates may have been stopped by the solver's budget.
    """
    mixture, data = objective.mixture, objective.data
    count = min(len(data), n_series)
    batch, own = trial_series(mixture, data, state.log_ratios.argmin(1), count, seed)
    coarse, now, fine = (
        objective.backend.joint(_scaled(mixture, factor), batch, own, seed)[own]
        for factor in (0.5, 1.0, 2.0)
    )
    if (coarse <= IMPOSSIBLE).any():
        return "the solution of some series needs too many sub-steps, or cannot give its values"
    change = float((fine.clamp(min=IMPOSSIBLE) - now.clamp(min=IMPOSSIBLE)).square().mean()) ** 0.5
    return _likelihood_moves(change) if change * len(data) ** 0.5 > max_shift else None


def _change_with_noise(
    objective: Objective,
    state: RefinementState,
    seed: int,
    n_series: tuple[int, int] = (32, 192),
    max_change: float = 0.1,
    max_shift: float = 0.3,
    z: float = 3.0,
) -> str | None:
    """By the likelihoods and scores of some series, less `z` Monte Carlo errors.

    `max_change` is in nats per series, and `max_shift` in an estimate's standard errors. A smaller
    change joins the reported error of the log-likelihood.
    """
    mixture, data = objective.mixture, objective.data
    count = min(max(len(data), n_series[0]), n_series[1])
    batch, own = trial_series(mixture, data, state.log_ratios.argmin(1), count, seed)
    weights = torch.ones(count, dtype=torch.float64)
    now, fine = (
        objective.backend.scores(_scaled(mixture, factor), batch, own, weights, False, seed)
        for factor in (1.0, 2.0)
    )

    def beyond_noise(changes: Tensor) -> Tensor:
        return changes.mean(0).abs() - z * changes.std(0) / count**0.5

    gains = (fine.joint[own] - now.joint[own]).nan_to_num(0.0).clamp(-10.0, 10.0)
    if beyond_noise(gains) > max_change:
        return _likelihood_moves(float(gains.mean()))
    if state.bias is not None:  # halving removes three quarters of an error of second order
        left = 4 / 3 * max(float(gains.mean().abs() - gains.std() / count**0.5), 0.0)
        state.bias = state.bias[0], math.hypot(state.bias[1], left)
    assert state.covariance is not None
    moves = len(data) * (fine.halves - now.halves).mean(0) @ state.covariance
    shift = float(beyond_noise(moves / state.covariance.diagonal().sqrt()).max())
    if shift > max_shift:
        return f"halving the sub-steps would move an estimate by over {shift:.2g} of its errors"
    return None


def _likelihood_moves(change: float) -> str:
    return f"halving the sub-steps changes the log-likelihood by {abs(change):.2g} nats per series"
