"""One-step predictive residuals of any family, on the scale of a standard normal.

    z[t] = Φ^-1(P(Y[t] < y[t] | the steps before) + u P(Y[t] = y[t] | the steps before))

with uniform u. Under the right model they are independent standard normals, for discrete values too
(Rosenblatt 1952; Dunn and Smyth 1996). That still holds given one draw of a series' random effects
from their posterior, since such a draw has the distribution of the true ones.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from lit_mssm.data.batch import Batch
from lit_mssm.distributions.gaussian import unvalidated
from lit_mssm.distributions.sampling import sample
from lit_mssm.inference.backends import plain_backend
from lit_mssm.inference.exact.backend import ExactBackend
from lit_mssm.inference.finite import FiniteRun
from lit_mssm.inference.kalman.backend import KalmanBackend
from lit_mssm.inference.kalman.paths import KalmanRun
from lit_mssm.inference.online.finite import has_chances, one_step_scores
from lit_mssm.inference.protocol import Backend
from lit_mssm.inference.random_effects.posterior import HierarchicalRun
from lit_mssm.inference.smc.backend import PROPOSALS, ParticleBackend
from lit_mssm.linalg import ensemble_update
from lit_mssm.models.contract import StateSpaceModel
from lit_mssm.models.densities import (
    emission_distribution,
    sample_emission,
    state_distribution,
    steps_of,
)
from lit_mssm.models.finite import is_finite

# From the step's number, and draws of its state and values, to draws of the state given its values.
Update = Callable[[int, Tensor, Tensor], Tensor]


@torch.no_grad()
@unvalidated()
def innovations(
    backend: Backend, model: StateSpaceModel, batch: Batch, n_draws: int = 255
) -> Tensor:
    """(series, time, channel), NaN where nothing is seen. Parameters are (series, 1, ...).

    They are exact where the filter is, and else ranks among `n_draws`.
    """
    run = backend.run(model, batch, history=False) if _is_cheap(backend, model) else None
    if isinstance(run, HierarchicalRun) and not hasattr(run, "innovations"):
        model, batch = run.prior.copies(run.offsets(1))
        backend = run.inner
        run = backend.run(model, batch) if isinstance(backend, KalmanBackend) else None
    if hasattr(run, "innovations"):
        found = run.innovations()  # type: ignore[union-attr]
    elif isinstance(run, KalmanRun):
        found = _whitened(run)
    elif is_finite(model) and has_chances(model):
        found = one_step_scores(FiniteRun(model, batch))
    elif model.closed_form and isinstance(model.state_support, type(constraints.real)):
        found = _ranked(model, batch, _ensemble_update(batch), n_draws)
    else:
        found = _ranked(model, batch, _particle_update(model, batch, n_draws), n_draws)
    return found.double().masked_fill(~batch.mask, torch.nan)


def _is_cheap(backend: Backend, model: StateSpaceModel) -> bool:
    """A particle filter's own run would be wasted, unless it also finds the random effects."""
    return model.variation is not None or backend.proposal is None


def _whitened(run: KalmanRun) -> Tensor:
    found = torch.zeros_like(run.batch.values)
    for rows, filtered, scale in run._runs(1):
        errors = filtered.errors if scale is None else filtered.errors / scale
        found[rows, : len(errors)] = errors[..., 0].transpose(0, 1).to(found)
    return found


def _ranked(model: StateSpaceModel, batch: Batch, update: Update, n_draws: int) -> Tensor:
    """Each value's rank among draws from its prediction, with ties broken at random."""
    states, levels, device = None, [], batch.values.device
    for time, step in enumerate(steps_of(batch).split()):
        states = sample(
            state_distribution(model, states, step).expand((len(batch), n_draws)), device
        )
        # Samplers of counts refuse a path that has diverged.
        states = states.nan_to_num(0.0, 0.0, 0.0)
        draws, seen = sample_emission(model, states, step), batch.values[:, time, None]
        states = model.after_row(update(time, states, draws.to(states)), step)
        if limit := getattr(emission_distribution(model, states[:, :1], step)[0], "limit", None):
            draws, seen = draws.clamp(min=limit), seen.clamp(min=limit)  # censored values tie
        if step.sides is not None:  # and so do all beyond the data's own limit
            beyond = step.sides.sign() * (seen - draws)
            draws = draws.where(beyond <= 0, seen)
        below, tied = (draws < seen).sum(1), (draws == seen).sum(1)
        levels.append(below + (tied + 1) * torch.rand_like(seen[:, 0], dtype=torch.float64))
    return torch.special.ndtri(torch.stack(levels, 1) / (n_draws + 1))


def _particle_update(model: StateSpaceModel, batch: Batch, n_draws: int) -> Update:
    """By a filter whose weights are bounded; a bare look-ahead would leak the future."""
    proposal = "defensive" if PROPOSALS["defensive"].suits(model) else "bootstrap"
    backend = plain_backend(model, n_draws, proposal)
    if isinstance(backend, ExactBackend) and not is_finite(model):
        backend = ParticleBackend(n_draws, proposal)
    run: Any = backend.run(model, batch)
    return lambda time, states, draws: run.filtered(time, n_draws)


def _ensemble_update(batch: Batch) -> Update:
    """Return the update of the ensemble Kalman filter, which needs no density."""
    return lambda time, states, draws: ensemble_update(
        states, draws, batch.values[:, time, None], batch.mask[:, time, None]
    )
