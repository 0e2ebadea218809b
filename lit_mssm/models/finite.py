"""A family whose states take few values, as tables of probabilities."""

from typing import Any

import torch
from torch import Tensor

from lit_mssm.distributions.gaussian import unvalidated
from lit_mssm.models.contract import StateSpaceModel, Step
from lit_mssm.models.densities import at_defaults, of_series, state_distribution

MAX_STATES = 256  # beyond these, a step's matrix costs more than a particle filter's step


def n_states(family: StateSpaceModel) -> int:
    """Return how many values the whole state vector takes, or 0 if there is no end to them."""
    return len(_levels(family)) ** family.state_dim


def is_finite(family: StateSpaceModel) -> bool:
    return family.has_density and 0 < n_states(family) <= MAX_STATES


def all_states(model: StateSpaceModel, like: Tensor) -> Tensor:
    """Return every value of the state, as (value, state_dim)."""
    whole = _levels(model)
    levels = torch.arange(whole.start, whole.stop, dtype=like.dtype, device=like.device)
    return torch.cartesian_prod(*[levels] * model.state_dim).view(-1, model.state_dim)


def first_chances(model: StateSpaceModel, step: Step) -> Tensor:
    """Return P(x[0] = value) as (series, value), from a step of (series, 1)."""
    states = all_states(model, step.time)
    logs = state_distribution(model, None, step).log_prob(states.expand(len(step.time), -1, -1))
    return logs.exp()


def transition_chances(model: StateSpaceModel, steps: Step) -> Tensor:
    """Return P(x[t] = to | x[t-1] = from) as (series, time, from, to).

    The axis of time has length 1 if the transition never looks at its step.
    """
    n_series, n_steps = len(steps.time), steps.time.shape[1] if reads_step(model) else 1
    if n_steps > 1:  # so that the family's methods see their usual two leading axes
        model = of_series(model, torch.arange(n_series).repeat_interleave(n_steps))
    step = Step(*(part[:, :n_steps].flatten(0, 1)[:, None] for part in (*steps, steps.dt)))
    states = all_states(model, step.time)
    dist = state_distribution(model, states.expand(len(step.time), -1, -1), step)
    logs = dist.log_prob(states[:, None, None].expand(-1, len(step.time), len(states), -1))
    return logs.exp().movedim(0, -1).unflatten(0, (n_series, n_steps))


def reads_step(family: StateSpaceModel) -> bool:
    """Return whether the transition depends on the time, the gap or the inputs."""
    known = vars(vars(family).get("unbound", family))
    if "_reads_step" not in known:
        known["_reads_step"] = _is_step_read(family)
    return known["_reads_step"]


@torch.no_grad()
@unvalidated()
def _is_step_read(family: StateSpaceModel) -> bool:
    model, state, _ = at_defaults(family)
    nothing: Any = None
    try:
        model.transition(state, nothing)
    except (AttributeError, TypeError):
        return True
    return False


def _levels(family: StateSpaceModel) -> range:
    support: Any = family.state_support
    if support is torch.distributions.constraints.boolean:
        return range(2)
    if not isinstance(support, torch.distributions.constraints.integer_interval):
        return range(0)
    return range(int(support.lower_bound), int(support.upper_bound) + 1)
