"""A second opinion on a maximum that a particle filter found."""

import torch
from torch import Tensor

from lit_mssm.inference.protocol import Audit, Backend
from lit_mssm.inference.subsample import Subsample, trial_series
from lit_mssm.optimize.objective import Objective
from lit_mssm.optimize.state import RefinementState


def sample_size(objective: Objective, budget: float = 40_000, fewest: int = 36) -> int:
    """All the series if their steps and coordinates are within `budget`, and else `fewest`."""
    data, mixture = objective.data, objective.mixture
    cost = float(data.lengths.sum()) * min(mixture.family.state_dim, 2)
    return max(len(data), fewest) if cost <= budget else fewest


def is_small(objective: Objective) -> bool:
    """Whether trials and checks see all the series."""
    return sample_size(objective) >= len(objective.data)


def audit_likelihood(objective: Objective, state: RefinementState, seed: int) -> Audit:
    """Also records the result in `state`."""
    mixture, clusters = objective.mixture, state.log_ratios.argmin(1)
    batch, own = trial_series(mixture, objective.data, clusters, sample_size(objective), seed)
    audit = objective.backend.audit(mixture, batch, own, seed)
    state.bias = audit.bias, audit.error
    return audit


def verify(
    objective: Objective, state: RefinementState, seed: int, max_bias: float = 0.1
) -> tuple[str | None, Backend]:
    """What a more careful filter finds wrong, if anything; and that filter.

    `max_bias` is in nats per series of up to 256 steps, and grows with longer ones.
    """
    audit = audit_likelihood(objective, state, seed)
    allowed = max_bias * max(1.0, float(objective.data.lengths.double().mean()) / 256)
    if audit.bias > allowed + 2 * audit.error or audit.error > 10 * allowed:
        failure = f"a more careful filter finds {audit.bias:.2g} nats per series more likelihood"
        return failure, audit.auditor
    if (shift := _remaining_shift(objective, state, audit.auditor, seed)) > 1:
        failure = f"a more careful filter would move an estimate by over {shift:.2g} of its errors"
        return failure, audit.auditor
    return None, audit.auditor


def _remaining_shift(
    objective: Objective, state: RefinementState, careful: Backend, seed: int, z: float = 3.5
) -> float:
    """The longest move of a Newton step on the careful scores, less `z` Monte Carlo errors.

    It is in standard errors.
    """
    assert state.covariance is not None
    shift, variance = _careful_step(objective, state, careful, seed)
    excess = shift.abs() - z * (variance + state.mc_covariance.diagonal()).sqrt()
    in_errors = (excess / state.covariance.diagonal().sqrt())[..., : -objective.mixture.n_logits]
    return max(in_errors.flatten().tolist(), default=0.0)


def _careful_step(
    objective: Objective, state: RefinementState, careful: Backend, seed: int
) -> tuple[Tensor, Tensor]:
    """And its Monte Carlo variance.

    A part of the series has scores that do not add up to zero, so there the last step's scores of
    the same series are taken off, carried along that step.
    """
    assert state.subsample and state.step is not None
    assert state.curvature is not None and state.covariance is not None
    mixture, data, whole = objective.mixture, objective.data, Subsample(*state.subsample)
    size = sample_size(objective)
    chosen = torch.arange(whole.n_real)[:: -(-whole.n_real // size)]
    sample, copies = whole.part(chosen), max(1, size // len(data))
    # Scores that are set against the last step's need chains as long, or the shorter one's bias
    # would count against the fit.
    is_part = len(chosen) < whole.n_real
    halves = sample.scores(careful, mixture, data, state.log_ratios, is_part, seed, copies).halves
    weights, to_moves = sample.gradient_weights[:, None], torch.linalg.inv(state.curvature)
    if is_part:
        moves = (halves.mean(0) - state.replicates[-1][chosen]) * weights @ to_moves
        return moves.sum(0) + state.step, sample.centered(moves).square().sum(0)
    # Where scores are noisy, the curvature is cautious and understates the way that is left.
    first, second = (halves * weights)[:, None] @ torch.stack([to_moves, state.covariance])
    return (first + second).sum(1) / 2, (first - second).square().sum(1) / 4
